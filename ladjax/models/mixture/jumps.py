"""Reversible jumps between normal mixtures, for data too long for the Gibbs sampler to mix on.

A component with many rows is never emptied one row at a time. These moves split, merge, reshape,
add and remove components whole. They are judged by the likelihood with the allocations summed out,
so no row has to be reassigned, and each costs two new densities for each row.

The split keeps a component's weight, mean and variance, as in Richardson and Green (1997), On
Bayesian analysis of mixtures with an unknown number of components. The model and the data's scale
are those of `telescoping`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.models.gaussian import HALF_LOG_TWO_PI
from ladjax.models.mixture.telescoping import LEAST_VARIANCE, VARIANCE_SHAPE, Chain
from ladjax.numerics.arrays import matmul
from ladjax.numerics.logarithm import log

# A move and its reverse are equally frequent: split, merge, reshape, add, remove.
_MOVES = (0.3, 0.3, 0.2, 0.1, 0.1)
# Of a split's three coordinates. The last two are small, since the density must barely change.
_SPLIT_SPREAD, _RESHAPE_STEP = (1.8, 0.45, 0.7), (0.6, 0.15, 0.25)
# A new component's weight is log-uniform, from this share of one row's to this share of all.
_LIGHTEST, _HEAVIEST = 0.2, 0.1


class _Proposal(NamedTuple):
    """(3, 2) new weights, means and variances for two slots. Other weights are rescaled.

    `log_ratio` is all of the acceptance ratio but the likelihood.
    """

    slots: Array
    values: Array
    rescale: Array
    log_ratio: Array


class _Noise(NamedTuple):
    uniforms: Array
    normals: Array


def jump(key: Array, chain: Chain, x: Array, proposals: int) -> Chain:
    """The chain after this many proposals. Under `jax.vmap` it would take every branch."""
    move_key, uniform_key, normal_key = jax.random.split(key, 3)
    moves = jax.random.choice(move_key, len(_MOVES), (proposals,), p=jnp.array(_MOVES))
    noise = _Noise(
        jax.random.uniform(uniform_key, (proposals, 6), x.dtype),
        jax.random.normal(normal_key, (proposals, 3), x.dtype),
    )

    def densities(values: Array) -> Array:
        _, means, variances = values[..., None]
        return jnp.exp((x[None] - means) ** 2 * (-0.5 / variances))

    def heights(values: Array) -> Array:
        return values[0] * lax.rsqrt(values[2])

    def attempt(
        state: tuple[Array, Array], step: tuple[Array, _Noise]
    ) -> tuple[tuple[Array, Array], None]:
        (table, density), (move, noise) = state, step
        kinds = _split, _merge, _reshape, _add, _remove
        branches = [partial(kind, n=len(x)) for kind in kinds]
        new = lax.switch(move, branches, table, chain.scale, noise)
        both = jnp.hstack([table[:, new.slots].at[0].multiply(-new.rescale), new.values])
        proposed = new.rescale * density + matmul(heights(both), densities(both))
        # What is left where a removed component was alone is rounding error, of either sign.
        gain = log(jnp.maximum(proposed / density, 1e-300)).sum()
        is_proper = (new.values[2] > LEAST_VARIANCE).all()
        accept = is_proper & (jnp.log(noise.uniforms[-1]) < gain + new.log_ratio)
        moved = table.at[0].multiply(new.rescale).at[:, new.slots].set(new.values)
        return (jnp.where(accept, moved, table), jnp.where(accept, proposed, density)), None

    table = jnp.stack([chain.weights / chain.weights.sum(), chain.means, chain.variances])
    start = table, matmul(heights(table), densities(table))
    weights, means, variances = lax.scan(attempt, start, (moves, noise))[0][0]
    return Chain(weights, means, variances, chain.scale)


def _split(table: Array, scale: Array, noise: _Noise, n: int) -> _Proposal:
    slots = jnp.array([_any_present(table, noise.uniforms[0]), jnp.argmin(table[0])])
    whole, coordinates = table[:, slots[0]], noise.normals * jnp.array(_SPLIT_SPREAD)
    pair = _divide(whole, coordinates)
    log_ratio = _log_split_ratio(table.at[:, slots].set(pair), slots, scale)
    return _proposal(slots, pair, log_ratio, table[0, slots[1]] == 0)


def _merge(table: Array, scale: Array, noise: _Noise, n: int) -> _Proposal:
    slots = _any_pair(table, noise.uniforms)
    whole = _combine(table[:, slots])[0]
    pair = jnp.stack([whole, whole.at[0].set(0)], axis=1)
    return _proposal(slots, pair, -_log_split_ratio(table, slots, scale), _count(table) > 1)


def _reshape(table: Array, scale: Array, noise: _Noise, n: int) -> _Proposal:
    """A random walk in how two components share their joint weight, mean and variance."""
    slots = _any_pair(table, noise.uniforms)
    whole, coordinates = _combine(table[:, slots])
    pair = _divide(whole, coordinates + noise.normals * jnp.array(_RESHAPE_STEP))
    gain = _log_pair(table.at[:, slots].set(pair), slots, scale) - _log_pair(table, slots, scale)
    return _proposal(slots, pair, gain, _count(table) > 1)


def _add(table: Array, scale: Array, noise: _Noise, n: int) -> _Proposal:
    """Its mean is uniform over the data's range, and its variance is from the prior."""
    u, slot = noise.uniforms, jnp.argmin(table[0])
    weight = _LIGHTEST / n * (_HEAVIEST * n / _LIGHTEST) ** u[0]
    new = jnp.array([weight, u[1] - 0.5, -scale / jnp.log(u[2] * u[3])])
    return _alone(
        table, slot, new, 1 - weight, _log_add_ratio(new, _count(table), n), table[0, slot] == 0
    )


def _remove(table: Array, scale: Array, noise: _Noise, n: int) -> _Proposal:
    slot = _any_present(table, noise.uniforms[0])
    old = table[:, slot]
    could_be_added = (old[0] > _LIGHTEST / n) & (old[0] < _HEAVIEST) & (jnp.abs(old[1]) < 0.5)
    log_ratio = -_log_add_ratio(old, _count(table) - 1, n)
    return _alone(table, slot, old.at[0].set(0), 1 / (1 - old[0]), log_ratio, could_be_added)


def _proposal(slots: Array, values: Array, log_ratio: Array, is_possible: Array) -> _Proposal:
    return _Proposal(slots, values, jnp.ones(()), jnp.where(is_possible, log_ratio, -jnp.inf))


def _alone(
    table: Array, slot: Array, values: Array, rescale: Array, log_ratio: Array, is_possible: Array
) -> _Proposal:
    """A change to one slot. The second is its neighbour, rescaled like the rest."""
    slots = jnp.array([slot, (slot + 1) % table.shape[1]])
    pair = jnp.stack([values, table[:, slots[1]].at[0].multiply(rescale)], axis=1)
    return _proposal(slots, pair, log_ratio, is_possible)._replace(rescale=rescale)


def _divide(whole: Array, coordinates: Array) -> Array:
    """(3, 2) components with the moments of `whole`. Coordinates of 0 give two equal halves."""
    (weight, mean, variance), signs = whole, jnp.array([1, -1])
    shares, apart = jax.nn.sigmoid(signs * coordinates[0]), jnp.tanh(coordinates[1])
    spreads = jax.nn.sigmoid(signs * (coordinates[0] + coordinates[2]))
    means = mean - signs * apart * jnp.sqrt(variance * shares[::-1] / shares)
    return jnp.stack([weight * shares, means, variance * (1 - apart**2) * spreads / shares])


def _combine(pair: Array) -> tuple[Array, Array]:
    """The inverse of `_divide`."""
    weights, means, variances = pair
    shares = weights / weights.sum()
    distance = (means[1] - means[0]) * jnp.sqrt(shares.prod())
    within = (shares * variances).sum()
    whole = jnp.array([weights.sum(), (shares * means).sum(), within + distance**2])
    apart = jnp.arcsinh(distance / jnp.sqrt(within))
    return whole, jnp.array(
        [jnp.log(shares[0] / shares[1]), apart, jnp.log(variances[0] / variances[1])]
    )


def _log_pair(table: Array, slots: Array, scale: Array) -> Array:
    """A pair's prior density in the coordinates of `_combine`, times its chance of being chosen."""
    pair = table[:, slots]
    weight, _, variance = _combine(pair)[0]
    shares = pair[0] / weight
    log_jacobian = jnp.log(weight * pair[2].prod() * jnp.sqrt(shares.prod() / variance))
    overlaps = _overlaps(table, slots[0])
    log_chance = jnp.log(overlaps[slots[1]] / overlaps.sum() / _count(table))
    return _log_prior(pair, scale).sum() + log_jacobian + log_chance


def _log_split_ratio(divided: Array, slots: Array, scale: Array) -> Array:
    """For the split that gave these two of the components of `divided`."""
    (whole, coordinates), k = _combine(divided[:, slots]), _count(divided) - 1
    spread = jnp.array(_SPLIT_SPREAD)
    log_proposal = -(HALF_LOG_TWO_PI + jnp.log(spread) + (coordinates / spread) ** 2 / 2).sum()
    # An unordered set of k components has the prior density k! (k - 1)!. One of k is split.
    log_counts = jnp.log((k + 1) * k * k)
    return log_counts + _log_pair(divided, slots, scale) - _log_prior(whole, scale) - log_proposal


def _log_add_ratio(new: Array, k: Array, n: int) -> Array:
    """For adding this component to k others."""
    weight, mean, _ = new
    log_proposal = -jnp.log(weight * math.log(_HEAVIEST * n / _LIGHTEST))
    return jnp.log(k) + (k - 1) * jnp.log1p(-weight) - HALF_LOG_TWO_PI - mean**2 / 2 - log_proposal


def _log_prior(values: Array, scale: Array) -> Array:
    _, mean, variance = values
    of_variance = VARIANCE_SHAPE * jnp.log(scale / variance) - jnp.log(variance) - scale / variance
    return of_variance - math.lgamma(VARIANCE_SHAPE) - HALF_LOG_TWO_PI - mean**2 / 2


def _count(table: Array) -> Array:
    return (table[0] > 0).sum().astype(table.dtype)


def _any_present(table: Array, uniform: Array) -> Array:
    return _pick((table[0] > 0).astype(table.dtype), uniform)


def _any_pair(table: Array, uniforms: Array) -> Array:
    first = _any_present(table, uniforms[0])
    return jnp.array([first, _pick(_overlaps(table, first), uniforms[1])])


def _overlaps(table: Array, slot: Array) -> Array:
    """How much each other component overlaps this one, which makes it the likelier partner."""
    weights, means, variances = table
    total = variances + variances[slot]
    overlap = (
        jnp.exp(-((means - means[slot]) ** 2) / total)
        * jnp.sqrt(variances * variances[slot])
        / total
    )
    return jnp.where((weights > 0) & (jnp.arange(len(weights)) != slot), overlap + 1e-6, 0)


def _pick(chances: Array, uniform: Array) -> Array:
    cumulative = matmul(jnp.tri(len(chances), dtype=chances.dtype), chances)
    return jnp.argmax(cumulative > uniform * cumulative[-1])
