"""A Gibbs sampler for the number of components of a normal mixture in one dimension.

The model is the mixture of finite mixtures of Miller and Harrison (2018), with the paper's priors.
For data scaled to run from -1/2 to 1/2 they are: k uniform on 1..most, weights Dirichlet(1), means
N(0, 1), variances InverseGamma(2, b), and b ~ Gamma(0.2, rate 10).

The sampler is that of Frühwirth-Schnatter, Malsiner-Walli and Grün (2021), Generalized mixtures of
finite mixtures and telescoping sampling. It draws k given only how many components are occupied,
so no step changes dimension. Components have fixed slots here, and a spare slot has weight 0.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ladjax.numerics.arrays import matmul
from ladjax.numerics.chisquare import sample_chi_square

VARIANCE_SHAPE, _SCALE_SHAPE, _SCALE_RATE = 2.0, 0.2, 10.0
# Tied values can draw a variance down to 0. Allocation is in float32, which resolves no less.
LEAST_VARIANCE = 1e-13


class Chain(NamedTuple):
    """The state: (most,) `weights`, `means` and `variances`, and the variances' prior `scale`."""

    weights: Array
    means: Array
    variances: Array
    scale: Array


def start_chain(key: Array, x: Array, components: Array, most: int) -> Chain:
    """Equal components at random observations."""
    variance = x.var() / components
    return Chain(
        weights=(jnp.arange(most) < components).astype(x.dtype),
        means=jax.random.choice(key, x, (most,)),
        variances=jnp.full(most, variance),
        scale=variance,
    )


def log_components_given_occupied(n: int, most: int) -> Array:
    """(most, most): entry [t - 1, k - 1] is log P(k components | t of them are occupied)."""
    k = jnp.arange(1.0, most + 1)[None]
    log_weights = (
        gammaln(k + 1) - gammaln(jnp.maximum(k - k.T, 0) + 1) + gammaln(k) - gammaln(k + n)
    )
    return jax.nn.log_softmax(jnp.where(k >= k.T, log_weights, -jnp.inf), axis=1)


def gibbs_step(key: Array, chain: Chain, x: Array, log_components: Array) -> tuple[Chain, Array]:
    """The next state, and how many components were occupied."""
    allocation_key, mean_key, count_key, gamma_key = jax.random.split(key, 4)
    most = len(chain.means)
    component = _allocate(allocation_key, chain, x)
    powers = jnp.stack([jnp.ones_like(x), x, x**2], axis=1)
    size, total, squares = jax.ops.segment_sum(powers, component, most).T
    occupied = size > 0
    n_occupied = occupied.sum()

    # With no observations these conditionals are the prior, so empty slots need no other formula.
    precision = 1 + size / chain.variances
    noise = jax.random.normal(mean_key, (most,), x.dtype)
    means = (total / chain.variances + noise * jnp.sqrt(precision)) / precision
    residual = jnp.maximum(squares - 2 * means * total + size * means**2, 0)

    # No shape depends on another of the draws, so one call makes every gamma variate.
    shapes = [
        VARIANCE_SHAPE + size / 2,
        1 + size,
        _SCALE_SHAPE + VARIANCE_SHAPE * n_occupied[None],
    ]
    gamma = sample_chi_square(gamma_key, 2 * jnp.concatenate(shapes)) / 2
    variance_gamma, weights, scale_gamma = gamma[:most], gamma[most:-1], gamma[-1]
    # b is drawn with the empty components integrated out, and they are then drawn given the new b.
    variances = jnp.maximum((chain.scale + residual / 2) / variance_gamma, LEAST_VARIANCE)
    scale = scale_gamma / (_SCALE_RATE + (occupied / variances).sum())
    variances = jnp.where(occupied, variances, jnp.maximum(scale / variance_gamma, LEAST_VARIANCE))

    n_empty = jax.random.categorical(count_key, log_components[n_occupied - 1]) + 1 - n_occupied
    present = occupied | (jnp.cumsum(~occupied) <= n_empty)
    return Chain(jnp.where(present, weights, 0), means, variances, scale), n_occupied


def _allocate(key: Array, chain: Chain, x: Array) -> Array:
    """(n,) components, by inverting the distribution function: one uniform for each observation."""
    height, means, sharpness = (
        values.astype(jnp.float32)[:, None]
        for values in (
            jnp.log(chain.weights) - jnp.log(chain.variances) / 2,
            chain.means,
            math.sqrt(0.5) / jnp.sqrt(chain.variances),
        )
    )
    log_density = height - ((x.astype(jnp.float32)[None] - means) * sharpness) ** 2
    density = jnp.exp(log_density - log_density.max(axis=0, keepdims=True))
    cumulative = matmul(jnp.tri(len(means), dtype=jnp.float32), density)
    level = (1 - jax.random.uniform(key, (1, len(x)), jnp.float32)) * cumulative[-1:]
    return (cumulative < level).sum(axis=0, dtype=jnp.int32)
