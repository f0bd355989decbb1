"""Refit a statsmodels model, and score the fit on any rows.

Only the user's `build` knows how rows become a response, a design, offsets and weights. Given the
new rows alone it would find other levels and knots, so it gets them above the training rows. If the
training rows come out as they did in the fit, the new rows were coded by the same rule.
"""

from __future__ import annotations

import copy
import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.refitting import UserData, as_caveats, quietly
from ladjax.io.adapters.statsmodels import (
    SERIES,
    at_estimates,
    evaluating,
    has_converged,
    in_sample,
    kinds_of,
)
from ladjax.io.adapters.statsmodels_glm import glm_response
from ladjax.io.joining import Scored
from ladjax.support.alignment import first_index, name_rows, stacked_rows

if TYPE_CHECKING:
    from statsmodels.base.model import Model, Results

# All that the recipes read row by row, and the inner models that hold copies of it.
_BY_ROW = "endog", "exog", "offset", "exposure", "_offset_exposure", "n_trials", "exog_precision"
_WEIGHTS = "weights", "sigma", "var_weights", "freq_weights"
_INNER_MODELS = "model_main", "model_infl", "model1", "model2"
_FORMULA_MODULES = "math", "numpy", "pandas", "scipy"
_OWN_FUNCTIONS = "give models.External your own fit and losses"


class StatsmodelsFit(NamedTuple):
    result: Results
    data: UserData
    scored: Scored


@dataclass(frozen=True, eq=False)
class StatsmodelsFitter:
    """`build(data)` makes an unfitted model, whose `fit` gets `options`. `name` is for messages."""

    build: Callable[[UserData], Model]
    options: Mapping[str, object] = field(default_factory=dict)
    name: str = "statsmodels"
    unit: ClassVar[str] = "nats"

    def __getstate__(self) -> tuple[dict[str, object], dict[str, str]]:
        """With the modules that a formula may name, as in np.log(x). Pickling sees only code."""
        names = getattr(self.build, "__globals__", {})
        modules = {name: value for name, value in names.items() if inspect.ismodule(value)}
        return vars(self), {name: module.__name__ for name, module in modules.items()}

    def __setstate__(self, state: tuple[dict[str, object], dict[str, str]]) -> None:
        vars(self).update(state[0])
        names = getattr(self.build, "__globals__", {})
        for name, module in state[1].items():
            if name not in names and module.partition(".")[0] in _FORMULA_MODULES:
                names[name] = importlib.import_module(module)

    def fit(self, data: UserData) -> StatsmodelsFit:
        with quietly() as caught:
            model = self._built(data)
            quiet = {"disp": 0} if "disp" in inspect.signature(model.fit).parameters else {}
            result = model.fit(**{**quiet, **self.options})
            with evaluating(self.name, model) as subject:
                scored = in_sample(result)
        caveats = *(f"{subject} {text}" for text in scored.caveats), *as_caveats(caught, self.name)
        return StatsmodelsFit(result, data, replace(scored, caveats=caveats))

    def losses(self, fitted: StatsmodelsFit, data: UserData) -> np.ndarray:
        """They are finite unless the fit itself failed, which `converged` then says."""
        result, training, scored = fitted
        if data is training:
            return scored.losses
        with quietly(), evaluating(self.name, result.model):
            # The recipes say whether the losses are discrete for just the classes that they know.
            if scored.discrete is None:
                raise InputError(
                    f"is of a class that ladjax cannot score on other rows: {_OWN_FUNCTIONS}."
                )
            both = self.build(stacked_rows([data, training]))
            _require_every_row(both, _row_count(data) + len(scored.losses))
            model = _on_new_rows(result.model, both, _design(result, both))
            losses = at_estimates(result, model, scored.scale).losses
            if (wrong := np.flatnonzero(~np.isfinite(losses))).size and self.converged(fitted):
                labels = first_index(data if isinstance(data, tuple) else [data])
                raise InputError(
                    f"has no finite loss in {name_rows(wrong, labels)} of those that it was not "
                    "fitted to. Choose a family and a link that allow every row, such as the log "
                    "link."
                )
        return losses

    def n_params(self, fitted: StatsmodelsFit) -> float | None:
        return fitted.scored.n_params

    def converged(self, fitted: StatsmodelsFit) -> bool:
        return has_converged(fitted.result) and bool(np.isfinite(fitted.scored.losses).all())

    def caveats(self, fitted: StatsmodelsFit) -> tuple[str, ...]:
        return fitted.scored.caveats

    def response(self, data: UserData) -> np.ndarray:
        """Classes are the user's own labels, unless a multinomial's formula made them dummies."""
        with quietly():
            model = self._built(data)
        kinds = kinds_of(model)
        if "OrderedModel" in kinds:
            return np.asarray(model.labels)[model.endog]
        if "MNLogit" in kinds and np.size(model.data.orig_endog) == len(model.endog):
            return np.ravel(model.data.orig_endog)
        with evaluating(self.name, model):
            return glm_response(model) if "GLM" in kinds else np.asarray(model.endog)

    def _built(self, data: UserData) -> Model:
        model = self.build(stacked_rows([data]))  # A copy, since `build` may write to it.
        if "Model" not in (kinds := kinds_of(model)):
            raise InputError(
                f"The function of model {self.name!r} gave a {type(model).__name__}. It must give "
                "a statsmodels model that is not yet fitted, so leave out .fit()."
            )
        with evaluating(self.name, model):
            if kinds & SERIES:
                raise InputError(
                    "is of a series, whose rows cannot be resampled or held out one by one. Fit it "
                    "yourself, and pass the result to ladjax.compare."
                )
            _require_every_row(model, _row_count(data))
            given = first_index(data if isinstance(data, tuple) else [data])
            labels = model.data.row_labels
            is_relabelled = given is not None and labels is not None and not labels.equals(given)
            if is_relabelled and not np.array_equal(labels, np.arange(len(labels))):
                raise InputError("has its rows in another order than the data. Do not sort them.")
        return model


def _row_count(data: UserData) -> int:
    if isinstance(data, Mapping | tuple):
        return _row_count(next(iter(data.values() if isinstance(data, Mapping) else data)))
    return len(data)


def _require_every_row(model: Model, count: int) -> None:
    if len(model.endog) != count or np.isnan(model.endog).any():
        raise InputError(
            "does not have a response for just the rows that it was given. Build it from the "
            "function's argument, and first remove from the data any rows that are truncated or "
            "have missing values."
        )


def _design(result: Results, both: Model) -> np.ndarray | None:
    """The design of `both`, with the knots, centres and contrasts of the fit."""
    trained = result.model
    if any(getattr(both, count, 0) != getattr(trained, count, 0) for count in ("J", "k_levels")):
        raise InputError(
            "was fitted to rows that lack a level of the response, so it rules that level out. "
            "Merge rare levels."
        )
    if np.shape(both.exog)[1:] != np.shape(trained.exog)[1:]:
        raise InputError(
            "has other columns when new rows are added, as when a factor has a level that the "
            "training rows lack. Merge rare levels; and give add_constant has_constant='add'."
        )
    if both.exog is None or _ends_with(both.exog, trained.exog) or not hasattr(both, "formula"):
        return both.exog
    try:
        return np.asarray(result._transform_predict_exog(both.data.frame)[0])
    except Exception as error:
        raise InputError(
            "has a formula that does not extend to other rows. If it has a spline, give that a "
            "lower_bound and an upper_bound that cover all the data. The cause: "
            f"{error.__cause__ or error}"
        ) from error


def _on_new_rows(trained: Model, both: Model, design: np.ndarray | None) -> Model:
    """A copy of `trained` that holds the rows which `both` has in addition."""
    model, count = copy.copy(trained), len(both.endog) - len(trained.endog)
    dummies = ["wendog"] if "MNLogit" in kinds_of(trained) else []
    for name in (*_BY_ROW, *_WEIGHTS, *dummies):
        values = design if name == "exog" else getattr(both, name, None)
        if values is None or not np.ndim(values):
            continue
        if not _ends_with(values := np.asarray(values), np.asarray(getattr(trained, name))):
            raise InputError(
                f"computes its {name} from several rows at once, as by a mean or a rank, so other "
                "rows would be on another scale. Compute it beforehand; or for a predictor, use "
                f"the formula's center(), standardize() or bs(); or {_OWN_FUNCTIONS}."
            )
        setattr(model, name, values[:count])
    for name in _INNER_MODELS:
        if (inner := getattr(both, name, None)) is not None and design is not None:
            # A hurdle's second part has the positive rows, and inflation has a design of its own.
            own = {"model_infl": inner.exog, "model2": design[both.endog > 0]}.get(name, design)
            setattr(model, name, _on_new_rows(getattr(trained, name), inner, own))
    return model


def _ends_with(values: np.ndarray, tail: np.ndarray) -> bool:
    end = values[len(values) - len(tail) :]
    if end.shape != tail.shape:
        return False
    return np.array_equal(end, tail) or bool((abs(end - tail) <= 1e-12 * abs(tail).max(0)).all())
