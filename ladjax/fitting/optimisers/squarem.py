"""EM accelerated by squared extrapolation.

Reference: Varadhan and Roland (2008), Simple and globally convergent methods for accelerating the
convergence of any EM algorithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_REACH_GROWTH = 4.0
UPDATES_PER_CYCLE = 3


class FixedPoint(NamedTuple):
    """`value` is the objective one EM update before `vector`, so no less than the one at it."""

    vector: Array
    value: Array
    converged: Array
    steps: Array


def accelerated_em(
    update: Callable[[Array], tuple[Array, Array]],
    start: Array,
    tolerance: Array | float,
    max_steps: ArrayLike,
) -> FixedPoint:
    """Iterate until a cycle lowers the objective by less than `tolerance`.

    Args:
        update: From a vector to its objective, which EM lowers, and its EM update. Any real
            vector should be valid; a step to one whose objective is NaN is rejected.
        start: The first vector.
        tolerance: In the objective's units.
        max_steps: The most EM updates.
    """

    def cycle(carry: tuple[FixedPoint, Array]) -> tuple[FixedPoint, Array]:
        state, reach = carry

        # The three updates share a loop body, so that `update` is compiled once.
        def one_update(index: Array, trail: tuple[Array, Array]) -> tuple[Array, Array]:
            points, values = trail
            point = jnp.where(index == 2, _extrapolate(points, reach)[0], points[index])
            value, following = update(point)
            return points.at[index + 1].set(following), values.at[index].set(value)

        trail = jnp.stack([state.vector] * (UPDATES_PER_CYCLE + 1)), jnp.zeros(3, start.dtype)
        points, values = lax.fori_loop(0, UPDATES_PER_CYCLE, one_update, trail)
        helped = values[2] <= values[1]
        value = jnp.where(helped, values[2], values[1])
        at_reach = _extrapolate(points, reach)[1] >= reach
        reach = jnp.where(
            helped, jnp.where(at_reach, reach * _REACH_GROWTH, reach), reach / _REACH_GROWTH
        )
        # A rejected step says little about how much is left to gain, unless it was a plain one.
        settled = (state.value - value < tolerance) & (helped | (reach < 1))
        following = FixedPoint(
            jnp.where(helped, points[3], points[2]), value, settled, state.steps + UPDATES_PER_CYCLE
        )
        return following, jnp.maximum(reach, 1)

    def unfinished(carry: tuple[FixedPoint, Array]) -> Array:
        state = carry[0]
        return ~state.converged & (state.steps < max_steps) & ~jnp.isnan(state.value)

    first = FixedPoint(start, jnp.full((), jnp.inf, start.dtype), jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(unfinished, cycle, (first, jnp.ones((), start.dtype)))[0]


def _extrapolate(points: Array, reach: Array) -> tuple[Array, Array]:
    """The point that two EM updates lead towards, and the step length. Length 1 is plain EM."""
    first = points[1] - points[0]
    second = points[2] - points[1] - first
    length = jnp.clip(jnp.nan_to_num(jnp.sqrt(jnp.sum(first**2) / jnp.sum(second**2))), 1, reach)
    return points[0] + 2 * length * first + length**2 * second, length
