"""Response distributions whose dispersion takes a search of its own."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from ladjax.fitting.candidate import weighted_mean
from ladjax.models.gaussian import HALF_LOG_TWO_PI, rounding_variance

# Beyond these, a negative binomial is a Poisson and a t is a normal for any practical purpose.
POISSON_LIKE_LOG_SHAPE, NORMAL_LIKE_LOG_DF = math.log(1e7), math.log(1e9)
# With fewer degrees of freedom, a t can shrink onto the few rows that it fits exactly.
LEAST_LOG_DF = math.log(0.5)
EXACT_GAMMA_LOG_SHAPE = math.log(1e26)
_LARGEST_LOG_SHAPE = math.log(1e14)
_STIRLING_FROM = 200.0
_GAMMA_STEPS = 4


def negative_binomial_loss(log_mean: Array, y: Array, log_shape: Array) -> Array:
    shape = jnp.exp(log_shape)
    # log of Gamma(y + shape) / (Gamma(shape) shape^y). Directly, it cancels badly at large shapes.
    stirling = (y + shape - 0.5) * jnp.log1p(y / shape) - y
    stirling += (1 / (y + shape) - 1 / shape) / 12 - ((y + shape) ** -3 - shape**-3) / 360
    direct = gammaln(y + shape) - gammaln(shape) - y * log_shape
    rising = jnp.where(shape > _STIRLING_FROM, stirling, direct)
    return (
        gammaln(y + 1) - rising - y * log_mean + (y + shape) * jax.nn.softplus(log_mean - log_shape)
    )


def refit_negative_binomial(
    predictor: Array, y: Array, weights: Array, log_shape: Array
) -> tuple[Array, Array]:
    """One Newton step, of bounded length since the loss is not convex in the shape."""
    slope_at = jax.grad(
        lambda value: weighted_mean(negative_binomial_loss(predictor, y, value), weights)
    )
    slope, curvature = jax.jvp(slope_at, (log_shape,), (jnp.ones_like(log_shape),))
    step = jnp.nan_to_num(-slope / jnp.maximum(curvature, jnp.abs(slope)))
    following = jnp.minimum(log_shape + step, _LARGEST_LOG_SHAPE)
    return following, slope * (log_shape - following)


def gamma_loss(log_mean: Array, y: Array, log_shape: Array) -> Array:
    constant = HALF_LOG_TWO_PI - log_shape / 2 + _stirling_error(jnp.exp(log_shape))
    return jnp.exp(log_shape) * _half_deviance(log_mean, y) + jnp.log(y) + constant


def refit_gamma(log_mean: Array, y: Array, weights: Array, log_shape: Array) -> tuple[Array, Array]:
    """The maximum-likelihood shape, by Newton's method from an estimate that is within 2%."""
    deviance = weighted_mean(_half_deviance(log_mean, y), weights)
    deviance = jnp.maximum(deviance, math.exp(-EXACT_GAMMA_LOG_SHAPE) / 4)
    guess = (3 - deviance + jnp.sqrt((deviance - 3) ** 2 + 24 * deviance)) / (12 * deviance)
    slope_at = jax.grad(lambda t: jnp.exp(t) * deviance - t / 2 + _stirling_error(jnp.exp(t)))

    def step(_: Array, value: Array) -> Array:
        slope, curvature = jax.jvp(slope_at, (value,), (jnp.ones_like(value),))
        return value - slope / curvature

    return lax.fori_loop(0, _GAMMA_STEPS, step, jnp.log(guess)), jnp.zeros_like(log_shape)


def student_loss(mean: Array, y: Array, dispersion: Array) -> Array:
    """`dispersion` holds the logarithms of the scale and of the degrees of freedom."""
    log_scale, half = dispersion[0], jnp.exp(dispersion[1]) / 2
    # In this form the constant keeps its digits as the t tends to a normal.
    constant = HALF_LOG_TWO_PI + 0.5 - half * jnp.log1p(0.5 / half)
    constant += _stirling_error(half) - _stirling_error(half + 0.5)
    standard = (y - mean) * jnp.exp(-log_scale)
    return constant + log_scale + (half + 0.5) * jnp.log1p(standard**2 / (2 * half))


def student_weights(mean: Array, y: Array, dispersion: Array) -> Array:
    """The curvature of the parabola that touches the loss from above, as in EM."""
    variance, df = jnp.exp(2 * dispersion[0]), jnp.exp(dispersion[1])
    return (df + 1) / (df * variance + (y - mean) ** 2)


def least_log_scale(y: Array, weights: Array) -> Array:
    return jnp.log(rounding_variance(y, weights)) / 2


def refit_student(
    log_df_range: tuple[float, float], mean: Array, y: Array, weights: Array, dispersion: Array
) -> tuple[Array, Array]:
    """One projected Newton step of bounded length, shortened if it would raise the loss."""
    lower = jnp.array([least_log_scale(y, weights), log_df_range[0]])
    upper = jnp.array([jnp.inf, log_df_range[1]])

    def loss_at(value: Array) -> Array:
        return weighted_mean(student_loss(mean, y, value), weights)

    slope, hessian = jax.grad(loss_at)(dispersion), jax.hessian(loss_at)(dispersion)
    free = ~((dispersion <= lower) & (slope >= 0)) & ~((dispersion >= upper) & (slope <= 0))
    slope = jnp.where(free, slope, 0)
    own = jnp.where(free, jnp.maximum(jnp.diagonal(hessian), jnp.abs(slope)) + 1e-30, 1)
    most_shared = 0.9 * jnp.sqrt(own.prod()) * free.all()
    shared = jnp.clip(hessian[0, 1], -most_shared, most_shared)
    step = (shared * slope[::-1] - own[::-1] * slope) / (own.prod() - shared**2)

    lengths = jnp.array([1, 0.3, 0.05, 0])[:, None] / jnp.maximum(jnp.abs(step).max(), 1)
    trials = jnp.clip(dispersion[None] + lengths * step[None], lower[None], upper[None])
    values = jax.vmap(loss_at)(trials)
    following = trials[jnp.argmax(values <= values[-1] + 1e-12)]
    return following, slope @ (dispersion - following)


def _half_deviance(log_mean: Array, y: Array) -> Array:
    log_ratio = jnp.log(y) - log_mean
    return jnp.expm1(log_ratio) - log_ratio


def _stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's approximation to it."""
    small = jnp.minimum(x, 30.0)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_TWO_PI
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x
    return jnp.where(x < 30, direct, series)
