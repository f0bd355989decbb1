"""Fit a model in plain Python, one data set at a time."""

from abc import abstractmethod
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

    @abstractmethod
    def fit_rows(self, data: Data) -> Ending: ...

    def fit(self, key: object, data: Data, weights: object) -> Estimate:
        raise InputError(f"Model {self.name!r} is plain Python. Give it to ladjax.fit.")

    def checked_losses(self, params: object, data: Data, n: int) -> Floats:
        with PLAIN_PYTHON:
            return self._as_losses(self.losses(params, data), n)

    def fit_each(self, data: DataSets, length: int) -> Outcome:
        """As `Stack.fit_each`. A fit that raises is a failed fit."""
        count, n = data.weights.shape
        losses, n_params = np.zeros((count, n)), np.full(count, np.nan)
        params, status = np.empty(count, object), np.zeros(count, np.int32)
        repeats = data.weights.astype(int)
        if (repeats != data.weights).any():
            raise InputError(
                f"Model {self.name!r} is plain Python, and takes whole rows only. Leave out "
                'weights="bayesian".'
            )
        is_whole = (repeats == 1).all(axis=1).tolist()
        with PLAIN_PYTHON:
            for position, source in enumerate(data.sources):
                # Each function gets a copy, since many change their input.
                rows = slice(None) if is_whole[position] else np.arange(n).repeat(repeats[position])
                training = copy_of(source) if is_whole[position] else take_rows(source, rows)
                scored = training
                if not is_whole[position] and not data.resamples:
                    scored, rows = copy_of(source), slice(data.sizes[position])
                try:
                    params[position], n_params[position], status[position] = self.fit_rows(training)
                    values = self.losses(params[position], scored)
                except Exception as error:
                    params[position] = Raised(described_error(error))
                    losses[position], status[position] = np.nan, Status.RAISED
                    continue
                expected = len(rows) if isinstance(rows, np.ndarray) else rows.stop or n
                losses[position, rows] = self._as_losses(values, expected)
        finite = (np.isfinite(losses) | (repeats == 0)).all(axis=1)
        status[~finite & (status != Status.RAISED)] = Status.NOT_FINITE
        blank = np.zeros((count, 1))
        estimate = Estimate(
            params[:, None], status[:, None], blank.astype(np.int32), blank + np.nan
        )
        return Outcome(estimate, losses[:, None], blank + np.inf, blank, n_params[:, None])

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
