"""The first two steps of a study: a block of data sets, and their fits."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ladjax.engine.effort import Effort
from ladjax.engine.keys import Stream, stream_root
from ladjax.engine.light import light_stage
from ladjax.engine.programs import Fixed, stage
from ladjax.fitting.folds import Split, instability_stage, study_folds
from ladjax.fitting.model_set import explainable_loss
from ladjax.fitting.record import FitRecord
from ladjax.fitting.sandwich import Units
from ladjax.fitting.stacks import DataSets, Loss
from ladjax.models.gaussian import observations
from ladjax.numerics.arrays import namespace, row_sums
from ladjax.numerics.device import current_device
from ladjax.pipeline.moments import LossSummary, RowDependence, fitted_to_clusters, summarise_fits
from ladjax.pipeline.resampling import Resampler, resample_counts, resample_uniforms
from ladjax.simulation.cell import Cell
from ladjax.simulation.clusters import Clusters
from ladjax.simulation.fused import FusedSteps, fused_stage
from ladjax.simulation.generators import JaxGenerator
from ladjax.support.types import Booleans, Data, NumpyOrJax

# Where nothing can be explained, every tau stands for a delta of zero.
_NEGLIGIBLE_UNIT = 1e-30
_MOST_RESAMPLED_UNITS = 4096


class Analysis(NamedTuple):
    """How every cell is analysed. LaD gets held-out losses if `folds` is not 0.

    `with_sources` says that a method needs the data in the user's own form.
    """

    complexity: np.ndarray
    grid: np.ndarray
    rows: RowDependence
    folds: int
    correction: str
    with_sources: bool

    def in_low_rank(self, cell: Cell) -> bool:
        """Whether the summaries of the cell's losses are kept in low rank."""
        is_plain = self.rows.need_moments_alone and not self.folds and cell.groups is None
        return cell.models.has_low_rank and is_plain


class Efforts(NamedTuple):
    """With which each step is compiled. `refits` are those that only one method uses."""

    fits: Effort
    refits: Effort
    methods: Effort
    scores: Effort
    is_small: bool


class TauScale(NamedTuple):
    """By replicate: the delta at which tau is 1, and the same kept above 0. None without tau."""

    explainable: NumpyOrJax | None = None
    unit: NumpyOrJax | None = None


class FittedBlock:
    """What only some methods need is computed when the first of them asks. It stays on the device.

    Attributes:
        fits: The candidates' fits to all the rows. Read their losses from `losses`.
        status: (B, K), the worst of the fits that each replicate has used.
        raised: For each replicate in which a fit or a method raised, the first such error.
    """

    def __init__(
        self,
        cell: Cell,
        analysis: Analysis,
        index: np.ndarray,
        efforts: Efforts,
        counts: Array | None,
    ) -> None:
        self.cell, self.analysis, self.index, self._counts = cell, analysis, index, counts
        effort = self._effort = efforts.fits
        self.refit_effort = efforts.refits
        # A small study shares its programs with nearby n, and a long one has its own.
        is_small, models = efforts.is_small, cell.models
        is_padded = is_small and current_device().is_host
        self._length = Effort.LEAST.padded_length(cell.n) if is_padded else cell.n
        self._stack, self._summary, self._generated = models.quick_stack, None, None
        needs_losses = is_small or analysis.folds or cell.groups is not None
        if self._stack and (analysis.in_low_rank(cell) or not needs_losses):
            generator = cell.generator if isinstance(cell.generator, JaxGenerator) else None
            sizes = cell.n, models.n_candidates, analysis.in_low_rank(cell)
            steps = FusedSteps(
                generator, cell.keys.data, self._stack, cell.keys.fits, analysis.rows, *sizes
            )
            given = None if generator else self.data.arrays
            with effort.applied():
                outcome, self._summary, self._generated = fused_stage(steps, (index, given))
            record = models.record([outcome])
        else:
            with effort.applied():
                data = self.data
                if self.groups is not None and models.options.correction == "sandwich":
                    data = data._replace(units=Units(self.groups, data.weights))
                record = models.fit(data, self._length)
        self._with_baselines, self._folds = {0: record}, dict[Split, NumpyOrJax]()
        self._summaries = (
            {} if self._summary is None else {(0, analysis.rows.scaled_prior): self._summary}
        )
        self.fits = record.first(models.n_candidates)
        self.status = self.fits.status
        self.raised = np.full(len(index), "", object) if record.raised is None else record.raised

    @cached_property
    def data(self) -> DataSets:
        with self._effort.applied():
            return self.cell.generate(self.index, self.analysis.with_sources, self._generated)

    @cached_property
    def losses(self) -> NumpyOrJax:
        """(B, K, n), in-sample."""
        if self._summary is None:
            return self.fits.losses
        return self.cell.models.losses_of(self.fits, self.data)

    def fresh_losses(self, copy: int) -> NumpyOrJax:
        """(B, K, n), of the same fits on each replicate's further data set of that number."""
        keys = self.cell.keys._replace(data=stream_root(self.cell.keys.data, Stream.TEST, copy))
        with self._effort.applied():
            fresh = replace(self.cell, keys=keys).generate(self.index)
            return self.cell.models.losses_of(self.fits, fresh)

    @cached_property
    def clusters(self) -> Clusters | None:
        return None if self.cell.groups is None else self.cell.clusters_of(self.data)

    @property
    def groups(self) -> NumpyOrJax | None:
        """(B, n) clusters of the rows."""
        return None if self.clusters is None else self.clusters.of_row

    @cached_property
    def resamples(self) -> Array | None:
        """(units, resamples) counts of the rows, or uniforms that pick clusters."""
        if self.clusters is None:
            return self._counts
        return resample_uniforms(
            self.cell.keys.resamples, 1 << (self.clusters.most - 1).bit_length()
        )

    def held_out(self, folds: int, used: Booleans | None = None) -> tuple[NumpyOrJax, NumpyOrJax]:
        """The candidates' (B, K, n) held-out losses, and (B, n) folds. All methods share them.

        How their fits ended counts for every replicate, or for those that are `used`.
        """
        return self._noted(self.fold_fits(folds), used), self.fold(Split(folds))[0]

    def refitted(self, fold: NumpyOrJax, folds: int, loss: Loss) -> NumpyOrJax:
        """The same losses for folds that no other method uses. They are not kept."""
        models, length = self.cell.models, self._length if self.refit_effort is Effort.LEAST else 0
        with self.refit_effort.applied():
            record = models.held_out(self.data, fold, folds, length, loss, by_fold=False)
        return self._noted(record.first(models.n_candidates), None)

    def _noted(self, record: FitRecord, used: Booleans | None) -> NumpyOrJax:
        used = np.ones(len(self.index), bool) if used is None else used
        self.status = _worse_status(None, (self.status, record.status, used))
        if record.raised is not None:
            self.raised = np.where(used & (self.raised == ""), record.raised, self.raised)
        return record.losses

    def fold(self, split: Split) -> tuple[NumpyOrJax, int]:
        """(B * repeats, n) folds, and how many there are in a repeat."""
        cell, fold = self.cell, self._folds.get(split)
        if fold is None:
            is_serial = self.analysis.rows.serial
            fold = study_folds(cell.keys.folds, self.index, cell.n, split, is_serial, self.groups)
        if split.repeats == range(1):
            self._folds[split] = fold
        units = cell.n if self.clusters is None else self.clusters.most
        return fold, 1 if split.leave_out else split.folds or units

    def fold_fits(self, folds: int) -> FitRecord:
        models = self.cell.models
        if folds not in self._with_baselines:
            fold = self.fold(Split(folds))[0]
            with self._effort.applied():
                self._with_baselines[folds] = models.held_out(self.data, fold, folds, self._length)
        return self._with_baselines[folds].first(models.n_candidates)

    def summary(self, folds: int, correction: str, scaled_prior: bool) -> LossSummary:
        """Of the losses that one variant of LaD uses."""
        if (folds, scaled_prior) not in self._summaries:
            losses = self.held_out(folds)[0] if folds else self.losses
            rows = replace(self.analysis.rows, scaled_prior=scaled_prior)
            with self._effort.applied():
                summary = summarise_fits(rows, losses, self._length, self.groups)
                if folds and self.cell.models.options.instability:
                    by_fold = self.cell.models.losses_by_fold(self._with_baselines[folds])
                    shares = np.full(self.cell.n, 1 / self.cell.n)
                    instability = instability_stage(shares, (by_fold, self.groups, None))
                    summary = summary._replace(instability=instability)
            self._summaries[folds, scaled_prior] = summary
        summary = self._summaries[folds, scaled_prior]._replace(
            bias=self.bias(correction),
            delta_unit=self.scale.unit,
            n_params=None if correction == "none" else self.fits.n_params,
        )
        is_clustered = correction == "sandwich" and self.groups is not None
        return fitted_to_clusters(summary) if is_clustered else summary

    def bias(self, correction: str) -> NumpyOrJax:
        """(B, K). The fits have sandwich traces if any method asks for them."""
        if correction == "none":
            return np.zeros(self.status.shape)
        return self.fits.bias(self.cell.n, by_count=correction == "count")

    @cached_property
    def column_means(self) -> Array:
        """(B, d), of data that are observations in d dimensions."""
        return _means_stage(None, self.data.arrays)

    @cached_property
    def in_sample_loss(self) -> NumpyOrJax:
        """(B, K) means, not corrected."""
        return _mean_losses(None, (self.fits.losses, np.zeros(self.status.shape)))

    @cached_property
    def mean_loss(self) -> NumpyOrJax:
        """(B, K) corrected means, as LaD has them."""
        folds = self.analysis.folds
        losses = self.held_out(folds)[0] if folds else self.fits.losses
        return _mean_losses(
            None, (losses, self.bias("none" if folds else self.analysis.correction))
        )

    @cached_property
    def scale(self) -> TauScale:
        if not self.cell.models.n_noise:
            return TauScale()
        # The baselines are held out if the candidates are.
        rows = self.mean_loss, self._with_baselines[self.analysis.folds].losses
        return _scale_stage(Fixed(self.cell.models.counts), rows)

    @property
    def delta(self) -> NumpyOrJax:
        """(B, deltas)."""
        unit = np.ones(len(self.index)) if self.scale.unit is None else self.scale.unit
        return _tolerances(self.analysis.grid, unit)


def shared_resamples(cell: Cell, analysis: Analysis) -> Array | None:
    """A cell's replicates share their resamples of rows, as if each were given the same seed."""
    if cell.groups is not None:
        return None
    kind = "blocks" if analysis.rows.serial else "multinomial"
    units = min(cell.n, _MOST_RESAMPLED_UNITS)
    return resample_counts(Resampler(cell.keys.resamples, units, kind))


@light_stage
def _worse_status(shared: None, rows: tuple[NumpyOrJax, NumpyOrJax, Booleans]) -> NumpyOrJax:
    status, new, used = rows
    return namespace(status, new).maximum(status, new * used[:, None])


@light_stage
def _mean_losses(shared: None, rows: tuple[NumpyOrJax, NumpyOrJax]) -> NumpyOrJax:
    losses, bias = rows
    return losses.mean(axis=2) + bias


@light_stage
def _scale_stage(counts: Fixed[tuple[int, int]], rows: tuple[NumpyOrJax, NumpyOrJax]) -> TauScale:
    (own, losses), xp = rows, namespace(*rows)
    means = xp.concatenate([own, losses[:, own.shape[1] :].mean(axis=2)], axis=1)
    explainable = explainable_loss(counts.value, means)
    return TauScale(explainable, xp.maximum(explainable, _NEGLIGIBLE_UNIT))


@light_stage
def _tolerances(grid: np.ndarray, unit: NumpyOrJax) -> NumpyOrJax:
    return unit[:, None] * grid[None]


@stage
def _means_stage(shared: None, data_sets: Data) -> Array:
    x = jax.vmap(observations)(data_sets)
    return row_sums(x.mT) / x.shape[1]
