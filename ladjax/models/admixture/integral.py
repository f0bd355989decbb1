"""Integrate ancestry out of the admixture likelihood, by importance sampling.

An individual's likelihood is E prod_a (q' phi[:, a])^counts[a], over q ~ Dirichlet(alpha). Draws
from that prior miss the posterior once there are many loci. So most draws come from Dirichlets
placed on the individuals' own likely ancestries, and all are weighted by the whole mixture's
density. Every individual uses every draw, which makes the likelihoods one matrix product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.special import gammaln

from ladjax.numerics.arrays import matmul
from ladjax.numerics.chisquare import sample_log_chi_square

# This share of draws is from the prior, which bounds the weights by its inverse.
_PRIOR_SHARE = 0.25
MOST_PROPOSALS = 1024
# A copy tells less than if its origin were known, so proposals trust the counts this much or more.
_LEAST_TRUST = 0.03
_COUNT_STEPS = 40
_BATCHES = 16


class Populations(NamedTuple):
    """(slots, alleles) frequencies and (slots,) Dirichlet parameters; unused slots are masked."""

    frequencies: Array
    alpha: Array


class Nodes(NamedTuple):
    """(draws, slots) ancestries and their logs, both 0 in unused slots, and their log density."""

    ancestry: Array
    log_ancestry: Array
    log_density: Array


class Integral(NamedTuple):
    """(n,) losses, the error of their mean, and (n, slots) posterior mean ancestries."""

    losses: Array
    error: Array
    ancestry: Array


def node_count(n: int) -> int:
    """As many draws at a time as keep the (n, draws) table near 32 MB."""
    return min(max(2**23 >> (n.bit_length() - 1), 512), 4096)


def origin_counts(counts: Array, populations: Populations, used: Array) -> Array:
    """(n, slots): roughly how many of an individual's copies come from each population."""
    frequencies = populations.frequencies

    def step(_: Array, origins: Array) -> Array:
        mix = jnp.where(used[None], origins + populations.alpha[None], 0)
        return mix * matmul(counts / matmul(mix, frequencies), frequencies.T)

    even = counts.sum(axis=1, keepdims=True) * (used / used.sum()).astype(counts.dtype)[None]
    return lax.fori_loop(0, _COUNT_STEPS, step, even)


def draw_nodes(
    key: Array, counts: Array, populations: Populations, used: Array, draws: int
) -> Nodes:
    """Ancestries from an equal mixture of the prior and of proposals for random individuals."""
    choice_key, gamma_key = jax.random.split(key)
    size, dtype = min(draws, MOST_PROPOSALS), counts.dtype
    offset, trust = jax.random.uniform(choice_key, (2, size), dtype)
    tailored = int(size * (1 - _PRIOR_SHARE))
    # Evenly spaced rows give every individual its turn.
    rows = ((jnp.arange(size) + offset) * (len(counts) / tailored)).astype(int) % len(counts)
    trust = jnp.where(jnp.arange(size) < tailored, _LEAST_TRUST**trust, 0)
    origins = origin_counts(counts[rows], populations, used)
    proposals = jnp.where(used[None], populations.alpha[None] + trust[:, None] * origins, 1)

    log_gamma = sample_log_chi_square(gamma_key, 2 * jnp.tile(proposals, (draws // size, 1)))
    log_ancestry = jnp.where(used[None], jax.nn.log_softmax(log_gamma, where=used[None]), 0)
    # In float64, since the log-gamma terms are large and cancel.
    wide = proposals.astype(float)
    constants = gammaln((wide * used[None]).sum(axis=1)) - gammaln(wide).sum(axis=1)
    log_density = logsumexp(
        matmul(log_ancestry, proposals.T) + constants.astype(dtype)[None], axis=1
    )
    return Nodes(jnp.exp(log_ancestry) * used[None], log_ancestry, log_density)


def log_prior_weights(nodes: Nodes, alpha: Array) -> Array:
    """(draws,) logs of the importance weights, less a constant that depends on alpha alone."""
    return matmul(nodes.log_ancestry, alpha) - nodes.log_density


def weigh(counts: Array, nodes: Nodes, populations: Populations) -> tuple[Array, Array, Array]:
    """(n,) logs of the weighted sums of likelihoods; and the terms and sums, each row rescaled."""
    log_chances = jnp.log(matmul(nodes.ancestry, populations.frequencies))
    joint = matmul(counts, log_chances.T) + log_prior_weights(nodes, populations.alpha)[None]
    peak = joint.max(axis=1)
    terms = jnp.exp(joint - peak[:, None])
    sums = terms.sum(axis=1)
    return peak + jnp.log(sums), terms, sums


def integrate(
    key: Array, counts: Array, populations: Populations, used: Array, effort: int
) -> Integral:
    """From independent batches of draws, whose jackknife gives the mean's noise and bias."""

    def batch(key: Array) -> tuple[Array, Array, Array]:
        nodes = draw_nodes(key, counts, populations, used, node_count(len(counts)))
        log_sums, terms, sums = weigh(counts, nodes, populations)
        log_total = logsumexp(log_prior_weights(nodes, populations.alpha))
        ancestry = matmul(terms, nodes.ancestry) / sums[:, None]
        return log_sums.astype(float), log_total.astype(float), ancestry

    batches = _BATCHES * effort
    log_sums, log_totals, ancestries = lax.map(batch, jax.random.split(key, batches))

    # Dividing by the total weight cancels most of the error that the individuals share.
    def losses_from(kept: Array) -> Array:
        return logsumexp(log_totals, where=kept) - logsumexp(log_sums, axis=0, where=kept[:, None])

    losses = losses_from(jnp.ones(batches, bool))
    left_out = lax.map(lambda kept: losses_from(kept).mean(), ~jnp.eye(batches, dtype=bool))
    bias = (batches - 1) * (left_out.mean() - losses.mean())
    error = jnp.sqrt((batches - 1) * left_out.var() + bias**2)
    shares = jax.nn.softmax(log_sums, axis=0)[..., None]
    return Integral(losses, error, (shares * ancestries).sum(axis=0))
