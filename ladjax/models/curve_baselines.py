"""The two ends of tau's scale for a curve: a constant mean, and a free mean at each distinct x."""

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.fitting.baseline import Baseline
from ladjax.fitting.candidate import Data, weighted_mean
from ladjax.models.curve_data import float_curve_data
from ladjax.models.gaussian import fitted_sd, normal_loss


def _constant_mean(data: Data, weights: Array) -> Array:
    y = float_curve_data(data)[1]
    residuals = y - weighted_mean(y, weights)
    return weighted_mean(normal_loss(residuals, fitted_sd(residuals, y, weights)[0]), weights)


def _mean_at_each_x(data: Data, weights: Array) -> Array:
    """NaN with under two observations per distinct x on average, where it would interpolate."""
    x, y = float_curve_data(data)
    level = jnp.searchsorted(jnp.sort(x), x)
    counts = jax.ops.segment_sum(weights, level, len(x))
    residuals = y - (jax.ops.segment_sum(weights * y, level, len(x)) / counts)[level]
    sd, exact = fitted_sd(residuals, y, weights)
    replicated = (weights.sum() >= 2 * (counts > 0).sum()) & ~exact
    return jnp.where(replicated, weighted_mean(normal_loss(residuals, sd), weights), jnp.nan)


CONSTANT_MEAN = Baseline("constant mean", _constant_mean)
MEAN_AT_EACH_X = Baseline("mean at each x", _mean_at_each_x)
