"""A name for each scikit-learn estimator, or for each setting of a search."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from pickle import PicklingError
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from ladjax.errors import InputError
from ladjax.support.checks import abbreviate, distinct_names
from ladjax.support.limits import MOST_MODELS

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Setting = Mapping[str, object]


def is_search(estimators: object) -> TypeGuard[BaseEstimator]:
    return hasattr(estimators, "param_grid") or hasattr(estimators, "param_distributions")


def named_estimators(estimators: object) -> tuple[dict[str, BaseEstimator], int]:
    """The models, and how many settings of a search only repeat another."""
    if is_search(estimators):
        return _settings_of(estimators)
    if isinstance(estimators, Mapping):
        names, models = list(estimators), list(estimators.values())
    else:
        models = list(estimators) if isinstance(estimators, list | tuple) else [estimators]
        names = [_one_line(model) for model in models]
    if not models or not all(hasattr(m, "get_params") and not isinstance(m, type) for m in models):
        raise InputError(
            "estimators must be a dict or a list of scikit-learn estimators, such as Ridge(), or a "
            f"search, not {abbreviate(estimators)}."
        )
    return dict(zip(distinct_names(names), models, strict=True)), 0


def _settings_of(search: BaseEstimator) -> tuple[dict[str, BaseEstimator], int]:
    from sklearn.base import clone
    from sklearn.model_selection import ParameterGrid, ParameterSampler

    try:
        if hasattr(search, "cv_results_"):
            settings = search.cv_results_["params"]
        elif hasattr(search, "param_grid"):
            settings = ParameterGrid(search.param_grid)
        else:
            count, seed = search.n_iter, search.random_state
            settings = ParameterSampler(search.param_distributions, count, random_state=seed)
        if len(settings) > MOST_MODELS:
            raise ValueError(f"{len(settings):,} settings are over the limit of {MOST_MODELS:,}")
        distinct = list({_identity(setting): setting for setting in settings}.values())
        models = {
            name: clone(search.estimator).set_params(**clone(setting, safe=False))
            for name, setting in zip(_names(distinct), distinct, strict=True)
        }
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"The search's settings cannot be listed: {error}. Mend it, or give a dict of models."
        ) from error
    return models, len(settings) - len(models)


def _identity(setting: Setting) -> object:
    """To scikit-learn, 1 and 1.0 may be one feature and all of them, though they are equal."""
    import joblib

    try:
        return joblib.hash({key: _plain(value) for key, value in setting.items()})
    except (AttributeError, PicklingError, TypeError):
        return frozenset((key, id(value)) for key, value in setting.items())


def _names(settings: list[Setting]) -> list[str]:
    """Short, unless settings would then share a name."""

    def name(setting: Setting, exact: bool) -> str:
        parts = (f"{key}={_one_line(value, exact)}" for key, value in setting.items())
        return ", ".join(parts) or "default"

    uses = Counter(name(setting, False) for setting in settings)
    names = [name(setting, uses[name(setting, False)] > 1) for setting in settings]
    uses = Counter(names)
    return [own if uses[own] == 1 else f"{own} #{place}" for place, own in enumerate(names, 1)]


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _one_line(value: object, exact: bool = False) -> str:
    from sklearn.base import BaseEstimator

    if exact and np.isscalar(value):
        return repr(_plain(value))
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    # An estimator's repr would leave out the middle of a long name.
    is_cut = type(value).__repr__ is BaseEstimator.__repr__
    text = BaseEstimator.__repr__(value, N_CHAR_MAX=10**6) if is_cut else str(value)
    return " ".join(text.split())
