"""The one way from summaries to scores. Each step is a program that all callers share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.options import Scoring
from ladjax.core.confidence import confidence_set, simultaneous_margins
from ladjax.core.factors import (
    Classes,
    Within,
    between_factor,
    plugin_probability,
    rank_draws,
    within_factor,
)
from ladjax.core.influence import PriorInfluence, prior_decides
from ladjax.core.low_rank import draw_low_rank_gaps
from ladjax.core.posterior import NormalInverseWishart, marginal_df
from ladjax.core.student import Covariance
from ladjax.engine.programs import stage
from ladjax.numerics.arrays import MOST_UNROLLED_ROWS, lesser, map_in_batches, map_rows, row_sums
from ladjax.numerics.histogram import sort_grid
from ladjax.pipeline.draws import draw, standard_sampler
from ladjax.pipeline.moments import LossSummary
from ladjax.pipeline.posterior import Inference, infer, infer_in_low_rank
from ladjax.support.tracing import pytree, static
from ladjax.support.types import NumpyOrJax, PyTree

COVERAGE_LEVEL = 0.95
_SET_DRAWS = 2048
# A gap lies beyond this many normal standard deviations too rarely to matter in a default grid.
_REACH = 4.5

Rule = Within | Literal["plugin"]
Source = Callable[[np.ndarray, PyTree], tuple[LossSummary, tuple[NumpyOrJax | None, ...]]]
Summaries = tuple[Array, LossSummary]


class ScoringSpec(NamedTuple):
    """The root of the draws, the options, and the tolerances in each replicate's `delta_unit`."""

    root: PyTree
    scoring: Scoring
    grid: PyTree = None


class Drawn(NamedTuple):
    """By replicate: (K, draws) gaps in float32, and what it takes to score and to judge them."""

    gaps: Array
    temperature: Array
    delta_unit: Array
    mean_loss: Array
    in_range: Array
    prior_decides: Array
    tie_factor: Array | None = None


class Scored(NamedTuple):
    """By replicate: what a sweep or a bootstrap keeps. The last three say how any refits ended."""

    mean_loss: np.ndarray
    in_range: np.ndarray
    scores: np.ndarray
    within_factor: np.ndarray
    prior_decides: np.ndarray | None = None
    status: np.ndarray | None = None
    fell_back: np.ndarray | None = None
    raised: np.ndarray | None = None


class Reach(NamedTuple):
    """By replicate: how far the gaps reach, found without a draw."""

    mean_loss: np.ndarray
    in_range: np.ndarray
    typical_gap: np.ndarray
    largest_gap: np.ndarray


class Described(NamedTuple):
    """One data set's posterior in full, with (K, draws) draws of mu."""

    draws: np.ndarray
    mean_loss: np.ndarray
    in_range: np.ndarray
    posterior: NormalInverseWishart
    temperature: np.ndarray
    influence: PriorInfluence
    gaps: np.ndarray
    tie_factor: np.ndarray | None


class Posteriors:
    """A chunk's posteriors. They are drawn from once for each covariance, whoever asks."""

    def __init__(self, spec: ScoringSpec, index: np.ndarray, summary: LossSummary) -> None:
        self.spec, self.rows, self._drawn = spec, (index, summary), dict[str, Drawn]()

    def drawn(self, covariance: Covariance) -> Drawn:
        if covariance not in self._drawn:
            spec = self.spec._replace(scoring=self._scoring(covariance))
            self._drawn[covariance] = draws_stage(spec, self.rows)
        return self._drawn[covariance]

    def _scoring(self, covariance: Covariance) -> Scoring:
        """The posterior is the same for any within-class factor, and so are its programs."""
        return replace(self.spec.scoring, covariance=covariance, within="soft")

    def factors(self, covariance: Covariance, rule: Rule) -> tuple[Array, Array | None]:
        """(replicates, deltas, K) scores, and their (replicates, K) within-class factors."""
        grading = _Grading(self.spec.scoring.classes, self.spec.grid, rule)
        ties = ties_stage(self._scoring(covariance), self.rows) if rule == "ties" else None
        return scores_stage(grading, self.drawn(covariance)._replace(tie_factor=ties))

    def scores(self, covariance: Covariance, rule: Rule) -> Array:
        return self.factors(covariance, rule)[0]

    def confidence_sets(self) -> Array:
        return confidence_stage(self.spec, self.rows)

    def covered(self, true_gaps: np.ndarray) -> Array:
        """(replicates, K): whether the central interval of each gap holds the truth."""
        return coverage_stage(true_gaps, self.drawn("full").gaps)


@dataclass(frozen=True)
class Pipeline:
    """A job's work on one chunk. `source` gives its summaries, and how any refits ended."""

    source: Source
    spec: ScoringSpec

    def __call__(self, index: np.ndarray, inputs: PyTree) -> Scored | Reach:
        (summary, endings), scoring = self.source(index, inputs), self.spec.scoring
        if self.spec.grid is None:
            return reach_stage(scoring, (index, summary))
        posteriors = Posteriors(self.spec, index, summary)
        factors = posteriors.factors(scoring.covariance, scoring.within)
        drawn = posteriors.drawn(scoring.covariance)
        return Scored(drawn.mean_loss, drawn.in_range, *factors, drawn.prior_decides, *endings)  # type: ignore[arg-type]


def describe_alone(spec: ScoringSpec, summary: LossSummary, index: int) -> Described:
    """The posterior of one data set as that replicate, in NumPy."""
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (np.uint32(index), summary))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], description_stage(spec, rows))


@pytree
class _Grading:
    classes: Classes
    grid: np.ndarray | None
    rule: Rule = static()


@stage
def draws_stage(spec: ScoringSpec, rows: Summaries) -> Drawn:
    """Summaries, posteriors, draws. Nothing here depends on n."""
    (index, summary), scoring = rows, spec.scoring
    if not (summary.is_low_rank and scoring.draws_in_low_rank):
        inference = _inferred(scoring, rows)
        gaps = draw(inference, index, spec.root, scoring, with_level=False).swapaxes(0, 1)
        return map_rows(partial(_drawn, spec), summary, inference, gaps, size=len(index))

    # One replicate at a time, so that its factors stay in the cache.
    df = marginal_df(scoring.prior) + summary.data.moments.n[0]
    standard_t = standard_sampler(index, df, spec.root, scoring, with_level=False)

    def of_replicate(row: Summaries) -> Drawn:
        inference, along_axes = infer_in_low_rank(row[1], scoring), scoring.points is not None
        standard = standard_t(row[0], df)
        gaps = draw_low_rank_gaps(standard, inference.contrasts, inference.reference, along_axes)
        return _drawn(spec, row[1], inference, gaps)

    return map_in_batches(of_replicate, rows, 16 * scoring.n_models * scoring.draws)


@stage
def scores_stage(grading: _Grading, drawn: Drawn) -> tuple[Array, Array | None]:
    classes, grid = grading.classes, sort_grid(jnp.asarray(grading.grid, drawn.gaps.dtype))

    def scored(
        gaps: Array, temperature: Array, unit: Array, ties: Array | None
    ) -> tuple[Array, Array | None]:
        """Of (K, draws) gaps, or of (K, replicates, draws)."""
        ranking = rank_draws(gaps, classes, grid, unit, exact=False)
        if grading.rule == "plugin":
            return jnp.moveaxis(plugin_probability(ranking, classes, grid), (0, 1), (-2, -1)), None
        if grading.rule == "ties":
            within = jnp.asarray(ties, gaps.dtype)
        else:
            within = within_factor(ranking, classes, temperature, grading.rule).T
        between = jnp.moveaxis(between_factor(ranking, classes, grid), (0, 1), (-2, -1))
        return between * within[..., None, :], within

    rows = drawn.gaps, drawn.temperature, drawn.delta_unit, drawn.tie_factor
    if classes.members is not None:
        return scored(drawn.gaps.swapaxes(0, 1), *rows[1:])
    return map_in_batches(lambda row: scored(*row), rows, 4 * drawn.gaps[0].size)


@stage
def ties_stage(scoring: Scoring, rows: Summaries) -> Array:
    return _tie_factors(scoring, _inferred(scoring, rows))


@stage
def confidence_stage(spec: ScoringSpec, rows: Summaries) -> Array:
    scoring = spec.scoring

    def of_replicate(inference: Inference, summary: LossSummary) -> Array:
        gaps, counts, n = inference.gaps, summary.counts(scoring), summary.data.moments.n
        fitting = (
            jnp.zeros(scoring.n_models) if counts is None else jnp.asarray(counts) / (2 * n**2)
        )
        margins = simultaneous_margins(gaps.factor, gaps.df, fitting, COVERAGE_LEVEL, _SET_DRAWS)
        kept = confidence_set(
            gaps.location, margins, scoring.classes.of_model, _unit(summary) * spec.grid
        )
        return kept.astype(jnp.float32)

    return map_rows(of_replicate, _inferred(scoring, rows), rows[1], size=len(rows[0]))


@stage
def coverage_stage(true_gaps: Array, gaps: Array) -> Array:
    """By counting, which is quicker than a quantile."""
    draws, truth = gaps.swapaxes(0, 1), true_gaps.astype(gaps.dtype)[:, None]
    best = reduce(lesser, draws) if len(draws) <= MOST_UNROLLED_ROWS else draws.min(axis=0)
    below = row_sums((draws - best[None] <= truth[..., None]).astype(draws.dtype))
    tail = (1 - COVERAGE_LEVEL) / 2 * draws.shape[-1]
    # No gap is below zero, so a true gap of zero cannot lie above the interval.
    return ((below >= tail) & ((below <= draws.shape[-1] - tail) | (truth == 0))).T


@stage
def reach_stage(scoring: Scoring, rows: Summaries) -> Reach:
    def of_replicate(inference: Inference) -> tuple[Array, ...]:
        gaps = inference.gaps
        scale = gaps.factor if gaps.independent else inference.influence.gap_scale
        reach = scale * jnp.sqrt(gaps.df * jnp.expm1(_REACH**2 / gaps.df))
        largest = gaps.location + reach - (gaps.location - reach).min()
        return inference.mean_loss, inference.in_range, gaps.location - gaps.location.min(), largest

    return Reach._make(map_rows(of_replicate, _inferred(scoring, rows), size=len(rows[0])))


@stage
def description_stage(spec: ScoringSpec, rows: Summaries) -> Described:
    inference = _inferred(spec.scoring, rows)
    draws = draw(inference, rows[0], spec.root, spec.scoring, with_level=True).swapaxes(0, 1)
    posterior = map_rows(lambda each: each.posterior, inference, size=len(draws))
    scalars = inference.temperature, inference.influence, inference.gaps.location
    ties = _tie_factors(spec.scoring, inference) if spec.scoring.within == "ties" else None
    parts = draws, inference.mean_loss, inference.in_range, posterior, *scalars, ties
    return Described._make(parts)


def _inferred(scoring: Scoring, rows: Summaries) -> Inference:
    return map_rows(partial(infer, scoring=scoring), rows[1], size=len(rows[0]))


def _tie_factors(scoring: Scoring, inference: Inference) -> Array:
    size = len(inference.mean_loss)
    return map_rows(lambda each: each.tie_factor(scoring.classes), inference, size=size)


def _drawn(spec: ScoringSpec, summary: LossSummary, inference: Inference, gaps: Array) -> Drawn:
    unit, rank = _unit(summary), spec.scoring.classes.of_model
    drowned = prior_decides(inference.influence, inference.gaps.location, unit * spec.grid, rank)
    temperature, unit = inference.temperature.astype(gaps.dtype), unit.astype(gaps.dtype)
    return Drawn(gaps, temperature, unit, inference.mean_loss, inference.in_range, drowned)


def _unit(summary: LossSummary) -> Array:
    return jnp.ones(()) if summary.delta_unit is None else jnp.asarray(summary.delta_unit)
