"""Factorisations that never become a batched LAPACK call under `jax.vmap`.

jaxlib splits such a call over XLA's thread pool and blocks a thread of that pool until it is done.
With as many calls under way as there are threads, the process hangs for good. Small matrices are
therefore eliminated by array operations, which vectorise over the batch, and large ones go to
LAPACK one at a time.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from ladjax.core.arrays import matmul

_LARGEST_SMALL = 24


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L L' = `matrix`. It holds NaN if there is none."""
    if len(matrix) > _LARGEST_SMALL:
        return sequential_vmap(lambda one: jnp.linalg.cholesky(one, symmetrize_input=False))(matrix)
    return jnp.triu(_eliminate(matrix)).T


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of `cholesky(matrix)`. It can be differentiated."""
    size = len(matrix)
    return _eliminate(jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))[:, size:]


def solve_with(inverse_factor: Array, vector: Array) -> Array:
    """The x for which `matrix @ x = vector`, given `inverse_cholesky(matrix)`."""
    return matmul(matmul(inverse_factor, vector), inverse_factor)


def solve_lower(lower: Array, right: Array) -> Array:
    """The X for which `lower @ X = right`."""
    if len(lower) > _LARGEST_SMALL:
        return sequential_vmap(lambda a, b: solve_triangular(a, b, lower=True))(lower, right)

    def substitute(row: Array, solved: Array) -> Array:
        known = (lower[row][:, None] * solved).sum(axis=0)
        return solved.at[row].set((right[row] - known) / lower[row, row])

    return lax.fori_loop(0, len(lower), substitute, jnp.zeros_like(right))


@sequential_vmap
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors in columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def _eliminate(rows: Array) -> Array:
    """Multiply by the inverse of the Cholesky factor of the leading square block."""
    index = jnp.arange(len(rows))[:, None]

    def clear_column(pivot: Array, rows: Array) -> Array:
        row = lax.dynamic_slice_in_dim(rows, pivot, 1, axis=0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(rows, pivot, 1, axis=1, allow_negative_indices=False)
        scale = lax.rsqrt(lax.dynamic_slice_in_dim(row, pivot, 1, 1, allow_negative_indices=False))
        below = jnp.where(index > pivot, rows - (column * scale) * (row * scale), rows)
        return jnp.where(index == pivot, row * scale, below)

    return lax.fori_loop(0, len(rows), clear_column, rows)
