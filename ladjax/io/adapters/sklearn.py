"""Fitted scikit-learn density estimators and classifiers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError, warned
from ladjax.io.joining import Scored, join, require_models, uncounted_caveat
from ladjax.io.loss_table import LossTable
from ladjax.support.alignment import align_by_index, first_index, name_rows

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike
    from sklearn.base import BaseEstimator
    from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

# Elsewhere `score_samples` is an anomaly score, not a log density.
_DENSITIES = {
    "GaussianMixture",
    "BayesianGaussianMixture",
    "KernelDensity",
    "PCA",
    "FactorAnalysis",
}
_EUCLIDEAN_ON_A_LINE = ("manhattan", "cityblock", "l1", "chebyshev", "infinity")


def from_sklearn(
    estimators: Mapping[str, BaseEstimator],
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    held_out: bool,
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
    require_models(estimators, "estimators", "fitted estimator")
    if y is not None:
        X, y = align_by_index({"X": X, "y": y}, usually_by_position=True).values()
        if np.ndim(y) > 1 and np.shape(y)[1:] != (1,):
            raise InputError(f"y has shape {np.shape(y)}. Give one class for each row.")
    rows, classes = first_index([X, y]), None if y is None else np.ravel(y)
    models = {}
    for name, given in estimators.items():
        estimator = getattr(given, "best_estimator_", given)
        try:
            if classes is None:
                losses = density_losses(estimator, X, name)
            else:
                losses = _class_losses(estimator, X, classes, name, rows)
        except InputError:
            raise
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"Model {name!r} cannot be evaluated on X: {error}") from error
        models[name] = Scored(losses, count_params(estimator), rows, classes, y is not None)
    table = join(models, held_out=bool(held_out))
    if held_out or not (unknown := [name for name in models if models[name].n_params is None]):
        return table
    return replace(table, caveats=(*table.caveats, *warned([uncounted_caveat(unknown)])))


def _kinds(estimator: BaseEstimator) -> set[str]:
    return {kind.__name__ for kind in type(estimator).__mro__}


def density_losses(estimator: BaseEstimator, X: ArrayLike, name: str) -> np.ndarray:
    if not _kinds(estimator) & _DENSITIES or getattr(estimator, "whiten", False):
        raise InputError(
            f"Model {name!r}, a {type(estimator).__name__}, gives no log density of X as it "
            "stands. Use a mixture, KernelDensity, unwhitened PCA or FactorAnalysis outside any "
            "pipeline; for a classifier, give y."
        )
    if "KernelDensity" in _kinds(estimator):
        _require_normalised_kernel(estimator, name)
    if "BayesianGaussianMixture" in _kinds(estimator):
        estimator = _at_its_estimates(estimator)
    return -np.asarray(estimator.score_samples(X))


def _require_normalised_kernel(estimator: BaseEstimator, name: str) -> None:
    """scikit-learn divides by the volume of a Euclidean ball, whatever the metric."""
    metric, options, d = estimator.metric, estimator.metric_params or {}, estimator.n_features_in_
    is_minkowski = metric in ("minkowski", "p") and options.keys() <= {"p"}
    is_euclidean = metric in ("euclidean", "l2") or (is_minkowski and options.get("p", 2) == 2)
    on_a_line = d == 1 and (is_minkowski or metric in _EUCLIDEAN_ON_A_LINE)
    # Its constant for the cosine kernel is right in odd dimensions only.
    if not (is_euclidean or on_a_line) or (estimator.kernel == "cosine" and d % 2 == 0):
        raise InputError(
            f"Model {name!r} has the metric {metric!r} and the kernel {estimator.kernel!r} in {d} "
            "dimensions, for which its scores do not integrate to one. Use the Euclidean metric "
            "and another kernel than the cosine, or subtract the log of the integral yourself."
        )


def _at_its_estimates(bayesian: BayesianGaussianMixture) -> GaussianMixture:
    """Its own scores are expected log densities, which do not integrate to one."""
    from sklearn.mixture import GaussianMixture

    plain = GaussianMixture(bayesian.n_components, covariance_type=bayesian.covariance_type)
    for name in ("weights_", "means_", "precisions_cholesky_", "n_features_in_"):
        setattr(plain, name, getattr(bayesian, name))
    if hasattr(bayesian, "feature_names_in_"):
        plain.feature_names_in_ = bayesian.feature_names_in_
    return plain


def _class_losses(
    estimator: BaseEstimator, X: ArrayLike, y: np.ndarray, name: str, rows: pd.Index | None
) -> np.ndarray:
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
            f"Model {name!r} gives probability 0 to the true class in "
            f"{name_rows(impossible, rows)}, which is an infinite loss. Calibrate or smooth it, or "
            "leave it out."
        )
    return np.asarray(-np.log(chosen))


def count_params(estimator: BaseEstimator) -> int | None:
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
        # A lasso's zeros are not parameters, and one class's coefficients are redundant.
        classes = len(estimator.classes_) - 1
        return int(
            min((estimator.coef_ != 0).sum(), classes * d) + classes * estimator.fit_intercept
        )
    if "GaussianNB" in kinds:
        classes = len(estimator.classes_)
        return int(classes * 2 * d + (classes - 1) * (estimator.priors is None))
    return None
