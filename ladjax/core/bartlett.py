"""Algorithm 1, step 3: Sigma by Bartlett decomposition, and then mu given Sigma."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.core.posterior import NormalInverseGamma, NormalInverseWishart, require_square_scale
from ladjax.numerics.arrays import as_float
from ladjax.numerics.chisquare import sample_chi_square, sample_log_chi_square
from ladjax.numerics.device import current_device
from ladjax.numerics.linalg import cholesky, solve_lower, squares
from ladjax.numerics.philox import as_fast_key
from ladjax.numerics.polar import sample_normal
from ladjax.support.tracing import require_shape

# Small matrices are drawn in blocks that fit a CPU's cache. A key's draws depend on these.
_LARGEST_IN_BLOCKS, _BLOCK_DRAWS = 10, 4096


class JointDraws(NamedTuple):
    """Draws of the mean, (draws, K), and the covariance, (draws, K, K), of the loss vector."""

    mean: Array
    covariance: Array


def sample_inverse_wishart(
    key: Array, df: ArrayLike, scale: ArrayLike, shape: tuple[int, ...] = ()
) -> Array:
    """Draw inverse-Wishart matrices, parametrised as in `scipy.stats.invwishart`.

    Let A be lower triangular, with standard normals below the diagonal and
    A[i, i]^2 ~ chi-square(df - i). Then A A' is Wishart(I, df), and with scale = L L' the draw is
    R' R, where R solves A R = L'. No matrix is inverted.

    Args:
        key: A JAX key.
        df: Any real number above K - 1. Very near K - 1 the tails are so heavy that draws
            overflow float32.
        scale: (K, K), positive definite. Its dtype is the result's.
        shape: The batch shape.

    Returns:
        `shape + (K, K)`. All NaN if `df` or `scale` is out of range.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> scale = jnp.array([[4.0, 2.0], [2.0, 3.0]])
        >>> draws = core.sample_inverse_wishart(jax.random.key(0), 13.0, scale, (50_000,))
        >>> bool(jnp.allclose(draws.mean(axis=0), scale / (13 - 2 - 1), atol=0.01))
        True
    """
    scale = as_float(scale, "scale", ("K", "K"))
    require_shape(scale, (len(scale),) * 2, need="scale must be a square matrix")
    batch = (shape,) if isinstance(shape, int) else tuple(shape)
    return _inverse_wishart(key, jnp.asarray(df, scale.dtype), scale, batch)


@partial(jax.jit, static_argnames="draws")
def sample_joint(
    key: Array, posterior: NormalInverseWishart | NormalInverseGamma, draws: int
) -> JointDraws:
    """Draw Sigma, then mu given Sigma. The diagonal variant gives diagonal matrices."""
    require_square_scale(posterior)
    covariance_key, mean_key = jax.random.split(key)
    size, dtype = posterior.mean.size, posterior.mean.dtype
    normals = jax.random.normal(mean_key, (draws, size), dtype)
    if isinstance(posterior, NormalInverseGamma):
        log_chi_square = sample_log_chi_square(covariance_key, 2 * posterior.shape, (draws, size))
        deviations = jnp.sqrt(2 * posterior.scale)[None] * jnp.exp(-log_chi_square / 2)
        noise, covariance = normals * deviations, jax.vmap(jnp.diag)(deviations**2)
    else:
        df = jnp.asarray(posterior.df, dtype)
        roots = _sample_roots(covariance_key, df, cholesky(posterior.scale), draws)
        noise, covariance = (normals.T[:, None] * roots).sum(axis=0).T, squares(roots)
    return JointDraws(posterior.mean[None] + noise / jnp.sqrt(posterior.strength), covariance)


@partial(jax.jit, static_argnames="shape")
def _inverse_wishart(key: Array, df: Array, scale: Array, shape: tuple[int, ...]) -> Array:
    draws, lower = math.prod(shape), cholesky(scale)
    blocks = -(-draws // _BLOCK_DRAWS) if len(scale) <= _LARGEST_IN_BLOCKS else 1
    keys = jax.random.split(as_fast_key(key), blocks) if blocks > 1 else jnp.asarray(key)[None]
    width = -(-draws // len(keys))

    def draw_block(key: Array) -> Array:
        return squares(_sample_roots(key, df, lower, width))

    matrices = (
        jax.vmap(draw_block)(keys) if current_device().in_lockstep else lax.map(draw_block, keys)
    )
    return lax.collapse(matrices, 0, 2)[:draws].reshape(shape + scale.shape)


def _sample_roots(key: Array, df: Array, lower: Array, draws: int) -> Array:
    """(K, K, draws) matrices R for which R' R is inverse-Wishart, given the scale's factor L."""
    size = len(lower)
    diagonal_key, normal_key = jax.random.split(as_fast_key(key))
    row_df = (df - jnp.arange(size, dtype=df.dtype))[:, None]
    diagonal = jnp.sqrt(sample_chi_square(diagonal_key, row_df, (size, draws)))
    below = sample_normal(normal_key, (size * (size - 1) // 2, draws), df.dtype)
    return solve_lower(diagonal, below, lower.T)
