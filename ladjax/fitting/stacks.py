"""Fit a stack of like models to many data sets, in one compiled program."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.engine.keys import replicate_key
from ladjax.engine.light import holds_for_any, light_stage
from ladjax.engine.programs import stage
from ladjax.fitting.candidate import Counted, Estimate, Fitter, weighted_mean
from ladjax.fitting.sandwich import Units, sandwich_params
from ladjax.fitting.status import Status, has_converged
from ladjax.numerics.arrays import map_in_batches, map_rows, namespace
from ladjax.numerics.device import current_device
from ladjax.support.tracing import pytree, require_shape, static
from ladjax.support.types import Data, NumpyOrJax, PyTree

Correction = Literal["count", "sandwich"]
Loss = Literal["log", "squared_error"]


class DataSets(NamedTuple):
    """B data sets of n rows, with a weight for each row.

    Attributes:
        arrays: With the leading axes (B, n), or (n,) if they are `resamples` of one data set.
        weights: (B, n) frequencies.
        root: Of the fits' keys.
        replicates: (B,) which key of that root each data set gets.
        sources: Each in the user's own form, if a model in plain Python needs it.
        sizes: (B,) the numbers of rows of the sources, which are below n where they were padded.
        resamples: Only the rows of positive weight need a loss, unless it `has_held_out_rows`.
        units: For the sandwich correction, if the weighted rows are not independent units.
    """

    arrays: Data
    weights: NumpyOrJax
    root: np.ndarray
    replicates: np.ndarray
    sources: Sequence[Data] = ()
    sizes: Sequence[int] = ()
    resamples: bool = False
    units: Units | None = None
    has_held_out_rows: bool = False

    def padded(self, length: int) -> "DataSets":
        """With the last row repeated at weight 0."""
        rows, axis = np.arange(length), 0 if self.resamples else 1
        return self._replace(
            arrays=jax.tree.map(lambda a: np.asarray(a).take(rows, axis, mode="clip"), self.arrays),
            weights=np.pad(self.weights, ((0, 0), (0, length - self.weights.shape[1]))),
            units=jax.tree.map(lambda a: np.asarray(a).take(rows, 1, mode="clip"), self.units),
        )

    def only(self, position: int) -> "DataSets":
        chosen = slice(position, position + 1)
        arrays = self.arrays
        if not self.resamples:
            arrays = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], arrays)
        return self._replace(
            arrays=arrays,
            weights=np.asarray(self.weights)[chosen],
            replicates=self.replicates[chosen],
            units=jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], self.units),
        )


class ByFold(NamedTuple):
    """Under each of F folds' fits: every row's (F, n) losses, and a search's (F, terms) choices.

    `whole_status` is that of the fit to all the rows, if the outcome has the folds' worst.
    """

    losses: NumpyOrJax | None = None
    terms: NumpyOrJax | None = None
    whole_status: NumpyOrJax | None = None


class Outcome(NamedTuple):
    """Fits, with the leading axes (data sets, models).

    `effective_params` is infinite unless the sandwich correction gave it. `n_params` is None unless
    it depends on the fit.
    """

    estimate: Estimate
    losses: NumpyOrJax
    effective_params: NumpyOrJax
    integration_error: NumpyOrJax
    n_params: NumpyOrJax | None = None
    by_fold: ByFold = ByFold()


@pytree
class Stack:
    """`count` fitters of one structure, with their arrays stacked."""

    fitters: Fitter
    count: int = static()
    values_per_row: int = static()
    correction: Correction = static()
    loss: Loss = static(default="log")

    @classmethod
    def of(cls, fitters: Sequence[Fitter], correction: Correction) -> "Stack":
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *fitters)
        return cls(stacked, len(fitters), fitters[0].values_per_row(), correction)

    def fit(
        self, root: Array, index: Array, data: Data, weights: Array, units: Units | None = None
    ) -> Outcome:
        """To one data set. Every model gets the same key, so none depends on those beside it."""
        estimates = self.fitters.fit_stack(replicate_key(root, index), data, weights, self.count)
        estimates, counts = estimates if isinstance(estimates, Counted) else (estimates, None)
        evaluate = partial(_evaluated, data=data, weights=weights, units=units, stack=self)
        return map_rows(evaluate, self.fitters, estimates, size=self.count)._replace(
            n_params=counts
        )

    def fit_each(self, data: DataSets, length: int) -> Outcome:
        """Rows are padded to `length` if that changes nothing. Failed fits get a second attempt."""
        n = data.weights.shape[1]
        if length > n and self.fitters.allows_padding:
            data = data.padded(length)
        outcome = self._run(data)
        if (fallback := self.fitters.fallback()) is not None:
            outcome = replace(self, fitters=fallback)._retry(data, outcome)
        if data.weights.shape[1] == n:
            return outcome
        return outcome._replace(losses=np.asarray(outcome.losses)[..., :n])

    def losses_of(self, outcome: Outcome, data: DataSets) -> NumpyOrJax:
        """(B, models, n), of each fit on a data set of its own."""
        return losses_stage(self, (outcome.estimate.params, data.arrays))

    def _run(self, data: DataSets) -> Outcome:
        shared, own = (data.arrays, None) if data.resamples else (None, data.arrays)
        return fit_stage(
            (self, data.root, shared), (data.replicates, own, data.weights, data.units)
        )

    def _retry(self, data: DataSets, first: Outcome) -> Outcome:
        """The better ending is kept. A CPU takes one data set at a time, since few need it."""
        unconverged = _unconverged(None, first.estimate.status)
        if not holds_for_any(unconverged):
            return first
        if current_device().in_lockstep:
            return _better(None, (first, self._run(data), data.weights))
        best = jax.tree.map(np.array, first)
        for position in np.flatnonzero(unconverged).tolist():
            alone = data.only(position)
            own = jax.tree.map(itemgetter(slice(position, position + 1)), best)
            better = _better(None, (own, self._run(alone), alone.weights))
            for kept, new in zip(jax.tree.leaves(own), jax.tree.leaves(better), strict=True):
                kept[...] = new
        return best


@light_stage
def _unconverged(shared: None, status: NumpyOrJax) -> NumpyOrJax:
    return ~has_converged(status.max(axis=1))


@light_stage
def _better(shared: None, rows: tuple[Outcome, Outcome, NumpyOrJax]) -> Outcome:
    first, second, weights = rows[0], rows[1], rows[2][:, None]
    xp, ended, status = namespace(weights), first.estimate.status, second.estimate.status
    old, new = (xp.where(weights > 0, o.losses * weights, 0).sum(axis=2) for o in (first, second))
    is_lower = (status < Status.NOT_FINITE) & (new < old)
    is_better = has_converged(status) | (ended == Status.NOT_FINITE) | is_lower
    return where_fits(is_better & ~has_converged(ended), second, first)


def where_fits(condition: NumpyOrJax, if_true: PyTree, if_false: PyTree) -> PyTree:
    """By a (data sets, models) condition, the leaves of one or the other."""

    def choose(one: NumpyOrJax, other: NumpyOrJax) -> NumpyOrJax:
        expanded = condition.reshape(condition.shape + (1,) * (one.ndim - 2))
        return namespace(condition, one).where(expanded, one, other)

    return jax.tree.map(choose, if_true, if_false)


def alike_positions(fitters: Sequence[Fitter]) -> list[list[int]]:
    """Group the fitters that can run as one batch."""
    alike: dict[object, list[int]] = {}
    for position, fitter in enumerate(fitters):
        leaves, structure = jax.tree.flatten(fitter)
        is_alone = fitter.branches or not fitter.is_compiled
        kind = position if is_alone else (structure, *map(np.shape, leaves))
        alike.setdefault(kind, []).append(position)
    return list(alike.values())


@stage
def fit_stage(
    shared: tuple[Stack, Array, Data], rows: tuple[Array, Data, Array, PyTree]
) -> Outcome:
    stack, root, shared_data = shared

    def fit_one(row: tuple[Array, Data, Array, Units | None]) -> Outcome:
        index, own_data, weights, units = row
        return stack.fit(
            root, index, own_data if shared_data is None else shared_data, weights, units
        )

    return map_in_batches(fit_one, rows, rows[2].shape[1] * stack.count * stack.values_per_row)


@stage
def losses_stage(stack: Stack, rows: tuple[PyTree, Data]) -> Array:
    def of_replicate(row: tuple[PyTree, Data]) -> Array:
        params, data = row
        return map_rows(
            lambda fitter, own: fitter.losses(own, data), stack.fitters, params, size=stack.count
        )

    return map_rows(of_replicate, rows, size=len(jax.tree.leaves(rows[1])[0]))


def _evaluated(
    fitter: Fitter,
    estimate: Estimate,
    data: Data,
    weights: Array,
    units: Units | None,
    stack: Stack,
) -> Outcome:
    losses, error = fitter.losses_with_error(estimate.params, data)
    if stack.loss == "squared_error":
        losses = fitter.squared_errors(estimate.params, data)
    need = f"{type(fitter).__name__}.losses must give one loss for each of {len(weights)} rows"
    require_shape(losses, weights.shape, need=need)
    effective = jnp.full((), jnp.inf)
    if stack.correction == "sandwich":
        effective = sandwich_params(fitter, estimate, data, weights, units)
    finite = jnp.isfinite(weighted_mean(losses, weights))
    status = jnp.where(finite, estimate.status, Status.NOT_FINITE).astype(jnp.int32)
    return Outcome(estimate._replace(status=status), losses, effective, error)
