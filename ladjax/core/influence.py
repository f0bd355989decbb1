"""How the prior's scale compares with the data's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.contrasts import ContrastMoments
from ladjax.core.posterior import NormalInverseWishart, marginal_df


class PriorInfluence(NamedTuple):
    """The prior's part in each model's gap to the reference.

    Attributes:
        gap_scale: (K,) posterior scales of the gaps.
        drowned: (K,), true where the prior supplies most of the gap's variance. False for the
            reference and for its duplicates, whose gaps have no variance to drown.
        small_units: True if the prior drowns most gaps and most of the losses themselves.
    """

    gap_scale: Array
    drowned: Array
    small_units: Array


def loss_unit(data: ContrastMoments) -> Array:
    """The size of a typical difference in loss between models, on one observation.

    It is the root of the median variance of the differences from the reference. Where no
    difference varies, their squared means stand in; where the models are identical, it is 1.
    """
    others = jnp.arange(data.moments.mean.size) != data.reference

    def median_of_positive(values: Array) -> Array:
        return jnp.nanmedian(jnp.where(others & (values > 0), values, jnp.nan))

    variance = median_of_positive(jnp.diagonal(data.moments.scatter) / data.moments.n)
    fallback = jnp.nan_to_num(median_of_positive(data.moments.mean**2), nan=1.0)
    return jnp.sqrt(jnp.where(jnp.isnan(variance), fallback, variance))


def prior_influence(
    prior: NormalInverseWishart, posterior: NormalInverseWishart, data: ContrastMoments
) -> PriorInfluence:
    """Compare a prior with the data that updated it. All three are in contrast form."""
    scatter = data.moments.scatter
    others = jnp.arange(len(scatter)) != data.reference
    distinct = others & ((jnp.diagonal(scatter) > 0) | (data.moments.mean != 0))
    drowned = distinct & (jnp.diagonal(prior.scale) > jnp.diagonal(scatter))

    def loss_variances(matrix: Array) -> Array:
        diagonal, with_reference = jnp.diagonal(matrix), matrix[data.reference]
        return diagonal + jnp.where(others, 2 * with_reference + diagonal[data.reference], 0)

    losses_drowned = loss_variances(prior.scale) > loss_variances(scatter)
    variance = jnp.diagonal(posterior.scale) / (posterior.strength * marginal_df(posterior))
    return PriorInfluence(
        gap_scale=jnp.where(others, jnp.sqrt(variance), 0),
        drowned=drowned,
        small_units=(2 * drowned.sum() > distinct.sum()) & (losses_drowned.mean() > 0.5),
    )


def prior_decides(influence: PriorInfluence, gaps: Array, delta: Array | np.ndarray) -> Array:
    """Whether the prior, not the data, sets the uncertainty that matters at these tolerances.

    Near-duplicate models always have a drowned gap, but it decides nothing at tolerances more
    than two posterior scales away. So short of small units, most tolerances must be that close.
    NumPy arguments are handled in NumPy, with nothing to compile.
    """
    near = abs(gaps[:, None] - delta[None]) <= 2 * influence.gap_scale[:, None]
    touched = (near & influence.drowned[:, None]).any(axis=0)
    return influence.small_units | (touched.mean() > 0.5)
