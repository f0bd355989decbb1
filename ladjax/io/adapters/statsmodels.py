"""Fitted statsmodels results, each scored by a recipe for its class and options."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.statsmodels_glm import glm_losses, normal_losses, require_counts
from ladjax.io.joining import Scored, join, require_models
from ladjax.io.loss_table import LossTable

if TYPE_CHECKING:
    import pandas as pd
    from statsmodels.base.model import Model, Results

_BY_HAND = "Compute each observation's negative log density yourself, and pass those as arrays."
_REFUSED = {
    "GEE": "has no likelihood. Fit a GLM, and give its clusters to ladjax.compare as groups.",
    "RLM": "has no likelihood. Fit statsmodels' TLinearModel, or compare held-out errors.",
    "QuantReg": 'has no likelihood. Compare held-out pinball losses, with prior="scaled".',
    "GLSAR": "has correlated errors, so its likelihood does not split by row. Fit ARIMA with exog.",
    "MixedLM": (
        "has a likelihood that does not split by row. Fit it with reml=False, and pass each "
        "group's marginal negative log density as one observation."
    ),
    "PHReg": f"has only a partial likelihood. Choose a parametric survival model. {_BY_HAND}",
    "_ConditionalModel": f"has a conditional likelihood, with a term for each group. {_BY_HAND}",
    "RecursiveLS": "has the likelihood of its recursive residuals. Fit OLS instead.",
}
_BINARY = {"Logit", "Probit"}
_COUNTS = {"Poisson", "NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"}
_COUNTS |= {"GenericZeroInflated", "TruncatedLFGeneric", "HurdleCountModel"}
_DISCRETE = _BINARY | _COUNTS | {"MNLogit", "OrderedModel"}
_CONTINUOUS = {"BetaModel", "TLinearModel"}
SERIES = {"MLEModel", "AutoReg", "MarkovSwitching"}


def is_statsmodels_result(value: object) -> bool:
    modules = (kind.__module__ for kind in type(value).__mro__)
    return any(module.startswith("statsmodels.") for module in modules) and hasattr(value, "model")


def from_statsmodels(results: Mapping[str, Results]) -> LossTable:
    """In-sample losses and counts of free parameters, from a dict of fitted results.

    Each loss is a normalised negative log density at the maximum-likelihood scale, so its sum need
    not be the result's `llf`. The manual lists the classes and options that are taken, and any
    other is refused or gets a warning. `ladjax.compare` also takes such a dict directly.
    """
    require_models(results, "results", "fitted statsmodels result")
    return join({name: _score(name, result) for name, result in results.items()}, held_out=False)


def _score(name: str, result: Results) -> Scored:
    if not is_statsmodels_result(result):
        raise InputError(
            f"Model {name!r} is a {type(result).__name__}, not a fitted statsmodels result."
        )
    with evaluating(name, result.model) as subject:
        scored = in_sample(result)
        if not np.isfinite(scored.losses).all():
            raise InputError(
                "has a likelihood that is NaN or infinite, so its fit failed or is exact. Fit it "
                "with other starting values or another method, or leave it out."
            )
    caveats = [f"{subject} {caveat}" for caveat in scored.caveats]
    if not has_converged(result):
        caveats.append(
            f"statsmodels did not converge for model {name!r}, so its loss may be too high."
        )
    return replace(scored, caveats=tuple(caveats))


@contextmanager
def evaluating(name: str, model: Model) -> Iterator[str]:
    """Gives the subject that the recipes' refusals and caveats lack, and adds it to refusals."""
    subject = f"Model {name!r} ({type(model).__name__})"
    try:
        with np.errstate(all="ignore"):
            yield subject
    except InputError as error:
        raise InputError(f"{subject} {error}") from None
    except Exception as error:
        raise InputError(
            f"{subject} cannot be evaluated ({type(error).__name__}: {error}). {_BY_HAND}"
        ) from error


def has_converged(result: Results) -> bool:
    # A constrained fit's own result is a shell around the one that was optimised.
    result = getattr(result, "results_constrained", result)
    report = getattr(result, "mle_retvals", None)
    report = report if isinstance(report, Mapping) else {}
    return bool(np.all(report.get("converged", getattr(result, "converged", True))))


def kinds_of(model: Model) -> set[str]:
    return {
        kind.__name__ for kind in type(model).__mro__ if kind.__module__.startswith("statsmodels.")
    }


def at_estimates(result: Results, model: Model, scale: float | None = None) -> Scored:
    """The losses of the rows in `model`. Without `scale`, they must be the fitted rows."""
    kinds = kinds_of(model)
    if "RegressionModel" in kinds:
        return _least_squares(result, model, scale)
    if "GLM" in kinds:
        return glm_losses(result, model, scale)
    if kinds & (_DISCRETE | _CONTINUOUS) or hasattr(model, "loglikeobs"):
        return _own_terms(result, model, kinds)
    raise InputError(f"has no likelihood that ladjax can split into rows. {_BY_HAND}")


def in_sample(result: Results) -> Scored:
    model, kinds = result.model, kinds_of(result.model)
    if getattr(model, "endog", ()) is None:
        raise InputError("is a result whose data were removed. Fit it again.")
    for kind in sorted(kinds & _REFUSED.keys()):
        raise InputError(_REFUSED[kind])
    if kinds & SERIES:
        return _series(result, kinds)
    scored = at_estimates(result, model)
    count, caveats = _free_coefficients(result, kinds)
    rows = _row_labels(model)
    if rows is not None and "TruncatedLFGeneric" in kinds:
        rows = rows[np.ravel(model.data.endog) > model.trunc]
    n_params = count + (scored.n_params or 0)
    return replace(scored, n_params=n_params, rows=rows, caveats=scored.caveats + caveats)


def _least_squares(result: Results, model: Model, scale: float | None) -> Scored:
    variances = getattr(model, "sigma", None)
    if variances is not None and np.ndim(variances) == 2:
        if np.count_nonzero(variances - np.diag(np.diagonal(variances))):
            raise InputError(
                "has correlated errors, so its likelihood does not split by row. Pass the losses "
                "of its whitened residuals with their Jacobian, or for a series fit ARIMA with "
                "exog."
            )
        variances = np.diagonal(variances)
    weights = getattr(model, "weights", 1.0) if variances is None else 1 / np.asarray(variances)
    if np.ndim(model.endog) > 1 or not np.all(weights):
        raise InputError(
            "has several responses, or rows of weight 0. Fit one response without them."
        )
    residuals = model.endog - model.exog @ np.asarray(result.params)
    if scale is None:
        # The maximum-likelihood variance, which is not the `scale` that statsmodels reports.
        scale = np.mean(weights * residuals**2)
    losses = normal_losses(residuals, scale / weights)
    return Scored(losses, 1, response=model.endog, discrete=False, scale=scale)


def _own_terms(result: Results, model: Model, kinds: set[str]) -> Scored:
    """From `loglikeobs`, which is a normalised log density in the classes that are listed."""
    params = np.array(result.params)
    if kinds & _COUNTS:
        require_counts(model.endog)
    if kinds & _BINARY and not np.isin(model.endog, (0, 1)).all():
        raise InputError(
            "has a response that is not 0 or 1. For proportions, fit a binomial GLM of counts."
        )
    if "NegativeBinomial" in kinds:
        # Once copied or unpickled, it takes its last parameter for the log of alpha.
        model = copy.copy(model)
        model._transparams = False
    if "TruncatedLFGeneric" in kinds and not np.array_equal(
        getattr(model, "exposure", 0), getattr(model.model_main, "exposure", 0)
    ):
        raise InputError("has an exposure, which statsmodels logs twice. Give its log as offset.")
    if "HurdleCountModel" in kinds:
        zero, positive = result.results_zero, result.results_count
        # The zero model's own terms come with the zeros first, not in the order of the rows.
        none = model.model1.model_main.loglikeobs(np.asarray(zero.params))
        terms = np.where(model.endog > 0, np.log(-np.expm1(none)), none)
        terms[model.endog > 0] += model.model2.loglikeobs(np.asarray(positive.params))
    else:
        terms = model.loglikeobs(params, **({"pen_weight": 0} if "PenalizedMixin" in kinds else {}))
    terms = np.asarray(terms, float).reshape(len(model.endog), -1).sum(axis=1)
    methods = (
        getattr(type(model), name, None) for name in ("loglikeobs", "nloglikeobs", "loglike")
    )
    is_own = all(method.__module__.startswith("statsmodels.") for method in methods if method)
    if is_own and kinds & (_DISCRETE | _CONTINUOUS):
        return Scored(-terms, response=np.asarray(model.endog), discrete=bool(kinds & _DISCRETE))
    caveat = (
        "is of a class that ladjax has no recipe for. Its loglikeobs was taken to be a normalised "
        "log density, and each parameter to be free. If that is so, pass its losses as an array."
    )
    return Scored(-terms, response=np.asarray(model.endog), caveats=(caveat,))


def _series(result: Results, kinds: set[str]) -> Scored:
    """Each row's loss given the rows before it, from the first row that has a proper one."""
    model, count = result.model, np.size(result.params)
    whole = getattr(model, "orig_endog", model.data.orig_endog)
    if "AutoReg" in kinds:
        residuals = np.asarray(result.resid)
        losses = normal_losses(residuals, np.mean(residuals**2))
        count += 1 - _redundant(getattr(model, "_x", None))
    elif "MarkovSwitching" in kinds:
        losses = -model.loglikeobs(np.asarray(result.params))
    else:
        # A missing row does nothing to start the filter, though statsmodels counts it as burnt.
        observed = np.flatnonzero(~np.isnan(model.endog).all(axis=1))
        burnt = observed[: result.loglikelihood_burn].max(initial=-1) + 1
        losses = -np.asarray(result.llf_obs)[max(burnt, result.nobs_diffuse) :]
        count -= _redundant(model.exog if getattr(model, "mle_regression", False) else None)
        count += bool(model.ssm.filter_concentrated) - len(result.fixed_params)
    labels, n = getattr(whole, "index", None), len(losses)
    labels = model.data.row_labels if labels is None or callable(labels) else labels
    rows = None if labels is None else labels[-n:]
    response = np.squeeze(np.asarray(whole, float))
    return Scored(losses, count, rows, response[-n:], discrete=False, skipped=len(response) - n)


def _free_coefficients(result: Results, kinds: set[str]) -> tuple[float, tuple[str, ...]]:
    """The entries of `params` less those that are constrained, collinear or penalised away."""
    model, params = result.model, np.asarray(result.params)
    if "GLMGam" in kinds:
        return float(np.sum(result.edf)), ()
    penalised = (
        _is_elastic_net(result) or hasattr(result, "nnz_params") or "PenalizedMixin" in kinds
    )
    free = params != 0 if penalised else np.ones(params.shape, bool)
    caveats: tuple[str, ...] = ()
    if penalised and free.all() and not hasattr(result, "nnz_params"):
        caveats = (
            "is penalised, and its coefficients were counted in full. That overstates its "
            "complexity and its bias. Prefer held-out losses, or give n_params.",
        )
    elif penalised and not free.all():
        caveats = (
            "chose its terms on the rows that it is scored on, and a count of those terms does not "
            "allow for that search, so it looks better than it is. Compare held-out losses, as "
            "from ladjax.models.glm_candidates with subsets='lasso'.",
        )
    if model.exog is None or kinds & {"HurdleCountModel", "GenericZeroInflated"}:
        designs = [getattr(model, "exog_infl", model.exog), model.exog]
        return float(free.sum() - (0 if penalised else sum(map(_redundant, designs)))), caveats
    columns = model.exog.shape[1]
    if params.ndim == 2:
        return float(sum(own.sum() - _redundant(model.exog[:, own]) for own in free.T)), caveats
    design = model.exog[:, free[:columns]]
    if (constraints := getattr(result, "constraints", None)) is not None:
        from scipy.linalg import null_space

        design = design @ null_space(np.asarray(constraints.coefs))
    return float(design.shape[1] - _redundant(design) + free[columns:].sum()), caveats


def _redundant(design: np.ndarray | None) -> int:
    if design is None or not design.size:
        return 0
    lengths = np.linalg.norm(design, axis=0)
    return design.shape[1] - int(np.linalg.matrix_rank(design / np.where(lengths > 0, lengths, 1)))


def _is_elastic_net(result: Results) -> bool:
    return type(result).__name__.startswith("Regularized") or getattr(result, "regularized", False)


def _row_labels(model: Model) -> pd.Index | None:
    """Unlabelled rows are labelled by position if some were dropped as missing."""
    import pandas as pd

    dropped = getattr(model.data, "missing_row_idx", ())
    if model.data.row_labels is not None or not len(dropped):
        return model.data.row_labels
    return pd.RangeIndex(len(model.data.endog) + len(dropped)).delete(dropped)
