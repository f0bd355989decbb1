"""Least squares, a column at a time. One Cholesky factor chooses columns and fits every size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.fitting.candidate import Counted, Estimate
from ladjax.fitting.status import Status
from ladjax.models.gaussian import rounding_variance
from ladjax.models.search.space import COLLINEAR_SHARE, MOST_COLUMNS_FOR_A_STEP, Problem, nested_by
from ladjax.numerics.arrays import fusion_barrier, matmul, take_rows

# If every column keeps this share of its sum of squares, the Gram matrix is accurate enough.
_LEAST_SHARE = 1e-4


class _Elimination(NamedTuple):
    """By column: its step, its sum of squares that is left, and that of products with the response.

    Each step adds a row to `factor`: its orthonormal vector's products with the columns, and then
    the combination of the columns that makes that vector.
    """

    step: Array
    left: Array
    with_response: Array
    factor: Array


def fit_nested(problem: Problem, rank: Array | None = None) -> tuple[Array, Counted]:
    """The (sizes, terms) masks and their fits, in the order of `rank` or else of forward search."""
    space, columns = problem.space, fusion_barrier(problem.centred)
    first, steps, count = space.first, space.first + space.max_terms, len(columns)
    share, places = problem.weights / problem.weights.sum(), jnp.arange(count)
    weighted, gram = columns * share[None], None
    if count <= MOST_COLUMNS_FOR_A_STEP * steps:
        gram = matmul(weighted, columns.T)
    whole = (weighted * columns).sum(axis=1) if gram is None else jnp.diagonal(gram)

    def products(column: Array) -> Array:
        if gram is None:
            return matmul(weighted, take_rows(columns, column))
        return take_rows(gram, column)

    def eliminate(step: Array, state: _Elimination) -> _Elimination:
        scale = jnp.where(state.left > COLLINEAR_SHARE * whole, lax.rsqrt(state.left), 0)
        gain = jnp.abs(state.with_response * scale)[first:-1] if rank is None else 1 / (1 + rank)
        term = jnp.where(space.can_add(state.step[first:-1] < step), gain, -1).argmax()
        column = jnp.where(step < first, step, term + first)
        own = fusion_barrier(lambda: take_rows(state.factor.T, column))
        row = jnp.append(products(column), places == column)
        row = fusion_barrier(
            lambda: (
                (row - sum(own[j] * state.factor[j] for j in range(steps)))
                * take_rows(scale, column)
            )
        )
        return _Elimination(
            jnp.where(places == column, step, state.step),
            state.left - row[:count] ** 2,
            state.with_response - row[:count] * row[count - 1],
            lax.dynamic_update_index_in_dim(
                state.factor, row, step, 0, allow_negative_indices=False
            ),
        )

    start = jnp.full(count, steps), whole, products(places[-1]), jnp.zeros((steps, 2 * count))
    ended = lax.fori_loop(int(not problem.glm.intercept), steps, eliminate, _Elimination(*start))
    chosen = nested_by(ended.step[first:-1] - first, space.max_terms)

    def refit(state: tuple[Counted, Array]) -> tuple[Counted, Array]:
        # XLA would move work that does not read the state out of the loop, and always do it.
        return problem.fit(chosen & ~state[1], space.max_terms), jnp.ones_like(state[1])

    # Unlike a conditional, a loop is still skipped when a batch of data sets has no use for it.
    return chosen, lax.while_loop(lambda s: ~s[1], refit, _from_factor(problem, ended, whole))[0]


def _from_factor(problem: Problem, ended: _Elimination, whole: Array) -> tuple[Counted, Array]:
    """The fits, and whether they are accurate. If not, `problem.fit` must refine or flag them."""
    sizes, first, count = problem.space.max_terms + 1, problem.space.first, len(whole)
    products, inverse = ended.factor[:, :count], ended.factor[:, count:-1]
    uses = jnp.asarray(np.tri(sizes, len(products), first - 1)) * products[None, :, -1]
    coefficients, origin = matmul(uses, inverse), problem.origin()
    shift = origin[-1] - (coefficients * origin[None, :-1]).sum(axis=1, keepdims=True)
    coefficients += shift * (np.arange(count - 1) == 0)[None]
    variance = whole[-1] - (uses**2).sum(axis=1)

    is_pivot = ended.step[None] == jnp.arange(len(products))[:, None]
    is_accurate = (~is_pivot | (products**2 > _LEAST_SHARE * whole[None])).all()
    least = jnp.maximum(whole[-1] * _LEAST_SHARE**2, rounding_variance(problem.y, problem.weights))
    is_accurate &= variance[-1] * _LEAST_SHARE > least
    estimate = Estimate(
        {"coefficients": coefficients, "log_dispersion": jnp.log(variance) / 2},
        jnp.full(sizes, Status.CONVERGED, "int32"),
        jnp.ones(sizes, "int32"),
        jnp.zeros(sizes),
        jnp.zeros(coefficients.shape, bool),
    )
    return Counted(estimate, jnp.arange(sizes) + first + 1.0 * problem.glm.intercept), is_accurate
