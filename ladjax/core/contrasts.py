"""Losses as differences from a reference model.

Losses often share an offset and a noise far larger than their differences, and scores depend on
the differences alone. In contrast form, entry `reference` of a vector is that model's loss and
every other entry is a difference from it. The normal-inverse-Wishart family is closed under this
linear map, so the posterior is the same one, with no cancellation left to do in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.core.moments import Moments, centre
from ladjax.core.posterior import NormalInverseWishart
from ladjax.numerics.arrays import fusion_barrier, row_sums
from ladjax.numerics.linalg import gram

# One pass is trusted when it keeps 12 of the 16 digits of every variance.
_MOST_CANCELLATION = 1e4
_TIE_ROUNDING = 2**-44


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
    if reference is None:
        reference = jnp.argmin(centre(losses, weights)[1])
    n, mean, residuals = centre(to_contrasts(losses, reference), weights)
    return ContrastMoments(Moments(n, mean, gram(residuals)), reference)


def moments_by_model(losses: Array, is_real: ArrayLike | None = None) -> ContrastMoments:
    """`contrast_moments` of (K, n) losses, which is how fits give them and faster for many.

    Rows for which `is_real` is false are padding, and hold zeros.
    """
    n = losses.shape[1] if is_real is None else jnp.sum(is_real)
    mean = row_sums(losses) / n
    reference = jnp.argmin(mean)
    centred = to_contrasts(losses - mean[:, None], reference, axis=0)
    scatter = gram(
        centred if is_real is None else jnp.where(jnp.asarray(is_real)[None], centred, 0), axis=1
    )
    moments = Moments(jnp.asarray(n, losses.dtype), to_contrasts(mean, reference), scatter)
    return ContrastMoments(moments, reference)


def one_pass_sums(losses: Array) -> tuple[Array, Array]:
    """One reading of (n, K) losses, about a guess at their reference and their mean.

    The guess is the last model and the first row. This returns that row in contrast form, and the
    (K + 1, K + 1) products of the rows less it, with a column of ones to give their sums.
    """
    last = losses.shape[1] - 1
    column, pivot = jnp.arange(last + 2)[None], losses[:, last:]
    first_row = losses[:1] - jnp.where(column[:, :-1] >= last, 0, pivot[:1])
    origin = fusion_barrier(lambda: jnp.pad(first_row, ((0, 0), (0, 1)), constant_values=-1))
    rows = jnp.pad(losses, ((0, 0), (0, 1))) - jnp.where(column >= last, 0, pivot) - origin
    return origin[0, :-1], gram(rows)


def moments_from_sums(first_row: Array, raw: Array) -> tuple[ContrastMoments, Array]:
    """`contrast_moments` from `one_pass_sums`, and whether its guess was too far out to trust.

    A loss that is not finite makes the moments so.
    """
    n, last = raw[-1, -1], len(first_row) - 1
    is_last, shift = jnp.arange(last + 1) == last, raw[-1, :-1] / n
    mean, scatter = first_row + shift, raw[:-1, :-1] - n * jnp.outer(shift, shift)
    best = jnp.argmin(jnp.where(is_last, 0, mean))

    def against_best(values: Array, sign: int = -1) -> Array:
        gaps = jnp.where(_is_entry(values, last), 0, values)
        best_gap = _entry(gaps, best)
        return jnp.where(
            _is_entry(values, best), values[..., last:] + best_gap, gaps + sign * best_gap
        )

    moments = Moments(n, against_best(mean), against_best(against_best(scatter).T))
    # A difference from a far-off model was rounded at its own size, however little it varies.
    coarse = jnp.where((best != last) & ~is_last, n * mean**2 / _MOST_CANCELLATION, 0)
    terms = against_best(jnp.diagonal(raw)[:-1] + coarse, sign=1)
    inexact = (terms > _MOST_CANCELLATION * jnp.diagonal(moments.scatter)).any()
    # The reference decides the draws, so a tie for the best must not be broken by this rounding.
    magnitude = jnp.abs(moments.mean[best]) + jnp.sqrt(terms[best] / n)
    tied = (jnp.abs(moments.mean) <= _TIE_ROUNDING * magnitude) & ~_is_entry(mean, best)
    return ContrastMoments(moments, best), inexact | tied.any()


def to_contrasts(values: Array, reference: Array, axis: int = -1) -> Array:
    """Subtract entry `reference` from the others, along `axis`."""
    return values - _reference_elsewhere(values, reference, axis)


def from_contrasts(values: Array, reference: Array, axis: int = -1) -> Array:
    """The inverse of `to_contrasts`."""
    return values + _reference_elsewhere(values, reference, axis)


def transform(
    distribution: NormalInverseWishart, linear: Callable[..., Array], reference: Array
) -> NormalInverseWishart:
    """The distribution for losses mapped by `to_contrasts` or `from_contrasts`."""
    return distribution._replace(
        mean=linear(distribution.mean, reference),
        scale=linear(linear(distribution.scale, reference), reference, axis=0),
    )


def _reference_elsewhere(values: Array, reference: Array, axis: int = -1) -> Array:
    return jnp.where(_is_entry(values, reference, axis), 0, _entry(values, reference, axis))


def _entry(values: Array, index: Array, axis: int = -1) -> Array:
    return jnp.expand_dims(jnp.take(values, index, axis=axis, mode="clip"), axis)


def _is_entry(values: Array, index: Array | int, axis: int = -1) -> Array:
    return lax.broadcasted_iota(jnp.int32, values.shape, axis % values.ndim) == index
