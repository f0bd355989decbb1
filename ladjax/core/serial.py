"""Moments when the rows are a time series.

The first few cosine coefficients of a stationary series are nearly independent, and each has its
long-run covariance. Their scatter takes the place of the rows'.

Reference: Lazarus, Lewis, Stock and Watson (2018), HAR inference: recommendations for practice.
"""

import math

import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.core.posterior import Information
from ladjax.numerics.linalg import gram
from ladjax.support.types import SameArray

# A longer series is summed over runs of rows, so that a stream needs constant memory.
MOST_RUNS = 2**14
_FEWEST_COSINES, _LARGEST_CORRELATION = 4, 0.97


def cosine_count(n: int) -> int:
    """How many coefficients stand for n rows: fewer would be noisy, and more would be biased."""
    return min(max(_FEWEST_COSINES, math.floor(0.2 * n ** (2 / 3) + 1e-9)), n - 1)


def run_length(n: int) -> int:
    return 1 << ((n - 1) // MOST_RUNS).bit_length()


def cosine_coefficients(values: SameArray, count: int) -> SameArray:
    """Those of the orthonormal DCT-II along the last axis, after the constant. NumPy or JAX."""
    xp, n = values.__array_namespace__(), values.shape[-1]
    turn = xp.exp(-0.5j * math.pi / n * xp.arange(1, count + 1, dtype=values.dtype))
    low = xp.fft.rfft(values, 2 * n)[..., 1 : count + 1]
    return math.sqrt(2 / n) * (low * xp.broadcast_to(turn, low.shape)).real


def run_sums(losses: Array, data: ContrastMoments) -> Array:
    """(runs, K) sums of the centred contrasts of (n, K) losses whose moments are `data`."""
    residuals = to_contrasts(losses, data.reference) - data.moments.mean[None]
    length = run_length(len(losses))
    padded = jnp.pad(residuals, ((0, -len(losses) % length), (0, 0)))
    return padded.reshape(-1, length, losses.shape[1]).sum(axis=1)


def serial_moments(data: ContrastMoments, runs: Array) -> tuple[ContrastMoments, Information]:
    """Moments of as many rows, whose mean would be as uncertain if they were independent.

    Even at these low frequencies the spectrum of a persistent series falls. Each coefficient is
    scaled up by as much as it would have fallen for the most persistent difference, as an AR(1).
    """
    (n, mean, own_scatter), (length, size) = data.moments, runs.shape
    count, squares = cosine_count(length), (runs**2).sum(axis=0)
    rounding = (
        n * (64 * jnp.finfo(runs.dtype).eps * (jnp.abs(mean) + jnp.abs(mean[data.reference]))) ** 2
    )
    varies = (jnp.arange(size) != data.reference) & (squares > rounding)
    lagged = jnp.where(varies, (runs[1:] * runs[:-1]).sum(axis=0) / squares, -1).max()
    correlation = jnp.clip(lagged + (1 + 4 * lagged) / length, 0, _LARGEST_CORRELATION)
    sines = jnp.sin(math.pi / (2 * length) * jnp.arange(1, count + 1, dtype=runs.dtype))
    lift = jnp.sqrt(1 + 4 * correlation * (sines / (1 - correlation)) ** 2)
    scatter = gram(cosine_coefficients(runs.T, count) * lift[None], axis=1) * (length / count)
    # Sums of runs hide the rows' own correlation, but give enough cosines to compare variances.
    worth = jnp.where(varies, jnp.diagonal(own_scatter) / jnp.diagonal(scatter), 1).min(initial=1)
    units = n * jnp.where(length < n, worth, (1 - correlation) / (1 + correlation))
    information = Information(jnp.asarray(count, runs.dtype), units)
    return data._replace(moments=data.moments._replace(scatter=scatter)), information
