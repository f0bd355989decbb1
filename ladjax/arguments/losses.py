"""The `losses` argument: all that can stand for a loss matrix, and checks of its values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from ladjax.arguments.options import Options
from ladjax.arguments.sampling import ROW_ARGUMENTS
from ladjax.engine.devices import freely_sliced
from ladjax.engine.light import is_on_host, light_stage
from ladjax.errors import InputError, warn, warned
from ladjax.fitting.fits import Fits, GroupedFits
from ladjax.fitting.weighting import Weighting
from ladjax.io.adapters.arviz import from_arviz, is_arviz_result
from ladjax.io.adapters.mixed import from_mixed, holds_fits
from ladjax.io.adapters.statsmodels import from_statsmodels, is_statsmodels_result
from ladjax.io.loss_table import (
    LOG_LIKELIHOOD_SIGN,
    SCORE_NAMED,
    LossTable,
    as_loss_table,
    row_blocks,
)
from ladjax.support.alignment import follows_block, is_frame
from ladjax.support.checks import listing
from ladjax.support.types import Data, NumpyOrJax

_BLOCK_VALUES = 2**20


def as_table(source: Data, names: Sequence[str] | None, ndim: int = 2) -> LossTable:
    """The losses with their names, and what the source knows about them."""
    if isinstance(source, GroupedFits):
        raise InputError(
            "These are the fits of several groups. Compare one at a time: fits[label]."
        )
    if ndim == 3 and isinstance(source, jax.Array) and not is_on_host(source):
        # The readers know only NumPy, so they name a stand-in that takes no memory.
        stand_in = np.broadcast_to(np.float32(0), source.shape)
        if not np.iscomplexobj(source):
            return replace(as_loss_table(stand_in, names, ndim), losses=freely_sliced(source))  # type: ignore[arg-type]
    if ndim == 2 and holds_fits(source):
        source = from_mixed(source)
    elif isinstance(source, Mapping) and any(map(is_arviz_result, source.values())):
        source = from_arviz(source)
    elif isinstance(source, Mapping) and any(map(is_statsmodels_result, source.values())):
        source = from_statsmodels(source)
    elif isinstance(source, Fits):
        source = source.to_table()
    return as_loss_table(source, names, ndim)


def loss_sign(table: LossTable, log_likelihood: bool) -> float:
    """What to multiply the table by, so that lower is better."""
    if log_likelihood and table.signed:
        raise InputError(
            "These values are already losses, with lower better. Leave out log_likelihood."
        )
    return -1.0 if log_likelihood else 1.0


def sign_caveats(source: Data, table: LossTable, log_likelihood: bool) -> tuple[str, ...]:
    """Warn if a file's names say that higher is better, and the values were not turned since."""
    attrs = getattr(source, "attrs", {}) if is_frame(source) and not log_likelihood else {}
    if (noted := attrs.get(LOG_LIKELIHOOD_SIGN)) is not None and np.sign(
        table.losses.sum()
    ) == noted:
        caveat = (
            "The file's names say that it holds log-likelihoods, but they were scored as losses, "
            "with lower better. If higher is better, give log_likelihood=True, or --log-likelihood."
        )
    elif SCORE_NAMED in attrs and not _is_turned(source, *attrs[SCORE_NAMED][1:]):
        caveat = (
            f"The file's values are called {attrs[SCORE_NAMED][0]!r}, but they were scored as "
            "losses, with lower better. If higher is better, read them with higher_is_better=True, "
            "or --higher-is-better."
        )
    else:
        return ()
    return tuple(warned([caveat]))


def _is_turned(frame: Data, lowest: str, highest: str) -> bool:
    """Whether two models have changed places since they were read, as they do in 1 - accuracy."""
    return {lowest, highest} <= set(frame) and frame[lowest].mean() > frame[highest].mean()


def check_losses(table: LossTable) -> None:
    """Refuse too few rows, and a matrix that is not finite. A stack's moments reveal that."""
    losses = table.losses
    if losses.ndim == 3 and not len(losses):
        raise InputError("The stack holds no replicates. Give at least one loss matrix.")
    check_row_count(losses.shape[-2])
    if losses.ndim == 2:
        check_all_finite(table)


def check_row_count(n: int) -> None:
    if n < 2:
        raise InputError(
            f"There must be at least 2 observations, but losses has n = {n}. Give one row for "
            "each observation and one column for each model, neither summed nor averaged."
        )


def check_finite(block: np.ndarray, names: list[str], start: int = 0) -> None:
    """Refuse a block of rows or replicates, beginning at index `start`, that is not all finite."""
    finite = np.isfinite(block)
    if finite.all():
        return
    *place, column = np.unravel_index(np.argmin(finite), block.shape)
    value = block[(*place, column)]
    where = f"row {place[0] + start}"
    if len(place) == 2:
        where = f"replicate {place[0] + start}, row {place[1]}"
    fix = (
        "Fix that model's fit, or remove the row from every model."
        if np.isnan(value)
        else "A model that rules out an observation cannot be scored: smooth it or leave it out."
    )
    raise InputError(
        f"The loss in {where}, column {column} (model {names[column]!r}) is "
        f"{'NaN' if np.isnan(value) else value}; positions count from 0. {fix}"
    )


def checked_blocks(
    first: LossTable, later: Iterator[Data], options: Options
) -> Iterator[np.ndarray]:
    """The blocks of an iterator, each checked as it arrives and with its columns in one order."""
    by_row = {name: getattr(options, name) for name in ROW_ARGUMENTS}
    by_row = _in_block_order(by_row, first.rows, 0)
    check_finite(first.losses, first.names)
    yield first.losses
    start = len(first.losses)
    for block in later:
        table = as_loss_table(block)
        require_bare_block(table)
        if set(table.names) != set(first.names):
            raise InputError(
                f"The block at row {start:,} has the models {listing(table.names)}, but the first "
                f"has {listing(first.names)}. Give every block the same columns."
            )
        losses, by_row = table.losses, _in_block_order(by_row, table.rows, start)
        if table.names != first.names:
            losses = losses[:, list(map(table.names.index, first.names))]
        check_finite(losses, first.names, start)
        yield losses
        start += len(losses)


def _in_block_order(by_row: dict[str, Data], rows: Data, start: int) -> dict[str, Data]:
    """Those that follow a block's labels. A stream cannot be matched by label, as a table is."""
    kept = {name: values for name, values in by_row.items() if follows_block(values, rows, start)}
    for name in (name for name in by_row if name not in kept):
        message = (
            f"The index of {name} does not follow the labels of the block at row {start:,}, and an "
            "iterator's rows are matched by position. Put it in the blocks' order, or if it is in "
            "that order, pass it as an array."
        )
        if name != "groups":
            raise InputError(message)
        warn(message)
    return kept


def require_bare_block(block: LossTable) -> None:
    """A row's part in the mean depends on all the others, so it must be known beforehand."""
    if own := [name for name in ROW_ARGUMENTS if getattr(block, name) is not None]:
        raise InputError(
            f"A block of an iterator has its own {listing(own)}. Give the blocks' losses alone, "
            "and give compare those for the whole table."
        )


def column_means(table: LossTable, weighting: Weighting | None = None) -> np.ndarray:
    """The mean over observations in float64, without a copy of the whole."""
    losses = table.losses
    sums, weights = [], None if weighting is None else weighting.weights
    with jax.enable_x64(True):
        for start, block in _blocks(losses):
            is_part = weights is not None and losses.ndim == 2
            own = weights[start : start + len(block)] if is_part else weights  # type: ignore[index]
            sums.append(np.asarray(_column_sums(own, block)))
    total = np.asarray(np.concatenate(sums) if losses.ndim == 3 else sum(sums))
    if not np.isfinite(total).all():
        check_all_finite(table)
    return total / losses.shape[-2] if weights is None else total


@light_stage
def _column_sums(weights: NumpyOrJax | None, block: NumpyOrJax) -> NumpyOrJax:
    if weights is not None:
        block = block * weights.reshape(*[1] * (block.ndim - 2), -1, 1)
    if isinstance(block, np.ndarray):
        return np.einsum("...nk->...k", block, dtype=np.float64)
    return block.sum(axis=-2, dtype=np.float64)


def check_all_finite(table: LossTable) -> None:
    for start, block in _blocks(table.losses):
        check_finite(np.asarray(block), table.names, start)


def _blocks(losses: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return row_blocks(losses, max(_BLOCK_VALUES // math.prod(losses.shape[1:]), 1))
