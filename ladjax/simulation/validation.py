"""Cross-validation as a selection method."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from operator import add
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.core import criteria, validation
from ladjax.engine.light import holds_for_any, light_stage
from ladjax.engine.programs import Fixed, stage
from ladjax.errors import InputError
from ladjax.fitting.folds import Split
from ladjax.fitting.model_set import USUAL_FOLDS
from ladjax.fitting.stacks import Loss, Stack
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import map_in_batches, namespace
from ladjax.simulation.fitted import FittedBlock
from ladjax.simulation.method import SPLIT_VALUES, Context, Method
from ladjax.support.checks import listing, one_of, whole_number
from ladjax.support.types import Data, Floats, Integers, NumpyOrJax

_MOST_REPEATS = 10**5


@dataclass(frozen=True)
class CrossValidation:
    """Choose the model of least held-out loss. With `groups`, whole clusters are held out.

    Attributes:
        folds: A number of random folds, 5 by default, or "loo" to leave out one at a time.
        leave_out: In place of folds, hold out this many at random, and fit to the rest.
        repeats: How many times to draw the folds, or those that are left out.
        loss: "log" for the models' own loss, or "squared_error" for that of a regression's mean.
        one_se: Choose the simplest model within one standard error of the best. The error comes
            from the spread of the best model's mean loss over the folds or the repeats.

    Examples:
        >>> import ladjax
        >>> def generate(rng, n):
        ...     x = rng.normal(size=(n, 2))
        ...     return x, 3 * x[:, 0] + rng.normal(size=n)
        >>> study = ladjax.simulate(
        ...     generate, ladjax.models.glm_candidates("gaussian", [0, 1]), generator="numpy",
        ...     n=60, replicates=16, target="gaussian: 0",
        ...     methods=[ladjax.methods.CrossValidation(10, loss="squared_error", one_se=True)],
        ... )
        >>> study.exact.item()
        1.0
    """

    folds: int | Literal["loo"] | None = None
    _: KW_ONLY
    leave_out: int | None = None
    repeats: int = 1
    loss: Loss = "log"
    one_se: bool = False

    def __post_init__(self) -> None:
        one_of(self.loss, "loss", get_args(Loss))
        whole_number(self.repeats, "repeats", most=_MOST_REPEATS)
        if isinstance(self.folds, str):
            one_of(self.folds, "folds, unless it is a number,", ["loo"])
            if self.repeats > 1:
                raise InputError("Leave-one-out is the same every time. Leave out repeats.")
        elif self.folds is not None:
            whole_number(self.folds, "folds", 2)
        if self.leave_out is not None:
            whole_number(self.leave_out, "leave_out")
            if self.folds is not None:
                raise InputError("Give folds or leave_out, not both.")
            if self.one_se and self.repeats < 2:
                raise InputError("One split has no standard error. Give repeats with one_se.")


def validation_method(stated: CrossValidation, context: Context) -> Method:
    if context.is_serial and (stated.leave_out or stated.repeats > 1):
        raise InputError(
            "The folds of a series are fixed blocks of rows. Give a number of folds, without "
            "leave_out or repeats."
        )
    lacking = [model.name for model in context.candidates if not model.has_squared_error]
    if stated.loss == "squared_error" and lacking:
        raise InputError(
            f"Squared error needs regressions or curves, and not {listing(lacking)}. Leave out "
            "loss, and each model is scored by its own."
        )
    if stated.leave_out:
        whole_number(stated.leave_out, "leave_out", most=context.units - 1)
    folds = 0 if stated.leave_out or stated.folds == "loo" else int(stated.folds or USUAL_FOLDS)
    splits = 1 if stated.leave_out else folds or context.units
    return Method(partial(_choice, stated, folds), folds=folds, refits=splits * stated.repeats)


class _Sums(NamedTuple):
    """Over the splits so far: (B, K) totals, their (B, 1) rows, and the moments of their means."""

    total: Floats
    rows: Floats
    splits: Floats
    means: Floats
    squared_means: Floats


def _choice(stated: CrossValidation, folds: int, block: FittedBlock) -> NumpyOrJax:
    stack, sums = block.cell.models.quick_stack, None
    is_shared = folds and stated.loss == "log" and stated.repeats == 1
    linear = stack if stack and stack.fitters.squared_columns and not is_shared else None
    # Linear models take many repeats in one call.
    together = max(SPLIT_VALUES // _linear_values(linear, block.cell.n), 1) if linear else 1

    def by_refits(split: Split) -> tuple[NumpyOrJax, NumpyOrJax]:
        fold, count = block.fold(split)
        losses = block.held_out(folds)[0] if is_shared else block.refitted(fold, count, stated.loss)
        return _fold_totals(Fixed(count if stated.one_se else 0), (losses, fold))

    for start in range(0, stated.repeats, together):
        repeats = range(start, min(start + together, stated.repeats))
        split = Split(folds, int(stated.leave_out or 0), repeats)
        quick = linear and _without_refits(stated, linear, block, split)
        alone = (by_refits(split._replace(repeats=range(r, r + 1))) for r in repeats)
        for by_fold in [quick] if quick else alone:
            sums = _added(Fixed(block.cell.models.n_candidates), (sums, *by_fold))
    rule = block.analysis.complexity if stated.one_se else None, np.float64(block.cell.n)
    return _chosen(rule, sums)


def _without_refits(
    stated: CrossValidation, stack: Stack, block: FittedBlock, split: Split
) -> tuple[NumpyOrJax, NumpyOrJax] | None:
    """(B, models, splits) totals of held-out losses and (B, splits) rows, if all can be trusted."""
    data = block.data
    with block.refit_effort.applied():
        if stated.folds == "loo" and block.clusters is None:
            by_fold = _leverage_stage((stack, Fixed(stated.loss)), data.arrays), data.weights
        else:
            fold, count = block.fold(split)
            # Numbers of clusters that are near each other share a program.
            count = 1 << (count - 1).bit_length() if stated.folds == "loo" else count
            by_fold = _linear_stage((stack, Fixed((stated.loss, count))), (data.arrays, fold))
    return None if holds_for_any(_is_unsound(None, (by_fold[0], block.status))) else by_fold


@light_stage
def _is_unsound(shared: None, rows: tuple[Floats, Integers]) -> NumpyOrJax:
    totals, status = rows
    return ~namespace(totals).isfinite(totals.sum(axis=(1, 2))) & (
        status.max(axis=1) < Status.NOT_FINITE
    )


def _linear_values(stack: Stack, n: int) -> int:
    """Roughly how many numbers one repeat of one replicate holds."""
    return 2 * (stack.count * stack.fitters.squared_columns**2 + 2 * n)


@stage
def _leverage_stage(shared: tuple[Stack, Fixed[Loss]], data_sets: Data) -> Array:
    stack, loss = shared

    def of_replicate(data: Data) -> Array:
        return getattr(validation.leave_one_out(*stack.fitters.least_squares(data)), loss.value)

    n = jax.tree.leaves(data_sets)[0].shape[1]
    return map_in_batches(of_replicate, data_sets, n * stack.count * stack.values_per_row)


@stage
def _linear_stage(
    shared: tuple[Stack, Fixed[tuple[Loss, int]]], rows: tuple[Data, Array]
) -> tuple[Array, Array]:
    (stack, fixed), (data_sets, fold) = shared, rows
    (loss, folds), n = fixed.value, fold.shape[1]

    def of_replicate(row: tuple[Data, Array]) -> tuple[Array, Array]:
        sums = getattr(
            validation.fold_sums(*stack.fitters.least_squares(row[0]), row[1], folds), loss
        )
        sizes = lax.map(lambda number: (row[1] == number).sum(1, float), jnp.arange(folds))
        return lax.collapse(sums, 1), sizes.ravel()

    fold = fold.reshape(len(jax.tree.leaves(data_sets)[0]), -1, n)
    return map_in_batches(of_replicate, (data_sets, fold), fold.shape[1] * _linear_values(stack, n))


@light_stage
def _fold_totals(folds: Fixed[int], rows: tuple[Floats, Integers]) -> tuple[Floats, Floats]:
    """With 0 folds, all the held-out rows are taken together."""
    (losses, fold), xp = rows, namespace(*rows)
    is_held = fold[..., None] >= 0
    members = fold[..., None] == np.arange(folds.value)[None, None] if folds.value else is_held
    members = members.astype(np.float64)
    return xp.where(is_held.mT, losses, 0) @ members, members.sum(axis=1)


@light_stage
def _added(candidates: Fixed[int], rows: tuple[_Sums | None, Floats, Floats]) -> _Sums:
    before, totals, sizes = rows[0], rows[1][:, : candidates.value], rows[2][:, None]
    means = totals / namespace(totals, sizes).maximum(sizes, 1)
    parts = totals, sizes, sizes > 0, means, means**2
    sums = _Sums._make(part.sum(axis=2, dtype=np.float64) for part in parts)
    return sums if before is None else _Sums._make(map(add, before, sums))


@light_stage
def _chosen(rule: tuple[Floats | None, float], sums: _Sums) -> Floats:
    """The one-standard-error rule applies if `rule` has the complexities."""
    (complexity, n), mean = rule, sums.total / sums.rows
    if complexity is None:
        return criteria.lowest(mean)[:, None]
    xp, share = namespace(mean), sums.rows / sums.splits / n
    spread = xp.maximum(sums.squared_means - sums.means**2 / sums.splits, 0) / (sums.splits - 1)
    # For F folds the share is 1 / F. Repeats reuse the rows, and so do not shrink the error.
    error = xp.take_along_axis(xp.sqrt(spread * share), mean.argmin(axis=1)[:, None], 1)
    return criteria.simplest_within(mean, error, complexity[None])[:, None]
