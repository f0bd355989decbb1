"""Factorisations that never become a batched LAPACK call on a CPU.

jaxlib splits such a call over XLA's thread pool and blocks a thread of that pool until it is done.
With as many calls under way as there are threads, the process hangs for good. Small matrices are
therefore eliminated by array operations, which vectorise over the batch, and large ones go to
LAPACK one at a time. A GPU's library takes the whole batch.
"""

from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ladjax.numerics.arrays import fusion_barrier, matmul, one_at_a_time
from ladjax.numerics.device import current_device

_LARGEST_SMALL = 24
# Up to here, LAPACK would save less than it takes to load.
_LARGEST_ELIMINATED = 32
_FEWEST_IN_PANELS = 128


def gram(values: Array, axis: int = 0) -> Array:
    """The sums along `axis` of the products of each two vectors that lie along it."""
    count, padding = values.shape[1 - axis], [(0, 0), (0, 0)]
    # Whole vector registers are faster.
    padding[1 - axis] = (0, -count % 4)
    vectors = jnp.moveaxis(jnp.pad(values, padding), axis, 1)
    if count < _FEWEST_IN_PANELS or axis == 0 or not current_device().has_own_kernels:
        return matmul(vectors, vectors.T)[:count, :count]
    # XLA has no symmetric product. Panels that stop at the diagonal skip three eighths of the work.
    size, width = len(vectors), len(vectors) // 4
    edges = range(0, size, width)
    panels = [matmul(vectors[: start + width], vectors[start : start + width].T) for start in edges]
    upper = [jnp.split(panel, column + 1) for column, panel in enumerate(panels)]
    # Each block is mirrored on its own. XLA takes minutes to compile the transpose of their join.
    blocks = [[upper[j][i] if i <= j else upper[i][j].T for j in range(4)] for i in range(4)]
    return jnp.block(blocks)[:count, :count]


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L L' = `matrix`. It holds NaN if there is none."""
    if len(matrix) > _LARGEST_ELIMINATED:
        # LAPACK reads by columns, so the transpose of a symmetric matrix needs no copy.
        factorise = partial(jnp.linalg.cholesky, symmetrize_input=False)
        return one_at_a_time(lambda one: factorise(one.T))(matrix)
    return jnp.triu(_eliminate(matrix)).T


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of `cholesky(matrix)`. It can be differentiated."""
    size = len(matrix)
    return _eliminate(jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))[:, size:]


def solve_with(inverse_factor: Array, vector: Array) -> Array:
    """The x for which `matrix @ x = vector`, given `inverse_cholesky(matrix)`."""
    return matmul(matmul(inverse_factor, vector), inverse_factor)


def solve_positive(matrices: Array, vectors: Array) -> Array:
    """(size, batch) solutions of (size, size, batch) systems. NaN unless positive definite."""
    index = jnp.arange(len(matrices))[:, None, None]

    def clear_column(pivot: Array, rows: Array) -> Array:
        row, column = _line(rows, pivot, 0), _line(rows, pivot, 1)
        corner = _line(row, pivot, 1)
        row = row / jnp.where(corner > 0, corner, jnp.nan)
        return jnp.where(index == pivot, row, rows - column * row)

    rows = jnp.concatenate([matrices, vectors[:, None]], axis=1)
    return lax.fori_loop(0, len(matrices), clear_column, rows)[:, -1]


def solve_lower(diagonal: Array, below: Array, right: Array) -> Array:
    """(K, columns, batch): the X for which A X = `right`, for a batch of lower triangular A.

    `diagonal` is (K, batch), and `below` has the other entries row by row, with the batch last.
    """
    size = len(diagonal)

    @one_at_a_time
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
    return fusion_barrier(substitute)


def squares(roots: Array) -> Array:
    """(batch, K, K) matrices R' R, from (K, K, batch) matrices R."""
    if len(roots) > _LARGEST_SMALL:
        return matmul(roots.T, roots.T.mT)
    flat = fusion_barrier(
        lambda: lax.collapse(reduce(add, (row[:, None] * row[None] for row in roots)), 0, 2)
    )
    return fusion_barrier(jnp.transpose, flat).reshape(roots.T.shape)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors in columns."""
    values, vectors = one_at_a_time(lambda one: jnp.linalg.eigh(one))(matrix)
    return values, vectors


def _eliminate(rows: Array) -> Array:
    """Multiply by the inverse of the Cholesky factor of the leading square block."""
    index = jnp.arange(len(rows))[:, None]

    def clear_column(pivot: Array, rows: Array) -> Array:
        row, column = _line(rows, pivot, 0), _line(rows, pivot, 1)
        scale = lax.rsqrt(_line(row, pivot, 1))
        below = jnp.where(index > pivot, rows - (column * scale) * (row * scale), rows)
        return jnp.where(index == pivot, row * scale, below)

    return lax.fori_loop(0, len(rows), clear_column, rows)


def _line(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)


def with_rounding_margin(matrix: Array) -> Array:
    """Raise the diagonal by its own rounding error, so that a Cholesky factor exists.

    A positive definite matrix can be indefinite as stored, as when two models share one
    enormous loss.
    """
    size = matrix.shape[-1]
    margin = 64 * size * jnp.finfo(matrix.dtype).eps
    return matrix * (1 + margin * jnp.eye(size, dtype=matrix.dtype))
