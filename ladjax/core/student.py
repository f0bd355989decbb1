"""Algorithm 1, step 3, for mu alone: with Sigma integrated out, mu follows a multivariate t."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.core.contrasts import from_contrasts, transform
from ladjax.core.posterior import (
    NormalInverseGamma,
    NormalInverseWishart,
    diagonal_variant,
    marginal_df,
    require_square_scale,
)
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import cholesky, with_rounding_margin
from ladjax.numerics.polar import independent_t, pairs_for, spherical_t

Covariance = Literal["full", "diagonal"]

PRINCIPAL_AXES, POWER_STEPS = 4, 3


@partial(jax.jit, static_argnames="draws")
def sample_mean(
    key: Array, posterior: NormalInverseWishart | NormalInverseGamma, draws: int
) -> Array:
    """(draws, K) draws of mu, from one Cholesky factorisation in all.

    mu is t with nu - K + 1 degrees of freedom and scale matrix Psi / (lambda (nu - K + 1)). In the
    diagonal variant each mu[k] is an independent t with 2a degrees of freedom and squared scale
    b[k] / (lambda a).

    Examples:
        >>> import jax
        >>> from ladjax import core
        >>> core.sample_mean(jax.random.key(0), core.default_prior(3), 1000).shape
        (1000, 3)
    """
    require_square_scale(posterior)
    size, dtype = posterior.mean.size, posterior.mean.dtype
    if isinstance(posterior, NormalInverseGamma):
        standard = independent_t(
            jax.random.uniform(key, (size, 2, draws), dtype), 2 * posterior.shape
        )
        noise = _scaled(standard, diagonal_t_scale(posterior))
    else:
        uniforms = jax.random.uniform(key, (pairs_for(size), 2, draws), dtype)
        noise = _scaled(spherical_t(uniforms, marginal_df(posterior)), cholesky(t_scale(posterior)))
    return (posterior.mean[:, None] + noise).T


def t_scale(posterior: NormalInverseWishart) -> Array:
    """The (K, K) scale matrix of the t distribution of mu."""
    return posterior.scale / (posterior.strength * marginal_df(posterior))


def diagonal_t_scale(posterior: NormalInverseGamma) -> Array:
    """The (K,) scales of the independent t distributions of mu."""
    return jnp.sqrt(posterior.scale / (posterior.strength * posterior.shape))


class GapPosterior(NamedTuple):
    """mu = level + gaps, both t distributed.

    Attributes:
        location: (K,) centres of the gaps, 0 at the reference.
        factor: (K, K - 1), which turns a standard t into the gaps' noise. In the diagonal variant
            it is (K,) independent scales, and carries all the noise.
        df: The degrees of freedom.
        level: The centre of the reference model's mean.
        level_factor: (K,), which turns the same standard t, one coordinate longer, into the
            level's noise.
    """

    location: Array
    factor: Array
    df: Array
    level: Array
    level_factor: Array

    @property
    def independent(self) -> bool:
        return self.factor.ndim == self.location.ndim


def gap_posterior(
    posterior: NormalInverseWishart, reference: Array, covariance: Covariance
) -> GapPosterior:
    """Factorise a posterior that is in contrast form against `reference`."""
    models = jnp.arange(posterior.mean.size)
    is_reference = models == reference
    if covariance == "diagonal":
        factor = diagonal_t_scale(diagonal_variant(transform(posterior, from_contrasts, reference)))
        level_factor = jnp.zeros_like(factor)
    else:
        # With the level ordered last, the gaps need one coordinate fewer, and they come out the
        # same whatever noise the models share.
        scale = _move_to_end(_move_to_end(t_scale(posterior), reference, 0), reference, 1)
        lower = cholesky(with_rounding_margin(scale))
        above, below = models[:, None] < reference, models[:, None] > reference
        moved_down = jnp.pad(lower[:-1, :-1], ((1, 0), (0, 0)))
        factor = jnp.where(above, lower[:, :-1], jnp.where(below, moved_down, 0))
        level_factor = lower[-1]
    return GapPosterior(
        location=jnp.where(is_reference, 0, posterior.mean),
        factor=factor,
        df=marginal_df(posterior),
        level=posterior.mean[reference],
        level_factor=level_factor,
    )


def _move_to_end(matrix: Array, index: Array, axis: int) -> Array:
    """Put one row or column last. As a selection between slices, it fuses; a gather would not."""
    position, last = lax.broadcasted_iota(jnp.int32, matrix.shape, axis), len(matrix) - 1
    padding = ((0, 1), (0, 0)) if axis == 0 else ((0, 0), (0, 1))
    following = jnp.pad(lax.slice_in_dim(matrix, 1, None, axis=axis), padding)
    moved = lax.dynamic_index_in_dim(matrix, index, axis, allow_negative_indices=False)
    return jnp.where(position < index, matrix, jnp.where(position < last, following, moved))


def along_principal_axes(posterior: GapPosterior) -> GapPosterior:
    """The same distribution, with the gaps' largest directions of variation drawn first.

    Sobol points are most even in their first coordinates, so this lowers their error. Each axis
    comes from a few power steps and is put in place by a reflection. That is exactly orthogonal
    however rough the axis, and unlike an eigendecomposition it vectorises over replicates.
    """
    if posterior.independent or posterior.factor.shape[1] < 2:
        return posterior
    coordinate = jnp.arange(posterior.factor.shape[1])

    # Power steps raise the scale to the sixth, so they work in units that keep it in range.
    unit = jnp.abs(posterior.factor - posterior.factor.mean(axis=0, keepdims=True)).max()
    is_gap = jnp.arange(len(posterior.factor) + 1) < len(posterior.factor)

    def place_axis(position: Array, rows: Array) -> Array:
        axis, free = 1 / (1.0 + coordinate), coordinate >= position
        for _ in range(POWER_STEPS):
            image = matmul(rows, axis * free) * is_gap / unit
            axis = matmul((image - image.sum() / is_gap.sum()) * is_gap, rows) * free / unit
        normal = reflection_onto(axis, position)
        return rows - 2 * matmul(rows, normal)[:, None] * normal[None]

    rows = jnp.vstack([posterior.factor, posterior.level_factor[:-1]])
    rows = lax.fori_loop(0, min(PRINCIPAL_AXES, len(coordinate) - 1), place_axis, rows)
    level_factor = posterior.level_factor.at[:-1].set(rows[-1])
    return posterior._replace(factor=rows[:-1], level_factor=level_factor)


def reflection_onto(axis: Array, position: Array) -> Array:
    """The unit normal of the reflection that puts `axis` along a coordinate, or zeros."""
    length = jnp.copysign(jnp.linalg.norm(axis), axis[position])
    normal = axis + length * (jnp.arange(len(axis)) == position)
    return jnp.where(length**2 > jnp.finfo(axis.dtype).tiny, normal / jnp.linalg.norm(normal), 0)


def uniform_pairs(n_models: int, covariance: Covariance, *, with_level: bool) -> int:
    """How many pairs of uniforms a draw takes. Scores need the gaps alone, not the level."""
    if covariance == "diagonal":
        return n_models
    return max(pairs_for(n_models if with_level else n_models - 1), 1)


def draw_gaps(standard: Array, posterior: GapPosterior) -> Array:
    """(K, draws) gaps from (coordinates, draws) draws of a standard t, in their dtype."""
    return posterior.location.astype(standard.dtype)[:, None] + _scaled(standard, posterior.factor)


def draw_means(standard: Array, posterior: GapPosterior) -> Array:
    """(K, draws) draws of mu with the gaps of `draw_gaps`, in the posterior's dtype."""
    if posterior.independent:
        noise, level = _scaled(standard, posterior.factor), posterior.level
    else:
        gap_factor = jnp.pad(posterior.factor, ((0, 0), (0, 1)))
        both = _scaled(standard, jnp.vstack([gap_factor, posterior.level_factor]))
        noise, level = both[:-1], posterior.level + both[-1:]
    return posterior.location[:, None] + noise + level


def _scaled(standard: Array, factor: Array) -> Array:
    """Apply independent scales, or a matrix that may leave the last coordinates unused."""
    factor = factor.astype(standard.dtype)
    if factor.ndim == 1:
        return factor[:, None] * standard
    # Padding the small operand is free; slicing the large one would copy it.
    return matmul(jnp.pad(factor, ((0, 0), (0, len(standard) - factor.shape[1]))), standard)
