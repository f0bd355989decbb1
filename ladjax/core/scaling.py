"""A prior without units, for losses that are not in nats."""

import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.support.types import NumpyOrJax, SameArray


def largest_deviations(losses: SameArray, reference: Array | int) -> SameArray:
    """(K,): how far each contrast of (n, K) losses gets from its mean. NumPy or JAX."""
    xp = losses.__array_namespace__()
    others = xp.arange(losses.shape[1]) != reference
    contrasts = losses - xp.where(others[None], losses[:, reference][:, None], 0)
    return abs(contrasts - contrasts.mean(axis=0, keepdims=True)).max(axis=0)


def loss_unit(data: ContrastMoments, largest: Array, units: Array) -> Array:
    """The size of a typical difference between models, on one of `units` independent units.

    It is the root of the median variance of the differences from the reference. Where none varies,
    their squared means stand in. Where the models are identical, the losses' own size does.
    """
    (n, mean, scatter), (varies, differs) = data.moments, _beyond_rounding(data, largest)
    choices = (
        median_where(jnp.diagonal(scatter) * units / n**2, varies),
        median_where(mean**2, differs),
        largest[data.reference] ** 2 * (largest[data.reference] > _rounding(data, largest)),
        mean[data.reference] ** 2,
    )
    return jnp.sqrt(jnp.select([choice > 0 for choice in choices], choices, 1.0))


def unseen_scatter(data: ContrastMoments, largest: Array, n_params: NumpyOrJax | None) -> Array:
    """(K, K) in contrast form: what a sample's scatter is apt to lack.

    A sparse or skewed difference often misses its large values, so the largest seen counts once
    more. Models that never differed borrow that from the others, enough for the interval to allow
    three such rows, as in the rule of three. And the difference between nested fits varies by half
    a unit for each parameter, even when the rows' differences are all near 0.
    """
    varies, differs = _beyond_rounding(data, largest)
    typical = jnp.nan_to_num(median_where(largest, varies), nan=0.0)
    typical = jnp.where(typical > 0, typical, largest[data.reference])
    never_differs = ~varies & ~differs & (jnp.arange(len(largest)) != data.reference)
    scatter = jnp.diag(jnp.where(varies, largest, 1.5 * typical * never_differs) ** 2)
    if n_params is None:
        return scatter
    nested = jnp.minimum(n_params[:, None], n_params[None]) / 2
    return scatter + to_contrasts(to_contrasts(nested, data.reference), data.reference, axis=0)


def _rounding(data: ContrastMoments, largest: Array) -> Array:
    level = jnp.abs(data.moments.mean[data.reference]) + largest[data.reference]
    return 16 * jnp.finfo(largest.dtype).eps * level


def _beyond_rounding(data: ContrastMoments, largest: Array) -> tuple[Array, Array]:
    """Which differences from the reference vary, and which have a mean other than zero."""
    others, distance = jnp.arange(len(largest)) != data.reference, jnp.abs(data.moments.mean)
    rounding = _rounding(data, largest) + 16 * jnp.finfo(largest.dtype).eps * distance
    return others & (largest > rounding), others & (distance > rounding)


def median_where(values: Array, where: Array) -> Array:
    return jnp.nanmedian(jnp.where(where, values, jnp.nan))
