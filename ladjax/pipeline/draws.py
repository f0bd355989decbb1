"""The samplers: from a chunk's posteriors to (K, replicates, draws) draws of mu.

`with_level` gives mu itself, in float64. Otherwise they give its gaps to the reference model, in
float32, which is all that scores need. The gaps are the same either way.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.arguments.options import Scoring
from ladjax.core.bartlett import sample_joint
from ladjax.core.posterior import NormalInverseGamma, NormalInverseWishart, diagonal_variant
from ladjax.core.student import along_principal_axes, draw_gaps, draw_means, uniform_pairs
from ladjax.engine.keys import replicate_key
from ladjax.numerics.arrays import fusion_barrier, map_rows, take_rows
from ladjax.numerics.device import current_device
from ladjax.numerics.linalg import with_rounding_margin
from ladjax.numerics.philox import replicate_bits, to_uniform
from ladjax.numerics.polar import independent_t, spherical_t, stretch_to_t
from ladjax.pipeline.posterior import Inference
from ladjax.support.types import NumpyOrJax

# How many consecutive replicates share a point set. A seed's draws depend on it.
SHARED_BLOCK = 64
# Bartlett matrices are drawn about this many entries at a time, whatever K and the draws are.
_BARTLETT_BLOCK_VALUES = 2**20


def draw(
    inference: Inference, index: Array, root: Array, scoring: Scoring, with_level: bool
) -> Array:
    """Each replicate's draws depend on the root, its index and its posterior alone."""
    each = partial(map_rows, size=len(index))
    if scoring.sampler == "bartlett":
        jointly = partial(_draw_jointly, scoring=scoring, with_level=with_level)
        return each(
            lambda own, i: jointly(own, replicate_key(root, i)), inference, index, out_axis=1
        )

    gaps = inference.gaps
    standard_t = standard_sampler(index, gaps.df[0], root, scoring, with_level)
    standard = each(standard_t, index, gaps.df)
    if scoring.points is not None:
        gaps = each(along_principal_axes, gaps)
    return each(draw_means if with_level else draw_gaps, standard, gaps, out_axis=1)


def standard_sampler(
    chunk: Array, usual_df: Array, root: Array, scoring: Scoring, with_level: bool
) -> Callable[[Array, Array], Array]:
    """From the index and df of a replicate in `chunk` to (coordinates, draws) of a standard t."""
    pairs = uniform_pairs(scoring.n_models, scoring.covariance, with_level=with_level)
    if scoring.sampler == "shared":
        return _shared_t(chunk, usual_df.astype(jnp.float32), root, scoring, pairs)
    return lambda index, df: _own_t(index, df.astype(jnp.float32), root, scoring, pairs)


def _own_t(index: Array, df: Array, root: Array, scoring: Scoring, pairs: int) -> Array:
    """(coordinates, draws) of a standard t, from one replicate's own random or Sobol numbers."""
    if scoring.points is None:
        size = 2 * pairs * scoring.draws
        uniforms = fusion_barrier(lambda: to_uniform(replicate_bits(root, index, size))).ravel()[
            :size
        ]
    else:
        uniforms = _shifted(scoring.points[: 2 * pairs], root, index)
    to_t = spherical_t if scoring.covariance == "full" else independent_t
    return to_t(uniforms.reshape(pairs, 2, scoring.draws), df)


def _shared_t(
    chunk: Array, df: Array, root: Array, scoring: Scoring, pairs: int
) -> Callable[[Array, Array], Array]:
    """The sampler for consecutive replicates of one df.

    A block of replicates shares one randomised Sobol set, so it can afford the normal quantile,
    which keeps each coordinate stratified. Each replicate then flips the signs of the coordinates
    at random. That keeps the distribution, and weakens the link between the replicates' errors.
    """
    points = jnp.asarray(scoring.points)

    def of_block(block: Array) -> Array:
        normals = math.sqrt(2) * lax.erf_inv(2 * _shifted(points[: 2 * pairs], ~root, block) - 1)
        if scoring.covariance == "full":
            return lax.collapse(stretch_to_t(normals.reshape(pairs, 2, -1), df), 0, 2)
        return stretch_to_t(normals.reshape(1, 2, pairs, -1), df)[0, 0]

    first, most = chunk[0] // SHARED_BLOCK, (len(chunk) + SHARED_BLOCK - 2) // SHARED_BLOCK + 1

    def if_reached(block: Array) -> Array:
        """A chunk seldom straddles as many blocks as it might."""
        unused = partial(
            jnp.zeros,
            (2 * pairs if scoring.covariance == "full" else pairs, scoring.draws),
            "float32",
        )
        return lax.cond(block <= chunk[-1] // SHARED_BLOCK, partial(of_block, block), unused)

    blocks = first + jnp.arange(most, dtype=chunk.dtype)
    sets = (
        jax.vmap(of_block)(blocks) if current_device().in_lockstep else lax.map(if_reached, blocks)
    )

    def flipped(index: Array, df: Array) -> Array:
        is_negated = _random_words(root, index, sets.shape[1]) >> 31 == 1
        return jnp.where(is_negated[:, None], -1, 1) * take_rows(
            sets, index // SHARED_BLOCK - first
        )

    return flipped


def _shifted(points: NumpyOrJax, root: Array, index: Array) -> Array:
    return to_uniform(_random_words(root, index, len(points))[:, None] ^ points)


def _random_words(root: Array, index: Array, count: int) -> Array:
    return fusion_barrier(replicate_bits, root, index, count).ravel()[:count]


def _draw_jointly(inference: Inference, key: Array, scoring: Scoring, with_level: bool) -> Array:
    """Sigma, then mu given Sigma, in float64. It takes nothing from the t that it checks."""
    contrasts, reference = inference.contrasts, inference.reference
    is_reference = jnp.arange(scoring.n_models) == reference
    posterior: NormalInverseWishart | NormalInverseGamma
    if scoring.covariance == "full":
        posterior = contrasts._replace(scale=with_rounding_margin(contrasts.scale))
    else:
        posterior = diagonal_variant(inference.posterior)
    # About zero, so that a huge shared loss costs the gaps no digits.
    posterior = posterior._replace(mean=jnp.where(is_reference, 0, contrasts.mean))

    blocks = -(-scoring.draws // max(_BARTLETT_BLOCK_VALUES // scoring.n_models**2, 1))
    width, keys = -(-scoring.draws // blocks), jax.random.split(key, blocks)
    draws = lax.map(lambda key: sample_joint(key, posterior, width).mean, keys)
    draws = lax.collapse(draws, 0, 2)[: scoring.draws].T
    level = contrasts.mean[reference]
    if scoring.covariance == "full":
        draws, level = jnp.where(is_reference[:, None], 0, draws), level + draws[reference][None]
    return draws + level if with_level else draws.astype(jnp.float32)
