"""Maximise the admixture likelihood, with ancestry integrated out, by Monte Carlo EM."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.nn import logsumexp
from jax.scipy.special import polygamma
from jax.typing import ArrayLike

from ladjax.fitting.optimisers.squarem import accelerated_em
from ladjax.models.admixture.integral import (
    Nodes,
    Populations,
    draw_nodes,
    log_prior_weights,
    weigh,
)
from ladjax.numerics.arrays import matmul

# The upper limit is that of the paper's prior. Below the lower one, nobody is admixed anyway.
LEAST_ALPHA, MOST_ALPHA = 0.005, 10.0
# Keeps an allele that a population lacks from giving a held-out individual infinite loss.
PSEUDO_COUNT = 0.01
_ROUGH_STEPS = 150
_UPDATES_PER_ROUND = 18
# One set of draws supports alpha within this factor of the value that it was drawn at.
_TRUSTED_FACTOR = 2.0
_MEMORY = 3
_TOLERANCE = 3e-4


class Sample(NamedTuple):
    """(n, alleles) float32 counts, row weights, each allele's locus, and the slots in use."""

    counts: Array
    weights: Array
    locus: Array
    used: Array

    def frequencies(self, expected: Array) -> Array:
        """(slots, alleles) positive values, scaled to sum to 1 at each locus."""
        return expected / jax.ops.segment_sum(expected.T, self.locus, len(self.locus))[self.locus].T


class Climb(NamedTuple):
    populations: Populations
    steps: Array
    converged: Array
    gradient_norm: Array


def rough_start(key: Array, sample: Sample) -> Populations:
    """A cheap fit that estimates each ancestry instead of integrating it: good with many loci."""
    counts, weights, _, used = sample
    overall = sample.frequencies(matmul(weights, counts)[None] + PSEUDO_COUNT)
    noise = jax.random.normal(key, (len(used), counts.shape[1]), counts.dtype)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        frequencies, origins = state
        mix = (origins + 0.2) * used[None]
        ratio = counts / matmul(mix, frequencies)
        expected = frequencies * matmul((mix * weights[:, None]).T, ratio)
        return sample.frequencies(expected + PSEUDO_COUNT), mix * matmul(ratio, frequencies.T)

    start = (
        sample.frequencies(overall * jnp.exp(noise / 2)),
        jnp.zeros((len(counts), len(used)), counts.dtype),
    )
    frequencies, origins = lax.fori_loop(0, _ROUGH_STEPS, step, start)
    # With few loci those populations are too distinct, and EM is slow to revive a lost allele.
    blend = 1 / (1 + matmul(weights, counts).sum() / weights.sum())
    share = matmul(weights, origins)
    alpha = jnp.clip(share / share.sum(), 0.05, None)
    return Populations((1 - blend) * frequencies + blend * overall, alpha)


def mean_loss(sample: Sample, nodes: Nodes, populations: Populations) -> Array:
    return _e_step(sample, nodes, populations)[0]


def climb(
    key: Array, sample: Sample, start: Populations, draws: int, max_rounds: ArrayLike
) -> Climb:
    """Rounds of EM, each on fresh draws, until several rounds together gain next to nothing.

    The gain is judged on draws that neither estimate was fitted to.
    """
    unravel = ravel_pytree(start)[1]

    def encode(populations: Populations) -> Array:
        return ravel_pytree(
            Populations(jnp.sqrt(populations.frequencies), jnp.log(populations.alpha))
        )[0]

    def decode(vector: Array, near: Array) -> Populations:
        root, log_alpha = unravel(vector)
        alpha = jnp.clip(jnp.exp(log_alpha), near / _TRUSTED_FACTOR, near * _TRUSTED_FACTOR)
        return Populations(
            sample.frequencies(root**2 + 1e-12), jnp.clip(alpha, LEAST_ALPHA, MOST_ALPHA)
        )

    def one_round(carry: tuple[Climb, Populations, Array]) -> tuple[Climb, Populations, Array]:
        state, history, count = carry
        current = state.populations
        nodes = draw_nodes(
            jax.random.fold_in(key, count), sample.counts, current, sample.used, draws
        )
        pair = jax.tree.map(lambda old, new: jnp.stack([old[0], new]), history, current)
        (before, now), _, slopes = lax.map(partial(_em_update, sample, nodes), pair)

        def update(vector: Array) -> tuple[Array, Array]:
            value, following, _ = _em_update(sample, nodes, decode(vector, current.alpha))
            return value, encode(following)

        run = accelerated_em(update, encode(current), _TOLERANCE / 30, _UPDATES_PER_ROUND)
        converged = (count >= _MEMORY) & (before - now < _TOLERANCE)
        # Part of each step only chases that round's draws, so near the end steps are averaged.
        is_near = (count >= _MEMORY) & (before - now < 20 * _TOLERANCE)
        pace = jnp.where(is_near, 0.5, 1).astype(now.dtype)
        moved = jax.tree.map(
            lambda old, new: old + pace * (new - old), current, decode(run.vector, current.alpha)
        )
        history = jax.tree.map(
            lambda old, new: jnp.roll(old, -1, axis=0).at[-1].set(new), history, current
        )
        return Climb(moved, state.steps + run.steps, converged, slopes[1]), history, count + 1

    # With one population the rough start is already the maximum.
    first = Climb(start, jnp.int32(0), sample.used.sum() == 1, jnp.zeros((), start.alpha.dtype))
    history = jax.tree.map(lambda leaf: jnp.stack([leaf] * _MEMORY), start)
    return lax.while_loop(
        lambda c: ~c[0].converged & (c[2] < max_rounds), one_round, (first, history, jnp.int32(0))
    )[0]


def _e_step(sample: Sample, nodes: Nodes, populations: Populations) -> tuple[Array, Array, Array]:
    """The mean loss, and the (draws, alleles) copies and (draws,) individuals due to each draw."""
    log_sums, terms, sums = weigh(sample.counts, nodes, populations)
    losses = logsumexp(log_prior_weights(nodes, populations.alpha)) - log_sums
    value = sample.weights.astype(float) @ losses.astype(float) / sample.weights.sum()
    padded = jnp.pad(sample.counts, ((0, 0), (0, 1)), constant_values=1)
    expected = matmul((padded * (sample.weights / sums)[:, None]).T, terms).T
    return value.astype(losses.dtype), expected[:, :-1], expected[:, -1]


def _em_update(
    sample: Sample, nodes: Nodes, populations: Populations
) -> tuple[Array, Populations, Array]:
    """The mean loss, the updated parameters, and the gradient's norm in their logarithms."""
    frequencies, alpha = populations
    value, copies, individuals = _e_step(sample, nodes, populations)
    expected = frequencies * matmul(nodes.ancestry.T, copies / matmul(nodes.ancestry, frequencies))

    # A Newton step, with the Dirichlet's information: a diagonal less a constant.
    shift = individuals / individuals.sum() - jax.nn.softmax(log_prior_weights(nodes, alpha))
    slope = matmul(shift, nodes.log_ancestry)
    inverse = sample.used / polygamma(1, alpha)
    common = (matmul(slope, inverse)) / (
        1 / polygamma(1, jnp.sum(alpha * sample.used)) - inverse.sum()
    )
    step = jnp.clip(jnp.nan_to_num((slope + common) * inverse / alpha), -0.5, 0.5)

    surplus = (
        expected - frequencies * expected / sample.frequencies(expected + 1e-30)
    ) / individuals.sum()
    norm = jnp.sqrt(jnp.sum(surplus**2) + jnp.sum((slope * alpha) ** 2))
    updated = Populations(sample.frequencies(expected + PSEUDO_COUNT), alpha * jnp.exp(step))
    return value, updated, norm
