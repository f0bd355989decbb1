"""Generate, fit and summarise in one program, for fits so quick that handing over would dominate.

The losses then never leave the cache. A method that reads them gets them from the parameters.
"""

import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import moments_by_model
from ladjax.core.low_rank import moments_of_squares
from ladjax.engine.programs import users_stage
from ladjax.fitting.stacks import Outcome, Stack
from ladjax.numerics.arrays import fusion_barrier, map_in_batches, row_sums
from ladjax.pipeline.moments import LossSummary, RowDependence
from ladjax.simulation.generators import JaxGenerator
from ladjax.support.tracing import pytree, static
from ladjax.support.types import Data, PyTree


@pytree
class FusedSteps:
    """`generator` is None if the data come with the block. Baselines follow the candidates."""

    generator: JaxGenerator | None
    data_root: PyTree
    stack: Stack
    fit_root: PyTree
    rows: RowDependence
    n: int = static()
    n_candidates: int = static()
    in_low_rank: bool = static()


@users_stage
def fused_stage(steps: FusedSteps, rows: tuple[Array, Data]) -> tuple[Outcome, LossSummary, Data]:
    """Each outcome has the mean losses, as if of one row. The summaries lack their bias.

    The data sets are returned if they were generated here.
    """
    stack, count = steps.stack, steps.n_candidates

    def of_replicate(row: tuple[Array, Data]) -> tuple[Outcome, LossSummary, Data]:
        (index, data), generated = row, None
        if steps.generator is not None:
            data = generated = fusion_barrier(steps.generator, steps.data_root, index)
        outcome = stack.fit(steps.fit_root, index, data, jnp.ones(steps.n))
        every = jnp.asarray(outcome.losses)
        means, losses = row_sums(every) / steps.n, every[:count]
        if steps.in_low_rank:
            coefficients, columns = stack.fitters.as_squares(outcome.estimate.params, data)
            moments = moments_of_squares(means[:count], coefficients[:count], columns)
        else:
            moments = moments_by_model(losses)
        ending = outcome.estimate._replace(steps=None, gradient_norm=None, flagged=None)  # type: ignore[arg-type]
        summary = steps.rows.summary(losses.T, jnp.zeros(0), moments)
        return outcome._replace(estimate=ending, losses=means[:, None]), summary, generated

    return map_in_batches(of_replicate, rows, steps.n * stack.count * stack.values_per_row)
