"""Score many replicates in chunks, wherever their moments come from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.contrasts import ContrastMoments
from ladjax.engine.chunks import Execution, collect
from ladjax.engine.devices import stage
from ladjax.engine.job import Job
from ladjax.selection.caveats import require_in_range
from ladjax.selection.scoring import Scoring
from ladjax.selection.stages import Batch, infer, prepare, score
from ladjax.selection.tolerances import DEFAULT_GRID_SIZE, covering_grid

# A gap lies beyond this many normal standard deviations too rarely to matter in a default grid.
_REACH = 4.5

Outputs = dict[str, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChunkScorer:
    """Scores one chunk of replicates, from their indices and `(inputs, delta_unit)`.

    Attributes:
        moments_of: A `jax.tree_util.Partial` from a replicate's index and inputs to its moments and
            its bias correction.
        root: The root of the posterior draws.
        grid: The tolerances, in units of each replicate's `delta_unit`.
        scoring: The remaining options.
    """

    moments_of: Callable[[Array, Any], tuple[ContrastMoments, Array]]
    root: Any
    grid: Any
    scoring: Scoring

    def __call__(self, index: Array, rows: tuple[Any, Array | None]) -> Outputs:
        batch, diagnostics = posterior_stage(self, (index, *rows))
        return diagnostics | score_stage((self.grid, self.scoring), batch)


def given_moments(
    index: Array, inputs: tuple[ContrastMoments, Array]
) -> tuple[ContrastMoments, Array]:
    """For a `ChunkScorer` whose inputs are the output of an earlier stage."""
    return inputs


@stage
def posterior_stage(
    scorer: ChunkScorer, rows: tuple[Array, Any, Array | None]
) -> tuple[Batch, Outputs]:
    def one(index: Array, inputs: Any, delta_unit: Array | None) -> tuple[Batch, Outputs]:
        data, bias = scorer.moments_of(index, inputs)
        return prepare(data, bias, scorer.root, index, scorer.grid, delta_unit, scorer.scoring)

    return jax.vmap(one)(*rows)


@stage
def score_stage(shared: tuple[Array, Scoring], batch: Batch) -> Outputs:
    return score(batch, *shared)


def grid_for_replicates(job: Job, scorer: ChunkScorer, complexity: np.ndarray) -> np.ndarray:
    """A grid that covers every replicate's switches, from a first pass that draws nothing."""
    first_pass = replace(job, compute=lambda index, rows: _gap_ranges(scorer, (index, rows[0])))
    found = collect(first_pass, Execution())
    require_in_range(found["in_range"])
    typical, largest = np.median(found["typical"], axis=0), found["largest"].max(axis=0)
    return covering_grid(typical, largest, complexity, DEFAULT_GRID_SIZE)


@stage
def _gap_ranges(scorer: ChunkScorer, rows: tuple[Array, Any]) -> Outputs:
    def one(index: Array, inputs: Any) -> Outputs:
        inference = infer(*scorer.moments_of(index, inputs), scorer.scoring)
        gaps = inference.gaps
        scale = gaps.factor if gaps.independent else inference.influence.gap_scale
        reach = scale * jnp.sqrt(gaps.df * jnp.expm1(_REACH**2 / gaps.df))
        return {
            "typical": gaps.location - gaps.location.min(),
            "largest": gaps.location + reach - (gaps.location - reach).min(),
            "in_range": inference.in_range,
        }

    return jax.vmap(one)(*rows)
