"""From a fitted scikit-learn estimator's predictions to each row's loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ladjax.errors import InputError
from ladjax.io.adapters.sklearn import density_losses
from ladjax.support.checks import finite_number, one_of

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

RowLoss = Callable[[np.ndarray, np.ndarray], ArrayLike]

UNITS = {
    "log": "nats",
    "brier": "Brier score",
    "zero_one": "error rate",
    "squared_error": "squared error",
    "absolute_error": "absolute error",
}


class Loss(NamedTuple):
    """A named loss, or the user's function of the truth and the output of `method`."""

    kind: str | RowLoss
    method: str
    least_probability: float
    classes: np.ndarray | None

    @classmethod
    def checked(
        cls, kind: str | RowLoss, method: str | None, least: float | None, y: np.ndarray | None
    ) -> Loss:
        from sklearn.utils.multiclass import type_of_target

        if not callable(kind):
            one_of(kind, "loss", list(UNITS))
            if method is not None:
                raise InputError("method goes with a loss function of your own. Leave it out.")
        if y is None and kind != "log":
            raise InputError('Without y there is only loss="log", for densities. Give y.')
        if least is not None and (kind != "log" or y is None):
            raise InputError("least_probability is for a classifier's log loss. Leave it out.")
        classes = None
        if y is not None and (kind in ("log", "brier") or method == "predict_proba"):
            if type_of_target(y) not in ("binary", "multiclass"):
                raise InputError(
                    "This loss needs one class in each row of y. For a regressor, give "
                    'loss="squared_error" or "absolute_error".'
                )
            classes, method = np.unique(y), "predict_proba"
        most = 1 if classes is None else len(classes)
        if least is not None and not 0 < finite_number(least, "least_probability") < 1 / most:
            raise InputError(f"least_probability must be between 0 and 1/{most}, not {least:g}.")
        return cls(kind, method or "predict", least or 0.0, classes)

    @property
    def unit(self) -> str:
        return "your own loss" if callable(self.kind) else UNITS[self.kind]

    def null_model(self, y: np.ndarray | None, classifies: bool) -> BaseEstimator | None:
        """The best estimator that ignores X, or None."""
        from sklearn.dummy import DummyClassifier, DummyRegressor

        if y is None or self.method not in ("predict", "predict_proba"):
            return None
        if callable(self.kind) and self.method == "predict":
            best = _best_constant(self.kind, y, classifies)
            dummy = DummyClassifier if classifies else DummyRegressor
            return None if best is None else dummy(strategy="constant", constant=[best])
        if classifies:
            return DummyClassifier()
        return DummyRegressor(strategy="median" if self.kind == "absolute_error" else "mean")

    def __call__(
        self, estimator: BaseEstimator, X: ArrayLike, y: np.ndarray | None, name: str
    ) -> np.ndarray:
        if y is None:
            return density_losses(getattr(estimator, "best_estimator_", estimator), X, name)
        if self.kind == "zero_one" and getattr(estimator, "classes_", None) is None:
            from sklearn.base import is_regressor

            if is_regressor(estimator):
                raise InputError(f'Model {name!r} is a regressor. Give loss="squared_error".')
        if not hasattr(estimator, self.method):
            raise InputError(
                f'Model {name!r} has no {self.method}. Give loss="zero_one" for a classifier '
                'without probabilities, or "squared_error" for a regressor.'
            )
        truth, output = np.asarray(y), np.asarray(getattr(estimator, self.method)(X))
        if self.classes is not None:
            # A fold may lack a class, which the model then rules out.
            own, output = output, np.zeros((len(truth), len(self.classes)))
            output[:, np.searchsorted(self.classes, estimator.classes_)] = own
        if callable(self.kind):
            losses = np.asarray(self.kind(truth, output), np.float64)
            if losses.shape != (len(truth),):
                raise InputError(
                    f"loss must give one number for each of the {len(truth):,} rows, not shape "
                    f"{losses.shape}. Leave out the mean or sum that a scikit-learn metric takes."
                )
            return losses
        if self.classes is not None:
            return self._of_probabilities(truth[:, None] == self.classes, output)
        truth, output = truth.reshape(len(truth), -1), output.reshape(len(truth), -1)
        if self.kind == "zero_one":
            return np.asarray((truth != output).any(axis=1), np.float64)
        errors = np.abs(truth.astype(np.float64) - output)
        return np.asarray((errors**2 if self.kind == "squared_error" else errors).mean(axis=1))

    def _of_probabilities(self, is_true: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        count, least = probabilities.shape[1], self.least_probability
        if self.kind == "brier":
            # As in scikit-learn, two classes count as one event.
            return np.asarray(((probabilities - is_true) ** 2).sum(axis=1) / (1 + (count == 2)))
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(least + (1 - count * least) * probabilities[is_true]))


def _best_constant(loss: RowLoss, y: np.ndarray, classifies: bool) -> np.generic | None:
    """Of the classes, or of the mean and the percentiles. None if the loss takes no constant."""
    if y.ndim > 1:
        return None
    try:
        choices = np.unique(y if classifies else [y.mean(), *np.percentile(y, range(101))])
        with np.errstate(all="ignore"):
            means = [np.mean(np.asarray(loss(y, np.full(len(y), choice)))) for choice in choices]
        return choices[np.nanargmin(means)]
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None
