"""Score the models of one data set."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ladjax.core.contrasts import ContrastMoments
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance, draw_means
from ladjax.core.influence import prior_decides
from ladjax.core.units import overfitting_bias
from ladjax.engine.keys import Seed
from ladjax.errors import InputError
from ladjax.selection.caveats import integration_caveats, raise_caveats, require_in_range
from ladjax.selection.clusters import Clusters, check_groups, per_cluster
from ladjax.selection.comparison import Comparison
from ladjax.selection.draw_summaries import Draws, grid_for_draws
from ladjax.selection.prior import PriorLike
from ladjax.selection.request import Request, check_request
from ladjax.selection.scoring import Sampler, Scoring
from ladjax.selection.screening import check_losses, check_row_count, column_means
from ladjax.selection.sizes import PerModel
from ladjax.selection.sources import as_table
from ladjax.selection.stages import Inference, as_uniforms, draw_randomness, infer
from ladjax.selection.streaming import checked_blocks, clustered_moments, stream_moments
from ladjax.selection.tolerances import DEFAULT_GRID_SIZE

# The spread over this many fresh randomisations gives a Sobol score's error to about 13%.
_SOBOL_REPEATS = 32


def compare(
    losses: Any,
    *,
    n_params: PerModel = None,
    complexity: PerModel = None,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    floor: ArrayLike | None = None,
    log_likelihood: bool = False,
    draws: int = 1000,
    seed: Seed = 0,
    prior: PriorLike = None,
    temperature: float | None = None,
    covariance: Covariance = "full",
    within: Within = "soft",
    sampler: Sampler = "random",
    names: Sequence[str] | None = None,
    groups: Any = None,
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
        noise: The mean or pointwise loss of a model with no signal.
        floor: A mean or pointwise loss that replaces the best model's in the definition of tau.
        log_likelihood: True when higher is better in `losses`, `noise` and `floor`.
        draws: How many posterior draws. The scores' Monte Carlo error is about 0.5 / sqrt(draws)
            at worst.
        seed: An int or a JAX key.
        prior: A `ladjax.Prior`, or "scaled" for losses that are not in nats. The paper's by
            default.
        temperature: How sharply a model is penalised for trailing the best of its complexity.
            The default is n ** 0.45.
        covariance: "full", or "diagonal" to ignore the dependence between models.
        within: "soft", or "hard" to credit only the best model of a class in each draw.
        sampler: "random", or "sobol" for randomised quasi-Monte Carlo draws, which have less error.
            They do best when `draws` is a power of 2.
        names: The models' names, in place of those that `losses` has.
        groups: A label for each row, when rows with one label depend on each other. The clusters
            are then the independent units; delta stays per observation.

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
    given = dict(locals())
    if isinstance(losses, Iterator):
        if groups is not None:
            raise InputError("groups needs the whole matrix. Pass an array, not an iterator.")
        if (block := next(losses, None)) is None:
            raise InputError("The iterator of losses is empty. It may have been used up already.")
        first = as_table(block, None)
        request = check_request(as_table(replace(first, losses=first.losses[:0]), names), given)
        return compare_table(request, None, checked_blocks(first, losses))
    table = as_table(losses, names)
    check_losses(table)
    request, clusters = check_request(table, given), check_groups(groups, losses, len(table.losses))
    return compare_table(per_cluster(request, clusters), clusters)


def compare_table(
    request: Request, clusters: Clusters | None, blocks: Iterator[np.ndarray] | None = None
) -> Comparison:
    """Score the request's table, or `blocks` in its place."""
    table, sizes = request.table, request.sizes
    scoring, tolerances = request.scoring, request.tolerances
    n, n_models = table.losses.shape
    if blocks is None:
        # So that a noise loss that is too low is refused before anything compiles.
        bias = overfitting_bias(sizes.correction, n)
        tolerances.explainable(lambda: request.sign * column_means(table.losses) + bias)

    with jax.enable_x64(True):
        if clusters is not None:
            signed = np.multiply(table.losses, request.sign, dtype=np.float64)
            data = clustered_moments(signed, *clusters)
        elif blocks is None:
            data = stream_moments([table.losses], n, n_models, request.sign)
        else:
            data = stream_moments(blocks, None, n_models, request.sign)
            check_row_count(n := int(data.moments.n))
    bias = overfitting_bias(sizes.correction, n)

    def draw(index: int) -> tuple[Inference, np.ndarray]:
        with jax.enable_x64(True):
            found = infer_and_draw(data, bias, request.root, np.uint32(index), scoring)
        # The kernels keep the draws last. A transposed view spares two copies of them.
        return jax.device_get(found[0]), np.asarray(found[1]).T

    inference, mean_draws = draw(0)
    require_in_range(np.asarray(inference.in_range))
    explainable = tolerances.explainable(lambda: np.asarray(inference.mean_loss))
    grid = tolerances.grid
    if grid is None:
        grid = grid_for_draws(mean_draws, sizes.complexity, DEFAULT_GRID_SIZE)
    deltas, taus = tolerances.as_delta_and_tau(grid, explainable)
    temperature = float(inference.temperature)
    draws = Draws(mean_draws, sizes.complexity, temperature, scoring.within)
    between, within = draws.factors(deltas)
    spread = None
    if scoring.sampler == "sobol":
        repeats = (draws._replace(mean_draws=draw(index + 1)[1]) for index in range(_SOBOL_REPEATS))
        spread = np.std([repeat.scores(deltas) for repeat in repeats], axis=0, ddof=1)

    drowned = np.asarray(prior_decides(inference.influence, inference.gaps.location, deltas))
    caveats = list(table.caveats)
    if table.integration_error is not None:
        caveats += integration_caveats(
            table,
            lambda shift: draws._replace(mean_draws=mean_draws + shift).scores(deltas),
            sizes.complexity,
        )
    count, unit = (n, "observations") if clusters is None else (clusters.total, "groups")
    return Comparison(
        names=table.names,
        delta=deltas,
        tau=taus,
        scores=between * within,
        between_factor=between,
        within_factor=within,
        sobol_spread=spread,
        mean_draws=mean_draws,
        mean_loss=np.array(inference.mean_loss),
        bias=bias,
        complexity=sizes.complexity,
        n_params=sizes.n_params,
        n=n,
        n_groups=None if clusters is None else clusters.total,
        explainable=None if explainable is None else float(explainable),
        posterior=inference.posterior,
        temperature=temperature,
        covariance=scoring.covariance,
        within=scoring.within,
        sampler=scoring.sampler,
        caveats=caveats + raise_caveats(count, unit, scoring, drowned),
    )


@jax.jit
def infer_and_draw(
    data: ContrastMoments, bias: Array, root: Array, index: Array, scoring: Scoring
) -> tuple[Inference, Array]:
    """The posterior, and (K, draws) draws of mu as for that replicate of a sweep."""
    inference = infer(data, bias, scoring)
    randomness = draw_randomness(root, index, scoring, with_level=True)
    return inference, draw_means(as_uniforms(randomness, scoring, with_level=True), inference.gaps)
