"""A float64 logarithm that vectorises. On a CPU, XLA calls the C library for each element."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.numerics.device import current_device

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_SERIES_TERMS = 10
# Added to a number's bits, it carries into the exponent when the mantissa is above the root of 2.
_CARRY = np.float64(1).view(np.uint64) - np.float64(math.sqrt(0.5)).view(np.uint64)


def log(x: Array) -> Array:
    """`jnp.log`, to within two units in the last place."""
    is_slow = x.dtype == jnp.float64 and current_device().has_own_kernels
    return _by_series(x) if is_slow else jnp.log(x)


@jax.custom_jvp
def _by_series(x: Array) -> Array:
    """With x = m 2^e and m near 1, log x = e log 2 + 2 artanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + _CARRY) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(
        bits - ((biased - _EXPONENT_BIAS) << _MANTISSA_BITS), x.dtype
    )
    # Most processors cannot vectorise a conversion from 64-bit integers.
    exponent = (biased.astype(jnp.int32) - _EXPONENT_BIAS).astype(x.dtype)
    excess = mantissa - 1
    ratio = excess / (mantissa + 1)
    square, series = ratio * ratio, jnp.zeros_like(x)
    for term in range(_SERIES_TERMS, 0, -1):
        series = (series + 2 / (2 * term + 1)) * square
    regular = exponent * math.log(2) + (excess - ratio * (excess - series))
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), regular, irregular)


_by_series.defjvps(lambda tangent, _, x: tangent / x)
