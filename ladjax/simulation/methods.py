"""The selection methods that a simulation study compares, and what each needs."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, update_wrapper

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ladjax.core import criteria, rivals
from ladjax.core.student import Covariance
from ladjax.engine.light import Fixed, light_stage
from ladjax.engine.programs import stage
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate
from ladjax.models.sparse_normal import SparseNormal
from ladjax.pipeline.resampling import SHARED_RESAMPLES
from ladjax.pipeline.scores import Posteriors
from ladjax.simulation.cell import Cell
from ladjax.simulation.fitted import FittedBlock
from ladjax.simulation.trial import JaxRule, Rule, Trial, apply_in_numpy
from ladjax.support.checks import abbreviate, distinct_names, whole_number
from ladjax.support.types import NumpyOrJax, SameArray

Methods = Sequence[str | Rule] | Mapping[str, str | Rule]
Criterion = Callable[..., np.ndarray]

_STACKING_FOLDS = 5


@dataclass(frozen=True)
class Method:
    """A method or a measure: its function, and what it needs.

    Attributes:
        apply: From a `FittedBlock`, or from `Posteriors` if it needs one, to (replicates, 1 or
            deltas, K) weights or to (replicates,) values.
        posterior: The covariance of the posterior that it needs.
        folds: The number of folds that it needs, if that is known before it is traced or run.
        resamples: Whether it needs the cell's resamples, which are then its second argument.
        n_params: Whether it needs every model's parameter count.
        sources: Whether it needs the data in the user's own form.
        dense_scatter: Whether it needs a K by K matrix even where the losses have a low rank.
        stated: A built-in's name, or the user's function, by which a checkpoint knows it.
    """

    apply: Callable[..., NumpyOrJax]
    posterior: Covariance | None = None
    folds: int = 0
    resamples: bool = False
    n_params: bool = False
    sources: bool = False
    dense_scatter: bool = False
    stated: str | Rule = field(default="", kw_only=True)

    def bytes_held(self, cell: Cell) -> int:
        """Roughly, while it is applied to one replicate. A user's function may hold more."""
        count = cell.models.n_candidates
        return 8 * count * 4 * (cell.n + count + (SHARED_RESAMPLES if self.resamples else 0))


class _InNumpy:
    def __init__(self, function: Rule) -> None:
        self.function, self.__name__ = function, str(function)
        update_wrapper(self, function, updated=())

    def __call__(self, trial: Trial) -> ArrayLike:
        return self.function(trial)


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


def check_measures(measures: Mapping[str, Rule] | None, taken: Iterable[str]) -> dict[str, Method]:
    """Each measure by its name, which becomes a column beside those `taken`."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
        raise InputError(f"measures must be a dict of functions, not {abbreviate(measures)}.")
    names = list(map(str, measures))
    distinct_names([*taken, *names, *(f"{name}_se" for name in names)], "column")
    return {
        name: _users_own(function, f"Measure {name!r}", is_measure=True)
        for name, function in zip(names, measures.values(), strict=True)
    }


def check_methods(
    methods: Methods, candidates: list[Candidate], folds: int, least_n: int
) -> dict[str, Method]:
    """Each method by its name. `folds` is the study's, or 0."""
    if isinstance(methods, Mapping):
        names, stated = list(methods), list(methods.values())
    else:
        stated = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        names = [getattr(method, "__name__", str(method)) for method in stated]
    if not stated:
        raise InputError("methods is empty. Give at least one, such as 'lad_soft'.")
    checked = {}
    for name, method in zip(distinct_names(names, "method"), stated, strict=True):
        if callable(method):
            checked[name] = _users_own(method, f"Method {name!r}", is_measure=False)
        else:
            checked[name] = replace(_built_in(method, candidates, folds), stated=method)
        whole_number(checked[name].folds, f"The number of folds of {name!r}", 0, least_n)
    return checked


def _users_own(function: Rule, subject: str, is_measure: bool) -> Method:
    if isinstance(function, _InNumpy):
        apply = partial(apply_in_numpy, function, subject, is_measure)
        return Method(apply, sources=True, stated=function.function)
    return Method(JaxRule(function, subject, is_measure), stated=function)


@dataclass(frozen=True)
class _Given:
    """As `functools.partial`, but equal to its like in any process, so that its program is kept."""

    function: Callable[..., Array]
    arguments: tuple[Hashable, ...]

    def __call__(self, trial: Trial) -> Array:
        return self.function(trial, *self.arguments)


def _built_in(name: str, candidates: list[Candidate], folds: int) -> Method:
    def of_posterior(covariance: Covariance, rule: str) -> Method:
        apply = partial(Posteriors.scores, covariance=covariance, rule=rule)  # type: ignore[arg-type]
        return Method(apply, covariance, n_params=not folds, dense_scatter=covariance != "full")

    def of_trial(
        function: Callable[..., Array],
        folds: int,
        *more: Hashable,
        resamples: bool = False,
        n_params: bool = False,
    ) -> Method:
        given = _Given(function, (folds, *more))
        rule = JaxRule(given, "A method", folds=(folds,) if folds else (), is_users=False)
        return Method(rule, None, folds, resamples, n_params)

    named = {
        "lad_soft": of_posterior("full", "soft"),
        "lad_hard": of_posterior("full", "hard"),
        "lad_diag": of_posterior("diagonal", "soft"),
        "plugin": of_posterior("full", "plugin"),
        "confidence_set": Method(
            Posteriors.confidence_sets, "full", n_params=not folds, dense_scatter=True
        ),
        "aic": Method(partial(_lowest_criterion, criteria.aic), n_params=True),
        "bic": Method(partial(_lowest_criterion, criteria.bic), n_params=True),
        "bagged_bic": of_trial(_bagged_bic, 0, resamples=True, n_params=True),
        "one_se": of_trial(_one_se, folds, n_params=not folds),
        "mcs": of_trial(_model_confidence_set, folds, 95, resamples=True, n_params=not folds),
        "stacking": of_trial(_stacking, folds or _STACKING_FOLDS),
    }
    text = str(name)
    if isinstance(name, str) and name in named:
        return named[name]
    if match := re.fullmatch(r"cv_([2-9]|[1-9]\d+)", text):
        return Method(partial(_cross_validation, int(match[1])), folds=int(match[1]))
    if match := re.fullmatch(r"stacking_([2-9]|[1-9]\d+)", text):
        return of_trial(_stacking, int(match[1]))
    if match := re.fullmatch(r"mcs_([1-9]\d)", text):
        return of_trial(
            _model_confidence_set, folds, int(match[1]), resamples=True, n_params=not folds
        )
    match = re.fullmatch(r"bayes|coarsened_(\d*[1-9]\d*(?:\.\d+)?|0\.\d*[1-9]\d*)", text)
    if not match:
        raise InputError(
            f"Unknown method {abbreviate(name)}. Give a function, or one of "
            f"{', '.join(named)}, bayes; or cv_5, stacking_10, mcs_90 or coarsened_10 with "
            "any number of folds, level or alpha."
        )
    free = [model.free for model in candidates if isinstance(model, SparseNormal)]
    if len(free) < len(candidates):
        raise InputError(
            f"{name!r} is built in for SparseNormal candidates only. For other models, give a "
            "function that computes their posterior probabilities."
        )
    return Method(partial(_coarsened, free, float(match[1] or math.inf)))


def _lowest_criterion(criterion: Criterion, block: FittedBlock) -> NumpyOrJax:
    rows = block.in_sample_loss, block.fits.n_params
    return _criterion_stage(Fixed((criterion, block.cell.n)), rows)


@light_stage
def _criterion_stage(
    shared: Fixed[tuple[Criterion, int]], rows: tuple[NumpyOrJax, NumpyOrJax]
) -> NumpyOrJax:
    criterion, n = shared.value
    return criteria.lowest(criterion(*rows, n))[:, None]


def _cross_validation(folds: int, block: FittedBlock) -> NumpyOrJax:
    return _least_mean(None, block.held_out(folds)[0])


@light_stage
def _least_mean(shared: None, losses: SameArray) -> SameArray:
    return criteria.lowest(losses.mean(axis=2))[:, None]


def _for_inference(trial: Trial, folds: int) -> tuple[Array, Array]:
    """The losses and the bias that LaD uses."""
    if folds:
        return trial.held_out(folds)[0], jnp.zeros_like(trial.bias)
    return trial.losses, trial.bias


def _one_se(trial: Trial, folds: int) -> Array:
    return criteria.one_standard_error(*_for_inference(trial, folds), trial.complexity)


def _shifts(losses: Array, trial: Trial) -> Array:
    assert trial._extras.counts is not None
    return rivals.resampled_shifts(losses.T, trial._extras.counts)


def _bagged_bic(trial: Trial, _: int) -> Array:
    n = len(trial.losses)
    bic = criteria.bic(trial.losses.mean(axis=0), trial.n_params, n)
    return rivals.bagged_bic_weights(bic, _shifts(trial.losses, trial), n)


def _model_confidence_set(trial: Trial, folds: int, percent: float) -> Array:
    losses, bias = _for_inference(trial, folds)
    p_values = rivals.confidence_set_p_values(losses.mean(axis=0) + bias, _shifts(losses, trial))
    return p_values > (100 - percent) / 100


def _stacking(trial: Trial, folds: int) -> Array:
    return rivals.stacking_weights(trial.held_out(folds)[0].T)


def _coarsened(free: list[tuple[int, ...]], alpha: float, block: FittedBlock) -> Array:
    masks = np.array([np.isin(range(block.column_means.shape[1]), own) for own in free])
    return _posterior_stage((masks, block.cell.n, alpha), block.column_means)


@stage
def _posterior_stage(shared: tuple[Array, int, float], means: Array) -> Array:
    return jax.vmap(lambda mean: criteria.sparse_normal_posterior(mean, *shared)[None])(means)
