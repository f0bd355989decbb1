"""The arguments of `compare`, `sweep` and `bootstrap`, from raw to checked."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ladjax.arguments.baselines import is_fitted_model, mean_loss_of, total_caveats
from ladjax.arguments.correction import (
    correction_counts,
    independence_caveats,
    require_fitted_counts,
)
from ladjax.arguments.groups import Clusters
from ladjax.arguments.losses import (
    as_table,
    check_losses,
    checked_blocks,
    column_means,
    loss_sign,
    require_bare_block,
    sign_caveats,
)
from ladjax.arguments.options import Options, PerModel, Scoring, check_scoring
from ladjax.arguments.sampling import Sampling, check_sampling
from ladjax.arguments.sampling_caveats import sampling_caveats
from ladjax.arguments.tolerances import Tolerances, check_tolerances
from ladjax.core.units import overfitting_bias
from ladjax.engine.keys import as_seed_state
from ladjax.errors import InputError
from ladjax.fitting.weighting import WEIGHTING_ARGUMENTS, Weighting
from ladjax.io.adapters.arviz import is_arviz_result
from ladjax.io.loss_table import LossTable, warn_of_unnamed_sizes
from ladjax.support.alignment import align_to_rows, first_index
from ladjax.support.checks import distinct_names, finite_array, listing, non_negative_array
from ladjax.support.storage import versions
from ladjax.support.types import Data


@dataclass(frozen=True)
class Request:
    """A table of losses and everything that was asked about it.

    Attributes:
        table: The losses. It has no rows if `blocks` has them.
        blocks: The rows of an iterator, which are checked as they arrive.
        sign: What to multiply the losses by, so that lower is better.
        complexity: What "simplest" means.
        n_params: The parameter counts of in-sample losses, or None.
        correction: 2n times the bias correction; zeros for none.
        sampling: The rows' clusters and weights, if they have any.
        seed_state: The seed.
        options: As they were given.
    """

    table: LossTable
    blocks: Iterator[np.ndarray] | None
    sign: float
    complexity: np.ndarray
    n_params: np.ndarray | None
    correction: np.ndarray
    sampling: Sampling | None
    tolerances: Tolerances
    scoring: Scoring
    seed_state: np.ndarray
    options: Options

    @property
    def n(self) -> int:
        return int(self.table.losses.shape[-2])

    @property
    def clusters(self) -> Clusters | None:
        return None if self.sampling is None else self.sampling.clusters

    @property
    def weighting(self) -> Weighting | None:
        return None if self.sampling is None else self.sampling.weighting

    def settings(self) -> dict[str, str]:
        """In words, what a result needs besides its own fields to be made again."""
        given = self.options
        baselines = ("noise", self.tolerances.noise), ("floor", self.tolerances.floor)
        is_number = isinstance(given.seed, int | np.integer)
        prior = "scaled" if self.scoring.scaled_prior else "the paper's"
        return {
            "seed": str(given.seed)
            if is_number
            else f"a key with the data {self.seed_state.tolist()}",
            "prior": prior if isinstance(given.prior, str | None) else repr(given.prior),
            "temperature": "the default" if given.temperature is None else str(given.temperature),
            "log_likelihood": str(given.log_likelihood),
            **{f"{name} loss": str(value) for name, value in baselines if value is not None},
        } | versions()

    def explainable(self) -> np.ndarray | None:
        """The scale of tau, which on the host so that a bad one is refused before compiling."""
        bias = overfitting_bias(self.correction, self.n)
        return self.tolerances.explainable(
            lambda: self.sign * column_means(self.table, self.weighting) + bias
        )


def check_request(
    losses: Data,
    options: Options,
    *,
    ndim: int = 2,
    replicates: int | None = None,
) -> Request:
    """Check one matrix, a stack of them (`ndim` 3), or a matrix to resample `replicates` times."""
    blocks, source = None, losses
    if isinstance(losses, Iterator) and ndim == 2 and replicates is None:
        if (block := next(losses, None)) is None:
            raise InputError("The iterator of losses is empty. It may have been used up already.")
        require_bare_block(first := as_table(block, None))
        blocks = checked_blocks(first, losses, options)
        source = replace(first, losses=first.losses[:0], rows=None)
    table = as_table(source, options.names, ndim)
    if blocks is None:
        check_losses(table)

    sign = loss_sign(table, options.log_likelihood)
    doubts = list(sign_caveats(losses, table, options.log_likelihood))
    warn_of_unnamed_sizes(losses, options.complexity, options.n_params)
    given, (options, table) = options, _with_defaults(options, table)
    sampling = check_sampling(options, table, blocks is not None, not _shows_its_labels(losses))
    weighting = None if sampling is None else sampling.weighting
    options = _with_baselines(options, table, sign, weighting)
    complexity, n_params, correction = _check_sizes(table, options, weighting)
    size = table.losses.shape[-2] if weighting is None else weighting.effective_size
    require_fitted_counts(n_params, size, table.names)
    tolerances = check_tolerances(options, sign, table, weighting)
    for name in ("noise", "floor"):
        if not is_fitted_model(value := getattr(given, name)):
            doubts += total_caveats(value, name, table)
    replicates = len(table.losses) if ndim == 3 else replicates
    scoring = check_scoring(options, complexity, n_params, tolerances.size, replicates)
    seed_state = as_seed_state(options.seed)
    doubts += independence_caveats(table, options, n_params)
    doubts += sampling_caveats(table, options, sampling)
    notes = *table.notes, *(sampling.notes if sampling else ())
    return Request(
        replace(table, caveats=(*table.caveats, *doubts), notes=notes),
        blocks,
        sign,
        complexity,
        n_params,
        correction,
        sampling,
        tolerances,
        scoring,
        seed_state,
        given,
    )


def _with_defaults(options: Options, table: LossTable) -> tuple[Options, LossTable]:
    """With what the table knows of its units and rows. Its baselines hold for its own weights."""
    filled: dict[str, Any] = {}
    if options.prior is None and table.unit not in (None, "nats"):
        filled["prior"] = "scaled"
    if options.groups is None and options.dependence is None:
        filled["groups"] = table.groups
    for name in WEIGHTING_ARGUMENTS:
        if (value := getattr(options, name)) is None:
            filled[name] = getattr(table, name)
        elif not np.array_equal(value, getattr(table, name)):
            table = replace(table, noise=None, floor=None)
    return replace(options, **filled), table


def _shows_its_labels(source: Data) -> bool:
    """Only a frame's own labels are in plain sight, so only then is a mismatch surely a mistake."""
    parts = source.values() if isinstance(source, Mapping) else [source]
    return first_index(part for part in parts if not is_arviz_result(part)) is not None


def _with_baselines(
    options: Options, table: LossTable, sign: float, weighting: Weighting | None
) -> Options:
    """With fitted baselines as numbers, and a Series in the order of the table's labels."""
    filled: dict[str, Any] = {}
    for name in ("noise", "floor"):
        if is_fitted_model(value := getattr(options, name)):
            filled[name] = sign * mean_loss_of(value, name, table, weighting)
        elif table.losses.ndim == 2:
            filled[name] = align_to_rows(table.rows, value, name, lenient=True)
    return replace(options, **filled)


def _check_sizes(
    table: LossTable, options: Options, weighting: Weighting | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The complexities, the parameter counts and the correction. The table's own fill in."""
    given, (n, size) = options.n_params, table.losses.shape[-2:]
    for values in (given, options.complexity):
        if hasattr(values, "__len__") and np.ndim(values) == 1 and len(values) == n != size:
            raise InputError(
                f"There are {size:,} models ({listing(table.names)}) and {n:,} rows, but sizes for "
                f"{n:,} models. If the table is transposed, give it a row for each observation."
            )
    counts = table.n_params if given is None else per_model(given, "n_params", table.names)
    if options.complexity is not None:
        levels = per_model(options.complexity, "complexity", table.names)
    elif table.complexity is not None:
        levels = per_model(table.complexity, "complexity", table.names)
    elif counts is not None:
        levels = counts
    else:
        raise InputError(
            "Say how complex each model is: give n_params for in-sample losses, which also "
            "corrects their bias, or complexity for held-out losses."
        )
    if counts is None or table.held_out:
        return levels, None, np.zeros(len(levels))
    return levels, counts, correction_counts(table, counts, given is not None, weighting)


def per_model(
    values: PerModel, argument: str, names: list[str], signed: bool = False
) -> np.ndarray:
    """One number for each model, from a sequence or by name. Non-negative unless `signed`."""
    checked = finite_array if signed else non_negative_array
    if hasattr(values, "iloc") and list(values.index) != list(range(len(values))):
        distinct_names(values.index)
        values = values.to_dict()
    if isinstance(values, Mapping):
        by_name = dict(zip(distinct_names(values), values.values(), strict=True))
        known = set(names)
        problems = [
            f"{problem} {listing(which)}"
            for problem, which in (
                ("lacks", [name for name in names if name not in by_name]),
                ("has the unknown", [name for name in by_name if name not in known]),
            )
            if which
        ]
        if problems:
            raise InputError(
                f"{argument} {' and '.join(problems)}. Give one value for each of {listing(names)}."
            )
        values = [checked(by_name[name], f"{argument}[{name!r}]") for name in names]
    array = np.atleast_1d(checked(values, argument))
    if array.shape != (len(names),):
        raise InputError(
            f"{argument} has {' by '.join(map(str, array.shape))} values, but there are "
            f"{len(names)} models ({listing(names)}). Give one value for each column of losses."
        )
    return array
