"""Losses as differences from a reference model.

Losses often share an offset and a noise far larger than their differences, and scores depend on
the differences alone. In contrast form, entry `reference` of a vector is that model's loss and
every other entry is a difference from it. The normal-inverse-Wishart family is closed under this
linear map, so the posterior is the same one, with no cancellation left to do in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ladjax.core.moments import Moments, centre, gram
from ladjax.core.posterior import NormalInverseWishart


class ContrastMoments(NamedTuple):
    """The moments of losses in contrast form, and the model that they are taken against."""

    moments: Moments
    reference: Array


def contrast_moments(
    losses: Array, weights: Array | None = None, reference: Array | None = None
) -> ContrastMoments:
    """Moments of (n, K) losses, by default against the model of least mean loss.

    The best model is the reference because differences from a very poor one are all large.
    """
    n, mean, residuals = centre(losses, weights)
    if reference is None:
        reference = jnp.argmin(mean)
    scatter = gram(to_contrasts(residuals, reference))
    return ContrastMoments(Moments(n, to_contrasts(mean, reference), scatter), reference)


def to_contrasts(values: Array, reference: Array) -> Array:
    """Subtract entry `reference` from the others, along the last axis."""
    return values - _reference_elsewhere(values, reference)


def from_contrasts(values: Array, reference: Array) -> Array:
    """The inverse of `to_contrasts`."""
    return values + _reference_elsewhere(values, reference)


def transform(
    distribution: NormalInverseWishart, linear: Callable[[Array, Array], Array], reference: Array
) -> NormalInverseWishart:
    """The distribution for losses mapped by `to_contrasts` or `from_contrasts`."""
    return distribution._replace(
        mean=linear(distribution.mean, reference),
        scale=linear(linear(distribution.scale, reference).T, reference),
    )


def _reference_elsewhere(values: Array, reference: Array) -> Array:
    column = jnp.take(values, reference, axis=-1, mode="clip")[..., None]
    is_reference = jnp.broadcast_to(jnp.arange(values.shape[-1]) == reference, values.shape)
    return jnp.where(is_reference, 0, column)
