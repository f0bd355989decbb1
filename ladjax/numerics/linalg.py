"""Factorisations that never become a batched LAPACK call under `jax.vmap`.

jaxlib splits such a call over XLA's thread pool and blocks a thread of that pool until it is done.
With as many calls under way as there are threads, the process hangs for good. Small matrices are
therefore eliminated by array operations, which vectorise over the batch, and large ones go to
LAPACK one at a time.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from ladjax.numerics.arrays import apart, matmul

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


def solve_lower(diagonal: Array, below: Array, right: Array) -> Array:
    """(K, columns, batch): the X for which A X = `right`, for a batch of lower triangular A.

    `diagonal` is (K, batch), and `below` has the other entries row by row, with the batch last.
    """
    size = len(diagonal)

    @sequential_vmap
    def by_lapack(diagonal: Array, below: Array, right: Array) -> Array:
        lower = jnp.diag(diagonal).at[jnp.tril_indices(size, -1)].set(below)
        return solve_triangular(lower, right, lower=True)

    def substitute() -> Array:
        rows: list[Array] = []
        for row in range(size):
            first = row * (row - 1) // 2
            known = sum(below[first + column][None] * rows[column] for column in range(row))
            rows.append((right[row][:, None] - known) / diagonal[row][None])
        return jnp.stack(rows)

    if size > _LARGEST_SMALL:
        return jax.vmap(by_lapack, (1, 1, None), 2)(diagonal, below, right)
    return apart(substitute)


def squares(roots: Array) -> Array:
    """(batch, K, K) matrices R' R, from (K, K, batch) matrices R."""
    if len(roots) > _LARGEST_SMALL:
        return matmul(roots.T, roots.T.mT)
    flat = apart(
        lambda: lax.collapse(reduce(add, (row[:, None] * row[None] for row in roots)), 0, 2)
    )
    return apart(jnp.transpose, flat).reshape(roots.T.shape)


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


def with_rounding_margin(matrix: Array) -> Array:
    """Raise the diagonal by its own rounding error, so that a Cholesky factor exists.

    A positive definite matrix can be indefinite as stored, as when two models share one
    enormous loss.
    """
    size = matrix.shape[-1]
    margin = 64 * size * jnp.finfo(matrix.dtype).eps
    return matrix * (1 + margin * jnp.eye(size, dtype=matrix.dtype))
