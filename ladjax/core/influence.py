"""How the prior's scale compares with the data's."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments
from ladjax.core.posterior import NormalInverseWishart, marginal_df

_DROWNING = 4


class PriorInfluence(NamedTuple):
    """The prior's part in each model's gap to the reference.

    Attributes:
        gap_scale: (K,) posterior scales of the gaps.
        data_scale: (K,) what they would be without the prior. For fitted models that includes the
            variation that the fitting adds to a difference, and that its rows do not show.
        small_units: True if the prior drowns most gaps and most of the losses themselves.
    """

    gap_scale: Array
    data_scale: Array
    small_units: Array


def prior_influence(
    prior: NormalInverseWishart,
    posterior: NormalInverseWishart,
    data: ContrastMoments,
    n_params: Any,
) -> PriorInfluence:
    """Compare a prior with the data that updated it. All three are in contrast form."""
    scatter = data.moments.scatter
    others = jnp.arange(len(scatter)) != data.reference
    distinct = others & ((scatter.diagonal() > 0) | (data.moments.mean != 0))
    drowned = distinct & (prior.scale.diagonal() > scatter.diagonal())

    def loss_variances(matrix: Array) -> Array:
        diagonal, with_reference = matrix.diagonal(), matrix[data.reference]
        return diagonal + jnp.where(others, 2 * with_reference + diagonal[data.reference], 0)

    losses_drowned = loss_variances(prior.scale) > loss_variances(scatter)
    variance = posterior.scale.diagonal() / (posterior.strength * marginal_df(posterior))
    own = scatter.diagonal()
    if n_params is not None:
        own += jnp.maximum(jnp.abs(n_params - n_params[data.reference]), 1) / 2
    return PriorInfluence(
        gap_scale=jnp.where(others, jnp.sqrt(variance), 0),
        data_scale=jnp.sqrt(jnp.where(distinct, own / data.moments.n**2, variance)) * others,
        small_units=(2 * drowned.sum() > distinct.sum()) & (losses_drowned.mean() > 0.5),
    )


def prior_decides(influence: PriorInfluence, gaps: Any, delta: Any, rank: Any) -> Any:
    """Whether the prior leaves open, at most of these tolerances, a choice that the data settle.

    Near-duplicate models always have a gap that is mostly the prior's. That matters only for a
    model simpler than any that is surely within delta, by `rank`. NumPy or JAX.
    """
    xp, (scale, own, small_units) = gaps.__array_namespace__(), influence
    distance = gaps[:, None] - delta[None]
    surely_within = distance + 2 * scale[:, None] <= 0
    simpler = rank[:, None] < xp.where(surely_within, rank[:, None], len(rank)).min(
        0, keepdims=True
    )
    blurred = (abs(distance) <= 2 * scale[:, None]) & (abs(distance) > 3 * own[:, None])
    touched = (simpler & blurred & (scale > _DROWNING * own)[:, None]).any(axis=0)
    return small_units | (touched.mean() > 0.5)
