"""Fitted models on rows that they have not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ladjax.engine.programs import Program
from ladjax.errors import InputError
from ladjax.fitting.candidate import Baseline, Candidate, Fitter, Params
from ladjax.fitting.data import Columns, as_data, columns_of, count_rows, with_derived
from ladjax.fitting.model_set import ModelSet
from ladjax.fitting.plain import PlainFitter
from ladjax.fitting.rows import (
    Missing,
    Observations,
    copy_of,
    derivation,
    split_labels,
    usable_rows,
    variables_read,
)
from ladjax.fitting.status import Status
from ladjax.support.checks import listing
from ladjax.support.types import Data, Floats, Integers


class Fitted(NamedTuple):
    """A fitter with its parameters, in its own form."""

    fitter: Fitter
    params: Params

    def on(self, data: Data, source: Data) -> tuple[Floats, Floats]:
        """(n,) losses, and the numerical error of their mean. `source` is as the user gave it."""
        if isinstance(self.fitter, PlainFitter):
            losses = self.fitter.checked_losses(self.params, copy_of(source), count_rows(data))
            return losses, np.zeros(())
        with jax.enable_x64(True):
            return jax.device_get(_evaluate(self.fitter, self.params, data))


@Program
def _evaluate(fitter: Fitter, params: Params, data: Data) -> tuple[Array, Array]:
    if isinstance(fitter, Baseline):
        # It has no parameters to carry over.
        params = fitter.row_losses(data, jax.numpy.ones(count_rows(data)))
    return fitter.losses_with_error(params, data)


@dataclass(frozen=True)
class FittedModels:
    """The models, their data as arrays and as given, and the candidates' and noise models' fits.

    `row_columns` are the columns that were named as groups, weights and so on, by argument.
    """

    model_set: ModelSet
    data: Data
    source: Data
    models: list[Fitted]
    noise: list[Fitted]
    status: list[Status]  # Of the candidates' fits to all the rows, whatever happened in a fold.
    fold: Integers | None
    row_columns: Mapping[str, str]

    @property
    def candidates(self) -> list[Candidate]:
        return self.model_set.candidates

    def refreshed(self) -> "FittedModels":
        """With fitters made anew, since a global that a user's function reads may have changed."""
        known = self.model_set
        fitters = ModelSet.of(known.candidates, self.data, known.options, known.n_noise > 0).fitters
        fitted = [
            Fitted(f, old.params) for f, old in zip(fitters, self.models + self.noise, strict=False)
        ]
        return replace(self, models=fitted[: len(self.models)], noise=fitted[len(self.models) :])

    def new_rows(self, source: Data, missing: Missing) -> tuple[Observations, dict[str, Data]]:
        """With the values of those `row_columns` that these data have too."""
        present = columns_of(source) or () if self.row_columns else ()
        named = {role: name for role, name in self.row_columns.items() if name in present}
        read = {name for model in self.candidates for name in model.variables() or ()}
        given = usable_rows(split_labels(source, read, **named), self.candidates, missing)
        return given, dict(zip(named, map(np.asarray, given.labels), strict=True))

    def rows_to_predict(self, source: Data) -> Data:
        data = as_data(with_derived(source, derivation(self.candidates), response=False))
        return self._in_fitted_order(data)

    def rows_to_score(self, source: Data) -> Data:
        """Refuses data that are not of the fitted form."""
        data = self._in_fitted_order(as_data(with_derived(source, derivation(self.candidates))))
        if variables_read(self.candidates) is None and _form(data) != _form(self.data):
            raise InputError(
                f"The new data are {_form(data)}, but the models were fitted to "
                f"{_form(self.data)}. Give them in that form."
            )
        for model in self.candidates:
            model.check_held_out(data, self.data)
        return data

    def _in_fitted_order(self, data: Data) -> Data:
        """Some families take a table's columns by position."""
        if not isinstance(data, Mapping) or not isinstance(self.data, Mapping):
            return data
        if not set(self.data) <= set(data):
            return data
        return Columns((name, data[name]) for name in self.data)


def _form(data: Data) -> str:
    if isinstance(data, Mapping):
        return f"a table of the columns {listing(data)}"
    if isinstance(data, tuple):
        return f"a tuple of {' and '.join(map(_form, data))}"
    lengths = ", ".join(["n", *map(str, np.shape(data)[1:])])
    return f"an array of shape ({lengths})"
