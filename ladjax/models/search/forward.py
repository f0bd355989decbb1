"""Forward search: add the term that lowers the loss most, until there are enough."""

import jax.numpy as jnp
from jax import Array, lax

from ladjax.models.search.space import COLLINEAR_SHARE, FITTED_TOGETHER, Problem, nested_by
from ladjax.numerics.arrays import matmul, take_rows


def forward(problem: Problem) -> Array:
    """(sizes, terms) masks."""
    rank = _by_elimination(problem) if problem.is_linear else _by_refits(problem)
    return nested_by(rank, problem.space.max_terms)


def _by_refits(problem: Problem) -> Array:
    space = problem.space

    def add_term(step: Array, rank: Array) -> Array:
        chosen = rank < step
        tried = chosen[None] | jnp.eye(space.n_terms, dtype=bool)
        losses = problem.mean_losses(tried, space.max_terms - 1 + FITTED_TOGETHER)
        return rank.at[jnp.where(space.can_add(chosen), losses, jnp.inf).argmin()].set(step)

    return lax.fori_loop(0, space.max_terms, add_term, jnp.full(space.n_terms, space.n_terms))


def _by_elimination(problem: Problem) -> Array:
    """Least squares needs only the chosen columns' rows of a Cholesky factor."""
    space, columns, weights = problem.space, problem.centred(), problem.weights
    forced, steps = space.first, space.first + space.max_terms
    whole = matmul(columns**2, weights)

    def eliminate(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rank, factor, left, with_response = state
        is_new = left > COLLINEAR_SHARE * whole
        gain = jnp.where(is_new, with_response**2 / jnp.where(is_new, left, 1), 0)[forced:-1]
        term = jnp.where(space.can_add(rank < step - forced), gain, -1).argmax()
        column = jnp.where(step < forced, step, term + forced)
        row = matmul(columns, take_rows(columns, column) * weights)
        row -= matmul(take_rows(factor.T, column), factor)
        is_kept = take_rows(is_new, column)
        row *= jnp.where(is_kept, lax.rsqrt(jnp.where(is_kept, take_rows(left, column), 1)), 0)
        rank = jnp.where(jnp.arange(space.n_terms) == column - forced, step - forced, rank)
        return rank, factor.at[step].set(row), left - row**2, with_response - row * row[-1]

    start = (
        jnp.full(space.n_terms, space.n_terms),
        jnp.zeros((steps, len(columns))),
        whole,
        matmul(columns * columns[-1:], weights),
    )
    return lax.fori_loop(int(not problem.glm.intercept), steps, eliminate, start)[0]
