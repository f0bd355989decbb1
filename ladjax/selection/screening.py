"""Checks of the losses themselves, made on the host before anything compiles."""

from collections.abc import Iterator

import numpy as np

from ladjax.errors import InputError
from ladjax.io.blocks import row_blocks
from ladjax.io.table import LossTable

_BLOCK_VALUES = 2**20


def check_losses(table: LossTable) -> None:
    """Refuse too few rows, and losses that are NaN or infinite."""
    losses = table.losses
    if losses.ndim == 3 and not len(losses):
        raise InputError("The stack holds no replicates. Give at least one loss matrix.")
    check_row_count(losses.shape[-2])
    for start, block in _blocks(losses):
        check_finite(block, table.names, start)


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


def column_means(losses: np.ndarray) -> np.ndarray:
    """The mean over observations in float64, without a copy of the whole."""
    sums = (np.einsum("...nk->...k", block, dtype=np.float64) for _, block in _blocks(losses))
    total = np.concatenate(list(sums)) if losses.ndim == 3 else sum(sums)
    return np.asarray(total) / losses.shape[-2]


def _blocks(losses: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return row_blocks(losses, max(_BLOCK_VALUES // losses[0].size, 1))
