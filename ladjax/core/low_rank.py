"""Posteriors of many models whose losses combine a few columns, without a K by K matrix.

The scale of the gaps is then I + U U', for a U of few columns. Its Cholesky factor is made of
diagonal blocks and the part of U W' below them, so it takes time in proportion to K to find and to
apply. It is the same factor as the dense one, and so gives the same draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.core.moments import Moments
from ladjax.core.posterior import NormalInverseWishart, marginal_df
from ladjax.core.student import POWER_STEPS, PRINCIPAL_AXES, reflection_onto
from ladjax.numerics.arrays import fusion_barrier, matmul, one_at_a_time, row_sums, take_rows
from ladjax.numerics.linalg import cholesky, gram, inverse_cholesky
from ladjax.support.tracing import pytree

_BLOCK = 64
# Beside a unit diagonal, these let a singular matrix be factorised. The first only sets a basis.
_BASIS_RIDGE, _SCATTER_RIDGE = 1e-10, 1e-13


@pytree
class LowRank:
    """The (K, K) matrix diag(`spare`) + `root` `root`'."""

    spare: Array
    root: Array

    def __len__(self) -> int:
        return len(self.root)

    def __getitem__(self, row: Array) -> Array:
        return matmul(self.root, self.root[row]) + self.spare * (jnp.arange(len(self)) == row)

    def diagonal(self) -> Array:
        return self.spare + row_sums(self.root**2)

    def dense(self) -> Array:
        return jnp.diag(self.spare) + gram(self.root, axis=1)


def moments_of_squares(mean: Array, coefficients: Array, columns: Array) -> ContrastMoments:
    """Of losses with these (K,) means, each a constant plus (coefficients[k] @ columns)^2 / 2."""
    n, (first, second) = jnp.asarray(columns.shape[1], mean.dtype), np.triu_indices(len(columns))
    # In a nearly orthonormal basis, no loss is a small difference of large terms.
    unit, products = _unit_diagonal(gram(columns, axis=1), _BASIS_RIDGE)
    inverse = inverse_cholesky(products)
    basis = matmul(inverse, columns / unit[:, None])
    loadings = matmul(matmul(inverse, products), (coefficients * unit[None]).T)

    pairs = take_rows(basis, first) * take_rows(basis, second)
    centred = pairs - row_sums(pairs)[:, None] / n
    size, scatter = _unit_diagonal(gram(centred, axis=1), _SCATTER_RIDGE)
    weights = (size * np.where(first == second, 0.5, 1))[:, None]
    by_model = fusion_barrier(
        lambda: take_rows(loadings, first) * take_rows(loadings, second) * weights
    )
    reference = jnp.argmin(mean)
    root = matmul(cholesky(scatter).T, to_contrasts(by_model, reference)).T
    moments = n, to_contrasts(mean, reference), LowRank(jnp.zeros_like(mean), root)
    return ContrastMoments(Moments._make(moments), reference)


def _unit_diagonal(matrix: Array, ridge: float) -> tuple[Array, Array]:
    own = jnp.diagonal(matrix)
    size = jnp.sqrt(jnp.where(own > 0, own, jnp.finfo(own.dtype).tiny ** 0.5))
    return size, matrix / jnp.outer(size, size) + ridge * len(own) * jnp.eye(len(own))


def spherical_in_contrasts(
    prior: NormalInverseWishart, variance: Array, reference: Array
) -> NormalInverseWishart:
    """A prior whose scale is `variance` times the identity, in contrast form."""
    others = jnp.arange(len(prior.mean)) != reference
    scale = LowRank(variance * others, jnp.sqrt(variance) * jnp.where(others, -1.0, 1.0)[:, None])
    return prior._replace(mean=to_contrasts(prior.mean, reference), scale=scale)  # type: ignore[arg-type]


def update_low_rank(prior: NormalInverseWishart, moments: Moments) -> NormalInverseWishart:
    """`update_posterior`, where the prior's scale and the scatter are `LowRank`."""
    stated, scatter = prior.scale, moments.scatter
    assert isinstance(stated, LowRank)
    assert isinstance(scatter, LowRank)
    total, shift = prior.strength + moments.n, moments.mean - prior.mean
    between = jnp.sqrt(prior.strength * moments.n / total) * shift
    scale = LowRank(stated.spare, jnp.hstack([stated.root, scatter.root, between[:, None]]))
    mean = prior.mean + moments.n / total * shift
    return NormalInverseWishart._make((mean, total, scale, prior.df + moments.n))


class BlockFactor(NamedTuple):
    """A lower triangular matrix in float32, by blocks of rows, less `images`' `normals`.

    Its rows are the models but the reference, and then padding, which is zero.
    """

    within: Array
    left: Array
    right: Array
    images: Array
    normals: Array

    def times(self, vector: Array) -> Array:
        blocks = vector.reshape(len(self.within), 1, -1)
        before = self._summed(matmul(blocks, self.right), before=True).mT
        product = matmul(self.within, blocks.mT) + matmul(self.left, before)
        return product.ravel() - matmul(matmul(self.normals, vector), self.images)

    def transposed_times(self, vector: Array) -> Array:
        blocks = vector.reshape(len(self.within), 1, -1)
        after = self._summed(matmul(blocks, self.left), before=False).mT
        product = matmul(blocks, self.within).ravel() + matmul(self.right, after).ravel()
        return product - matmul(matmul(self.images, vector), self.normals)

    @staticmethod
    def _summed(by_block: Array, before: bool) -> Array:
        """For each block, the sum over those before it or after it."""
        earlier = jnp.tri(len(by_block), k=-1, dtype=by_block.dtype)
        # As a batch of vectors, a small product is a plain loop and no library call.
        weights = (earlier if before else earlier.T)[:, None]
        return matmul(
            weights, jnp.broadcast_to(by_block[:, 0], (len(by_block), *by_block[:, 0].shape))
        )


def draw_low_rank_gaps(
    standard: Array, posterior: NormalInverseWishart, reference: Array, along_axes: bool
) -> Array:
    """As `draw_gaps`, after `along_principal_axes` if that is asked for."""
    count, draws = len(posterior.mean), standard.shape[1]
    factor = _gap_factor(posterior, reference)
    if along_axes:
        factor = _along_principal_axes(factor, count)
    (blocks, _, rank), rows = factor.left.shape, factor.images.shape[1]
    standard = jnp.pad(standard[:rows], ((0, max(rows - len(standard), 0)), (0, 0)))
    # The reflections travel with the sums that each block hands to the next.
    left = jnp.concatenate([factor.left, -factor.images.T.reshape(blocks, _BLOCK, -1)], axis=2)
    right = jnp.pad(factor.right.mT, ((0, 0), (0, PRINCIPAL_AXES), (0, 0)))
    start = jnp.pad(matmul(factor.normals, standard), ((rank, 0), (0, 0)))

    def apply(carried: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        within, left, right, own = block
        return carried + matmul(right, own), matmul(within, own) + matmul(left, carried)

    parts = factor.within, left, right, standard.reshape(blocks, _BLOCK, draws)
    noise, model = lax.scan(apply, start, parts)[1].reshape(rows, draws), jnp.arange(count)
    # The last row is padding, and so gives the reference its zeros.
    row = jnp.where(model == reference, rows - 1, model - (model > reference))
    location = jnp.where(model == reference, 0, posterior.mean).astype(noise.dtype)
    return location[:, None] + take_rows(noise, row)


def _gap_factor(posterior: NormalInverseWishart, reference: Array) -> BlockFactor:
    scale = posterior.scale
    assert isinstance(scale, LowRank)
    row, variance = jnp.arange(len(scale) + -len(scale) % _BLOCK), scale.spare.max()
    is_gap = (row < len(scale) - 1)[:, None]
    root = take_rows(scale.root, jnp.minimum(row + (row >= reference), len(scale) - 1))
    left = jnp.where(is_gap, root / jnp.sqrt(variance), 0).reshape(-1, _BLOCK, root.shape[1])
    within, right = one_at_a_time(_factorise)(left)
    size = jnp.sqrt(variance / (posterior.strength * marginal_df(posterior)))
    within *= size * is_gap.reshape(-1, _BLOCK, 1)
    none = jnp.zeros((PRINCIPAL_AXES, len(row)))
    return BlockFactor._make(a.astype("float32") for a in (within, size * left, right, none, none))


def _factorise(left: Array) -> tuple[Array, Array]:
    """The diagonal blocks, and W. What is left of U U' after each block is U `remaining` U'."""

    def eliminate(remaining: Array, rows: Array) -> tuple[Array, tuple[Array, Array]]:
        weighted = matmul(rows, remaining)
        lower = jnp.linalg.cholesky(
            jnp.eye(_BLOCK) + matmul(weighted, rows.T), symmetrize_input=False
        )
        right = solve_triangular(lower, weighted, lower=True)
        return remaining - matmul(right.T, right), (lower, right)

    return lax.scan(eliminate, jnp.eye(left.shape[2]), left)[1]


def _along_principal_axes(factor: BlockFactor, n_models: int) -> BlockFactor:
    coordinate = jnp.arange(factor.images.shape[1])

    def place_axis(position: Array, factor: BlockFactor) -> BlockFactor:
        free = (coordinate >= position) & (coordinate < n_models - 1)

        def power_step(_: Array, axis: Array) -> Array:
            image = factor.times(axis)
            # The reference's gap of 0 counts in the mean. Rescaling keeps float32 in range.
            image = (image - image.sum() / n_models) / jnp.abs(image).max()
            axis = factor.transposed_times(image) * free
            return axis / jnp.abs(axis).max()

        axis = lax.fori_loop(0, POWER_STEPS, power_step, free / (1 + coordinate).astype("float32"))
        normal = reflection_onto(axis, position)
        return factor._replace(
            images=factor.images.at[position].set(2 * factor.times(normal)),
            normals=factor.normals.at[position].set(normal),
        )

    return lax.fori_loop(0, PRINCIPAL_AXES, place_axis, factor)
