"""Refit a scikit-learn estimator, and score the fit on any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.predictions import UNITS, Loss, RowLoss
from ladjax.io.adapters.refitting import (
    UserData,
    as_caveats,
    column_names,
    is_about_convergence,
    named_columns,
    quietly,
)
from ladjax.io.adapters.sklearn import count_params
from ladjax.support.alignment import ROW_NAMES, align_by_index, first_index, name_rows
from ladjax.support.checks import abbreviate, listing, one_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from sklearn.base import BaseEstimator


class SklearnFit(NamedTuple):
    estimator: BaseEstimator
    loss: Loss
    converged: bool
    caveats: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SklearnFitter:
    """A clone of `estimator` for each fit. `name` is for messages.

    The data are (X, y); or have named columns, of which `target` is y and `features`, by default
    the rest but for row names, are X; or are the X of a density. The losses are those of
    `ladjax.cross_validate`.
    """

    estimator: BaseEstimator
    features: str | Sequence[str] | None = None
    target: str | None = None
    loss: str | RowLoss = "log"
    least_probability: float | None = None
    name: str = "sklearn"

    def __post_init__(self) -> None:
        if isinstance(self.estimator, type) or not hasattr(self.estimator, "get_params"):
            raise InputError(
                f"Model {self.name!r} must be a scikit-learn estimator, such as Ridge(), not "
                f"{abbreviate(self.estimator)}."
            )
        if not callable(self.loss):
            one_of(self.loss, "loss", list(UNITS))

    @property
    def unit(self) -> str:
        return Loss(self.loss, "predict", 0.0, None).unit

    def fit(self, data: UserData) -> SklearnFit:
        from sklearn.base import BaseEstimator, clone
        from sklearn.utils import get_tags

        X, y = self._split(data)
        if isinstance(self.estimator, BaseEstimator):
            tags = get_tags(self.estimator)
            if tags.input_tags.pairwise:
                raise InputError(
                    f"Model {self.name!r} takes a precomputed kernel, whose columns are rows too. "
                    "Let it compute the kernel, or use ladjax.cross_validate."
                )
            if y is None and tags.estimator_type in ("classifier", "regressor"):
                raise InputError(
                    f"Model {self.name!r} needs a response. Name its column, or give (X, y)."
                )
        with quietly() as caught:
            loss = Loss.checked(self.loss, None, self.least_probability, y)
            estimator = clone(self.estimator).fit(X, y)
        converged = not any(map(is_about_convergence, caught))
        caveats = as_caveats(caught, self.name)
        if row_names := self._row_names(data):
            caveats += (
                f"Model {self.name!r} leaves out {listing(row_names)}, as row names. Give features "
                "to choose its columns yourself.",
            )
        return SklearnFit(estimator, loss, converged, caveats)

    def losses(self, fitted: SklearnFit, data: UserData) -> np.ndarray:
        (X, y), loss = self._split(data), fitted.loss
        if loss.classes is not None and y is not None:
            loss = loss._replace(classes=np.union1d(loss.classes, y))
        losses = loss(fitted.estimator, X, y, self.name)
        if loss.classes is not None and np.isinf(losses).any():
            raise InputError(
                f"Model {self.name!r} gives probability 0 to a row's true class, so its log loss "
                'is infinite. Give loss="brier", or least_probability, such as 0.001.'
            )
        return losses

    def n_params(self, fitted: SklearnFit) -> int | None:
        """None for any loss but the log loss, since a count corrects only that."""
        estimator = getattr(fitted.estimator, "best_estimator_", fitted.estimator)
        return count_params(estimator) if self.loss == "log" else None

    def converged(self, fitted: SklearnFit) -> bool:
        return fitted.converged

    def caveats(self, fitted: SklearnFit) -> tuple[str, ...]:
        return fitted.caveats

    def response(self, data: UserData) -> np.ndarray | None:
        return self._split(data)[1]

    def _split(self, data: UserData) -> tuple[ArrayLike, np.ndarray | None]:
        import pandas as pd

        y = None
        if self.target is not None:
            y = named_columns(data, [self.target], self.name)[self.target]
        elif isinstance(data, tuple):
            if len(data) != 2:
                raise InputError(f"Model {self.name!r} takes (X, y), not a tuple of {len(data)}.")
            data, y = align_by_index({"X": data[0], "y": data[1]}).values()
        if y is not None:
            rows, y = first_index([y]), np.asarray(y)
            y = y[:, 0] if y.shape[1:] == (1,) else y
            if (absent := np.nonzero(pd.isna(y))[0]).size:
                raise InputError(
                    f"The response of model {self.name!r} is missing in "
                    f"{name_rows(absent, rows)}. Remove those rows."
                )
        return self._predictors(data), y

    def _row_names(self, data: UserData) -> list[str]:
        """Those that the default features leave out, as a formula's dot does."""
        table = data[0] if isinstance(data, tuple) else data
        others = [name for name in column_names(table) if name != self.target]
        found = [name for name in others if ROW_NAMES.fullmatch(str(name))]
        return found if self.features is None and len(found) < len(others) else []

    def _predictors(self, data: UserData) -> ArrayLike:
        import pandas as pd

        wanted = [self.features] if isinstance(self.features, str) else self.features
        if wanted is None:
            if not column_names(data):
                X: pd.DataFrame | np.ndarray = data
                return np.asarray(X)[:, None] if np.ndim(X) == 1 else X
            passed_over = [self.target, *self._row_names(data)]
            wanted = [column for column in column_names(data) if column not in passed_over]
        if self.target in wanted:
            raise InputError(f"Model {self.name!r} has its response among its features. Remove it.")
        columns = named_columns(data, wanted, self.name)
        if isinstance(data, pd.DataFrame):
            return data[list(wanted)]
        if any(np.ndim(column) > 1 for column in columns.values()):
            return np.column_stack(list(columns.values()))
        # A frame keeps each column's type, and lets a pipeline choose columns by name.
        return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
