"""A bias correction that does not assume the model is right.

The paper's d / (2n) is the special case J = V of trace(J^-1 V) / (2n), where J is the Hessian of
the mean loss and V the covariance of the observations' gradients, or of the clusters' totals of them.

Reference: Takeuchi (1976), Distribution of informational statistics and a criterion of model
fitting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.moments import centred_moments
from ladjax.fitting.candidate import Estimate, Fitter, weighted_mean
from ladjax.fitting.data import Data
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import eigh, gram
from ladjax.support.types import NumpyOrJax

# An optimum is located to about the root of the rounding error, and J no better along a flat ridge.
_LEAST_EIGENVALUE = 1e-11
_RIDGE_FACTOR, _LEAST_SHARE = 10, 1e-13


class Units(NamedTuple):
    """By row: its independent unit, numbered below n, and how often a resample drew that unit.

    The rest of a row's weight is then a sampling weight, and no frequency.
    """

    of_row: NumpyOrJax
    repeats: NumpyOrJax


def sandwich_params(
    fitter: Fitter, estimate: Estimate, data: Data, weights: Array, units: Units | None = None
) -> Array:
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

    gradients = jax.jacfwd(losses)(vector)
    moments = centred_moments(gradients, weights)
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
    if units is not None:
        deviations = jnp.where(active[None], gradients - moments.mean[None], 0) / unit[None]
        by_unit = _covariance_by_unit(deviations, weights, units)
        spread = jnp.diagonal(matmul(vectors.T, matmul(by_unit, vectors)))
        # A parameter that one cluster has to itself leaves no trace in that cluster's total.
        regular &= eigh(by_unit + jnp.diag(~active))[0][0] > _LEAST_SHARE * jnp.trace(by_unit)
    return jnp.where(
        regular & (estimate.status == Status.CONVERGED), (spread / values).sum(), jnp.inf
    )


def _covariance_by_unit(gradients: Array, weights: Array, units: Units) -> Array:
    """V, from the units' totals of (n, d) centred gradients."""
    n, is_used = len(weights), weights > 0
    once = weights / jnp.sqrt(jnp.where(is_used, units.repeats, 1))
    totals = jax.ops.segment_sum(
        jnp.where(is_used[:, None], gradients * once[:, None], 0), units.of_row, n
    )
    count = jnp.zeros(n).at[units.of_row].max(jnp.where(is_used, units.repeats, 0)).sum()
    return gram(totals) / weights.sum() * count / jnp.maximum(count - 1, 1)
