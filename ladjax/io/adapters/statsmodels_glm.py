"""The losses of statsmodels' GLM families. Refusals here continue "Model 'x', a GLM, ..."."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.io.joining import Scored

if TYPE_CHECKING:
    from statsmodels.base.model import Results
    from statsmodels.genmod.generalized_linear_model import GLM

_OF_COUNTS = "Binomial", "Poisson", "NegativeBinomial"


def glm_losses(result: Results, model: GLM, scale: float | None) -> Scored:
    """Its `n_params` is 1 if a dispersion was estimated, and 0 if not."""
    family = model.family
    if (np.asarray(model.freq_weights) != 1).any():
        raise InputError(
            "has frequency weights, so its likelihood does not split into one term for each row. "
            "Repeat each row that many times, and fit it without them."
        )
    if not np.all(model.var_weights):
        raise InputError("has rows of weight 0. Fit it without those rows.")
    mean = family.link.inverse(model.exog @ np.asarray(result.params) + model._offset_exposure)
    kind, power = _family_name(model), getattr(family, "var_power", np.nan)
    if kind in _OF_COUNTS:
        if getattr(result, "scale", 1) != 1:
            raise InputError(
                f"is a quasi-likelihood with scale {float(result.scale):.3g}, which is not a "
                "probability. Fit it without scale, or fit a negative binomial."
            )
        return _discrete(kind, model, mean)
    if kind in ("Gaussian", "Gamma", "InverseGaussian") or (kind == "Tweedie" and 1 < power < 2):
        return _with_dispersion(kind, result, model, mean, scale)
    raise InputError(
        f"has a {kind} family with no density that ladjax knows. Compute each observation's "
        "negative log density yourself, and pass those as arrays."
    )


def glm_response(model: GLM) -> np.ndarray:
    """A variance weight says that a count is the average of so many, as in statsmodels."""
    if _family_name(model) in _OF_COUNTS:
        return require_counts(model.endog * (model.var_weights * model.n_trials))
    return np.asarray(model.endog)


def normal_losses(residuals: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return np.asarray((np.log(2 * np.pi * variance) + residuals**2 / variance) / 2)


def require_counts(values: np.ndarray) -> np.ndarray:
    if not np.allclose(values, counts := np.round(values), rtol=1e-9, atol=1e-6):
        raise InputError(
            "was fitted to values that are not counts, so it is a quasi-likelihood. Fit whole "
            "counts, with the exposure or the number of trials beside them, and no other weights."
        )
    return np.asarray(counts)


def _family_name(model: GLM) -> str:
    kind, power = type(model.family).__name__, getattr(model.family, "var_power", np.nan)
    if kind == "Tweedie" and power in (0, 1, 2, 3):
        return ("Gaussian", "Poisson", "Gamma", "InverseGaussian")[int(power)]
    return kind


def _discrete(kind: str, model: GLM, mean: np.ndarray) -> Scored:
    from scipy import stats

    counts, size = glm_response(model), model.var_weights * model.n_trials
    if kind == "Binomial":
        terms = stats.binom.logpmf(counts, require_counts(size), mean)
    elif kind == "Poisson":
        terms = stats.poisson.logpmf(counts, size * mean)
    else:
        alpha = model.family.alpha
        terms = stats.nbinom.logpmf(counts, size / alpha, 1 / (1 + alpha * mean))
    caveats: tuple[str, ...] = ()
    if (model.var_weights != 1).any() and (model.endog % 1 == 0).all():
        caveats = (
            "has whole responses and var_weights, so each was taken for the average of that many. "
            "If the weights are frequencies, repeat the rows instead.",
        )
    trials = np.round(size) if kind == "Binomial" else None
    return Scored(-terms, 0, response=counts, discrete=True, caveats=caveats, trials=trials)


def _with_dispersion(
    kind: str, result: Results, model: GLM, mean: np.ndarray, scale: float | None
) -> Scored:
    from scipy.optimize import minimize_scalar
    from statsmodels.genmod import families

    y, weights = model.endog, model.var_weights
    power = {"var_power": model.family.var_power} if kind == "Tweedie" else {}
    family = getattr(families, kind)(**power)

    def losses(scale: float) -> np.ndarray:
        return -np.asarray(family.loglike_obs(y, mean, weights, scale))

    if kind in ("Gamma", "InverseGaussian") and (y <= 0).any():
        raise InputError("has responses that are not above 0, where its family has no density.")
    if scale is not None:
        # On other rows a link may give a mean below 0, which statsmodels would quietly clip.
        return Scored(np.where((mean > 0) | (kind == "Gaussian"), losses(scale), np.nan))
    is_fixed = _scale_was_given(result, mean)
    caveats: tuple[str, ...] = ()
    if is_fixed and kind == "Gaussian" and getattr(model.family.link, "power", None) == 1:
        is_fixed = False
        caveats = (
            "was given a scale, but its variance was estimated and counted, as in its own llf. For "
            "a known variance, pass the normal losses as an array.",
        )
    # The mean deviance is the best dispersion for these two, and near it for the others.
    scale = float(result.scale) if is_fixed else family.deviance(y, mean, weights) / len(y)
    if not is_fixed and kind not in ("Gaussian", "InverseGaussian") and scale > 0:
        shift = minimize_scalar(
            lambda shift: losses(scale * np.exp(shift)).mean(),
            bounds=(-4, 4),
            options={"xatol": 1e-9},
        )
        scale *= np.exp(shift.x)
    return Scored(
        losses(scale), int(not is_fixed), response=y, discrete=False, caveats=caveats, scale=scale
    )


def _scale_was_given(result: Results, mean: np.ndarray) -> bool:
    """Judged by its value if possible, since each later fit overwrites the model's record."""
    model, family = result.model, result.model.family
    if not hasattr(result, "scale") or hasattr(result, "edf") or hasattr(result, "regularized"):
        return hasattr(result, "scale") and isinstance(getattr(model, "scaletype", None), float)
    pearson = np.sum(model.var_weights * (model.endog - mean) ** 2 / family.variance(mean))
    totals = pearson, family.deviance(model.endog, mean, model.var_weights)
    estimates = np.divide.outer(totals, [result.df_resid, model.df_resid])
    return not np.isclose(estimates, result.scale, rtol=1e-6, atol=0).any()
