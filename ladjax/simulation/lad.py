"""LaD and its variants, as methods of a study."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, get_args

from ladjax.arguments.options import Options, Scoring, check_scoring
from ladjax.arguments.prior import PriorLike
from ladjax.core.criteria import lowest
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.engine.light import light_stage
from ladjax.errors import InputError
from ladjax.pipeline.scores import Posteriors
from ladjax.simulation.method import Context, Method, Posterior
from ladjax.support.checks import one_of, positive_number, whole_number
from ladjax.support.types import Floats, NumpyOrJax, SameArray


@dataclass(frozen=True, kw_only=True)
class Lad:
    """LaD with settings of its own, so that its variants can meet in one study.

    What is left as None is the study's. Variants share the fits that they can, and all use the same
    random numbers, so their differences are due to the settings alone.

    Attributes:
        folds: Use held-out losses from this many folds, or with 0 in-sample losses.
        correction: Of in-sample losses: "count", "sandwich" or "none".
        prior: As for `ladjax.compare`. `ladjax.Prior()` is the paper's.
        temperature: As for `ladjax.compare`.
        within: The within-class factor, "soft", "hard" or "ties".
        covariance: "full" or "diagonal".
        pick: "all" gives each model its score. "top" chooses the model of highest score alone.

    Examples:
        >>> import ladjax
        >>> from ladjax.methods import Lad
        >>> variants = {"paper": Lad(), "held out": Lad(folds=5, prior="scaled", pick="top")}
        >>> study = ladjax.studies.sparse_normal.brier(16, n=500, delta=0.75, methods=variants)
        >>> study.size[0, 1].tolist()
        [1.0]
    """

    folds: int | None = None
    correction: Literal["count", "sandwich", "none"] | None = None
    prior: PriorLike = None
    temperature: float | None = None
    within: Within = "soft"
    covariance: Covariance = "full"
    pick: Literal["all", "top"] = "all"

    def __post_init__(self) -> None:
        one_of(self.within, "within", get_args(Within))
        one_of(self.covariance, "covariance", get_args(Covariance))
        one_of(self.pick, "pick", ("all", "top"))
        if self.folds not in (None, 0):
            whole_number(self.folds, "folds", 2)
        if self.temperature is not None:
            positive_number(self.temperature, "temperature")
        if self.correction is not None:
            one_of(self.correction, "correction", ("count", "sandwich", "none"))
            if self.folds:
                raise InputError(
                    "Held-out losses need no correction. Give folds or correction, not both."
                )


def lad_method(stated: Lad, context: Context) -> Method:
    inherited = 0 if stated.correction else context.folds
    folds = inherited if stated.folds is None else int(stated.folds)
    correction = "none" if folds else stated.correction or context.correction
    return Method(
        partial(_scores, stated),
        Posterior(stated.covariance, folds, correction, stated.prior, stated.temperature),
        folds,
        n_params=correction != "none",
        dense_scatter=stated.covariance != "full" or stated.within == "ties",
    )


def _scores(stated: Lad, posteriors: Posteriors) -> NumpyOrJax:
    scores = posteriors.scores(stated.covariance, stated.within)
    return _top(None, scores) if stated.pick == "top" else scores


@light_stage
def _top(shared: None, scores: SameArray) -> SameArray:
    return lowest(-scores)


class Variant(NamedTuple):
    """A posterior's losses and options. Methods whose variants have one `key` share their draws."""

    folds: int
    correction: str
    scoring: Scoring
    has_own_prior: bool
    key: str


def variants_of(
    methods: dict[str, Method], options: Options, scoring: Scoring, complexity: Floats
) -> dict[str, Variant]:
    """For each method that needs a posterior. `options` and `scoring` are the study's."""
    variants = {}
    for name, method in methods.items():
        if method.posterior is None:
            continue
        _, folds, correction, prior, temperature = method.posterior
        own = scoring
        if prior is not None or temperature is not None:
            given = replace(
                options,
                prior=options.prior if prior is None else prior,
                temperature=temperature or options.temperature,
            )
            own = check_scoring(given, complexity, None, deltas=1, replicates=1)
        key = repr((folds, correction, own.settings()))
        variants[name] = Variant(folds, correction, own, prior is not None, key)
    return variants
