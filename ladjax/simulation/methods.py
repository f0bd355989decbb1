"""The `methods` and `measures` of a study, from how they are stated to what they need."""

import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial, update_wrapper

from numpy.typing import ArrayLike

from ladjax.errors import InputError
from ladjax.pipeline.scores import Posteriors
from ladjax.simulation import rivals
from ladjax.simulation.lad import Lad, lad_method
from ladjax.simulation.method import Context, Method
from ladjax.simulation.trial import JaxRule, Role, Rule, Trial, apply_in_numpy
from ladjax.simulation.validation import CrossValidation, validation_method
from ladjax.support.checks import abbreviate, distinct_names, whole_number

Stated = str | Lad | CrossValidation | Rule
Methods = Sequence[Stated] | Mapping[str, Stated]

_VARIANTS = {
    "lad_soft": Lad(),
    "lad_hard": Lad(within="hard"),
    "lad_ties": Lad(within="ties"),
    "lad_diag": Lad(covariance="diagonal"),
}


class _InNumpy:
    def __init__(self, function: Rule) -> None:
        self.function, self.__name__ = function, str(function)
        update_wrapper(self, function, updated=())

    def __call__(self, trial: Trial, *weights: ArrayLike) -> ArrayLike:
        return self.function(trial, *weights)


def from_numpy(function: Rule) -> Rule:
    """Mark a method or a measure of `ladjax.simulate` as plain Python. It can be a decorator.

    It is called once for each replicate, with a `ladjax.Trial` of NumPy arrays whose `data` are as
    the generator made them. If it raises, that replicate is left out of its averages, and counted.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> @ladjax.methods.from_numpy
        ... def best_fit(trial):
        ...     return np.eye(2)[trial.losses.mean(axis=0).argmin()]
        >>> models = [ladjax.models.SparseNormal([]), ladjax.models.SparseNormal([0])]
        >>> study = ladjax.simulate(
        ...     lambda rng, n: rng.normal(size=n), models, generator="numpy",
        ...     n=50, replicates=8, delta=0.1, methods=[best_fit],
        ... )
        >>> study.frequency.ravel().tolist()
        [0.0, 1.0]
    """
    if not callable(function):
        raise InputError(f"from_numpy takes a function of a Trial, not {abbreviate(function)}.")
    return _InNumpy(function)


def check_measures(
    measures: Mapping[str, Rule] | None, taken: Iterable[str]
) -> tuple[dict[str, Method], dict[str, Method]]:
    """Those of a trial, and those of a choice. A name becomes a column beside those `taken`."""
    if measures is None:
        return {}, {}
    if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
        raise InputError(f"measures must be a dict of functions, not {abbreviate(measures)}.")
    names = list(map(str, measures))
    distinct_names([*taken, *names, *(f"{name}_se" for name in names)], "column")
    by_role: dict[Role, dict[str, Method]] = {"measure": {}, "choice": {}}
    for name, function in zip(names, measures.values(), strict=True):
        role: Role = "choice" if _needs_two_arguments(function) else "measure"
        by_role[role][name] = _users_own(function, f"Measure {name!r}", role)
    return by_role["measure"], by_role["choice"]


def _needs_two_arguments(function: Rule) -> bool:
    """A wrapper that takes any arguments is judged by what it wraps."""
    for follow_wrapped in (False, True):
        inner = function.function if isinstance(function, _InNumpy) else function
        try:
            signature = inspect.signature(inner, follow_wrapped=follow_wrapped)
        except (TypeError, ValueError):
            continue
        parameters = signature.parameters.values()
        if all(own.kind is not own.VAR_POSITIONAL for own in parameters):
            positional = (own for own in parameters if own.kind < own.VAR_POSITIONAL)
            return sum(own.default is own.empty for own in positional) == 2
    return False


def check_methods(methods: Methods, context: Context) -> dict[str, Method]:
    """Each method by its name."""
    if isinstance(methods, Mapping):
        names, stated = list(methods), list(methods.values())
    else:
        is_one = isinstance(methods, str | Lad | CrossValidation) or callable(methods)
        stated = [methods] if is_one else list(methods)  # type: ignore[list-item]
        names = [getattr(method, "__name__", None) or _described(method) for method in stated]
    if not stated:
        raise InputError("methods is empty. Give at least one, such as 'lad_soft'.")
    checked = {}
    for name, method in zip(distinct_names(names, "method"), stated, strict=True):
        if callable(method):
            checked[name] = _users_own(method, f"Method {name!r}", "method")
        else:
            checked[name] = replace(_built_in(method, context), stated=_described(method))
        whole_number(checked[name].folds, f"The number of folds of {name!r}", 0, context.units)
    return checked


def _described(method: object) -> str:
    """As it would be typed, without its defaults."""
    if not isinstance(method, Lad | CrossValidation):
        return str(method)
    settings = ((field, getattr(method, field.name)) for field in fields(method))
    given = (f"{field.name}={value!r}" for field, value in settings if value != field.default)
    return f"{type(method).__name__}({', '.join(given)})"


def _users_own(function: Rule, subject: str, role: Role) -> Method:
    if isinstance(function, _InNumpy):
        apply = partial(apply_in_numpy, function, subject, role)
        return Method(apply, sources=True, stated=function.function)
    if function in (Lad, CrossValidation):
        raise InputError(f"{subject} is a class. Call it, with any settings, to make a method.")
    return Method(JaxRule(function, subject, role), stated=function)


def _built_in(stated: object, context: Context) -> Method:
    name = stated if isinstance(stated, str) else ""
    if match := re.fullmatch(r"cv_([2-9]|[1-9]\d+)", name):
        stated = CrossValidation(int(match[1]))
    if isinstance(stated := _VARIANTS.get(name, stated), Lad):
        return lad_method(stated, context)
    if isinstance(stated, CrossValidation):
        return validation_method(stated, context)
    if name == "plugin":
        apply = partial(Posteriors.scores, covariance="full", rule="plugin")
        return replace(lad_method(Lad(), context), apply=apply)
    if name == "confidence_set":
        usual = lad_method(Lad(), context)
        return replace(usual, apply=Posteriors.confidence_sets, dense_scatter=True)
    if method := rivals.rival(name, context):
        return method
    known = ", ".join([*_VARIANTS, "plugin", "confidence_set", *rivals.NAMES])
    raise InputError(
        f"Unknown method {abbreviate(stated)}. Give a function, a methods.Lad or "
        f"methods.CrossValidation, or one of {known}; or cv_5, stacking_10, mcs_90, ebic_0.5 or "
        "coarsened_10 with any number of folds, level, gamma or alpha."
    )
