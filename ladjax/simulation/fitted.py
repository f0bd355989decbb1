"""The second step of a study: a block of data sets with their fits."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ladjax.engine.effort import Effort, current_effort
from ladjax.fitting.folds import study_folds
from ladjax.fitting.model_set import FitRecord
from ladjax.fitting.stacks import DataSets, Stack
from ladjax.pipeline.moments import LossSummary, RowDependence, squares_stage, summarise_fits
from ladjax.simulation.cell import Cell

# Where nothing can be explained, every tau stands for a delta of zero.
_NEGLIGIBLE_UNIT = 1e-30


class Analysis(NamedTuple):
    """How every cell is analysed. LaD gets held-out losses if `folds` is not 0."""

    complexity: np.ndarray
    grid: np.ndarray
    rows: RowDependence
    folds: int

    def low_rank_stack(self, cell: Cell) -> Stack | None:
        """The cell's models, if the summaries of their losses are kept in low rank."""
        return (
            cell.models.low_rank_stack if self.rows.need_moments_alone and not self.folds else None
        )


class FittedBlock:
    """It cross-validates when it is asked to, once for each number of folds.

    Attributes:
        fits: The candidates' fits to all the rows.
        status: (B, K), the worst of the fits that each replicate has used.
        raised: For each replicate in which a fit or a method raised, the first such error.
    """

    def __init__(self, cell: Cell, analysis: Analysis, data: DataSets) -> None:
        self.cell, self.analysis, self.data = cell, analysis, data
        effort = current_effort.get()
        self._length = cell.n if effort is Effort.FULL else effort.padded_length(cell.n)
        self._with_baselines = {0: (cell.models.fit(data, self._length), np.empty(0))}
        self.fits = self._with_baselines[0][0].first(cell.models.n_candidates)
        self.status = self.fits.status.copy()
        self.raised = (
            np.full(len(data.index), "", object) if self.fits.raised is None else self.fits.raised
        )

    def held_out(self, folds: int, used_by: slice = slice(None)) -> tuple[FitRecord, np.ndarray]:
        """The candidates' held-out losses, and (B, n) folds."""
        if folds not in self._with_baselines:
            cell, is_serial = self.cell, self.analysis.rows.serial
            fold = study_folds(cell.keys.folds, self.data.index, cell.n, folds, is_serial)
            self._with_baselines[folds] = (
                cell.models.held_out(self.data, fold, folds, self._length),
                fold,
            )
        record, fold = self._with_baselines[folds]
        record = record.first(self.cell.models.n_candidates)
        self.status[used_by] = np.maximum(self.status[used_by], record.status[used_by])
        if record.raised is not None:
            self.raised[used_by] = np.where(self.raised == "", record.raised, self.raised)[used_by]
        return record, fold

    def summary(self) -> LossSummary:
        """Of the losses that LaD uses."""
        rows, unit = self.analysis.rows, None
        if self.explainable is not None:
            unit = np.maximum(self.explainable, _NEGLIGIBLE_UNIT)
        losses = (
            self.held_out(self.analysis.folds)[0].losses
            if self.analysis.folds
            else self.fits.losses
        )
        counts = None if self.analysis.folds else self.fits.n_params
        if stack := self.analysis.low_rank_stack(self.cell):
            chunk = losses, self._bias, self.fits.outcomes[0].estimate.params, self.data.arrays
            summary = squares_stage(stack.fitters, chunk)
        else:
            summary = summarise_fits(rows, losses, self._bias, self._length)
        return summary._replace(delta_unit=unit, n_params=counts)

    def mean_loss(self) -> np.ndarray:
        """(B, K), of the losses that LaD uses, corrected."""
        if self.analysis.folds:
            return np.asarray(self.held_out(self.analysis.folds)[0].losses).mean(axis=2)
        return self.in_sample_loss + self._bias

    @cached_property
    def in_sample_loss(self) -> np.ndarray:
        """(B, K) means, not corrected."""
        return np.asarray(self.fits.losses).mean(axis=2)

    @cached_property
    def explainable(self) -> np.ndarray | None:
        """(B,) deltas at which tau is 1. The baselines are held out if the candidates are."""
        if not self.cell.models.n_noise:
            return None
        if folds := self.analysis.folds:
            self.held_out(folds)
        means = np.asarray(self._with_baselines[folds][0].losses).mean(axis=2)
        means[:, : self.cell.models.n_candidates] += self._bias
        return self.cell.models.explainable(means)

    @property
    def delta(self) -> np.ndarray:
        """(B, deltas)."""
        unit = np.ones(len(self.status)) if self.explainable is None else self.explainable
        return np.outer(np.maximum(unit, _NEGLIGIBLE_UNIT), self.analysis.grid)

    @property
    def _bias(self) -> np.ndarray:
        return np.zeros(self.status.shape) if self.analysis.folds else self.fits.bias(self.cell.n)
