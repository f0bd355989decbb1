"""A bias correction and standard errors that do not assume the model is right.

The paper's d / (2n) is the special case J = V of trace(J^-1 V) / (2n), where J is the Hessian of
the mean loss and V the covariance of the observations' gradients, or of their totals by cluster.

Reference: Takeuchi (1976), Distribution of informational statistics and a criterion of model
fitting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ladjax.core.moments import centred_moments
from ladjax.engine.programs import Program
from ladjax.fitting.candidate import Coordinates, Estimate, Fitter, Params, weighted_mean
from ladjax.fitting.data import Data
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import eigh, gram
from ladjax.support.types import NumpyOrJax

# An optimum is located to about the root of the rounding error, and J no better along a flat ridge.
_LEAST_EIGENVALUE = 1e-11
_RIDGE_FACTOR, _LEAST_SHARE = 10, 1e-13
_LEAST_SPREAD, _LEAST_LOADING = 1e-12, 1e-4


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
    if not coordinates.vector.size:
        return jnp.zeros(())
    active, _, values, vectors, gradients = _expand(fitter, coordinates, data, weights)
    moments = centred_moments(gradients, weights)
    covariance = moments.scatter / moments.n
    spread = jnp.diagonal(matmul(vectors.T, matmul(covariance, vectors)))
    # Along a curved ridge of equal fits, J is the leftover gradient's, but V is zero.
    moves_losses = (
        spread + (~active).astype(vectors.dtype) @ vectors**2
        > _LEAST_EIGENVALUE * spread.max() / _RIDGE_FACTOR
    )
    regular = (values > _LEAST_EIGENVALUE).all() & moves_losses.all()
    if units is not None:
        by_unit = _covariance_by_unit(gradients - moments.mean[None], weights, units)
        spread = jnp.diagonal(matmul(vectors.T, matmul(by_unit, vectors)))
        # A parameter that one cluster has to itself leaves no trace in that cluster's total.
        regular &= eigh(by_unit + jnp.diag(~active))[0][0] > _LEAST_SHARE * jnp.trace(by_unit)
    return jnp.where(
        regular & (estimate.status == Status.CONVERGED), (spread / values).sum(), jnp.inf
    )


@Program
def sandwich_errors(
    fitter: Fitter,
    params: Params,
    is_collinear: Array,
    data: Data,
    weights: Array,
    units: Units | None,
) -> tuple[Array, Array, Array]:
    """The flattened parameters, their errors from J^-1 V J^-1 / n, and which of those mean nothing.

    The error is NaN for a parameter that is held fixed, as a redundant column's is at 0.
    """
    coordinates = fitter.coordinates(params)
    assert coordinates is not None
    vector, to_params, active = coordinates
    is_free = ~(is_collinear & (vector == 0)) & (True if active is None else active)
    _, unit, values, vectors, gradients = _expand(
        fitter, coordinates._replace(active=is_free), data, weights
    )
    moments = centred_moments(gradients, weights)
    covariance = by_row = moments.scatter / moments.n
    if units is not None:
        covariance = _covariance_by_unit(gradients - moments.mean[None], weights, units)

    def flattened(vector: Array) -> Array:
        return ravel_pytree(to_params(vector))[0]

    slopes = jnp.where(is_free[None], jax.jacfwd(flattened)(vector), 0) / unit[None]
    # In this basis J is the identity and V is diagonal, with the entries `spread`.
    whitened = vectors / jnp.sqrt(jnp.maximum(values, _LEAST_EIGENVALUE))[None]
    spread, axes = eigh(matmul(whitened.T, matmul(covariance, whitened)))
    loadings = matmul(slopes, matmul(whitened, axes)) ** 2
    errors = jnp.sqrt(matmul(loadings, jnp.maximum(spread, 0)) / weights.sum())
    # What one row or cluster has to itself is fitted exactly, so its gradients show no noise.
    is_blind = spread < _LEAST_SPREAD * (matmul(by_row, whitened) * whitened).sum()
    is_void = matmul(loadings, 1.0 * is_blind) > _LEAST_LOADING * loadings.sum(axis=1)
    is_void |= ~(values > _LEAST_EIGENVALUE).all()
    return flattened(vector), jnp.where(slopes.any(axis=1), errors, jnp.nan), is_void


class _Expansion(NamedTuple):
    """J's eigenvalues and eigenvectors, and the (n, d) gradients, where J has a unit diagonal.

    That scale, `unit`, makes the test for singularity independent of the parameters' units.
    """

    active: NumpyOrJax
    unit: Array
    values: Array
    vectors: Array
    gradients: Array


def _expand(fitter: Fitter, coordinates: Coordinates, data: Data, weights: Array) -> _Expansion:
    vector, to_params, active = coordinates
    active = jnp.ones(vector.size, bool) if active is None else active

    def losses(vector: Array) -> Array:
        return fitter.losses(to_params(vector), data)

    def objective(vector: Array) -> Array:
        penalty = fitter.penalty(to_params(vector)) / weights.sum()
        return weighted_mean(losses(vector), weights) + penalty

    both_active = active[:, None] & active[None]
    hessian = jnp.where(both_active, jax.hessian(objective)(vector), jnp.diag(~active))
    unit = jnp.sqrt(jnp.diagonal(hessian))
    gradients = jnp.where(active[None], jax.jacfwd(losses)(vector), 0) / unit[None]
    return _Expansion(active, unit, *eigh(hessian / jnp.outer(unit, unit)), gradients)


def _covariance_by_unit(gradients: Array, weights: Array, units: Units) -> Array:
    """V, from the units' totals of (n, d) centred gradients."""
    n, is_used = len(weights), weights > 0
    once = weights / jnp.sqrt(jnp.where(is_used, units.repeats, 1))
    totals = jax.ops.segment_sum(
        jnp.where(is_used[:, None], gradients * once[:, None], 0), units.of_row, n
    )
    count = jnp.zeros(n).at[units.of_row].max(jnp.where(is_used, units.repeats, 0)).sum()
    return gram(totals) / weights.sum() * count / jnp.maximum(count - 1, 1)
