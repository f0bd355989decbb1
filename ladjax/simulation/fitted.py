"""The first two steps of a study: a block of data sets, and their fits."""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ladjax.engine.effort import Effort
from ladjax.engine.light import Fixed, light_stage
from ladjax.engine.programs import stage
from ladjax.fitting.folds import study_folds
from ladjax.fitting.model_set import explainable_loss
from ladjax.fitting.record import FitRecord
from ladjax.fitting.stacks import DataSets
from ladjax.models.gaussian import observations
from ladjax.numerics.arrays import namespace, row_sums
from ladjax.numerics.device import current_device
from ladjax.pipeline.moments import LossSummary, RowDependence, summarise_fits
from ladjax.simulation.cell import Cell
from ladjax.simulation.fused import FusedSteps, fused_stage, losses_stage
from ladjax.simulation.generators import JaxGenerator
from ladjax.support.types import Booleans, Data, NumpyOrJax

# Where nothing can be explained, every tau stands for a delta of zero.
_NEGLIGIBLE_UNIT = 1e-30


class Analysis(NamedTuple):
    """How every cell is analysed. LaD gets held-out losses if `folds` is not 0.

    `with_sources` says that a method needs the data in the user's own form.
    """

    complexity: np.ndarray
    grid: np.ndarray
    rows: RowDependence
    folds: int
    with_sources: bool

    def in_low_rank(self, cell: Cell) -> bool:
        """Whether the summaries of the cell's losses are kept in low rank."""
        return cell.models.has_low_rank and self.rows.need_moments_alone and not self.folds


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

    def __init__(self, cell: Cell, analysis: Analysis, index: np.ndarray, effort: Effort) -> None:
        self.cell, self.analysis, self.index, self._effort = cell, analysis, index, effort
        # A small study shares its programs with nearby n, and a long one has its own.
        is_small, models = effort is Effort.LEAST, cell.models
        is_padded = is_small and current_device().is_host
        self._length = Effort.LEAST.padded_length(cell.n) if is_padded else cell.n
        self._stack, self._summary, self._generated = models.quick_stack, None, None
        if self._stack and (analysis.in_low_rank(cell) or not (is_small or analysis.folds)):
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
                record = models.fit(self.data, self._length)
        self._with_baselines, self._folds = {0: record}, dict[int, NumpyOrJax]()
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
        losses = losses_stage(
            self._stack, (self.fits.outcomes[0].estimate.params, self.data.arrays)
        )
        return self._with_baselines[0]._replace(losses=losses).first(self.status.shape[1]).losses

    def held_out(self, folds: int, used: Booleans | None = None) -> tuple[NumpyOrJax, NumpyOrJax]:
        """The candidates' (B, K, n) held-out losses, and (B, n) folds.

        How their fits ended counts for every replicate, or for those that are `used`.
        """
        record = self.fold_fits(folds)
        used = np.ones(len(self.index), bool) if used is None else used
        self.status = _worse_status(None, (self.status, record.status, used))
        if record.raised is not None:
            self.raised = np.where(used & (self.raised == ""), record.raised, self.raised)
        return record.losses, self.fold(folds)

    def fold(self, folds: int) -> NumpyOrJax:
        if folds not in self._folds:
            root, is_serial = self.cell.keys.folds, self.analysis.rows.serial
            self._folds[folds] = study_folds(root, self.index, self.cell.n, folds, is_serial)
        return self._folds[folds]

    def fold_fits(self, folds: int) -> FitRecord:
        models = self.cell.models
        if folds not in self._with_baselines:
            fold = self.fold(folds)
            with self._effort.applied():
                self._with_baselines[folds] = models.held_out(self.data, fold, folds, self._length)
        return self._with_baselines[folds].first(models.n_candidates)

    def summary(self) -> LossSummary:
        """Of the losses that LaD uses."""
        summary, folds = self._summary, self.analysis.folds
        if summary is None:
            losses = self.held_out(folds)[0] if folds else self.losses
            with self._effort.applied():
                summary = summarise_fits(self.analysis.rows, losses, self._length)
        counts = None if folds else self.fits.n_params
        return summary._replace(bias=self._bias, delta_unit=self.scale.unit, n_params=counts)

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
        return _mean_losses(None, (losses, self._bias))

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

    @cached_property
    def _bias(self) -> NumpyOrJax:
        return np.zeros(self.status.shape) if self.analysis.folds else self.fits.bias(self.cell.n)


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
