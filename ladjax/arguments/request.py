"""The arguments of `compare`, `sweep` and `bootstrap`, from raw to checked."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ladjax.arguments.baselines import is_fitted_model, mean_loss_of, total_caveats
from ladjax.arguments.groups import Clusters, check_groups
from ladjax.arguments.losses import (
    as_table,
    check_losses,
    checked_blocks,
    column_means,
    loss_sign,
    sign_caveats,
)
from ladjax.arguments.options import Options, PerModel, Scoring, check_scoring
from ladjax.arguments.tolerances import Tolerances, check_tolerances
from ladjax.core.units import overfitting_bias
from ladjax.engine.keys import as_seed_state
from ladjax.errors import InputError
from ladjax.fitting.rows import naming_rows
from ladjax.io.adapters.arviz import is_arviz_result
from ladjax.io.loss_table import LossTable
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
        correction: The counts in the bias correction; zeros for none.
        clusters: The independent units, if they are not the rows.
        seed_state: The seed.
        options: As they were given.
    """

    table: LossTable
    blocks: Iterator[np.ndarray] | None
    sign: float
    complexity: np.ndarray
    n_params: np.ndarray | None
    correction: np.ndarray
    clusters: Clusters | None
    tolerances: Tolerances
    scoring: Scoring
    seed_state: np.ndarray
    options: Options

    @property
    def n(self) -> int:
        return int(self.table.losses.shape[-2])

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
        return self.tolerances.explainable(lambda: self.sign * column_means(self.table) + bias)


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
        if options.groups is not None:
            raise InputError("groups needs the whole matrix. Pass an array, not an iterator.")
        if (block := next(losses, None)) is None:
            raise InputError("The iterator of losses is empty. It may have been used up already.")
        first = as_table(block, None)
        blocks, source = checked_blocks(first, losses), replace(first, losses=first.losses[:0])
    table = as_table(source, options.names, ndim)
    if blocks is None:
        check_losses(table)

    sign = loss_sign(table, options.log_likelihood)
    doubts = list(sign_caveats(losses, table, options.log_likelihood))
    given, options = options, _matched_to_rows(_with_defaults(options, table, sign), table, losses)
    complexity, n_params, correction = _check_sizes(table, options)
    tolerances = check_tolerances(options, sign, table)
    for name in ("noise", "floor"):
        if not is_fitted_model(value := getattr(given, name)):
            doubts += total_caveats(value, name, table)
    table = replace(table, caveats=(*table.caveats, *doubts))
    replicates = len(table.losses) if ndim == 3 else replicates
    scoring = check_scoring(options, complexity, n_params, tolerances.size, replicates)
    with naming_rows(table.rows):
        clusters = check_groups(options.groups, table.losses.shape[-2])
    seed_state = as_seed_state(options.seed)
    return Request(
        table,
        blocks,
        sign,
        complexity,
        n_params,
        correction,
        clusters,
        tolerances,
        scoring,
        seed_state,
        given,
    )


def _with_defaults(options: Options, table: LossTable, sign: float) -> Options:
    """With what the table knows of its units and clusters, and fitted baselines as numbers."""
    filled: dict[str, Any] = {
        name: sign * mean_loss_of(model, name, table)
        for name in ("noise", "floor")
        if is_fitted_model(model := getattr(options, name))
    }
    if options.prior is None and table.unit not in (None, "nats"):
        filled["prior"] = "scaled"
    if options.groups is None and options.dependence is None:
        filled["groups"] = table.groups
    return replace(options, **filled)


def _matched_to_rows(options: Options, table: LossTable, source: Data) -> Options:
    """With any Series that has a value for each row put in the order of the table's labels."""
    # Only a frame's own labels are in plain sight, so only then is a mismatch surely a mistake.
    parts = source.values() if isinstance(source, Mapping) else [source]
    lenient = first_index(part for part in parts if not is_arviz_result(part)) is None
    names = ("groups", "noise", "floor") if table.losses.ndim == 2 else ("groups",)
    return replace(
        options,
        **{
            name: align_to_rows(
                table.rows, getattr(options, name), name, lenient or name != "groups"
            )
            for name in names
        },
    )


def _check_sizes(
    table: LossTable, options: Options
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
    own = given is None and table.effective_params is not None
    return levels, counts, np.asarray(table.effective_params if own else counts)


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
