"""Normal and t variates from pairs of uniforms, as a radius and an angle.

`jax.random.t` runs a rejection loop for each element. These maps need none, so they vectorise, and
they accept quasi-random points.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import MOST_UNROLLED_ROWS, fusion_barrier, running_sums
from ladjax.numerics.logarithm import log


def pairs_for(dimension: int) -> int:
    """How many pairs of uniforms one draw of a multivariate t takes."""
    return (dimension + 1) // 2


def independent_t(uniforms: Array, df: Array) -> Array:
    """(K, draws) independent standard t variates, from (K, 2, draws) uniforms."""
    # One coordinate of a bivariate t. Half a turn gives the same cosines, and suits Sobol points.
    radius = _radii(log(1 - uniforms[None, :, 0]), df)[0]
    return fusion_barrier(lambda: radius * _cosine_of_turns(uniforms[:, 1] / 2))


def spherical_t(uniforms: Array, df: Array) -> Array:
    """(2 pairs, draws) draws of a standard multivariate t, from (pairs, 2, draws) uniforms.

    This costs less than the normals alone would in the usual normal over chi-square construction,
    and takes no more uniforms than there are coordinates.
    """
    return _from_polar(_radii(log(1 - uniforms[:, 0]), df), uniforms[:, 1])


def stretch_to_t(normals: Array, df: Array) -> Array:
    """A standard multivariate t from (pairs, 2, ...) normals, by changing each pair's length.

    The change is slight unless df is small, so quasi-random normals stay as even as they were.
    """
    squares = normals[:, 0] ** 2 + normals[:, 1] ** 2
    return normals * (_radii(-squares / 2, df) * lax.rsqrt(squares))[:, None]


def sample_normal(key: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """(rows, draws) normals by Box and Muller's map, with one logarithm for two."""
    rows, draws = shape
    radial, angular = (
        jax.random.uniform(one, (pairs_for(rows), draws), dtype) for one in jax.random.split(key)
    )
    return _from_polar(jnp.sqrt(-2 * log(1 - radial)), angular)[:rows]


def _radii(log_uniforms: Array, df: Array) -> Array:
    """The lengths of the pairs of coordinates of a standard multivariate t, along the first axis.

    Given the pairs before it, whose squares sum to S, pair j is a bivariate t with df + 2j degrees
    of freedom. Its angle is uniform and its squared radius is (df + S) (U^(-2 / (df + 2j)) - 1).
    """
    pairs = len(log_uniforms)
    position = jnp.arange(pairs, dtype=log_uniforms.dtype).reshape(
        -1, *[1] * (log_uniforms.ndim - 1)
    )
    log_growth = log_uniforms * (-2 / (df + 2 * position))
    growth, earlier = _expm1(log_growth), df
    if 2 * pairs > MOST_UNROLLED_ROWS:
        earlier *= jnp.exp(running_sums(log_growth) - log_growth)
    else:
        for pair in range(pairs - 1):
            earlier *= jnp.where(position > pair, 1 + growth[pair][None], 1)
    return jnp.sqrt(earlier * growth)


def _from_polar(radius: Array, turns: Array) -> Array:
    """(2 pairs, draws) coordinates, from (pairs, draws) radii and angles."""
    # A quarter turn makes the second coordinate. Concatenating a cosine and a sine instead
    # stops XLA from vectorising, at 30 times the cost.
    both = turns[:, None] + jnp.array([0, 0.25], turns.dtype)[None, :, None]
    return (radius[:, None] * _cosine_of_turns(both)).reshape(2 * len(turns), turns.shape[1])


def _expm1(x: Array) -> Array:
    """exp(x) - 1 for x >= 0. In float32 a short series spares XLA's hyperbolic tangent."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    series = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    return jnp.where(x < 0.125, series, jnp.exp(x) - 1)


def _cosine_of_turns(turns: Array) -> Array:
    """cos(2 pi turns) to rounding error. XLA's own cosine is not vectorised on CPUs."""
    angle = (jnp.abs(turns - jnp.floor(turns) - 0.5) - 0.25) * (2 * math.pi)
    terms = 11 if turns.dtype == jnp.float64 else 6
    series = jnp.zeros_like(angle)
    for term in reversed(range(terms)):
        series = series * (angle * angle) + (-1) ** term / math.factorial(2 * term + 1)
    return angle * series
