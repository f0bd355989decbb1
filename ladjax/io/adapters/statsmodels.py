"""Fitted statsmodels results."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.io.loss_table import LossTable, as_loss_table
from ladjax.support.alignment import align_by_index

_FIXED_SCALE_FAMILIES = ("Binomial", "Poisson", "NegativeBinomial")


def is_statsmodels_result(value: Any) -> bool:
    return type(value).__module__.startswith("statsmodels.") and hasattr(value, "model")


def from_statsmodels(results: Mapping[str, Any]) -> LossTable:
    """In-sample losses and parameter counts, from a dict of fitted results.

    It takes OLS, WLS, GLM, and any model with `loglikeobs`. An estimated scale counts as a
    parameter. Each sum is checked against the result's own `llf`. `ladjax.compare` also takes
    such a dict directly.
    """
    import pandas as pd

    columns, responses, counts, caveats = {}, {}, [], []
    for name, result in results.items():
        if not is_statsmodels_result(result):
            raise InputError(
                f"Model {name!r} is a {type(result).__name__}, not a fitted statsmodels result."
            )
        values, count = _pointwise(result)
        if values is None or not np.isclose(values.sum(), result.llf, rtol=1e-8):
            raise InputError(
                f"The likelihood of model {name!r}, a {type(result.model).__name__}, does not "
                "split into one term for each row, as with correlated errors or frequency weights. "
                "Compute its losses yourself."
            )
        labels = result.model.data.row_labels
        columns[name] = pd.Series(-values, index=labels)
        responses[name] = pd.DataFrame(np.asarray(result.model.endog, float), index=labels)
        counts.append(count)
        if not getattr(result, "mle_retvals", {}).get(
            "converged", getattr(result, "converged", True)
        ):
            caveats.append(
                f"statsmodels did not converge for model {name!r}, so its loss may be too high."
            )

    table = as_loss_table(columns)
    (first_name, first), *others = align_by_index(responses).items()
    for name, response in others:
        if not first.equals(response):
            raise InputError(
                f"Models {first_name!r} and {name!r} were fitted to different responses, so their "
                "likelihoods cannot be compared. Fit both to the same values, untransformed."
            )
    for caveat in caveats:
        warn(caveat)
    return replace(table, n_params=np.array(counts, float), signed=True, caveats=tuple(caveats))


def _pointwise(result: Any) -> tuple[np.ndarray | None, int]:
    """The log-likelihoods, or None, and the parameter count. `df_model` would undercount."""
    model, count = result.model, np.size(result.params)
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if kinds & {"GEE", "QuantReg", "GLSAR"} or ("GLS" in kinds and model.sigma is not None):
        return None, count
    if "RegressionModel" in kinds:
        weights = np.asarray(getattr(model, "weights", 1.0))
        return _normal(np.asarray(result.resid), weights), model.rank + 1
    if "GLM" in kinds:
        family, mean = model.family, np.asarray(result.mu)
        has_scale = type(family).__name__ not in _FIXED_SCALE_FAMILIES and not isinstance(
            model.scaletype, float
        )
        if type(family).__name__ == "Gaussian" and np.isclose(
            (values := _normal(model.endog - mean, model.var_weights)).sum(), result.llf
        ):
            return values, count + 1
        return np.asarray(
            family.loglike_obs(model.endog, mean, model.var_weights, result.scale)
        ), count + has_scale
    if not hasattr(model, "loglikeobs"):
        return None, count
    params = np.array(result.params)
    values = np.asarray(model.loglikeobs(params))
    return values.reshape(len(values), -1).sum(axis=1), count


def _normal(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """At the maximum-likelihood variance, which is not the `scale` that statsmodels reports."""
    variance = np.mean(weights * residuals**2) / weights
    return np.asarray(-(np.log(2 * np.pi * variance) + residuals**2 / variance) / 2)
