"""The compiled path from moments to scores, shared by every entry point.

It is cut into two stages on purpose. Within one compilation XLA fuses the random number generator
into each of its consumers and so runs it several times over.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments, from_contrasts, to_contrasts, transform
from ladjax.core.factors import Ranking, between_factor, rank_draws, within_factor
from ladjax.core.gaps import (
    GapPosterior,
    along_principal_axes,
    draw_gaps,
    gap_posterior,
    uniform_pairs,
)
from ladjax.core.grid import sort_grid
from ladjax.core.influence import PriorInfluence, loss_unit, prior_decides, prior_influence
from ladjax.core.posterior import NormalInverseWishart, update_posterior
from ladjax.core.units import default_temperature
from ladjax.philox import replicate_bits, to_uniform
from ladjax.selection.scoring import Scoring

# Gaps are drawn in float32. These bounds leave room for the tails at either end of its range.
SMALLEST_SCALE, LARGEST_SCALE = 1e-30, 1e30


class Inference(NamedTuple):
    """The posterior for one data set, and what is needed to judge it."""

    gaps: GapPosterior
    posterior: NormalInverseWishart
    mean_loss: Array
    temperature: Array
    influence: PriorInfluence
    in_range: Array


def infer(data: ContrastMoments, bias: Array, scoring: Scoring) -> Inference:
    """Correct the moments by `bias`, (K,), and update the prior with them."""
    reference = data.reference
    unit = loss_unit(data) if scoring.scaled_prior else 1.0
    prior = scoring.prior._replace(
        mean=scoring.prior.mean * unit, scale=scoring.prior.scale * unit**2
    )
    prior = transform(prior, to_contrasts, reference)
    corrected = data.moments._replace(mean=data.moments.mean + to_contrasts(bias, reference))
    posterior = update_posterior(prior, corrected)
    gaps = gap_posterior(posterior, reference, scoring.covariance)
    if scoring.sampler == "sobol":
        gaps = along_principal_axes(gaps)
    influence = prior_influence(prior, posterior, data)
    largest = jnp.maximum(jnp.abs(gaps.location).max(), jnp.abs(gaps.factor).max(initial=0))
    temperature = scoring.temperature
    return Inference(
        gaps=gaps,
        posterior=transform(posterior, from_contrasts, reference),
        mean_loss=from_contrasts(corrected.mean, reference),
        temperature=default_temperature(corrected.n) / unit
        if temperature is None
        else jnp.asarray(temperature),
        influence=influence,
        in_range=(largest < LARGEST_SCALE)
        & ((largest > SMALLEST_SCALE) | (scoring.n_models == 1))
        & jnp.isfinite(gaps.level_factor).all(),
    )


def draw_randomness(
    root: Array, index: Array | int, scoring: Scoring, *, with_level: bool
) -> Array:
    """One replicate's uniforms, or the shifts of its Sobol points. The level's come last."""
    pairs = uniform_pairs(scoring.n_models, scoring.covariance, with_level=with_level)
    if scoring.points is not None:
        return replicate_bits(root, index, pairs * 2)
    return to_uniform(replicate_bits(root, index, pairs * 2 * scoring.draws))


def as_uniforms(randomness: Array, scoring: Scoring, *, with_level: bool) -> Array:
    """(pairs, 2, draws) uniforms."""
    rows = 2 * uniform_pairs(scoring.n_models, scoring.covariance, with_level=with_level)
    if scoring.points is not None:
        randomness = to_uniform(scoring.points[:rows] ^ randomness.ravel()[:rows, None])
    return randomness.ravel()[: rows * scoring.draws].reshape(-1, 2, scoring.draws)


class Batch(NamedTuple):
    """What the second stage needs of a chunk, with a row per replicate."""

    gaps: GapPosterior
    temperature: Array
    randomness: Array
    delta_unit: Array


def prepare(
    data: ContrastMoments,
    bias: Array,
    root: Array,
    index: Array,
    grid: Array,
    delta_unit: Array | None,
    scoring: Scoring,
) -> tuple[Batch, dict[str, Array]]:
    """The first stage for one replicate: its row of a `Batch`, and its diagnostics."""
    inference = infer(data, bias, scoring)
    unit = jnp.ones(()) if delta_unit is None else delta_unit
    diagnostics = {
        "mean_loss": inference.mean_loss,
        "in_range": inference.in_range,
        "prior_decides": prior_decides(inference.influence, inference.gaps.location, grid * unit),
    }
    randomness = draw_randomness(root, index, scoring, with_level=False)
    return Batch(inference.gaps, inference.temperature, randomness, unit), diagnostics


def score(batch: Batch, grid: Array, scoring: Scoring) -> dict[str, Array]:
    """The second stage: draw in float32 and score. Keep it out of the first stage's `jax.jit`."""
    return score_ranking(*rank_batch(batch, grid, scoring), scoring)


def rank_batch(batch: Batch, grid: Array, scoring: Scoring) -> tuple[Ranking, Array, Array]:
    """The ranked draws, (replicates, deltas, K) between-class factors, and the temperatures."""
    sorted_grid = sort_grid(grid.astype(jnp.float32))

    def rank(one: Batch) -> Ranking:
        draws = draw_gaps(as_uniforms(one.randomness, scoring, with_level=False), one.gaps)
        unit = one.delta_unit.astype(draws.dtype)
        return rank_draws(draws, scoring.classes, sorted_grid, unit, exact=False)

    ranking = jax.vmap(rank)(batch)
    between = between_factor(ranking, scoring.classes, sorted_grid).swapaxes(0, 1)
    return ranking, between, batch.temperature.astype(between.dtype)


def score_ranking(
    ranking: Ranking, between: Array, temperature: Array, scoring: Scoring
) -> dict[str, Array]:
    of_one = partial(within_factor, within=scoring.within)
    within = jax.vmap(of_one, (0, None, 0))(ranking, scoring.classes, temperature)
    return {"scores": between * within[:, None], "within_factor": within}
