"""The selection methods that a simulation study compares."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core import criteria
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Params
from ladjax.fitting.data import Data
from ladjax.models import SparseNormal
from ladjax.models.gaussian import observations
from ladjax.support.checks import abbreviate, distinct_names, listing


class Trial(NamedTuple):
    """One simulated data set with its fits: what a method of your own receives.

    The method is a JAX function `method(trial)`. It returns a weight from 0 to 1 for each model:
    (K,), or (deltas, K) if they depend on the tolerance.

    Attributes:
        losses: (n, K) in-sample losses, not corrected.
        bias: (K,) bias corrections.
        n_params: (K,).
        complexity: (K,).
        delta: (deltas,).
        data: What the generator returned.
        params: Each model's fitted parameters, in its fitter's own form.
        key: A JAX key of this replicate's own.
    """

    losses: Array
    bias: Array
    n_params: Array
    complexity: Array
    delta: Array
    data: Data
    params: list[Params]
    key: Array


Rule = Callable[[Trial], Any]
Methods = Sequence[str | Rule] | Mapping[str, str | Rule]


@dataclass(frozen=True)
class Lad:
    """A variant of LaD, which runs on the staged fast path."""

    covariance: Covariance
    within: Within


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


def _one_se(trial: Trial) -> Array:
    return criteria.one_standard_error(trial.losses, trial.bias, trial.complexity)


_BUILT_IN: dict[str, Lad | Rule] = {
    "lad_soft": Lad("full", "soft"),
    "lad_hard": Lad("full", "hard"),
    "lad_diag": Lad("diagonal", "soft"),
    "aic": _aic,
    "bic": _bic,
    "one_se": _one_se,
}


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
    found = re.fullmatch(r"bayes|coarsened_(\d*[1-9]\d*(?:\.\d+)?|0\.\d*[1-9]\d*)", str(method))
    if not found:
        raise InputError(
            f"Unknown method {abbreviate(method)}. Give a function, or one of "
            f"{listing(_BUILT_IN)}, 'bayes', or 'coarsened_10' with any alpha."
        )
    free = tuple(model.free for model in candidates if isinstance(model, SparseNormal))
    if len(free) < len(candidates):
        raise InputError(
            f"{method!r} is built in for SparseNormal candidates only. For other models, give a "
            "function that computes their posterior probabilities."
        )
    return _Coarsened(free, float(found[1] or math.inf))
