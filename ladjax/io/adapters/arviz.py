"""Pointwise LOO and WAIC results of ArviZ 0.23 and 1.x."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.io.loss_table import LossTable, as_loss_table

_TO_LOSS = {"log": -1.0, "negative_log": 1.0, "deviance": 0.5}


def is_arviz_result(value: Any) -> bool:
    return any(kind.__name__.startswith("ELPDData") for kind in type(value).__mro__)


def from_arviz(results: Mapping[str, Any]) -> LossTable:
    """Losses from a dict of `arviz.loo` or `arviz.waic` results, made with `pointwise=True`.

    They estimate out-of-sample loss, so they get no bias correction. The effective numbers of
    parameters are the default complexities; they are noisy, so give `complexity` if you can.
    `ladjax.compare` also takes such a dict directly.
    """
    columns, counts, kinds, caveats = {}, [], set(), []
    for name, result in results.items():
        if not is_arviz_result(result):
            raise InputError(
                f"Model {name!r} is a {type(result).__name__}, not the result of arviz.loo "
                "or arviz.waic."
            )
        if hasattr(result, "elpd_i"):
            kind, pointwise, count = result.kind, result.elpd_i, result.p
        else:
            kind = "loo" if "elpd_loo" in result else "waic"
            pointwise, count = result.get(f"{kind}_i"), result[f"p_{kind}"]
        if pointwise is None:
            raise InputError(
                f"Model {name!r} has no pointwise values. Compute it with pointwise=True."
            )
        if getattr(result, "subsample_size", None) and np.isnan(pointwise).any():
            raise InputError(
                f"Model {name!r} was subsampled, so some observations have no value. Use arviz.loo."
            )
        if result.warning:
            caveats.append(
                f"ArviZ found the {kind} estimate of model {name!r} unreliable for some "
                "observations."
            )
        columns[name] = labelled_vector(pointwise) * _TO_LOSS[str(result.scale).lower()]
        counts.append(max(float(count), 0.0))
        kinds.add(kind)
    if len(kinds) > 1:
        raise InputError(
            f"The results mix {' and '.join(sorted(kinds))}. Use one criterion for every model."
        )
    for caveat in caveats:
        warn(caveat)
    table = as_loss_table(columns)
    return replace(
        table, n_params=np.array(counts), held_out=True, signed=True, caveats=tuple(caveats)
    )


def labelled_vector(values: Any) -> Any:
    """An xarray as a Series, so that models are matched by coordinates; anything else, flat."""
    if hasattr(values, "to_series") and values.ndim:
        return values.transpose(*sorted(values.dims, key=str)).to_series()
    return np.ravel(values)
