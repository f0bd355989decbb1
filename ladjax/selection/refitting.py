"""Fit every candidate inside a compiled replicate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.fitting.batch import Correction, Outcome, fit_one, stack_fitters
from ladjax.fitting.candidate import Data, Fitter, Params
from ladjax.fitting.restarts import largest_divisor


class Refits(NamedTuple):
    """(n, K) losses; (K,) status codes and counts for the bias correction; parameters by model."""

    losses: Array
    status: Array
    effective_params: Array
    params: list[Params]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Refitter:
    """All the candidates, as stacks of like fitters and the positions of their members."""

    stacks: list[Fitter]
    n_params: Any
    positions: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    correction: Correction = field(metadata={"static": True})

    @classmethod
    def of(cls, fitters: Sequence[Fitter], correction: Correction) -> "Refitter":
        stacks = stack_fitters(fitters)
        counts = np.array([fitter.count_params() for fitter in fitters], np.float64)
        positions = tuple(tuple(stack.positions.tolist()) for stack in stacks)
        return cls([stack.fitters for stack in stacks], counts, positions, correction)

    def __call__(self, key: Array, data: Data, weights: Array) -> Refits:
        def fit(fitter: Fitter) -> Outcome:
            return fit_one(fitter, key, data, weights, self.correction)

        outcomes = [
            lax.map(fit, stack) if stack.branches else jax.vmap(fit, axis_size=len(members))(stack)
            for stack, members in zip(self.stacks, self.positions, strict=True)
        ]
        order = np.argsort(np.concatenate(self.positions))

        def in_order(parts: list[Array]) -> Array:
            return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order]

        params = [
            jax.tree.map(lambda leaf, slot=slot: leaf[slot], outcome.estimate.params)
            for outcome, members in zip(outcomes, self.positions, strict=True)
            for slot in range(len(members))
        ]
        effective = in_order([outcome.effective_params for outcome in outcomes])
        return Refits(
            losses=in_order([outcome.losses for outcome in outcomes]).T,
            status=in_order([outcome.estimate.status for outcome in outcomes]),
            effective_params=effective,
            params=[params[position] for position in order],
        )

    def counts(self, refits: Refits) -> tuple[Array, Array]:
        """The counts for the bias correction, and whether the sandwich fell back for any model."""
        missing = jnp.isnan(refits.effective_params)
        fell_back = missing.any() & (self.correction == "sandwich")
        return jnp.where(missing, self.n_params, refits.effective_params), fell_back


def map_replicates(function: Any, index: Array, values_each: int) -> Any:
    """`jax.vmap` over a chunk, in batches small enough for a CPU's cache or a GPU's memory."""
    budget = 2**19 if jax.default_backend() == "cpu" else 2**27
    batch = largest_divisor(len(index), budget // values_each)
    return (
        jax.vmap(function)(index)
        if batch == len(index)
        else lax.map(function, index, batch_size=batch)
    )
