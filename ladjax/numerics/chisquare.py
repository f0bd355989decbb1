"""An exact chi-square sampler that works on whole arrays.

`jax.random.gamma` runs a rejection loop per element, at about a hundred times the cost of a
normal. Here one round of proposals covers the array, and only the rejected few go round again.

Reference: Marsaglia and Tsang (2000), A simple method for generating gamma variables.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.numerics.arrays import as_float
from ladjax.numerics.logarithm import log
from ladjax.numerics.philox import as_fast_key

_RETRY_ROWS = 16


def sample_chi_square(key: Array, df: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Chi-square variates in the dtype of `df`.

    Args:
        key: A JAX key.
        df: Positive degrees of freedom, broadcast to `shape`. Any other value gives NaN.
        shape: Of the result. Defaults to the shape of `df`.

    Examples:
        >>> import jax
        >>> from ladjax import core
        >>> draws = core.sample_chi_square(jax.random.key(0), 3.0, (100_000,))
        >>> round(float(draws.mean()), 1)
        3.0
    """
    gamma, log_boost = _sample_parts(key, as_float(df, "df"), shape)
    return 2 * gamma * jnp.exp(log_boost)


def sample_log_chi_square(key: Array, df: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Logarithms of chi-square variates, which stay in range when `df` is near 0."""
    gamma, log_boost = _sample_parts(key, as_float(df, "df"), shape)
    return jnp.log(2 * gamma) + log_boost


@partial(jax.jit, static_argnames="shape")
def _sample_parts(key: Array, df: Array, shape: tuple[int, ...] | None) -> tuple[Array, Array]:
    """Gamma variates, and the logarithms of the factors that make them half a chi-square."""
    shape = df.shape if shape is None else shape
    valid = (df > 0) & jnp.isfinite(df)
    concentration = jnp.where(valid, df / 2, 1)
    gamma_key, boost_key = jax.random.split(as_fast_key(key))

    # The proposal needs a concentration of at least 1: Gamma(a) = Gamma(a + 1) U^(1/a).
    small = concentration < 1

    def spread(values: Array) -> Array:
        return jnp.broadcast_to(values, shape)

    def boost(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.bool_(False), jax.random.exponential(boost_key, shape, df.dtype) * state[1]

    # A loop of one turn or none. Under vmap a cond always draws, and trips XLA's simplifier.
    power = spread(jnp.where(small, -1 / concentration, 0))
    log_boost = lax.while_loop(lambda state: state[0], boost, (small.any(), power))[1]
    gamma = _sample_gamma(gamma_key, spread(concentration + small).ravel()).reshape(shape)
    return jnp.where(spread(valid), gamma, jnp.nan), log_boost


def _sample_gamma(key: Array, concentration: Array) -> Array:
    """Gamma variates for a flat array of concentrations, all at least 1.

    At most 5% of proposals are rejected. So the array is folded into 16 rows, and each later round
    retries the first rejection in every column, which takes no sorting or compaction.
    """
    size = concentration.size
    folded = jnp.pad(concentration, (0, -size % _RETRY_ROWS), constant_values=1)
    folded = folded.reshape(_RETRY_ROWS, folded.size // _RETRY_ROWS)
    row = jnp.arange(_RETRY_ROWS, dtype=folded.dtype)[:, None]

    def first_rejected(values: Array) -> Array:
        return jnp.where(jnp.isnan(values), row, _RETRY_ROWS).min(axis=0, keepdims=True)

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, values, first = state
        key, round_key = jax.random.split(key)
        proposals = _propose(round_key, jnp.where(row == first, folded, 1).max(axis=0))
        values = jnp.where(row == first, proposals[None], values)
        return key, values, first_rejected(values)

    key, first_key = jax.random.split(key)
    values = _propose(first_key, folded)
    state = key, values, first_rejected(values)
    values = lax.while_loop(lambda state: (state[2] < _RETRY_ROWS).any(), retry, state)[1]
    return values.ravel()[:size]


def _propose(key: Array, concentration: Array) -> Array:
    """One Marsaglia-Tsang proposal d (1 + y)^3 per element, or NaN where it is rejected."""
    normal_key, accept_key = jax.random.split(key)
    shape, dtype = concentration.shape, concentration.dtype
    d = concentration - 1 / 3
    y = jax.random.normal(normal_key, shape, dtype) / (3 * jnp.sqrt(d))
    threshold = log(1 - jax.random.uniform(accept_key, shape, dtype))
    accepted = (y > -1) & (threshold <= d * (3 * _log1p_remainder(y)))
    return jnp.where(accepted, d * (1 + y) ** 3, jnp.nan)


def _log1p_remainder(y: Array) -> Array:
    """log(1 + y) less its first three Taylor terms, free of cancellation at large df."""
    series = jnp.zeros_like(y)
    for power in range(15, 3, -1):
        series = series * -y - 1 / power
    return jnp.where(jnp.abs(y) < 0.05, series * y**4, log(1 + y) - y + y**2 / 2 - y**3 / 3)
