"""The options that every entry point shares, checked and in the form that the kernels take."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np

from ladjax.checks import (
    one_of,
    positive_number,
    whole_number,
)
from ladjax.core.classes import Classes, complexity_classes
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance
from ladjax.core.posterior import NormalInverseWishart
from ladjax.engine.sobol import sobol_points
from ladjax.limits import MOST_DRAWS, MOST_TOLERANCES, require_memory
from ladjax.report import counted
from ladjax.selection.prior import PriorLike, resolve_prior

Sampler = Literal["random", "sobol"]

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scoring:
    """How to get from moments to scores. Only a change in a static field compiles anew."""

    classes: Classes
    prior: NormalInverseWishart
    temperature: np.float64 | None
    points: np.ndarray | None
    scaled_prior: bool = field(metadata=_STATIC)
    draws: int = field(metadata=_STATIC)
    covariance: Covariance = field(metadata=_STATIC)
    within: Within = field(metadata=_STATIC)
    sampler: Sampler = field(metadata=_STATIC)

    @property
    def n_models(self) -> int:
        return self.classes.of_model.size


def check_scoring(
    complexity: np.ndarray,
    draws: int,
    prior: PriorLike,
    temperature: float | None,
    covariance: Covariance,
    within: Within,
    sampler: Sampler,
    *,
    replicated: bool,
) -> Scoring:
    """Check the options and gather them."""
    draws = whole_number(draws, "draws", most=MOST_DRAWS)
    one_of(sampler, "sampler", ("random", "sobol"))
    distribution, scaled = resolve_prior(prior, len(complexity))
    return Scoring(
        classes=complexity_classes(complexity, unroll=replicated),
        prior=distribution,
        temperature=None
        if temperature is None
        else np.float64(positive_number(temperature, "temperature")),
        points=None if sampler == "random" else sobol_points(2 * len(complexity), draws),
        scaled_prior=scaled,
        draws=draws,
        covariance=one_of(covariance, "covariance", ("full", "diagonal")),
        within=one_of(within, "within", ("soft", "hard")),
        sampler=sampler,
    )


def require_affordable(n_models: int, draws: Any, deltas: int, replicates: int | None) -> None:
    """Refuse a request that cannot fit in memory. `replicates` is None for one data set."""
    draws = whole_number(draws, "draws")
    # One data set is scored in float64, with its standard errors; replicates run a few at a time.
    needed = n_models * (
        100 * draws + 100 * n_models + 100 * deltas + 8 * deltas * (replicates or 0)
    )
    request = f"Scoring {counted(n_models, 'model')} with {counted(draws, 'draw')}"
    request += f" at {counted(deltas, 'tolerance')}"
    if replicates and replicates > 1:
        request += f" in {replicates:,} replicates"
    require_memory(needed, request, "Ask for fewer.")
    whole_number(deltas, "The number of tolerances", most=MOST_TOLERANCES)


def working_bytes(scoring: Scoring, input_values: int, deltas: int) -> int:
    """Roughly the memory that one replicate takes while it is being scored."""
    n_models = scoring.n_models
    return 16 * input_values + n_models * (16 * scoring.draws + 48 * n_models + 16 * deltas)
