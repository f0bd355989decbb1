"""The pure kernel that fits a batch of like models to a data set."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Estimate, Fitter
from ladjax.fitting.data import Data
from ladjax.fitting.sandwich import sandwich_params
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import map_rows
from ladjax.support.checks import abbreviate, distinct_names
from ladjax.support.tracing import require_shape

Correction = Literal["count", "sandwich"]


class Outcome(NamedTuple):
    """One model's fit. `effective_params` is infinite unless the sandwich correction gave it."""

    estimate: Estimate
    losses: Array
    effective_params: Array
    integration_error: Array


class Stack(NamedTuple):
    """Fitters of one structure, with their arrays stacked, and where each stood in the list."""

    fitters: Fitter
    positions: np.ndarray


def check_candidates(candidates: Sequence[Candidate] | Candidate) -> list[Candidate]:
    """One or more candidates with distinct names."""
    try:
        listed = [candidates] if isinstance(candidates, Candidate) else list(candidates)
    except TypeError:
        listed = []
    if not listed or not all(isinstance(item, Candidate) for item in listed):
        raise InputError(
            f"candidates must be a list of models from ladjax.models, not {abbreviate(candidates)}."
        )
    distinct_names(candidate.name for candidate in listed)
    return listed


def stack_fitters(fitters: Sequence[Fitter]) -> list[Stack]:
    """Group the fitters that can share a compilation."""
    alike: dict[object, list[int]] = {}
    for position, fitter in enumerate(fitters):
        leaves, structure = jax.tree.flatten(fitter)
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(position)
    return [
        Stack(
            jax.tree.map(lambda *leaves: np.stack(leaves), *(fitters[p] for p in group)),
            np.array(group),
        )
        for group in alike.values()
    ]


def fit_in_sample(
    stack: Fitter, count: int, key: Array, data: Data, weights: Array, correction: Correction
) -> Outcome:
    """Fit a stack of `count` models, and evaluate each one's loss on every row."""
    if stack.branches and count > 1:
        singles = jax.tree.map(lambda leaf: leaf[:, None], stack)
        found = lax.map(lambda one: fit_in_sample(one, 1, key, data, weights, correction), singles)
        return jax.tree.map(lambda leaf: leaf[:, 0], found)

    def evaluate(fitter: Fitter, estimate: Estimate) -> Outcome:
        losses, error = fitter.losses_with_error(estimate.params, data)
        need = f"{type(fitter).__name__}.losses must give one loss for each of {len(weights)} rows"
        require_shape(losses, weights.shape, need=need)
        effective = jnp.full((), jnp.inf)
        if correction == "sandwich":
            effective = sandwich_params(fitter, estimate, data, weights)
        return Outcome(_flag_non_finite(estimate, losses, weights), losses, effective, error)

    return map_rows(evaluate, stack, stack.fit_stack(key, data, weights, count), size=count)


def fit_held_out(
    stack: Fitter, count: int, key: Array, data: Data, weights: Array, fold: Array, folds: int
) -> Outcome:
    """Each row's loss under the fit that left out its fold, with the estimate from all rows.

    The status is the worst of all the fits, since any of them can inflate the losses.
    """

    def combine(outcomes: Outcome) -> Outcome:
        losses = jnp.take_along_axis(outcomes.losses, fold[None], axis=0)[0]
        worst = jnp.argmax(outcomes.estimate.status)
        estimate = jax.tree.map(lambda leaf: leaf[worst], outcomes.estimate)
        whole = jax.tree.map(lambda leaf: leaf[-1], outcomes)
        estimate = estimate._replace(params=whole.estimate.params)
        return whole._replace(estimate=_flag_non_finite(estimate, losses, weights), losses=losses)

    # No row is in fold number `folds`, so the last fit of the batch uses them all.
    training = jnp.where(fold[None] == jnp.arange(folds + 1)[:, None], 0, weights[None])
    by_fold = jax.vmap(lambda kept: fit_in_sample(stack, count, key, data, kept, "count"))(training)
    return jax.vmap(combine, in_axes=1)(by_fold)


def _flag_non_finite(estimate: Estimate, losses: Array, weights: Array) -> Estimate:
    finite = (jnp.isfinite(losses) | (weights == 0)).all()
    return estimate._replace(
        status=jnp.where(finite, estimate.status, Status.NOT_FINITE).astype(jnp.int32)
    )
