"""The record of a set's fits, and the light steps that put it together on any device."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ladjax.core.units import overfitting_bias
from ladjax.engine.light import light_stage
from ladjax.engine.programs import Fixed
from ladjax.fitting.candidate import Estimate
from ladjax.fitting.stacks import ByFold, Outcome, where_fits
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import namespace
from ladjax.support.types import NumpyOrJax, SameArray

ModelArrays = Sequence[NumpyOrJax]  # Each has the data sets first, and then the models.


class FitRecord(NamedTuple):
    """The fits of K models to B data sets.

    Attributes:
        losses: (B, K, n).
        n_params: (B, K), NaN where they cannot be counted.
        traces: (B, K) of the sandwich correction, infinite where there is none.
        status: (B, K).
        outcomes: All that each part of the set gave, its parameters included.
        raised: (B,) which fit raised and what, or "". None if all the models are compiled.
    """

    losses: NumpyOrJax
    n_params: NumpyOrJax
    traces: NumpyOrJax
    status: NumpyOrJax
    outcomes: list[Outcome]
    raised: np.ndarray | None

    def bias(self, n: int, by_count: bool) -> NumpyOrJax:
        return _bias_stage(
            np.float64(n), (self.n_params if by_count else self.traces, self.n_params)
        )

    def first(self, count: int) -> "FitRecord":
        """Without the baselines, which follow the `count` candidates."""
        if count == self.status.shape[1]:
            return self
        return FitRecord._make((*first_models(Fixed(count), self[:4]), *self[4:]))


def bias_of_fits(traces: SameArray, n_params: SameArray, n: SameArray) -> SameArray:
    xp = namespace(traces)
    return overfitting_bias(xp.where(xp.isfinite(traces), traces, n_params), n)


@light_stage
def _bias_stage(n: SameArray, rows: tuple[SameArray, SameArray]) -> SameArray:
    return bias_of_fits(*rows, n)


@light_stage
def lacks_trace(shared: None, traces: NumpyOrJax) -> NumpyOrJax:
    return traces.max(axis=1) == np.inf


@light_stage
def first_models(count: Fixed[int], rows: ModelArrays) -> list[NumpyOrJax]:
    return [values[:, : count.value] for values in rows]


@light_stage
def in_order(order: Fixed[tuple[int, ...]], parts: list[ModelArrays]) -> list[NumpyOrJax]:
    """Each field of the parts, side by side and then in this order of models."""
    joined = [namespace(*field).concatenate(field, axis=1) for field in zip(*parts, strict=True)]
    if order.value == tuple(sorted(order.value)):
        return joined
    return [values[:, np.array(order.value)] for values in joined]


@light_stage
def training_weights(number: np.int64, rows: tuple[NumpyOrJax, NumpyOrJax]) -> NumpyOrJax:
    fold, weights = rows
    return namespace(fold).where(fold == number, 0, weights)


@light_stage
def with_fold(number: np.int64, rows: tuple[Outcome, Outcome, NumpyOrJax]) -> Outcome:
    """The outcome so far, with one more fold's losses, and its estimate if that ended worse."""
    so_far, new, fold = rows
    if isinstance(losses := so_far.losses, np.ndarray):
        # In place, since leave-one-out would otherwise copy the whole for every row.
        losses = losses if number else losses.copy()
        sets, held = np.nonzero(fold == number)
        losses[sets, :, held] = new.losses[sets, :, held]
    else:
        losses = namespace(losses).where((fold == number)[:, None], new.losses, losses)
    return new._replace(estimate=worse_of(so_far.estimate, new.estimate), losses=losses)


@light_stage
def side_by_side(shared: None, folds: list[tuple[NumpyOrJax | None, NumpyOrJax | None]]) -> ByFold:
    return ByFold(*jax.tree.map(lambda *each: namespace(*each).stack(each, axis=2), *folds))


@light_stage
def failed_if_not_finite(shared: None, rows: tuple[Outcome, NumpyOrJax]) -> Outcome:
    (outcome, weights), xp = rows, namespace(rows[0].losses)
    finite = (xp.isfinite(outcome.losses) | (weights == 0)[:, None]).all(axis=2)
    status = xp.maximum(outcome.estimate.status, xp.where(finite, 0, int(Status.NOT_FINITE)))
    return outcome._replace(estimate=outcome.estimate._replace(status=status.astype(np.int32)))


def worse_of(first: Estimate, second: Estimate) -> Estimate:
    """For each data set and model, the estimate of the worse status, or the first."""
    is_worse = second.status > first.status
    if isinstance(is_worse, np.ndarray) and not is_worse.any():
        return first
    return where_fits(is_worse, second, first)
