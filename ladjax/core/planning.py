"""How many rows would settle a choice, from a pilot. It is not in the paper."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

# A choice is settled when one complexity has this posterior probability.
SETTLED = 0.95
_PILOT_ERRORS = 3
# That of an exponential. Differences in loss are often skewed, and a pilot seldom shows how much.
_KURTOSIS = 9


def growth_needed(
    mean: Array,
    covariance: Array,
    df: Array,
    complexity: Array,
    delta: Array,
    margin: Array,
    power: Array,
) -> Array:
    """The factor by which the rows must grow, if no deciding gap is within `margin` of `delta`.

    A model's lag behind a more complex one may decide if the pilot puts it within the margin and
    three standard errors of delta. The noisiest of those sets the size, and with none it is 0. The
    chance of failure is split in two, since a gap on either side of delta may stay open. The
    pilot's variance, which has `df` degrees of freedom, is raised to its upper bound at `power`.
    """
    own = jnp.diagonal(covariance)
    variance = jnp.maximum(own[:, None] + own[None] - 2 * covariance, 0)
    distance = jnp.abs(mean[:, None] - mean[None] - delta)
    is_near = distance <= margin + _PILOT_ERRORS * jnp.sqrt(variance)
    may_decide = is_near & (complexity[:, None] < complexity[None])
    errors = ndtri(SETTLED) + ndtri((1 + power) / 2)
    allowance = jnp.exp(jnp.maximum(ndtri(power), 0) * jnp.sqrt((_KURTOSIS - 1) / df))
    return jnp.where(may_decide, variance, 0).max() * allowance * (errors / margin) ** 2
