"""The options that the entry points share: as given, and in the form that the kernels take.

A new option is a field of `Options`. If it changes the compiled path, it is one of `Scoring` too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import jax
import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.prior import PriorLike, resolve_prior
from ladjax.core.factors import Classes, Within, complexity_classes
from ladjax.core.posterior import NormalInverseWishart
from ladjax.core.student import Covariance
from ladjax.engine.checkpoint import FORMULAS
from ladjax.engine.digests import digest
from ladjax.engine.keys import Seed
from ladjax.errors import InputError
from ladjax.numerics.sobol import sobol_points
from ladjax.support.checks import one_of, positive_number, whole_number
from ladjax.support.limits import MOST_DRAWS, MOST_TOLERANCES, require_memory
from ladjax.support.report import counted
from ladjax.support.tracing import pytree, static
from ladjax.support.types import Data

Sampler = Literal["random", "sobol", "shared", "bartlett"]
Dependence = Literal["serial"] | None
PerModel = Any  # A sequence in the models' order, or a dict or Series by name.


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `ladjax.compare`, unchecked. Not every entry point takes the last few."""

    complexity: PerModel
    delta: ArrayLike | None
    draws: int
    seed: Seed
    prior: PriorLike
    temperature: float | None
    sampler: Sampler
    dependence: Dependence = None
    covariance: Covariance = "full"
    within: Within = "soft"
    n_params: PerModel = None
    tau: ArrayLike | None = None
    noise: Data = None
    floor: Data = None
    log_likelihood: bool = False
    names: Sequence[str] | None = None
    groups: Data = None
    sample_weight: Data = None
    counts: Data = None
    strata: Data = None


@pytree
class Scoring:
    """How to get from moments to scores. Only a change in a static field compiles anew.

    `n_params` is None unless the losses are in-sample. `prior_variance` is None unless the prior's
    scale is that multiple of the identity.
    """

    classes: Classes
    prior: NormalInverseWishart
    prior_variance: np.float64 | None
    temperature: np.float64 | None
    points: np.ndarray | None
    n_params: np.ndarray | None
    scaled_prior: bool = static()
    draws: int = static()
    covariance: Covariance = static()
    within: Within = static()
    sampler: Sampler = static()
    dependence: Dependence = static()

    @property
    def n_models(self) -> int:
        return int(self.classes.of_model.size)

    def settings(self) -> dict[str, object]:
        """Plain values, which a run must share with the checkpoint that it resumes."""
        plain = {part.name: getattr(self, part.name) for part in fields(self) if part.metadata}
        prior = [digest(jax.tree.leaves(self.prior)), plain.pop("scaled_prior")]
        if self.scaled_prior:
            plain[FORMULAS] = 2
        return plain | {"prior": prior, "temperature": self.temperature and float(self.temperature)}

    @property
    def work(self) -> int:
        """Roughly how many numbers the scoring of one replicate handles, as an `Effort` counts."""
        each_draw = {"bartlett": 64 * self.n_models, "shared": 8}.get(self.sampler, 64)
        return self.n_models * (each_draw * self.draws + 16 * self.n_models)

    @property
    def draws_in_low_rank(self) -> bool:
        """Whether a summary of low rank can be drawn from as it is."""
        is_full = self.covariance == "full" and self.sampler != "bartlett"
        return is_full and self.prior_variance is not None

    def working_bytes(self, input_values: int, deltas: int, is_low_rank: bool = False) -> int:
        """Roughly the memory that one replicate takes while it is being scored."""
        if is_low_rank:
            return self.n_models * (8 * self.draws + 16 * deltas)
        each_draw = 16 * (2 * self.n_models if self.sampler == "bartlett" else 1)
        each_model = each_draw * self.draws + 48 * self.n_models + 16 * deltas
        return 16 * input_values + self.n_models * each_model


def check_scoring(
    options: Options,
    complexity: np.ndarray,
    n_params: np.ndarray | None,
    deltas: int,
    replicates: int | None,
) -> Scoring:
    """Check the options, and that memory can hold `replicates` results: None for `compare`."""
    n_models, draws = len(complexity), whole_number(options.draws, "draws")
    # One data set is scored in float64, with its standard errors; replicates run a few at a time.
    needed = n_models * (100 * (draws + n_models + deltas) + 8 * deltas * (replicates or 0))
    request = f"Scoring {counted(n_models, 'model')} with {counted(draws, 'draw')}"
    request += f" at {counted(deltas, 'tolerance')}"
    if replicates and replicates > 1:
        request += f" in {replicates:,} replicates"
    require_memory(needed, request, "Ask for fewer.")
    whole_number(deltas, "The number of tolerances", most=MOST_TOLERANCES)

    prior, scaled = resolve_prior(options.prior, n_models)
    variances = np.diagonal(prior.scale)
    is_spherical = np.count_nonzero(prior.scale) == n_models and not np.ptp(variances)
    given, draws = options.temperature, whole_number(draws, "draws", most=MOST_DRAWS)
    sampler = one_of(options.sampler, "sampler", get_args(Sampler))
    if options.dependence is not None:
        one_of(options.dependence, "dependence", ["serial"])
        if options.groups is not None:
            raise InputError(
                "Give groups or dependence, not both. groups allows for any dependence within a "
                "group. For a panel with few units, sum over them and score the series of totals."
            )
    return Scoring(
        classes=complexity_classes(complexity, unroll=replicates is not None),
        prior=prior,
        prior_variance=variances[0] if is_spherical else None,
        temperature=None if given is None else np.float64(positive_number(given, "temperature")),
        points=sobol_points(2 * n_models, draws) if sampler in ("sobol", "shared") else None,
        n_params=None if n_params is None else np.asarray(n_params, np.float64),
        scaled_prior=scaled,
        draws=draws,
        covariance=one_of(options.covariance, "covariance", get_args(Covariance)),
        within=one_of(options.within, "within", get_args(Within)),
        sampler=sampler,
        dependence=options.dependence,
    )
