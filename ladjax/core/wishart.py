"""Inverse-Wishart and joint (mu, Sigma) draws by Bartlett decomposition."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.core.arrays import as_float, matmul, take_rows
from ladjax.core.chisquare import sample_chi_square, sample_log_chi_square
from ladjax.core.linalg import LARGEST_SMALL, cholesky, solve_lower
from ladjax.core.posterior import NormalInverseGamma, NormalInverseWishart
from ladjax.core.student import sample_normal
from ladjax.errors import InputError
from ladjax.philox import as_fast_key

_CPU_BLOCK_VALUES = 2**14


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

    Example:
        >>> scale = jnp.array([[4.0, 2.0], [2.0, 3.0]])
        >>> draws = sample_inverse_wishart(jax.random.key(0), 13.0, scale, (50_000,))
        >>> bool(jnp.allclose(draws.mean(axis=0), scale / (13 - 2 - 1), atol=0.01))
        True
    """
    scale = as_float(scale, "scale", ("K", "K"))
    if scale.shape[0] != scale.shape[1]:
        raise InputError(f"scale must be a square matrix, not of shape {scale.shape}.")
    batch = (shape,) if isinstance(shape, int) else tuple(shape)
    return _inverse_wishart(key, jnp.asarray(df, scale.dtype), scale, batch)


@partial(jax.jit, static_argnames="draws")
def sample_joint(
    key: Array, posterior: NormalInverseWishart | NormalInverseGamma, draws: int
) -> JointDraws:
    """Draw Sigma, then mu given Sigma. The diagonal variant gives diagonal matrices."""
    covariance_key, mean_key = jax.random.split(key)
    size, dtype = posterior.mean.size, posterior.mean.dtype
    if isinstance(posterior, NormalInverseGamma):
        log_chi_square = sample_log_chi_square(covariance_key, 2 * posterior.shape, (draws, size))
        deviations = jnp.sqrt(2 * posterior.scale)[None] * jnp.exp(-log_chi_square / 2)
        roots = jax.vmap(jnp.diag)(deviations)
    else:
        roots = _map_roots(
            partial(jnp.moveaxis, source=2, destination=0),
            covariance_key,
            posterior.df,
            posterior.scale,
            draws,
        )
    noise = matmul(jax.random.normal(mean_key, (draws, 1, size), dtype), roots)[:, 0]
    mean = posterior.mean[None] + noise / jnp.sqrt(posterior.strength)
    return JointDraws(mean, matmul(roots.mT, roots))


@partial(jax.jit, static_argnames="shape")
def _inverse_wishart(key: Array, df: Array, scale: Array, shape: tuple[int, ...]) -> Array:
    return _map_roots(_squared, key, df, scale, math.prod(shape)).reshape(shape + scale.shape)


def _squared(roots: Array) -> Array:
    """(draws, K, K) products R' R, from (K, K, draws) roots."""
    if len(roots) > LARGEST_SMALL:
        return matmul(roots.T, roots.T.mT)
    return jnp.moveaxis((roots[:, :, None] * roots[:, None]).sum(axis=0), -1, 0)


def _map_roots(
    finish: Callable[[Array], Array], key: Array, df: Array, scale: Array, draws: int
) -> Array:
    """`finish` of (K, K, draws) matrices R for which R' R is inverse-Wishart.

    With the draws last, small matrices are solved by vector operations, in blocks that stay in cache.
    """
    size, dtype = len(scale), scale.dtype
    budget = _CPU_BLOCK_VALUES if jax.default_backend() == "cpu" else draws * size**2
    width = max(min(budget // size**2, draws), 1)
    blocks = -(-draws // width)
    diagonal_key, normal_key = jax.random.split(as_fast_key(key))
    row_df = (df - jnp.arange(size, dtype=dtype))[:, None]
    diagonals = jnp.sqrt(sample_chi_square(diagonal_key, row_df, (blocks, size, width)))
    rows, columns = np.tril_indices(size, -1)
    normals = sample_normal(normal_key, (blocks, len(rows) + 1, width), dtype)
    position = np.zeros((size, size), np.int32)
    position[rows, columns] = np.arange(len(rows))
    upper = cholesky(scale).T

    def block(randomness: tuple[Array, Array]) -> Array:
        diagonal, normal = randomness
        below = jnp.where(np.tri(size, k=-1, dtype=bool)[..., None], take_rows(normal, position), 0)
        return finish(_solve(below, diagonal, upper))

    result = lax.map(block, (diagonals, normals))
    return result.reshape(-1, *result.shape[2:])[:draws]


def _solve(below: Array, diagonal: Array, upper: Array) -> Array:
    """R with A R = `upper`, for each Bartlett factor A: (K, K, draws) below, (K, draws) on it."""
    if len(upper) > LARGEST_SMALL:
        bartlett = below + jax.vmap(jnp.diag, 1, 2)(diagonal)
        return jnp.moveaxis(jax.vmap(solve_lower, (2, None))(bartlett, upper), 0, 2)

    def substitute(row: Array, roots: Array) -> Array:
        known = (below[row][:, None] * roots).sum(axis=0)
        return roots.at[row].set((upper[row][:, None] - known) / diagonal[row][None])

    return lax.fori_loop(0, len(upper), substitute, jnp.zeros_like(below))
