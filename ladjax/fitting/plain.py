"""Fit a model in plain Python, one data set at a time."""

from abc import abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ladjax.engine.turns import PLAIN_PYTHON
from ladjax.errors import InputError, described_error
from ladjax.fitting.candidate import Estimate, Fitter
from ladjax.fitting.rows import copy_of, take_rows
from ladjax.fitting.stacks import DataSets, Outcome
from ladjax.fitting.status import Status
from ladjax.support.checks import abbreviate
from ladjax.support.types import Data, Floats


class Raised(NamedTuple):
    """Stands for the parameters of a fit that raised. It holds no traceback, and so no data."""

    message: str


class Ending(NamedTuple):
    """What a fit gave, in any form, with its count of parameters or NaN."""

    params: object
    n_params: float
    status: Status


class PlainFitter(Fitter):
    """It takes data in the user's own form. A row of weight 2 is given twice."""

    is_compiled = False
    name: str

    @property
    def may_change_data(self) -> bool:
        """Whether each call needs its own copy. Many functions centre their input in place."""
        return True

    @abstractmethod
    def fit_rows(self, data: Data) -> Ending: ...

    def fit(self, key: object, data: Data, weights: object) -> Estimate:
        raise InputError(f"Model {self.name!r} is plain Python. Give it to ladjax.fit.")

    def checked_losses(self, params: object, data: Data, n: int) -> Floats:
        with PLAIN_PYTHON:
            return self._as_losses(self.losses(params, data), n)

    def fit_each(self, data: DataSets, length: int) -> Outcome:
        """As `Stack.fit_each`. A fit that raises is a failed fit."""
        data = data._replace(weights=np.asarray(data.weights))
        count, n = data.weights.shape
        losses, n_params = np.zeros((count, n)), np.full(count, np.nan)
        params, status = np.empty(count, object), np.zeros(count, np.int32)
        repeats = data.weights.astype(int)
        if (repeats != data.weights).any():
            raise InputError(
                f"Model {self.name!r} is plain Python, and takes whole rows only. It cannot "
                'be fitted with sample_weight, strata or weights="bayesian".'
            )
        is_whole, must_copy = (repeats == 1).all(axis=1).tolist(), self.may_change_data
        endings = []
        with PLAIN_PYTHON:
            for position, source in enumerate(data.sources):
                size = n if data.resamples else data.sizes[position]
                rows: slice | np.ndarray = slice(size)
                training = scored = source
                if not is_whole[position]:
                    chosen = np.arange(n).repeat(repeats[position])
                    training = take_rows(source, chosen)
                    if data.resamples:
                        scored, rows, size = training, chosen, len(chosen)
                if must_copy:
                    training, scored = copy_of(training), copy_of(scored)
                try:
                    ending = self.fit_rows(training)
                    values = self.losses(ending.params, scored)
                except Exception as error:
                    ending = Ending(Raised(described_error(error)), np.nan, Status.RAISED)
                    losses[position] = np.nan
                else:
                    losses[position, rows] = self._as_losses(values, size)
                endings.append(ending)
        params[: len(endings)] = np.fromiter((ending.params for ending in endings), object)
        n_params[: len(endings)] = [ending.n_params for ending in endings]
        status[: len(endings)] = [int(ending.status) for ending in endings]
        finite = (np.isfinite(losses) | (repeats == 0)).all(axis=1)
        status[~finite & (status != Status.RAISED)] = Status.NOT_FINITE
        blank = np.zeros((count, 1))
        estimate = Estimate._make(
            (params[:, None], status[:, None], blank.astype(np.int32), blank + np.nan, None)
        )
        return Outcome(estimate, losses[:, None], blank + np.inf, blank, n_params[:, None])

    def losses_of(self, outcome: Outcome, data: DataSets) -> Floats:
        """As `Stack.losses_of`. They are NaN where the fit failed, or scoring the rows does."""
        losses = np.full((data.weights.shape[0], 1, data.weights.shape[1]), np.nan)
        for position, source in enumerate(data.sources):
            if outcome.estimate.status[position, 0] < Status.NOT_FINITE:
                with suppress(Exception):
                    params = outcome.estimate.params[position, 0]
                    losses[position] = self.checked_losses(params, copy_of(source), losses.shape[2])
        return losses

    def explain(self, estimate: Estimate) -> list[str]:
        if estimate.status == Status.RAISED:
            return [f"raised {estimate.params.message}."]
        if estimate.status == Status.NOT_FINITE:
            return ["has no finite loss. Check the data for missing values, and its losses."]
        if estimate.status != Status.CONVERGED:
            return ["did not converge, so its loss may be too high. See its fitter's options."]
        return []

    def _as_losses(self, values: object, n: int) -> Floats:
        losses = np.asarray(values)
        if losses.shape != (n,) or losses.dtype.kind not in "biuf":
            given = losses.shape if losses.dtype.kind in "biuf" else abbreviate(values)
            raise InputError(
                f"Model {self.name!r}: losses must give one number for each of the {n:,} rows that "
                f"it is given, not {given}. With folds, those are not the rows that were fitted."
            )
        return losses
