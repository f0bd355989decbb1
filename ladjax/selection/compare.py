"""Score the models of one data set."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from ladjax.arguments.options import Dependence, Options, PerModel, Sampler
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.request import Request, check_request
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.engine.effort import Effort
from ladjax.engine.keys import Seed, Stream, stream_root
from ladjax.pipeline.draws import SHARED_BLOCK
from ladjax.pipeline.scores import ScoringSpec, describe_alone
from ladjax.pipeline.table import summarise_table
from ladjax.results.comparison import Comparison, gather_comparison
from ladjax.support.types import Data

# The spread over this many fresh randomisations gives a Sobol score's error to about 13%.
_SOBOL_REPEATS = 32


def compare(
    losses: Data,
    *,
    n_params: PerModel = None,
    complexity: PerModel = None,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    noise: Data = None,
    floor: Data = None,
    log_likelihood: bool = False,
    draws: int = 1000,
    seed: Seed = 0,
    prior: PriorLike = None,
    temperature: float | None = None,
    covariance: Covariance = "full",
    within: Within = "soft",
    sampler: Sampler = "random",
    dependence: Dependence = None,
    names: Sequence[str] | None = None,
    groups: Data = None,
    sample_weight: Data = None,
    counts: Data = None,
    strata: Data = None,
) -> Comparison:
    """Score which model is the simplest within a tolerance of the best.

    Args:
        losses: Each observation's loss under each model: an (n, K) array, a data frame, a dict
            of name to vector, or the result of `ladjax.fit`, which brings its own `n_params`,
            `noise` and `floor`. A memory-mapped array, or an iterator of blocks of rows, is read in
            constant memory.
        n_params: Each model's number of fitted parameters, as a sequence or a dict by name. Adds
            the bias correction n_params / (2n), so leave it out for held-out losses.
        complexity: What "simplest" means: non-negative reals, with ties. Defaults to `n_params`.
        delta: Tolerances in loss per observation, in any order. With neither `delta` nor `tau`,
            a grid covers every switch between models.
        tau: Tolerances as a share of the loss that can be explained. Needs `noise`.
        noise: A model with no signal: its mean or pointwise loss, or the model as fitted by
            `ladjax.fit`, `ladjax.cross_validate`, statsmodels or ArviZ.
        floor: The same for a model that replaces the best in the definition of tau.
        log_likelihood: True when higher is better in `losses`, `noise` and `floor`.
        draws: How many posterior draws. The scores' Monte Carlo error is about 0.5 / sqrt(draws)
            at worst.
        seed: An int or a JAX key.
        prior: A `ladjax.Prior`, or "scaled" for losses that are not in nats. The paper's by
            default, unless `losses` is a table that says that it is in other units.
        temperature: How sharply a model is penalised for trailing the best of its complexity.
            The default is n ** 0.45.
        covariance: "full", or "diagonal" to ignore the dependence between models.
        within: "soft", or "hard" to credit only the best model of a class in each draw.
        sampler: "random"; "sobol" for randomised quasi-Monte Carlo draws, which have less error and
            do best when `draws` is a power of 2; "shared" for such draws from points that
            replicates share, the fastest in a study; or "bartlett" for the paper's joint draws of
            Sigma and mu, a slow reference. All draw from the same posterior.
        dependence: "serial" when the rows are in time order, and may depend on their neighbours.
        names: The models' names, in place of those that `losses` has.
        groups: A label for each row, when rows with one label depend on each other. The clusters
            are then the independent units; delta stays per observation.
        sample_weight: A sampling weight for each row. Only their ratios matter: they are not
            frequencies.
        counts: For each row, the number of units, such as tokens, that its losses are totals
            over. delta is then per unit.
        strata: A label for each row, such as its task. Each stratum counts equally, and is taken
            as a sample of its own. For an iterator, these four cover all of its rows.

    Raises:
        InputError: For input that cannot be scored. The message names the cause and the fix.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> x = np.random.default_rng(0).normal(0.5, 1, size=1000)
        >>> losses = {"zero": x**2 / 2, "free": (x - x.mean()) ** 2 / 2}
        >>> result = ladjax.compare(losses, n_params=[0, 1], delta=[0.05, 0.2])
        >>> result.selected(0.05), result.selected(0.2)
        (['free'], ['zero'])
    """
    options = Options(
        n_params=n_params,
        complexity=complexity,
        delta=delta,
        tau=tau,
        noise=noise,
        floor=floor,
        log_likelihood=log_likelihood,
        draws=draws,
        seed=seed,
        prior=prior,
        temperature=temperature,
        covariance=covariance,
        within=within,
        sampler=sampler,
        dependence=dependence,
        names=names,
        groups=groups,
        sample_weight=sample_weight,
        counts=counts,
        strata=strata,
    )
    return compare_request(check_request(losses, options))


def compare_request(request: Request) -> Comparison:
    """Run the pipeline on one table, and keep its draws."""
    if request.blocks is None:
        request.explainable()
    scoring = request.scoring
    spec = ScoringSpec(stream_root(request.seed_state, Stream.DRAWS), scoring)
    # The length of an iterator is not known.
    values = request.table.losses.size if request.blocks is None else math.inf
    with Effort.suited_to(values * scoring.n_models).applied():
        summary, sample = summarise_table(request)
    summary = summary._replace(instability=request.table.instability)
    count = 0 if scoring.points is None else _SOBOL_REPEATS
    with Effort.suited_to(scoring.work * (count + 1)).applied():
        # Replicates of one block would share their points.
        stride = SHARED_BLOCK if scoring.sampler == "shared" else 1
        repeats = (describe_alone(spec, summary, stride * r).draws for r in range(1, count + 1))
        return gather_comparison(request, sample, describe_alone(spec, summary, 0), repeats)
