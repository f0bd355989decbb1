"""The samplers: from one replicate's posterior to (K, draws) draws of mu.

`with_level` gives mu itself, in float64. Otherwise they give its gaps to the reference model, in
float32, which is all that scores need. The gaps are the same either way.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.arguments.options import Scoring
from ladjax.core.bartlett import sample_joint
from ladjax.core.posterior import NormalInverseGamma, NormalInverseWishart, diagonal_variant
from ladjax.core.student import along_principal_axes, draw_gaps, draw_means, uniform_pairs
from ladjax.engine.keys import replicate_key
from ladjax.numerics.arrays import apart
from ladjax.numerics.linalg import with_rounding_margin
from ladjax.numerics.philox import replicate_bits, to_uniform
from ladjax.pipeline.posterior import Inference

# Bartlett matrices are drawn about this many entries at a time, whatever K and the draws are.
_BARTLETT_BLOCK_VALUES = 2**20


def draw(
    inference: Inference, index: Array, root: Array, scoring: Scoring, with_level: bool
) -> Array:
    """Draws that depend on the root, the replicate's index and its posterior alone."""
    if scoring.sampler == "bartlett":
        return _draw_jointly(inference, replicate_key(root, index), scoring, with_level)
    rows = 2 * uniform_pairs(scoring.n_models, scoring.covariance, with_level=with_level)
    gaps = inference.gaps
    if scoring.points is not None:
        shifts = apart(replicate_bits, root, index, rows).ravel()[:rows, None]
        uniforms = to_uniform(scoring.points[:rows] ^ shifts)
        gaps = along_principal_axes(gaps)
    else:
        size = rows * scoring.draws
        uniforms = apart(lambda: to_uniform(replicate_bits(root, index, size))).ravel()[:size]
    return (draw_means if with_level else draw_gaps)(uniforms.reshape(-1, 2, scoring.draws), gaps)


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
