"""The methods other than LaD and cross-validation that a study knows by name."""

import math
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core import criteria, rivals
from ladjax.engine.light import light_stage
from ladjax.engine.programs import Fixed, stage
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate
from ladjax.models.sparse_normal import SparseNormal
from ladjax.simulation.fitted import FittedBlock
from ladjax.simulation.method import Context, Method, term_table
from ladjax.simulation.trial import JaxRule, Trial
from ladjax.support.types import Floats, NumpyOrJax

Criterion = Callable[..., Floats]

_STACKING_FOLDS = 5
_CRITERIA: dict[str, Criterion] = {
    "aic": criteria.aic,
    "aicc": criteria.aicc,
    "bic": criteria.bic,
    "hq": criteria.hannan_quinn,
}
NAMES = (
    *_CRITERIA,
    "ebic",
    "cp",
    "akaike_weights",
    "bagged_bic",
    "one_se",
    "mcs",
    "stacking",
    "bayes",
)


def rival(name: str, context: Context) -> Method | None:
    """None if there is none of that name."""
    folds = context.folds
    if name in _CRITERIA:
        return _by_criterion(_CRITERIA[name])
    if name == "akaike_weights":
        return _by_criterion(criteria.aic, criteria.akaike_weights)
    if name == "cp":
        if any(getattr(model, "family", None) != "gaussian" for model in context.candidates):
            raise InputError(
                "Mallows's Cp is for Gaussian regressions. For other models use 'aic'."
            )
        return _by_criterion(criteria.mallows_cp)
    if match := re.fullmatch(r"ebic(?:_(0|1|0\.\d+|1\.0))?", name):
        ways = [math.log(math.comb(*counts)) for counts in _terms_and_sizes(context.candidates)]
        return _by_criterion(criteria.bic, penalty=2 * float(match[1] or 1) * np.array([ways]))
    if name == "bagged_bic":
        return _of_trial(_bagged_bic, 0, resamples=True)
    if name == "one_se":
        return _of_trial(_one_se, folds)
    if match := re.fullmatch(r"stacking(?:_([2-9]|[1-9]\d+))?", name):
        return _of_trial(_stacking, int(match[1] or folds or _STACKING_FOLDS))
    if match := re.fullmatch(r"mcs(?:_([1-9]\d))?", name):
        return _of_trial(_model_confidence_set, folds, int(match[1] or 95), resamples=True)
    if match := re.fullmatch(r"bayes|coarsened_(\d*[1-9]\d*(?:\.\d+)?|0\.\d*[1-9]\d*)", name):
        free = [model.free for model in context.candidates if isinstance(model, SparseNormal)]
        if len(free) < len(context.candidates):
            raise InputError(
                f"{name!r} is built in for SparseNormal candidates only. For other models, give a "
                "function that computes their posterior probabilities."
            )
        return Method(partial(_coarsened, free, float(match[1] or math.inf)))
    return None


def _terms_and_sizes(candidates: list[Candidate]) -> list[tuple[int, int]]:
    """For each model, how many terms there are to choose from, and how many of them it has."""
    searches = [model.searched for model in candidates if model.searched]
    if len(searches) == len(candidates):
        return [(len(search.terms), search.size) for search in searches]
    if (terms := term_table(candidates)) is None:
        raise InputError("'ebic' is for subsets of terms, as of a regression. Use 'bic'.")
    return [(terms.shape[1], size) for size in terms.sum(axis=1).tolist()]


def _by_criterion(
    criterion: Criterion, weigh: Criterion = criteria.lowest, penalty: Floats | float = 0.0
) -> Method:
    return Method(partial(_criterion_weights, criterion, weigh, penalty), n_params=True)


def _criterion_weights(
    criterion: Criterion, weigh: Criterion, penalty: Floats | float, block: FittedBlock
) -> NumpyOrJax:
    shared = Fixed((criterion, weigh, block.cell.n)), penalty
    return _criterion_stage(shared, (block.in_sample_loss, block.fits.n_params))


@light_stage
def _criterion_stage(
    shared: tuple[Fixed[tuple[Criterion, Criterion, int]], Floats], rows: tuple[Floats, Floats]
) -> Floats:
    criterion, weigh, n = shared[0].value
    return weigh(criterion(*rows, n) + shared[1])[:, None]


@dataclass(frozen=True)
class _Given:
    """As `functools.partial`, but equal to its like in any process, so that its program is kept."""

    function: Callable[..., Array]
    arguments: tuple[Hashable, ...]

    def __call__(self, trial: Trial) -> Array:
        return self.function(trial, *self.arguments)


def _of_trial(
    function: Callable[..., Array], folds: int, *more: Hashable, resamples: bool = False
) -> Method:
    given, needed = _Given(function, (folds, *more)), (folds,) if folds else ()
    rule = JaxRule(given, "A method", folds=needed, is_users=False, resamples=resamples)
    return Method(rule, folds=folds, resamples=resamples, n_params=not folds)


def _for_inference(trial: Trial, folds: int) -> tuple[Array, Array]:
    """The losses and the bias that LaD uses."""
    if folds:
        return trial.held_out(folds)[0], jnp.zeros_like(trial.bias)
    return trial.losses, trial.bias


def _one_se(trial: Trial, folds: int) -> Array:
    losses, bias = _for_inference(trial, folds)
    return criteria.one_standard_error(losses, bias, trial.complexity, trial.groups)


def _shifts(losses: Array, trial: Trial) -> Array:
    assert trial._extras.resamples is not None
    if trial.groups is None:
        return rivals.resampled_shifts(losses.T, trial._extras.resamples)
    return rivals.cluster_shifts(losses.T, trial.groups, trial._extras.resamples)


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
