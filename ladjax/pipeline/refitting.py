"""The summaries of one data set's resamples, with the candidates fitted to each afresh."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.engine.job import count_distinct, in_blocks
from ladjax.engine.light import light_stage
from ladjax.engine.programs import stage
from ladjax.fitting.folds import instability_stage
from ladjax.fitting.model_set import ModelSet
from ladjax.fitting.record import bias_of_fits
from ladjax.fitting.sandwich import Units
from ladjax.fitting.stacks import DataSets
from ladjax.fitting.weighting import Weighting
from ladjax.numerics.arrays import map_in_batches
from ladjax.pipeline.moments import LossSummary, RowDependence, fitted_to_clusters
from ladjax.pipeline.resampling import Resampler, tabulate, weights_stage
from ladjax.support.types import Data, Integers, NumpyOrJax

Refits = tuple[LossSummary, tuple[NumpyOrJax | None, ...]]


@dataclass(frozen=True)
class Refitting:
    """A `Pipeline`'s source. `n_params` are the user's own counts, if they replace the fits'.

    A row stays in its `fold` in every resample, so that no copy of it is fitted when it is scored.
    """

    models: ModelSet
    data: Data
    source: Data
    n: int
    n_params: np.ndarray | None
    resampler: Resampler
    rows: RowDependence
    root: np.ndarray
    weighting: Weighting | None
    fold: Integers | None

    def __call__(self, index: np.ndarray, inputs: None) -> Refits:
        return in_blocks(self._block, index, 8 * self.n * (self.models.n_candidates + 1))

    def _block(self, index: np.ndarray) -> Refits:
        n, weighting, models = self.n, self.weighting, self.models
        repeats = weights_stage((self.resampler, self.rows), index)
        shares = np.full(n, 1 / n) if weighting is None else weighting.weights
        weights = repeats if weighting is None else _weighted(shares / shares.mean(), repeats)
        sources = [self.source] * count_distinct(index)
        data = DataSets(self.data, weights, self.root, index, sources, resamples=True)
        unit = np.arange(n) if self.rows.cluster is None else self.rows.cluster
        clusters = np.tile(unit, (len(index), 1)) if self.rows.are_clusters else None
        if self.fold is not None:
            fits = models.held_out(data, np.tile(self.fold, (len(index), 1)), self.fold.max() + 1)
        elif clusters is not None and models.options.correction == "sandwich":
            fits = models.fit(data._replace(units=Units(clusters, repeats)))
        else:
            fits = models.fit(data)
        if self.n_params is not None:
            fits = fits._replace(n_params=np.broadcast_to(self.n_params, fits.n_params.shape))

        # What a sandwich trace and a parameter count are each worth in the bias.
        worth = (1.0, 1.0) if weighting is None else (shares.sum(), n / weighting.effective_size)
        shared = self.resampler, self.rows, np.array(worth) if self.fold is None else None
        summary = refitted_stage(shared, (index, fits.losses, weights, fits.traces, fits.n_params))
        if self.fold is None:
            summary = summary._replace(n_params=fits.n_params)
            if self.rows.cluster is not None:
                summary = fitted_to_clusters(summary)
        if models.options.instability:
            by_fold = models.losses_by_fold(fits), clusters, repeats
            summary = summary._replace(instability=instability_stage(shares, by_fold))
        return summary, (fits.status, models.fell_back(fits), fits.raised)


@light_stage
def _weighted(by_row: np.ndarray, repeats: NumpyOrJax) -> NumpyOrJax:
    return repeats * by_row[None]


@stage
def refitted_stage(
    shared: tuple[Resampler, RowDependence, Array | None], chunk: tuple[Array, ...]
) -> LossSummary:
    resampler, rows, worth = shared

    def summarise(resample: tuple[Array, ...]) -> LossSummary:
        index, losses, weights, traces, n_params = resample
        bias = jnp.zeros(len(losses))
        if worth is not None:
            bias = bias_of_fits(traces * worth[0], n_params * worth[1], weights.sum())
        # A row that was left out may have no finite loss, and zero times that is not zero.
        losses = jnp.where(weights[None] > 0, losses, losses[:, jnp.argmax(weights), None]).T
        return resampler.summary(index, rows, losses, bias, tabulate.function(losses, rows))

    return map_in_batches(summarise, chunk, 8 * chunk[1][0].size)
