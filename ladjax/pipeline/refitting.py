"""The summaries of one data set's resamples, with the candidates fitted to each afresh."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.engine.job import count_distinct, in_blocks
from ladjax.engine.programs import stage
from ladjax.fitting.model_set import ModelSet
from ladjax.fitting.record import bias_of_fits
from ladjax.fitting.stacks import DataSets
from ladjax.numerics.arrays import map_in_batches
from ladjax.pipeline.moments import LossSummary, RowDependence
from ladjax.pipeline.resampling import Resampler, tabulate, weights_stage
from ladjax.support.types import Data, NumpyOrJax

Refits = tuple[LossSummary, tuple[NumpyOrJax | None, ...]]


@dataclass(frozen=True)
class Refitting:
    """A `Pipeline`'s source. `n_params` are the user's own counts, if they replace the fits'."""

    models: ModelSet
    data: Data
    source: Data
    n: int
    n_params: np.ndarray | None
    resampler: Resampler
    rows: RowDependence
    root: np.ndarray

    def __call__(self, index: np.ndarray, inputs: None) -> Refits:
        return in_blocks(self._block, index, 8 * self.n * (self.models.n_candidates + 1))

    def _block(self, index: np.ndarray) -> Refits:
        weights = weights_stage((self.resampler, self.rows), index)
        sources = [self.source] * count_distinct(index)
        fits = self.models.fit(
            DataSets(self.data, weights, self.root, index, sources, resamples=True)
        )
        if self.n_params is not None:
            fits = fits._replace(n_params=np.broadcast_to(self.n_params, fits.n_params.shape))
        rows = index, fits.losses, weights, fits.traces, fits.n_params
        summary = refitted_stage((self.resampler, self.rows), rows)._replace(n_params=fits.n_params)
        return summary, (fits.status, self.models.fell_back(fits), fits.raised)


@stage
def refitted_stage(
    shared: tuple[Resampler, RowDependence], chunk: tuple[Array, ...]
) -> LossSummary:
    resampler, rows = shared

    def summarise(resample: tuple[Array, ...]) -> LossSummary:
        index, losses, weights, traces, n_params = resample
        bias = bias_of_fits(traces, n_params, weights.sum())
        # A row that was left out may have no finite loss, and zero times that is not zero.
        losses = jnp.where(weights[None] > 0, losses, losses[:, jnp.argmax(weights), None]).T
        return resampler.summary(index, rows, losses, bias, tabulate.function(losses, rows))

    return map_in_batches(summarise, chunk, 8 * chunk[1][0].size)
