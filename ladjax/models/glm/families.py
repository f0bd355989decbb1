"""The response distributions of `Glm`, each with its usual link."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logit

from ladjax.fitting.candidate import weighted_mean
from ladjax.models.gaussian import fitted_sd, normal_loss
from ladjax.numerics.logarithm import log

# Beyond this shape a negative binomial is a Poisson for any practical purpose.
POISSON_LIKE_LOG_SHAPE = math.log(1e7)
_LARGEST_LOG_SHAPE = math.log(1e14)
_STIRLING_FROM = 200.0


class Family(NamedTuple):
    """A response distribution. Its dispersion, if it has one, is handled as a logarithm.

    Attributes:
        loss: From the linear predictor, y and the dispersion to negative log-likelihoods.
        intercept: From y, the offset and the weights to a starting intercept.
        refit: From the predictor, y, the weights and a dispersion to a better one and the gain.
        dispersion: What the dispersion is called among the parameters, or None.
        valid: Which responses are possible.
        requirement: The same in words.
        starts_in_float32: Whether the first Newton steps are worth taking in float32.
    """

    loss: Callable[[Array, Array, Array], Array]
    intercept: Callable[[Array, Array, Array], Array]
    refit: Callable[[Array, Array, Array, Array], tuple[Array, Array]]
    dispersion: str | None
    valid: Callable[[np.ndarray], np.ndarray]
    requirement: str
    starts_in_float32: bool = False


def _keep(predictor: Array, y: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
    return dispersion, jnp.zeros_like(dispersion)


def _refit_sd(predictor: Array, y: Array, weights: Array, log_sd: Array) -> tuple[Array, Array]:
    return jnp.log(fitted_sd(y - predictor, y, weights)[0]), jnp.zeros_like(log_sd)


def _bernoulli_loss(log_odds: Array, y: Array, dispersion: Array) -> Array:
    """A softplus whose first two derivatives reuse its one exponential."""
    against = (1 - 2 * y) * log_odds
    return jnp.where(against > 0, against, 0) + log(
        1 + jnp.exp(jnp.where(against > 0, -against, against))
    )


def _negative_binomial_loss(log_mean: Array, y: Array, log_shape: Array) -> Array:
    shape = jnp.exp(log_shape)
    # log of Gamma(y + shape) / (Gamma(shape) shape^y). Directly, it cancels badly at large shapes.
    stirling = (y + shape - 0.5) * jnp.log1p(y / shape) - y
    stirling += (1 / (y + shape) - 1 / shape) / 12 - ((y + shape) ** -3 - shape**-3) / 360
    direct = gammaln(y + shape) - gammaln(shape) - y * log_shape
    rising = jnp.where(shape > _STIRLING_FROM, stirling, direct)
    return (
        gammaln(y + 1) - rising - y * log_mean + (y + shape) * jax.nn.softplus(log_mean - log_shape)
    )


def _refit_shape(
    predictor: Array, y: Array, weights: Array, log_shape: Array
) -> tuple[Array, Array]:
    """One Newton step, of bounded length since the loss is not convex in the shape."""
    slope_at = jax.grad(
        lambda value: weighted_mean(_negative_binomial_loss(predictor, y, value), weights)
    )
    slope, curvature = jax.jvp(slope_at, (log_shape,), (jnp.ones_like(log_shape),))
    step = jnp.nan_to_num(-slope / jnp.maximum(curvature, jnp.abs(slope)))
    following = jnp.minimum(log_shape + step, _LARGEST_LOG_SHAPE)
    return following, slope * (log_shape - following)


def _logit_intercept(y: Array, offset: Array, weights: Array) -> Array:
    return logit(jnp.clip(weighted_mean(y, weights), 0.01, 0.99)) - weighted_mean(offset, weights)


def _log_intercept(y: Array, offset: Array, weights: Array) -> Array:
    return jnp.log((weighted_mean(y, weights) + 0.01) / weighted_mean(jnp.exp(offset), weights))


def _is_count(y: np.ndarray) -> np.ndarray:
    return np.isfinite(y) & (y >= 0) & (y == np.floor(y))


FAMILIES = {
    "gaussian": Family(
        lambda mean, y, log_sd: normal_loss(y - mean, jnp.exp(log_sd)),
        lambda y, offset, weights: weighted_mean(y - offset, weights),
        _refit_sd,
        "residual_sd",
        np.isfinite,
        "finite",
    ),
    "bernoulli": Family(
        _bernoulli_loss,
        _logit_intercept,
        _keep,
        None,
        lambda y: (y == 0) | (y == 1),
        "0 or 1",
        starts_in_float32=True,
    ),
    "poisson": Family(
        lambda log_mean, y, _: jnp.exp(log_mean) - y * log_mean + gammaln(y + 1),
        _log_intercept,
        _keep,
        None,
        _is_count,
        "a count",
        starts_in_float32=True,
    ),
    "negative_binomial": Family(
        _negative_binomial_loss, _log_intercept, _refit_shape, "shape", _is_count, "a count"
    ),
}
