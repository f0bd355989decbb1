"""Least squares for nested models: one Cholesky factor serves every size."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.fitting.candidate import Counted, Estimate
from ladjax.fitting.status import Status
from ladjax.models.gaussian import rounding_variance
from ladjax.models.search.space import Problem
from ladjax.numerics.arrays import matmul, take_rows
from ladjax.numerics.linalg import inverse_cholesky

# If every column keeps this share of its sum of squares, the Gram matrix is accurate enough.
_LEAST_SHARE = 1e-4


def fit_nested(problem: Problem, chosen: Array) -> Counted:
    """`problem.fit`, for sizes that each add one column. It is called only if digits are lost."""
    quick, is_accurate = _from_gram(problem, chosen)

    def refit(state: tuple[Counted, Array]) -> tuple[Counted, Array]:
        return problem.fit(chosen, problem.space.max_terms), jnp.ones_like(state[1])

    # Unlike a conditional, a loop is still skipped when a batch of data sets has no use for it.
    return lax.while_loop(lambda state: ~state[1], refit, (quick, is_accurate))[0]


def _from_gram(problem: Problem, chosen: Array) -> tuple[Counted, Array]:
    space, raw, weights = problem.space, problem.raw, problem.weights
    fixed, sizes = np.arange(int(not problem.glm.intercept), space.first), len(chosen)
    order = jnp.append(fixed, space.first + (chosen[1:] & ~chosen[:-1]).argmax(axis=1))
    columns = take_rows(problem.centred(), jnp.append(order, len(raw)))
    gram = matmul(columns * (weights / weights.sum())[None], columns.T)
    inverse = inverse_cholesky(gram)
    # The response's coordinates in the orthonormal basis that the columns give in turn.
    scores = matmul(inverse[:-1], gram[-1])
    uses = jnp.asarray(np.tri(sizes, len(order), len(fixed) - 1)) * scores[None]
    variance = gram[-1, -1] - matmul(uses, scores)
    origin = problem.origin()
    places = order[:, None] == jnp.arange(len(raw))[None]
    coefficients = matmul(matmul(uses, inverse[:-1, :-1]), places.astype(float))
    coefficients = coefficients.at[:, 0].add(origin[-1] - matmul(coefficients, origin[:-1]))
    is_accurate = (jnp.diagonal(inverse) ** 2 * jnp.diagonal(gram) < 1 / _LEAST_SHARE).all()
    is_accurate &= variance[-1] * _LEAST_SHARE > rounding_variance(problem.y, weights)
    estimate = Estimate(
        {"coefficients": coefficients, "log_dispersion": jnp.log(variance) / 2},
        jnp.full(sizes, Status.CONVERGED, "int32"),
        jnp.ones(sizes, "int32"),
        jnp.zeros(sizes),
        jnp.zeros(coefficients.shape, bool),
    )
    return Counted(estimate, jnp.arange(sizes) + len(fixed) + 1.0), is_accurate
