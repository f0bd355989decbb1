"""Pointwise LOO and WAIC results of ArviZ 0.23 and 1.x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.labelled import Pointwise, as_rows, in_one_layout, observed_beside
from ladjax.io.joining import Scored, join, require_models
from ladjax.io.loss_table import LossTable
from ladjax.support.quiet import recorded_warnings

if TYPE_CHECKING:
    from arviz import ELPDData, InferenceData

_TO_LOSS = {"log": -1.0, "negative_log": 1.0, "deviance": 0.5}


def is_arviz_result(value: object) -> bool:
    return _is_estimate(value) or type(value).__name__ in ("InferenceData", "DataTree")


def from_arviz(results: Mapping[str, ELPDData | InferenceData]) -> LossTable:
    """Losses from the dict that `arviz.compare` takes.

    Its values are results of `arviz.loo` or `arviz.waic`, made with `pointwise=True`, or data with
    a log-likelihood, for which this calls `arviz.loo`. They estimate out-of-sample loss, so they
    get no bias correction. The effective numbers of parameters are the default complexities; they
    are noisy, so give `complexity` if you can. `ladjax.compare` also takes such a dict directly.
    """
    require_models(results, "results", "ArviZ data or result")
    estimates = {name: _estimate(name, given) for name, given in results.items()}
    parts = {name: _parts(name, estimate) for name, estimate in estimates.items()}
    if len(kinds := {kind for kind, _, _ in parts.values()}) > 1:
        raise InputError(
            f"The results mix {' and '.join(sorted(kinds))}. Use one criterion for every model."
        )
    models = {}
    for name, pointwise in in_one_layout({name: part[1] for name, part in parts.items()}).items():
        (kind, _, count), estimate = parts[name], estimates[name]
        values, rows = as_rows(pointwise)
        variables = getattr(getattr(results[name], "log_likelihood", None), "data_vars", ())
        caveat = (
            f"ArviZ found the {kind} estimate of model {name!r} unreliable for some observations."
        )
        models[name] = Scored(
            values * _TO_LOSS[str(estimate.scale).lower()],
            max(float(count), 0.0),
            rows,
            observed_beside(results[name], next(iter(variables), None), pointwise),
            caveats=(caveat,) if estimate.warning else (),
        )
    return join(models, held_out=True, own_losses=True)


def _is_estimate(value: object) -> bool:
    return any(kind.__name__.startswith("ELPDData") for kind in type(value).__mro__)


def _estimate(name: str, given: ELPDData | InferenceData) -> ELPDData:
    if _is_estimate(given):
        return given
    if not is_arviz_result(given):
        raise InputError(
            f"Model {name!r} is a {type(given).__name__}, not ArviZ data or the result of "
            "arviz.loo or arviz.waic."
        )
    try:
        # ArviZ's doubts come back as caveats, by model.
        with recorded_warnings():
            import arviz

            return arviz.loo(given, pointwise=True)
    except Exception as error:
        raise InputError(
            f"arviz.loo failed on model {name!r}: {str(error).rstrip('.')}. Pass its result with "
            "pointwise=True, or use ladjax.from_draws, which can combine several observed "
            "variables."
        ) from error


def _parts(name: str, estimate: ELPDData) -> tuple[str, Pointwise, float]:
    """The criterion, its pointwise values and the effective number of parameters."""
    if hasattr(estimate, "elpd_i"):
        kind, pointwise, count = estimate.kind, estimate.elpd_i, estimate.p
    else:
        kind = "loo" if "elpd_loo" in estimate else "waic"
        pointwise, count = estimate.get(f"{kind}_i"), estimate[f"p_{kind}"]
    if pointwise is None:
        raise InputError(f"Model {name!r} has no pointwise values. Compute it with pointwise=True.")
    if getattr(estimate, "subsample_size", None) and np.isnan(pointwise).any():
        raise InputError(
            f"Model {name!r} was subsampled, so some observations have no value. Use arviz.loo."
        )
    return kind, pointwise, count
