"""The options that every entry point shares, checked and in the form that the kernels take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np

from ladjax.checks import (
    distinct_names,
    listing,
    non_negative_array,
    one_of,
    positive_number,
    whole_number,
)
from ladjax.core.classes import Classes, complexity_classes
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance
from ladjax.core.posterior import NormalInverseWishart
from ladjax.errors import InputError
from ladjax.io.table import LossTable
from ladjax.selection.prior import PriorLike, resolve_prior

Sampler = Literal["random"]
PerModel = Any  # A sequence in the models' order, or a dict or Series by name.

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


@dataclass(frozen=True)
class Sizes:
    """How large each model is.

    Attributes:
        complexity: What "simplest" means.
        n_params: The parameter counts of in-sample losses, or None.
        correction: The counts in the bias correction; zeros for none.
    """

    complexity: np.ndarray
    n_params: np.ndarray | None
    correction: np.ndarray


def check_sizes(table: LossTable, n_params: PerModel, complexity: PerModel) -> Sizes:
    """Check the parameter counts and complexities against the models' names."""
    counts = None if n_params is None else per_model(n_params, "n_params", table.names)
    if complexity is not None:
        levels = per_model(complexity, "complexity", table.names)
    elif counts is not None:
        levels = counts
    else:
        raise InputError(
            "Say how complex each model is: give n_params for in-sample losses, which also "
            "corrects their bias, or complexity for held-out losses."
        )
    return Sizes(levels, counts, np.zeros_like(levels) if counts is None else counts)


def per_model(values: PerModel, argument: str, names: list[str]) -> np.ndarray:
    """One non-negative number for each model, from a sequence or by name."""
    if hasattr(values, "reindex") and list(values.index) != list(range(len(values))):
        distinct_names(values.index)
        values = values.to_dict()
    if isinstance(values, Mapping):
        by_name = dict(zip(distinct_names(values), values.values(), strict=True))
        known = set(names)
        problems = [
            f"{problem} {listing(found)}"
            for problem, found in (
                ("lacks", [name for name in names if name not in by_name]),
                ("has the unknown", [name for name in by_name if name not in known]),
            )
            if found
        ]
        if problems:
            raise InputError(
                f"{argument} {' and '.join(problems)}. Give one value for each of {listing(names)}."
            )
        return np.array([_one_value(by_name[name], f"{argument}[{name!r}]") for name in names])
    array = np.atleast_1d(non_negative_array(values, argument))
    if array.shape != (len(names),):
        raise InputError(
            f"{argument} has {' by '.join(map(str, array.shape))} values, but there are "
            f"{len(names)} models ({listing(names)}). Give one value for each column of losses."
        )
    return array


def _one_value(value: Any, argument: str) -> float:
    array = non_negative_array(value, argument)
    if array.ndim:
        raise InputError(f"{argument} must be one number, not an array of shape {array.shape}.")
    return float(array)
