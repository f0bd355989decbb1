"""Fitted scikit-learn density estimators and classifiers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.io.loss_table import LossTable, as_loss_table
from ladjax.support.alignment import align_by_index
from ladjax.support.checks import listing

# Elsewhere `score_samples` is an anomaly score, not a log density.
_DENSITIES = {
    "GaussianMixture",
    "BayesianGaussianMixture",
    "KernelDensity",
    "PCA",
    "FactorAnalysis",
}


def from_sklearn(
    estimators: Mapping[str, Any], X: Any, y: Any = None, *, held_out: bool
) -> LossTable:
    """Each fitted estimator's loss on the rows of `X`.

    Parameters are counted for mixtures, PCA, factor analysis, logistic regression and Gaussian
    naive Bayes. With any other estimator, give `complexity` or `n_params` to `ladjax.compare`.

    Args:
        estimators: By name: mixtures, kernel densities, PCA or factor analysis; or with `y`,
            classifiers that have `predict_proba`.
        X: The observations.
        y: Their true classes.
        held_out: Whether these rows were kept from the fitting. If so, there is no bias correction.
    """
    if not isinstance(estimators, Mapping):
        raise InputError(
            f"estimators must be a dict of name to fitted estimator, not a "
            f"{type(estimators).__name__}. A search counts as its best estimator."
        )
    if y is not None:
        y = np.ravel(align_by_index({"X": X, "y": y})["y"])
    columns, counts = {}, []
    for name, estimator in estimators.items():
        estimator = getattr(estimator, "best_estimator_", estimator)
        try:
            columns[name] = (
                _density_losses(estimator, X, name)
                if y is None
                else _class_losses(estimator, X, y, name)
            )
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"Model {name!r} cannot be evaluated on X: {error}") from error
        counts.append(_count_params(estimator))
    caveats = []
    if None in counts and not held_out:
        unknown = [name for name, count in zip(estimators, counts, strict=True) if count is None]
        caveats.append(
            f"The parameters of {listing(unknown)} cannot be counted, so no in-sample loss is "
            "corrected for overfitting unless you give n_params. Held-out rows are safer."
        )
        warn(caveats[0])
    n_params = None if None in counts else np.array(counts, float)
    return replace(
        as_loss_table(columns),
        n_params=n_params,
        held_out=bool(held_out),
        signed=True,
        caveats=tuple(caveats),
    )


def _kinds(estimator: Any) -> set[str]:
    return {kind.__name__ for kind in type(estimator).__mro__}


def _density_losses(estimator: Any, X: Any, name: str) -> np.ndarray:
    if not _kinds(estimator) & _DENSITIES or getattr(estimator, "whiten", False):
        raise InputError(
            f"Model {name!r}, a {type(estimator).__name__}, gives no log density of X as it "
            "stands. Use a mixture, KernelDensity, unwhitened PCA or FactorAnalysis outside any "
            "pipeline; for a classifier, give y."
        )
    return -np.asarray(estimator.score_samples(X))


def _class_losses(estimator: Any, X: Any, y: np.ndarray, name: str) -> np.ndarray:
    if not hasattr(estimator, "predict_proba") or "BaseMixture" in _kinds(estimator):
        raise InputError(
            f"Model {name!r} is not a classifier with predict_proba. For a density, leave out y."
        )
    probabilities = np.asarray(estimator.predict_proba(X))
    if len(y) != len(probabilities):
        raise InputError(
            f"X has {len(probabilities)} rows and y has {len(y)}. Give one class for each row."
        )
    chosen = (probabilities * (y[:, None] == estimator.classes_)).sum(axis=1)
    if (impossible := np.flatnonzero(chosen == 0)).size:
        raise InputError(
            f"Model {name!r} gives probability 0 to the true class in rows {listing(impossible)}, "
            "which is an infinite loss. Calibrate or smooth it, or leave it out."
        )
    return np.asarray(-np.log(chosen))


def _count_params(estimator: Any) -> int | None:
    kinds, d = _kinds(estimator), getattr(estimator, "n_features_in_", 0)
    if "GaussianMixture" in kinds:
        k, symmetric = estimator.n_components, d * (d + 1) // 2
        spread = {"full": k * symmetric, "tied": symmetric, "diag": k * d, "spherical": k}
        return int(k - 1 + k * d + spread[estimator.covariance_type])
    if kinds & {"PCA", "FactorAnalysis"}:
        q = len(estimator.components_)
        covariance = d * q - q * (q - 1) // 2 + (1 if "PCA" in kinds else d)
        return int(d + min(covariance, d * (d + 1) // 2))
    if "LogisticRegression" in kinds:
        return int((len(estimator.classes_) - 1) * (d + estimator.fit_intercept))
    if "GaussianNB" in kinds:
        return int(len(estimator.classes_) * (2 * d + 1) - 1)
    return None
