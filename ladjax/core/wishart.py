"""Inverse-Wishart and joint (mu, Sigma) draws by Bartlett decomposition."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from ladjax.core.arrays import as_float, matmul
from ladjax.core.chisquare import sample_chi_square, sample_log_chi_square
from ladjax.core.linalg import cholesky, solve_lower
from ladjax.core.posterior import NormalInverseGamma, NormalInverseWishart
from ladjax.core.student import sample_normal
from ladjax.errors import InputError
from ladjax.philox import as_fast_key

_LARGEST_UNROLLED = 10
_CPU_BLOCK_DRAWS = 4096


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
        roots = _sample_roots(
            covariance_key, jnp.asarray(posterior.df, dtype), posterior.scale, draws
        )
    noise = matmul(jax.random.normal(mean_key, (draws, 1, size), dtype), roots)[:, 0]
    mean = posterior.mean[None] + noise / jnp.sqrt(posterior.strength)
    return JointDraws(mean, matmul(roots.mT, roots))


@partial(jax.jit, static_argnames="shape")
def _inverse_wishart(key: Array, df: Array, scale: Array, shape: tuple[int, ...]) -> Array:
    size, draws = len(scale), math.prod(shape)
    if size <= _LARGEST_UNROLLED and draws > _CPU_BLOCK_DRAWS and jax.default_backend() == "cpu":
        blocks = -(-draws // _CPU_BLOCK_DRAWS)
        width, upper = -(-draws // blocks), cholesky(scale).T
        matrices = lax.map(
            lambda key: _sample_block(_bartlett_entries(key, df, size, width), upper),
            jax.random.split(as_fast_key(key), blocks),
        )
        return matrices.reshape(-1, size, size)[:draws].reshape(shape + scale.shape)
    roots = _sample_roots(key, df, scale, draws)
    return matmul(roots.mT, roots).reshape(shape + scale.shape)


def _sample_roots(key: Array, df: Array, scale: Array, draws: int) -> Array:
    """(draws, K, K) matrices R for which R' R is inverse-Wishart."""
    size = len(scale)
    diagonal, below = (part.T for part in _bartlett_entries(key, df, size, draws))
    bartlett = jax.vmap(jnp.diag)(diagonal).at[:, *np.tril_indices(size, -1)].set(below)
    return jax.vmap(solve_lower, (0, None))(bartlett, cholesky(scale).T)


def _bartlett_entries(key: Array, df: Array, size: int, draws: int) -> tuple[Array, Array]:
    """The diagonal of A, and what lies below it row by row, each as (entries, draws)."""
    diagonal_key, normal_key = jax.random.split(as_fast_key(key))
    row_df = (df - jnp.arange(size, dtype=df.dtype))[:, None]
    diagonal = jnp.sqrt(sample_chi_square(diagonal_key, row_df, (size, draws)))
    return diagonal, sample_normal(normal_key, (size * (size - 1) // 2, draws), df.dtype)


@sequential_vmap
def _sample_block(entries: tuple[Array, Array], upper: Array) -> Array:
    """(draws, K * K) matrices R' R. With the draws last, each step is one vector operation."""

    def solve(diagonal: Array, below: Array) -> list[Array]:
        rows: list[Array] = []
        for row in range(len(upper)):
            first = row * (row - 1) // 2
            known = sum(below[first + column][None] * rows[column] for column in range(row))
            rows.append((upper[row][:, None] - known) / diagonal[row][None])
        return rows

    def square(*rows: Array) -> Array:
        return jnp.reshape(sum(row[:, None] * row[None] for row in rows), (upper.size, -1))

    # A conditional is the one barrier to fusion that holds in jax 0.10, though not under a plain
    # vmap. Fused together, these steps recompute one another and take 100 times as long.
    def apart(step: Callable[..., Any], *arrays: Array) -> Any:
        shapes = jax.eval_shape(step, *arrays)
        invalid = partial(jax.tree.map, lambda like: jnp.full_like(like, jnp.nan), shapes)
        return lax.cond(jnp.isnan(entries[0][-1, 0]), invalid, lambda: step(*arrays))

    return apart(jnp.transpose, apart(square, *apart(solve, *entries)))
