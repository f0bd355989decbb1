"""A bias correction that does not assume the model is right.

The paper's d / (2n) is the special case J = V of trace(J^-1 V) / (2n), where J is the Hessian of
the mean loss and V the covariance of the observations' gradients.

Reference: Takeuchi (1976), Distribution of informational statistics and a criterion of model
fitting.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.moments import centred_moments
from ladjax.fitting.candidate import Estimate, Fitter, weighted_mean
from ladjax.fitting.data import Data
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import eigh

# An optimum is located to about the root of the rounding error, and J no better along a flat ridge.
_LEAST_EIGENVALUE = 1e-11
_RIDGE_FACTOR = 10


def sandwich_params(fitter: Fitter, estimate: Estimate, data: Data, weights: Array) -> Array:
    """trace(J^-1 V), the effective number of parameters. Infinite where J is singular.

    Also away from an interior optimum, where the expansion behind it does not hold. A NaN would
    stop a user who runs with `jax_debug_nans`.
    """
    coordinates = fitter.coordinates(estimate.params)
    if coordinates is None:
        return jnp.full((), jnp.inf)
    vector, to_params, active = coordinates
    if not vector.size:
        return jnp.zeros(())
    active = jnp.ones(vector.size, bool) if active is None else active

    def losses(vector: Array) -> Array:
        return fitter.losses(to_params(vector), data)

    def objective(vector: Array) -> Array:
        return (
            weighted_mean(losses(vector), weights)
            + fitter.penalty(to_params(vector)) / weights.sum()
        )

    moments = centred_moments(jax.jacfwd(losses)(vector), weights)
    both_active = active[:, None] & active[None]
    hessian = jnp.where(both_active, jax.hessian(objective)(vector), jnp.diag(~active))
    covariance = jnp.where(both_active, moments.scatter / moments.n, 0)

    # A unit diagonal makes the test for singularity independent of the parameters' units.
    unit = jnp.sqrt(jnp.diagonal(hessian))
    values, vectors = eigh(hessian / jnp.outer(unit, unit))
    spread = jnp.diagonal(matmul(vectors.T, matmul(covariance / jnp.outer(unit, unit), vectors)))
    # Along a curved ridge of equal fits, J is the leftover gradient's, but V is zero.
    moves_losses = (
        spread + (~active).astype(vectors.dtype) @ vectors**2
        > _LEAST_EIGENVALUE * spread.max() / _RIDGE_FACTOR
    )
    regular = (values > _LEAST_EIGENVALUE).all() & moves_losses.all()
    return jnp.where(
        regular & (estimate.status == Status.CONVERGED), (spread / values).sum(), jnp.inf
    )
