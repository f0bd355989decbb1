"""The first two steps of a study: a block of data sets, and their fits."""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ladjax.engine.effort import Effort
from ladjax.engine.programs import stage
from ladjax.fitting.folds import study_folds
from ladjax.fitting.model_set import FitRecord
from ladjax.fitting.stacks import DataSets
from ladjax.models.gaussian import observations
from ladjax.numerics.arrays import row_sums
from ladjax.pipeline.moments import LossSummary, RowDependence, summarise_fits
from ladjax.simulation.cell import Cell
from ladjax.simulation.fused import FusedSteps, fused_stage, losses_stage
from ladjax.simulation.generators import JaxGenerator
from ladjax.support.types import Data, NumpyOrJax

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


class FittedBlock:
    """What only some methods need is computed when the first of them asks.

    Attributes:
        fits: The candidates' fits to all the rows. Read their losses from `losses`.
        status: (B, K), the worst of the fits that each replicate has used.
        raised: For each replicate in which a fit or a method raised, the first such error.
    """

    def __init__(self, cell: Cell, analysis: Analysis, index: np.ndarray, effort: Effort) -> None:
        self.cell, self.analysis, self.index, self._effort = cell, analysis, index, effort
        # A small study shares its programs with nearby n, and a long one has its own.
        is_small, models = effort is Effort.LEAST, cell.models
        self._length = Effort.LEAST.padded_length(cell.n) if is_small else cell.n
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
        self._with_baselines, self._folds = {0: record}, dict[int, np.ndarray]()
        self.fits = record.first(models.n_candidates)
        self.status = self.fits.status.copy()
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

    def held_out(self, folds: int, used_by: slice = slice(None)) -> tuple[NumpyOrJax, np.ndarray]:
        """The candidates' (B, K, n) held-out losses, and (B, n) folds."""
        cell = self.cell
        if folds not in self._folds:
            fold = study_folds(
                cell.keys.folds, self.index, cell.n, folds, self.analysis.rows.serial
            )
            with self._effort.applied():
                self._with_baselines[folds] = cell.models.held_out(
                    self.data, fold, folds, self._length
                )
            self._folds[folds] = fold
        record: FitRecord = self._with_baselines[folds].first(cell.models.n_candidates)
        self.status[used_by] = np.maximum(self.status[used_by], record.status[used_by])
        if record.raised is not None:
            self.raised[used_by] = np.where(self.raised == "", record.raised, self.raised)[used_by]
        return record.losses, self._folds[folds]

    def summary(self) -> LossSummary:
        """Of the losses that LaD uses."""
        summary, folds = self._summary, self.analysis.folds
        if summary is None:
            losses = self.held_out(folds)[0] if folds else self.losses
            with self._effort.applied():
                summary = summarise_fits(self.analysis.rows, losses, self._length)
        unit = None if self.explainable is None else np.maximum(self.explainable, _NEGLIGIBLE_UNIT)
        counts = None if folds else self.fits.n_params
        return summary._replace(bias=self._bias, delta_unit=unit, n_params=counts)

    @cached_property
    def column_means(self) -> Array:
        """(B, d), of data that are observations in d dimensions."""
        return _means_stage(None, self.data.arrays)

    @cached_property
    def in_sample_loss(self) -> np.ndarray:
        """(B, K) means, not corrected."""
        return np.asarray(self.fits.losses).mean(axis=2)

    @cached_property
    def mean_loss(self) -> np.ndarray:
        """The corrected means that LaD uses, and then the baselines', which are held out alike."""
        if folds := self.analysis.folds:
            self.held_out(folds)
        means = np.asarray(self._with_baselines[folds].losses).mean(axis=2)
        means[:, : self.cell.models.n_candidates] += self._bias
        return means

    @property
    def explainable(self) -> np.ndarray | None:
        """(B,) deltas at which tau is 1."""
        return self.cell.models.explainable(self.mean_loss) if self.cell.models.n_noise else None

    @property
    def delta(self) -> np.ndarray:
        """(B, deltas)."""
        unit = np.ones(len(self.index)) if self.explainable is None else self.explainable
        return np.outer(np.maximum(unit, _NEGLIGIBLE_UNIT), self.analysis.grid)

    @property
    def _bias(self) -> np.ndarray:
        return np.zeros(self.status.shape) if self.analysis.folds else self.fits.bias(self.cell.n)


@stage
def _means_stage(shared: None, data_sets: Data) -> Array:
    x = jax.vmap(observations)(data_sets)
    return row_sums(x.mT) / x.shape[1]
