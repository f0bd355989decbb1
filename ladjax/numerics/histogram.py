"""Empirical distribution functions on a whole grid, by counting: XLA sorts slowly."""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import lesser, row_sums, running_sums, take_rows

# Up to this many grid points, comparing with each is quicker to run and to compile.
_FEW_POINTS = 6
_LARGEST_FLOAT32_COUNT = 2**24


class Grid(NamedTuple):
    """Tolerances in ascending order, and where each of the original ones went."""

    ascending: Array
    rank: Array


def sort_grid(delta: Array) -> Grid:
    """Sort (deltas,) tolerances, which may repeat."""
    ascending = jnp.sort(delta)
    method = "compare_all" if delta.size <= 1024 else "scan"
    return Grid(ascending, jnp.searchsorted(ascending, delta, method=method))


def locate(grid: Grid, values: Array, *, exact: bool) -> Array:
    """How many grid points lie strictly below each value.

    An even grid needs no search. Unless `exact`, a value within rounding error of one of its
    points may fall on either side, which saves a table look-up that cannot be vectorised.
    """
    points = grid.ascending
    if points.size <= _FEW_POINTS:
        return reduce(add, ((values > point).astype(jnp.int32) for point in points))
    last = points.size - 1
    step = (points[-1] - points[0]) / max(last, 1)
    unevenness = jnp.abs(points - points[0] - step * jnp.arange(points.size, dtype=points.dtype))
    rounding = 4 * jnp.finfo(points.dtype).eps * points[-1]
    is_even = jnp.all(unevenness < (step / 4 if exact else jnp.minimum(rounding, step / 4)))

    def whole(position: Array, most: int) -> Array:
        return jnp.where(
            position > 0, lesser(position, jnp.asarray(most, position.dtype)), 0
        ).astype(jnp.int32)

    def by_arithmetic() -> Array:
        position = (values - points[0]) / step
        if not exact:
            return whole(jnp.ceil(position), last + 1)
        nearest = whole(position + 0.5, last)
        return nearest + (values > take_rows(points, nearest))

    def by_bisection() -> Array:
        return jnp.searchsorted(points, values).astype(jnp.int32)

    return lax.cond(is_even, by_arithmetic, by_bisection)


def cumulative_totals(grid: Grid, bins: Array, weights: Array | None = None) -> Array:
    """(deltas, ...): the count or the weight of the draws at or below each delta.

    Args:
        grid: The tolerances.
        bins: (..., draws), from `locate`.
        weights: (..., draws). Without them the totals are exact integer counts.
    """
    if grid.rank.size <= _FEW_POINTS and bins.shape[-1] <= _LARGEST_FLOAT32_COUNT:
        within = bins[None] <= grid.rank.reshape(-1, *[1] * bins.ndim)
        if weights is None:
            return row_sums(within.astype(jnp.float32)).astype(jnp.int32)
        return row_sums(jnp.where(within, weights[None], 0))
    rows, width = bins.shape[:-1], grid.ascending.size + 1
    size = math.prod(rows)
    # One flat scatter is twice as fast as one per row.
    cells = bins * size + jnp.arange(size, dtype=bins.dtype).reshape(*rows, 1)
    amounts = jnp.int32(1) if weights is None else weights.ravel()
    histogram = (
        jnp.zeros(width * size, amounts.dtype)
        .at[cells.ravel()]
        .add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return take_rows(running_sums(histogram.reshape(width, *rows)), grid.rank)
