"""The one way from moments to scores. Entry points choose the moments, and what is kept."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.options import Scoring
from ladjax.arguments.tolerances import covering_grid
from ladjax.core.confidence import confidence_set, simultaneous_margins
from ladjax.core.factors import (
    Within,
    between_factor,
    complexity_classes,
    plugin_probability,
    rank_draws,
    within_factor,
)
from ladjax.core.influence import prior_decides
from ladjax.core.scores import errors_kernel, factors_kernel, plugin_kernel
from ladjax.engine.devices import stage
from ladjax.engine.job import Outputs
from ladjax.numerics.arrays import MOST_UNROLLED_ROWS, lesser, map_rows, row_sums
from ladjax.numerics.histogram import sort_grid
from ladjax.pipeline.draws import draw
from ladjax.pipeline.moments import Evidence
from ladjax.pipeline.posterior import Inference, infer
from ladjax.support.tracing import pytree, static

GRID_BUCKET = 512
COVERAGE_LEVEL = 0.95
_SET_DRAWS = 2048
# A gap lies beyond this many normal standard deviations too rarely to matter in a default grid.
_REACH = 4.5

Source = Callable[[tuple[Array, Any]], tuple[Evidence, Outputs]]
Keep = Literal["reach", "draws", "scores"]


@pytree
class Plan:
    """What to do with the evidence of each replicate.

    Attributes:
        root: Of the posterior draws.
        scoring: The options.
        grid: The tolerances to score at, in units of each replicate's `delta_unit`.
        keep: How far to go, and what to return: how far the gaps reach, the posterior with its
            draws, or the scores.
        also: What else to derive from the draws beside the scores: "hard", "plugin" or "set".
        true_gaps: (K,). With them it also returns which of the gaps' intervals cover them.
    """

    root: Any
    scoring: Scoring
    grid: Any
    keep: Keep = static()
    also: tuple[str, ...] = static(default=())
    true_gaps: Any = None


@stage
def scoring_stage(plan: Plan, rows: tuple[Array, Evidence]) -> Outputs:
    """Moments, posterior, draws, scores, for a chunk of replicates. Nothing here depends on n."""
    (index, evidence), scoring = rows, plan.scoring
    each = partial(map_rows, size=len(index))
    inference = each(partial(infer, scoring=scoring), evidence)
    kept = {"mean_loss": inference.mean_loss, "in_range": inference.in_range}
    if plan.keep == "reach":
        return kept | each(_reach, inference)

    draws = draw(inference, index, plan.root, scoring, with_level=plan.keep == "draws")
    if plan.keep == "draws":
        return kept | each(_description, inference) | {"draws": draws.swapaxes(0, 1)}

    unit = jnp.ones(len(index)) if evidence.delta_unit is None else evidence.delta_unit
    grid, temperature = sort_grid(plan.grid.astype(draws.dtype)), inference.temperature
    ranking = rank_draws(draws, scoring.classes, grid, unit.astype(draws.dtype), exact=False)
    between = jnp.moveaxis(between_factor(ranking, scoring.classes, grid), 2, 0)
    within = partial(within_factor, ranking, scoring.classes, temperature.astype(draws.dtype))
    kept["within_factor"] = within(scoring.within).T
    kept["scores"] = between * kept["within_factor"][:, None]
    if "hard" in plan.also:
        kept["hard"] = between * within("hard").T[:, None]
    if "plugin" in plan.also:
        kept["plugin"] = jnp.moveaxis(plugin_probability(ranking, scoring.classes, grid), 2, 0)
    if plan.true_gaps is not None:
        kept["covered"] = _covered(draws, plan.true_gaps.astype(draws.dtype)).T
    deltas = plan.grid[None] * unit[:, None]
    decides = partial(prior_decides, rank=scoring.classes.of_model)
    kept["prior_decides"] = each(decides, inference.influence, inference.gaps.location, deltas)
    if "set" in plan.also:
        kept["set"] = each(
            partial(_confidence_set, scoring), inference, evidence.data.moments.n, deltas
        )
    return kept


def _confidence_set(scoring: Scoring, inference: Inference, n: Array, delta: Array) -> Array:
    gaps, counts = inference.gaps, scoring.n_params
    fitting = jnp.zeros(scoring.n_models) if counts is None else counts / (2 * n**2)
    margins = simultaneous_margins(gaps.factor, gaps.df, fitting, COVERAGE_LEVEL, _SET_DRAWS)
    found = confidence_set(gaps.location, margins, scoring.classes.of_model, delta)
    return found.astype(jnp.float32)


def _covered(draws: Array, true_gaps: Array) -> Array:
    """(K, replicates): whether the central interval of each gap holds the truth, by counting."""
    best = reduce(lesser, draws) if len(draws) <= MOST_UNROLLED_ROWS else draws.min(axis=0)
    below = row_sums((draws - best[None] <= true_gaps[:, None, None]).astype(draws.dtype))
    tail = (1 - COVERAGE_LEVEL) / 2 * draws.shape[-1]
    # No gap is below zero, so a true gap of zero cannot lie above the interval.
    return (below >= tail) & ((below <= draws.shape[-1] - tail) | (true_gaps[:, None] == 0))


def _reach(inference: Inference) -> Outputs:
    gaps = inference.gaps
    scale = gaps.factor if gaps.independent else inference.influence.gap_scale
    reach = scale * jnp.sqrt(gaps.df * jnp.expm1(_REACH**2 / gaps.df))
    return {
        "typical_gap": gaps.location - gaps.location.min(),
        "largest_gap": gaps.location + reach - (gaps.location - reach).min(),
    }


def _description(inference: Inference) -> Outputs:
    return {
        "posterior": inference.posterior,
        "temperature": inference.temperature,
        "influence": inference.influence,
        "gaps": inference.gaps.location,
    }


@dataclass(frozen=True)
class Pipeline:
    """A job's work on one chunk: the stage that gives its moments, and then the scoring stage."""

    source: Source
    plan: Plan

    def __call__(self, index: Array, inputs: Any) -> Outputs:
        evidence, outputs = self.source((index, inputs))
        return outputs | scoring_stage(self.plan, (index, evidence))


def score_alone(plan: Plan, evidence: Evidence, index: int) -> Outputs:
    """The outputs for one data set as that replicate, in NumPy."""
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (np.uint32(index), evidence))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], scoring_stage(plan, rows))


class KeptDraws(NamedTuple):
    """One data set's (draws, K) draws of mu, to score at any tolerance. NumPy in, NumPy out."""

    mean_draws: Any
    complexity: np.ndarray
    temperature: float
    within: Within

    def factors(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        between, within = self._run(factors_kernel, delta, self.temperature, self.within)
        return between[: len(delta)], within

    def scores(self, delta: np.ndarray) -> np.ndarray:
        return np.multiply(*self.factors(delta))

    def standard_errors(self, delta: np.ndarray) -> np.ndarray:
        return self._run(errors_kernel, delta, self.temperature, self.within)[: len(delta)]

    def plugin_probabilities(self, delta: np.ndarray) -> np.ndarray:
        return self._run(plugin_kernel, delta)[: len(delta)]

    def gaps_to_best(self) -> np.ndarray:
        """(draws, K): each model's distance from the best model of the same draw."""
        return self.mean_draws - self.mean_draws.min(axis=1, keepdims=True)

    def covering_grid(self, size: int) -> np.ndarray:
        """A grid that covers every switch in these draws."""
        gaps = self.gaps_to_best()
        return covering_grid(gaps.mean(axis=0), gaps.max(axis=0), self.complexity, size)

    def _run(self, kernel: Callable[..., Any], delta: np.ndarray, *options: Any) -> Any:
        """The grid is padded, so that one compilation serves most sizes."""
        padded = np.pad(delta, (0, -len(delta) % GRID_BUCKET), mode="edge")
        with jax.enable_x64(True):
            found = kernel(self.mean_draws.T, complexity_classes(self.complexity), padded, *options)
        return jax.tree.map(np.array, found)
