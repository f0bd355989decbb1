"""Posterior draws of pointwise log-likelihoods, as from NumPyro or PyMC."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.arviz import is_arviz_result
from ladjax.io.adapters.labelled import (
    Pointwise,
    as_rows,
    has_axis_names,
    in_one_layout,
    observed_beside,
)
from ladjax.io.joining import Scored, join, require_models
from ladjax.io.loss_table import LossTable
from ladjax.support.checks import finite_array, listing, one_of, whole_number
from ladjax.support.report import counted

if TYPE_CHECKING:
    import pandas as pd
    from xarray import DataArray

Reduction = Literal["mean", "lppd", "waic"]
# (draws, ...) values, and an xarray of one draw if there are coordinates to keep.
_Draws: TypeAlias = "tuple[np.ndarray, DataArray | None]"

_SAMPLE_DIMENSIONS = ("chain", "draw", "sample", "__sample__")
# Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using LOO and WAIC.
_LARGEST_WAIC_VARIANCE = 0.4


def from_draws(
    log_likelihoods: Mapping[str, Any],
    *,
    reduce: Reduction,
    sample_axes: int | None = None,
    variables: str | Sequence[str] | None = None,
    combine: Literal["sum", "stack"] | None = None,
) -> LossTable:
    """Losses from each model's posterior draws of its pointwise log-likelihood.

    Args:
        log_likelihoods: By model: a (draws, n) or (chains, draws, n) array; the dict that
            `numpyro.infer.log_likelihood` returns; or an xarray with the dimensions chain and
            draw, or sample; or the ArviZ data that holds one, as from PyMC.
        reduce: Each way estimates something else, so there is no default.
            "mean" averages the loss over draws. That is about d / (2n) above the fitted loss,
            so no correction is added.
            "lppd" is the in-sample loss of the posterior predictive. Give `n_params` to correct it.
            "waic" estimates the predictive's out-of-sample loss, and needs no correction. Its
            effective numbers of parameters are the default complexities.
        sample_axes: For arrays without axis names, how many leading axes run over the draws: 1, or
            2 for chains and draws. The other axes run over the observations.
        variables: Which of several observed variables to use. By default all.
        combine: For several variables: "sum" if they were measured on the same units, so that one
            observation has them all; "stack" if each has observations of its own.
    """
    require_models(log_likelihoods, "log_likelihoods", "draws")
    one_of(reduce, "reduce", ("mean", "lppd", "waic"))
    if sample_axes is not None:
        whole_number(sample_axes, "sample_axes", most=2)
    reduced = {
        name: _reduced(name, given, reduce, sample_axes, variables, combine)
        for name, given in log_likelihoods.items()
    }
    columns = [frozenset(getattr(given, "columns", ())) for given in log_likelihoods.values()]
    frames_agree = len(set(columns)) == 1 and hasattr(next(iter(log_likelihoods.values())), "iloc")
    models = {}
    for name, losses in in_one_layout({name: own.losses for name, own in reduced.items()}).items():
        (values, rows), own = as_rows(losses), reduced[name]
        if own.stacked_rows is not None:
            rows = own.stacked_rows
        elif frames_agree:
            rows = log_likelihoods[name].columns
        caveats = own.caveats
        if reduce == "waic" and (unstable := (own.variance > _LARGEST_WAIC_VARIANCE).sum()):
            caveats += (
                f"The WAIC of model {name!r} is unreliable: for "
                f"{counted(unstable, 'observation')} the log-likelihood's variance is above "
                f"{_LARGEST_WAIC_VARIANCE}. Use arviz.loo, or held-out losses.",
            )
        count = own.variance.sum() if reduce == "waic" else None
        response = observed_beside(log_likelihoods[name], own.variable, losses)
        models[name] = Scored(values, count, rows, response, caveats=caveats)
    return join(models, held_out=reduce != "lppd", own_losses=True)


class _Reduced(NamedTuple):
    """`losses` have the observations' own axes. `variable` is None if there were several."""

    losses: Pointwise
    variance: np.ndarray
    variable: Hashable
    caveats: tuple[str, ...]
    stacked_rows: pd.Index | None


def _reduced(
    name: str,
    given: object,
    reduce: str,
    sample_axes: int | None,
    wanted: str | Sequence[str] | None,
    combine: str | None,
) -> _Reduced:
    from scipy.special import logsumexp

    variables = _variables(name, given, wanted)
    variable = rows = None
    if len(variables) == 1:
        ((variable, only),) = variables.items()
        draws, template = _draws_first(name, only, sample_axes)
    else:
        alike = _on_like_axes(variables, combine)
        parts = [_draws_first(name, draws, sample_axes) for draws in alike.values()]
        draws, template = _combined(name, list(alike), parts, combine)
        rows = _stacked_rows(list(alike), parts) if combine == "stack" else None
    variance = draws.var(axis=0, ddof=1)
    values = (
        draws.mean(axis=0) if reduce == "mean" else logsumexp(draws, axis=0) - math.log(len(draws))
    )
    losses = variance - values if reduce == "waic" else -values
    caveats: tuple[str, ...] = ()
    if template is not None:
        losses = template.copy(data=losses)
    elif (
        draws.ndim == 2
        and sample_axes is None
        and _structure(draws.T) > 20 * max(_structure(draws), 1)
    ):
        caveats = (
            f"The log-likelihoods of model {name!r} differ far more between rows than between "
            "columns, as if they were (n, draws). Transpose them, or give sample_axes=1 if they "
            "are not.",
        )
    return _Reduced(losses, variance, variable, caveats, rows)


def _on_like_axes(
    variables: dict[Hashable, DataArray], combine: str | None
) -> dict[Hashable, DataArray]:
    """Named axes in one order, and for a sum, their coordinates too."""
    if not all(map(has_axis_names, variables.values())):
        return variables
    first = next(iter(variables.values()))
    if combine == "stack":
        return {
            key: draws.transpose(*sorted(draws.dims, key=str)) for key, draws in variables.items()
        }
    return {
        key: draws.transpose(*first.dims).reindex_like(first)
        if dict(draws.sizes) == dict(first.sizes)
        else draws
        for key, draws in variables.items()
    }


def _stacked_rows(variables: list[Hashable], parts: list[_Draws]) -> pd.Index:
    import pandas as pd

    return pd.Index(
        f"{variable}[{label}]"
        for variable, (draws, template) in zip(variables, parts, strict=True)
        for label in (range(draws[0].size) if template is None else template.to_series().index)
    )


def _variables(name: str, given: object, wanted: str | Sequence[str] | None) -> dict[Hashable, Any]:
    if (
        is_arviz_result(given)
        and not hasattr(given, "log_likelihood")
        and not getattr(given, "data_vars", None)
    ):
        raise InputError(
            f"Model {name!r} has no log_likelihood group. Add one, as with PyMC's "
            "compute_log_likelihood; for the result of arviz.loo, use ladjax.from_arviz."
        )
    given = getattr(given, "log_likelihood", given)
    variables = getattr(given, "data_vars", given)
    if not isinstance(variables, Mapping):
        return {None: given}
    is_one = isinstance(wanted, str) or not np.iterable(wanted)
    chosen: list[Hashable] = (
        list(variables) if wanted is None else [wanted] if is_one else list(wanted)
    )
    if not chosen or not set(chosen) <= set(variables):
        raise InputError(
            f"Model {name!r} has the variables [{listing(variables)}]. Choose among those."
        )
    return {key: variables[key] for key in sorted(chosen, key=str)}


def _combined(
    name: str, variables: list[Hashable], parts: list[_Draws], combine: str | None
) -> _Draws:
    if combine is None:
        raise InputError(
            f'Model {name!r} has the observed variables {listing(variables)}. Give combine="sum" '
            'to add them if they were measured on the same units, combine="stack" to join them '
            "if not, or variables to leave some out."
        )
    if len({len(draws) for draws, _ in parts}) > 1:
        raise InputError(f"The variables of model {name!r} have different numbers of draws.")
    if one_of(combine, "combine", ("sum", "stack")) == "stack":
        return np.hstack([draws.reshape(len(draws), -1) for draws, _ in parts]), None
    if len({draws.shape for draws, _ in parts}) > 1:
        raise InputError(
            f"The variables of model {name!r} have different shapes, so they are not of the same "
            'units. Give combine="stack".'
        )
    return np.asarray(sum(draws for draws, _ in parts)), parts[0][1]


def _draws_first(name: str, given: DataArray, sample_axes: int | None) -> _Draws:
    template = None
    if named := [dim for dim in _SAMPLE_DIMENSIONS if dim in getattr(given, "dims", ())]:
        given, sample_axes = given.transpose(*named, ...), len(named)
        template = given.isel(dict.fromkeys(named, 0), drop=True)
    values = finite_array(given, f"The log-likelihood of model {name!r}")
    if sample_axes is None and values.ndim > 1:
        if values.ndim > 3 or (values.ndim == 3 and not _begins_with_chains(values)):
            raise InputError(
                f"Model {name!r} has shape {values.shape}, which could begin with draws or with "
                "chains and draws. Give sample_axes as 1 or 2."
            )
        sample_axes = values.ndim - 1
    if (
        values.ndim <= (sample_axes or 1)
        or math.prod(values.shape[:sample_axes]) < 2
        or not values.size
    ):
        raise InputError(
            f"Model {name!r} has shape {values.shape}. Give (draws, n) or (chains, draws, n), with "
            "2 or more draws, and a log-likelihood for each observation."
        )
    return values.reshape(-1, *values.shape[sample_axes:]), template


def _begins_with_chains(values: np.ndarray) -> bool:
    """Chains do not agree on which of their draws fit well, as draws do on which observations."""
    if values.shape[1] == 1 or len(values) == 1:
        return True
    within_chain = (values - values.mean(axis=1, keepdims=True)).reshape(len(values), -1)
    return len(values) <= values.shape[1] and (
        values.shape[1] >= 100 > 6 * len(values) or _structure(within_chain) < 10
    )


def _structure(values: np.ndarray) -> float:
    """How much more the columns' means vary than chance would have them: an F ratio."""
    between = values.mean(axis=0)
    residual = (values - between - values.mean(axis=1, keepdims=True) + between.mean()).var()
    return float(len(values) * between.var() / (residual + 1e-300))
