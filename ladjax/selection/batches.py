"""Score many replicates in chunks, wherever their moments come from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.contrasts import ContrastMoments
from ladjax.engine.chunks import Job, collect
from ladjax.selection.caveats import require_in_range
from ladjax.selection.scoring import Scoring
from ladjax.selection.stages import Batch, infer, prepare, score_stage
from ladjax.selection.tolerances import DEFAULT_GRID_SIZE, covering_grid

# A gap lies beyond this many normal standard deviations too rarely to matter in a default grid.
_REACH = 4.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChunkScorer:
    """Scores one chunk of replicates.

    Attributes:
        moments_of: A `jax.tree_util.Partial` from one replicate's index and inputs to its moments.
        bias: (K,).
        root: The root of the keys for posterior draws.
        grid: The tolerances, in units of each replicate's `delta_unit`.
        scoring: The remaining options.
    """

    moments_of: Callable[[Array, Any], ContrastMoments]
    bias: Any
    root: Any
    grid: Any
    scoring: Scoring

    def __call__(self, index: Array, inputs: tuple[Any, Array]) -> dict[str, Array]:
        batch, diagnostics = posterior_stage(self, index, *inputs)
        return diagnostics | score_stage(batch, self.grid, self.scoring)


@jax.jit
def posterior_stage(
    scorer: ChunkScorer, index: Array, inputs: Any, delta_unit: Array
) -> tuple[Batch, dict[str, Array]]:
    def one(index: Array, inputs: Any, delta_unit: Array) -> tuple[Batch, dict[str, Array]]:
        data = scorer.moments_of(index, inputs)
        return prepare(
            data, scorer.bias, scorer.root, index, scorer.grid, delta_unit, scorer.scoring
        )

    return jax.vmap(one)(index, inputs, delta_unit)


def grid_for_replicates(job: Job, scorer: ChunkScorer, complexity: np.ndarray) -> np.ndarray:
    """A grid that covers every replicate's switches, from a first pass that draws nothing."""
    found = collect(
        replace(job, compute=lambda index, inputs: _gap_ranges(scorer, index, inputs[0]))
    )
    require_in_range(found["in_range"])
    typical, largest = np.median(found["typical"], axis=0), found["largest"].max(axis=0)
    return covering_grid(typical, largest, complexity, DEFAULT_GRID_SIZE)


@jax.jit
def _gap_ranges(scorer: ChunkScorer, index: Array, inputs: Any) -> dict[str, Array]:
    def one(index: Array, inputs: Any) -> dict[str, Array]:
        inference = infer(scorer.moments_of(index, inputs), scorer.bias, scorer.scoring)
        gaps = inference.gaps
        scale = gaps.factor if gaps.independent else inference.influence.gap_scale
        reach = scale * jnp.sqrt(gaps.df * jnp.expm1(_REACH**2 / gaps.df))
        return {
            "typical": gaps.location - gaps.location.min(),
            "largest": gaps.location + reach - (gaps.location - reach).min(),
            "in_range": inference.in_range,
        }

    return jax.vmap(one)(index, inputs)


def working_bytes(scoring: Scoring, input_values: int, deltas: int) -> int:
    """Roughly the memory that one replicate takes while it is being scored."""
    n_models = scoring.n_models
    return 16 * input_values + n_models * (16 * scoring.draws + 48 * n_models + 16 * deltas)
