"""Bounds that hold for all pairs of models at once, and the confidence set that follows.

This is the frequentist analogue that the paper leaves open. It is asymptotic and conservative.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtr

from ladjax.numerics.arrays import matmul


def simultaneous_margins(
    factor: Array, df: Array, fitting_variance: Array, level: Array | float, draws: int
) -> Array:
    """(K, K) half-widths of intervals for the differences, all of which hold at `level`.

    Args:
        factor: (K, any), whose product with its transpose is the covariance of the mean losses,
            up to what they all share.
        df: The degrees of freedom of that covariance.
        fitting_variance: (K,) n_params / (2 n^2), or zeros. The difference between two fits varies
            by the difference in this, even where their rows are all alike.
        level: Between 0 and 1.
        draws: How many normal draws, always the same ones, estimate the critical value.
    """
    covariance = matmul(factor, factor.T)
    own = jnp.diagonal(covariance)
    variance = jnp.maximum(own[:, None] + own[None] - 2 * covariance, 0)
    unit = jnp.sqrt(jnp.maximum(own.max(), jnp.finfo(own.dtype).tiny))
    normals = jax.random.normal(jax.random.key(0), (factor.shape[1], draws), jnp.float32)
    noise = matmul(factor / unit, normals.astype(factor.dtype))
    # Below this a variance is rounding error, and no draw's difference can be studentised by it.
    is_resolved = variance > 1e-12 * (own[:, None] + own[None])
    precision = jnp.where(is_resolved, unit * lax.rsqrt(variance), 0)

    def widen(largest: Array, model: tuple[Array, Array]) -> tuple[Array, None]:
        studentised = (noise - model[0][None]) * model[1][:, None]
        return jnp.where(studentised > largest, studentised, largest), None

    largest = lax.scan(widen, jnp.zeros_like(noise), (noise, precision))[0].max(axis=0)
    # A covariance of few df lacks most directions, and few draws lack the far tail. Either would
    # understate the maximum, so Bonferroni's bound takes over.
    size = len(factor)
    is_reliable = (df >= 3 * (size - 1)) & ((1 - level) * draws >= 10)
    bonferroni = (1 - level) / max(size * (size - 1), 2)
    critical = _t_with_tail(
        jnp.where(is_reliable, ndtr(-jnp.quantile(largest, level)), bonferroni), df
    )
    return critical * jnp.sqrt(
        variance + jnp.abs(fitting_variance[:, None] - fitting_variance[None])
    )


def gap_bounds(mean: Array, margins: Array) -> tuple[Array, Array]:
    """(K,) lower and upper bounds on each model's gap to the best."""
    differences = mean[:, None] - mean[None]
    return (differences - margins).max(axis=1), (differences + margins).max(axis=1)


def confidence_set(mean: Array, margins: Array, complexity: Array, delta: Array) -> Array:
    """(deltas, K) booleans, which hold the whole target set whenever the margins hold.

    A model stays if it may be within delta of the best, no simpler model certainly is, and no
    equally simple model is certainly better.
    """
    is_behind = mean[:, None] - mean[None] > margins
    return set_from_bounds(*gap_bounds(mean, margins), is_behind, complexity, delta)


def set_from_bounds(
    lower: Array, upper: Array, is_behind: Array, complexity: Array, delta: Array
) -> Array:
    """That set, from (K,) bounds on the gaps and (K, K) flags that one model trails another."""
    possible, certain = lower[None] <= delta[:, None], upper[None] <= delta[:, None]
    simplest_certain = jnp.where(certain, complexity[None], jnp.inf).min(axis=1, keepdims=True)
    beaten = is_behind & (complexity[:, None] == complexity[None])
    return possible & (complexity[None] <= simplest_certain) & ~beaten.any(axis=1)[None]


def _t_with_tail(tail: Array, df: Array) -> Array:
    """The t quantile that leaves `tail` above it, by bisection on its logarithm."""

    def halve(step: Array, log_t: Array) -> Array:
        too_low = betainc(df / 2, 0.5, df / (df + jnp.exp(2 * log_t))) / 2 > tail
        return log_t + jnp.where(too_low, 16, -16) * 0.5**step

    return jnp.exp(lax.fori_loop(0, 26, halve, jnp.zeros_like(tail)))
