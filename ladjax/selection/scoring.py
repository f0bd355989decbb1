"""The options that every entry point shares, checked and in the form that the kernels take."""

from dataclasses import dataclass, field
from typing import Literal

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
from ladjax.selection.prior import PriorLike, resolve_prior

Sampler = Literal["random"]

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scoring:
    """How to get from moments to scores. Only a change in a static field compiles anew."""

    classes: Classes
    prior: NormalInverseWishart
    temperature: np.float64 | None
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
) -> Scoring:
    """Check the options and gather them."""
    distribution, scaled = resolve_prior(prior, len(complexity))
    return Scoring(
        classes=complexity_classes(complexity),
        prior=distribution,
        temperature=None
        if temperature is None
        else np.float64(positive_number(temperature, "temperature")),
        scaled_prior=scaled,
        draws=whole_number(draws, "draws"),
        covariance=one_of(covariance, "covariance", ("full", "diagonal")),
        within=one_of(within, "within", ("soft", "hard")),
        sampler=one_of(sampler, "sampler", ("random",)),
    )
