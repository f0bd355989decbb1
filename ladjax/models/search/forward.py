"""Forward search: add the term that lowers the loss most, until there are enough."""

import jax.numpy as jnp
from jax import Array, lax

from ladjax.models.search.space import FITTED_TOGETHER, Problem


def forward(problem: Problem) -> Array:
    """Each term's place in the order. For least squares, `fit_nested` has a quicker way."""
    space = problem.space

    def add_term(step: Array, rank: Array) -> Array:
        chosen = rank < step
        tried = chosen[None] | jnp.eye(space.n_terms, dtype=bool)
        losses = problem.mean_losses(tried, space.max_terms - 1 + FITTED_TOGETHER)
        return rank.at[jnp.where(space.can_add(chosen), losses, jnp.inf).argmin()].set(step)

    return lax.fori_loop(0, space.max_terms, add_term, jnp.full(space.n_terms, space.n_terms))
