"""The selection methods that a simulation study compares."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core import criteria, rivals
from ladjax.core.student import Covariance
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Params
from ladjax.fitting.data import Data
from ladjax.models import SparseNormal
from ladjax.models.gaussian import observations
from ladjax.support.checks import abbreviate, distinct_names, whole_number


class _TrialFields(NamedTuple):
    losses: Array
    bias: Array
    n_params: Array
    complexity: Array
    delta: Array
    data: Data
    params: list[Params]
    key: Array


class Extras(Protocol):
    """What a trial computes only if a method asks for it."""

    factors: dict[str, Any]
    folds: int

    def held_out(self, folds: int) -> tuple[Array, Array]: ...
    def counts(self) -> Array: ...


class Trial(_TrialFields):
    """One simulated data set with its fits: what a method or a measure of your own receives.

    Both are JAX functions of it. A method returns a weight from 0 to 1 for each model: (K,), or
    (deltas, K) if they depend on the tolerance. A measure returns one number.

    Attributes:
        losses: (n, K) in-sample losses, not corrected.
        bias: (K,) bias corrections.
        n_params: (K,).
        complexity: (K,).
        delta: (deltas,). With `tau`, they are this replicate's own.
        data: What the generator returned.
        params: Each model's fitted parameters, in its fitter's own form. A GLM's "coefficients"
            are the intercept and then every column of the set, with 0 for those it lacks.
        key: A JAX key of this replicate's own.
    """

    _extras: Extras

    def __getattr__(self, name: str) -> Any:
        if name == "_extras":
            raise InputError(
                "A copy of a Trial has no factors or held_out. Use the one that the method was "
                "given, and do not wrap it in jax.jit: it is compiled anyway."
            )
        raise AttributeError(f"A Trial has no attribute {name!r}")

    @property
    def factors(self) -> dict[str, Any]:
        """The cell's numeric factors, by name."""
        return self._extras.factors

    def held_out(self, folds: int) -> tuple[Array, Array]:
        """(n, K) cross-validated losses, and each row's fold. All methods get the same folds."""
        return self._extras.held_out(whole_number(folds, "folds", 2, len(self.losses)))


Rule = Callable[[Trial], Any]
Methods = Sequence[str | Rule] | Mapping[str, str | Rule]


@dataclass(frozen=True)
class Lad:
    """A method that comes from the posterior: `output` names it in the scoring stage."""

    covariance: Covariance
    output: str


@dataclass(frozen=True)
class _Coarsened:
    free: tuple[tuple[int, ...], ...]
    alpha: float

    def __call__(self, trial: Trial) -> Array:
        x = observations(trial.data)
        masks = jnp.asarray(np.array([np.isin(range(x.shape[1]), free) for free in self.free]))
        return criteria.sparse_normal_posterior(x.mean(axis=0), masks, len(x), self.alpha)


def _aic(trial: Trial) -> Array:
    return criteria.lowest(
        criteria.aic(trial.losses.mean(axis=0), trial.n_params, len(trial.losses))
    )


def _bic(trial: Trial) -> Array:
    return criteria.lowest(
        criteria.bic(trial.losses.mean(axis=0), trial.n_params, len(trial.losses))
    )


def _for_inference(trial: Trial) -> tuple[Array, Array]:
    """The losses and the bias that LaD uses."""
    if trial._extras.folds:
        return trial.held_out(trial._extras.folds)[0], jnp.zeros_like(trial.bias)
    return trial.losses, trial.bias


def _one_se(trial: Trial) -> Array:
    return criteria.one_standard_error(*_for_inference(trial), trial.complexity)


def _bagged_bic(trial: Trial) -> Array:
    n, shifts = len(trial.losses), rivals.resampled_shifts(trial.losses.T, trial._extras.counts())
    bic = criteria.bic(trial.losses.mean(axis=0), trial.n_params, n)
    return rivals.bagged_bic_weights(bic, shifts, n)


@dataclass(frozen=True)
class _ModelConfidenceSet:
    percent: float

    def __call__(self, trial: Trial) -> Array:
        losses, bias = _for_inference(trial)
        shifts = rivals.resampled_shifts(losses.T, trial._extras.counts())
        p_values = rivals.confidence_set_p_values(losses.mean(axis=0) + bias, shifts)
        return p_values > (100 - self.percent) / 100


@dataclass(frozen=True)
class _CrossValidation:
    folds: int

    def __call__(self, trial: Trial) -> Array:
        return criteria.lowest(trial.held_out(self.folds)[0].mean(axis=0))


@dataclass(frozen=True)
class _Stacking:
    folds: int

    def __call__(self, trial: Trial) -> Array:
        folds = self.folds or trial._extras.folds or _STACKING_FOLDS
        return rivals.stacking_weights(trial.held_out(folds)[0].T)


_STACKING_FOLDS = 5
_BUILT_IN: dict[str, Lad | Rule] = {
    "lad_soft": Lad("full", "scores"),
    "lad_hard": Lad("full", "hard"),
    "lad_diag": Lad("diagonal", "scores"),
    "plugin": Lad("full", "plugin"),
    "confidence_set": Lad("full", "set"),
    "aic": _aic,
    "bic": _bic,
    "bagged_bic": _bagged_bic,
    "one_se": _one_se,
    "mcs": _ModelConfidenceSet(95),
    "stacking": _Stacking(0),
}
_NUMBERED: dict[str, Callable[[int], Rule]] = {
    r"cv_([2-9]|[1-9]\d+)": _CrossValidation,
    r"stacking_([2-9]|[1-9]\d+)": _Stacking,
    r"mcs_([1-9]\d)": _ModelConfidenceSet,
}


def is_built_in(method: Lad | Rule) -> bool:
    return getattr(method, "__module__", None) == __name__


def resamples(method: Lad | Rule) -> bool:
    return method is _bagged_bic or isinstance(method, _ModelConfidenceSet)


def check_measures(measures: Any, taken: Iterable[str]) -> dict[str, Rule]:
    """Each measure by its name, which becomes a column beside those `taken`."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
        raise InputError(f"measures must be a dict of functions, not {abbreviate(measures)}.")
    names = list(map(str, measures))
    distinct_names([*taken, *names, *(f"{name}_se" for name in names)], "column")
    return dict(zip(names, measures.values(), strict=True))


def check_methods(methods: Methods, candidates: list[Candidate]) -> dict[str, Lad | Rule]:
    """Each method by its name."""
    if isinstance(methods, Mapping):
        names, stated = list(methods), list(methods.values())
    else:
        stated = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        names = [getattr(method, "__name__", str(method)) for method in stated]
    if not stated:
        raise InputError("methods is empty. Give at least one, such as 'lad_soft'.")
    resolved = (_resolve(method, candidates) for method in stated)
    return dict(zip(distinct_names(names, "method"), resolved, strict=True))


def _resolve(method: Any, candidates: list[Candidate]) -> Lad | Rule:
    if callable(method):
        return method
    if isinstance(method, str) and method in _BUILT_IN:
        return _BUILT_IN[method]
    for pattern, make in _NUMBERED.items():
        if found := re.fullmatch(pattern, str(method)):
            return make(int(found[1]))
    found = re.fullmatch(r"bayes|coarsened_(\d*[1-9]\d*(?:\.\d+)?|0\.\d*[1-9]\d*)", str(method))
    if not found:
        raise InputError(
            f"Unknown method {abbreviate(method)}. Give a function, or one of "
            f"{', '.join(_BUILT_IN)}, bayes; or cv_5, stacking_10, mcs_90 or coarsened_10 with "
            "any number of folds, level or alpha."
        )
    free = tuple(model.free for model in candidates if isinstance(model, SparseNormal))
    if len(free) < len(candidates):
        raise InputError(
            f"{method!r} is built in for SparseNormal candidates only. For other models, give a "
            "function that computes their posterior probabilities."
        )
    return _Coarsened(free, float(found[1] or math.inf))
