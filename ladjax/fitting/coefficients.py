"""The fitted coefficients with their sandwich errors, and the weights of an average over models."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import jax
import numpy as np

from ladjax.errors import InputError, warn
from ladjax.fitting.grouping import Groups
from ladjax.fitting.held_out import FittedModels
from ladjax.fitting.sandwich import sandwich_errors
from ladjax.fitting.status import Status
from ladjax.fitting.survey import Survey
from ladjax.support.checks import abbreviate, listing
from ladjax.support.limits import require_memory
from ladjax.support.report import data_frame
from ladjax.support.types import Data, Floats

if TYPE_CHECKING:
    import pandas as pd

_HAVE_ERRORS = Status.CONVERGED, Status.ON_BOUND, Status.COLLINEAR


def model_positions(chosen: Data, names: list[str], subject: str) -> list[int]:
    """Of one model or several, each given by its name or its position."""
    known: dict[object, int] = {name: place for place, name in enumerate(names)}
    known |= {key: place for place in range(len(names)) for key in (place, place - len(names))}
    chosen = [chosen] if isinstance(chosen, str | int | np.integer) else list(chosen)
    if unknown := [key for key in chosen if key not in known or isinstance(key, bool | np.bool_)]:
        raise InputError(
            f"{subject} names {listing(unknown)}, but the models are {listing(names)}."
        )
    if not chosen:
        raise InputError(
            f"{subject} names no model. If none is selected, the choice is not settled at that "
            "delta; describe() names the leader and its rivals."
        )
    return [known[key] for key in chosen]


def coefficient_table(
    fitted: FittedModels, positions: Sequence[int], survey: Survey, n: int
) -> "pd.DataFrame":
    weights = survey.fit_weights(Groups.from_labels(None, n))
    units = jax.tree.map(lambda leaf: leaf[0], survey.units(np.arange(n)[None]))
    rows, without, failed, blind = [], [], [], dict[str, None]()
    for position in positions:
        name, (fitter, params) = fitted.candidates[position].name, fitted.models[position]
        if (terms := fitter.coefficient_names(params)) is None:
            without.append(name)
            continue
        needed = 32 * len(terms) * (n + len(terms))
        require_memory(needed, f"The sandwich of {name!r}", "Leave it out of models.")
        ending = fitted.status[position]
        arguments = fitted.data, np.ones(n) if weights is None else weights, units
        with jax.enable_x64(True):
            values, errors, is_void = jax.device_get(
                sandwich_errors(fitter, params, np.bool_(ending == Status.COLLINEAR), *arguments)
            )
        if is_void.all() or ending not in _HAVE_ERRORS:
            errors = np.full_like(errors, np.nan)
            failed.append(name)
        else:
            errors = np.where(is_void, np.nan, errors)
            blind |= dict.fromkeys(filter(None, compress(terms, is_void)))
        each = zip(terms, values, errors, strict=False)
        rows += [(name, term, value, error) for term, value, error in each if term is not None]
    if without:
        message = (
            f"{listing(without)} {'have' if len(without) > 1 else 'has'} no coefficients that "
            "ladjax can read. The fitted parameters are in params."
        )
        if len(without) == len(positions):
            raise InputError(message)
        warn(f"{message} To leave them out without this warning, give models.")
    if failed:
        warn(
            f"The errors of {listing(failed)} are NaN: the fit is exact or did not converge, or "
            "the rows or groups hardly determine its parameters. See the fits' caveats, and centre "
            "any predictor that is far from zero."
        )
    if blind:
        warn(
            f"The errors of {listing(blind)} are NaN: those coefficients rest on a single row or "
            "group, whose noise cannot be seen. To get errors for them, merge such levels."
        )
    model, term, estimate, se = zip(*rows, strict=True) if rows else ((),) * 4
    return data_frame(model=model, term=term, estimate=np.array(estimate), se=np.array(se))


def averaging_shares(weights: Data, names: list[str]) -> Floats:
    """(K,), summing to 1. A model that a dict or a Series does not name gets 0."""
    labels = getattr(weights, "index", None)
    positions = None
    if isinstance(weights, Mapping) or getattr(labels, "inferred_type", "") == "string":
        positions = model_positions(weights.keys(), names, "weights")
        if len(set(positions)) < len(positions):
            raise InputError("weights names a model twice. Give one weight for each model.")
        weights = [value for _, value in weights.items()]
    try:
        shares = np.atleast_1d(np.asarray(weights, float).squeeze())
    except (TypeError, ValueError):
        raise InputError(f"weights must be numbers, not {abbreviate(weights)}.") from None
    if shares.shape != (count := len(names if positions is None else positions),):
        raise InputError(
            f"weights has shape {np.shape(weights)}, but there are {count} models. Give one number "
            "for each, such as the scores at one delta: result.scores_at(delta)."
        )
    if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise InputError("weights must be finite and not negative, and some must be above 0.")
    return np.bincount(positions or range(len(names)), shares, len(names)) / shares.sum()
