"""Score the models of one data set."""

from collections.abc import Sequence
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
from ladjax.engine.keys import Seed, Stream, seed_words, stream_root
from ladjax.selection.caveats import raise_caveats, require_in_range
from ladjax.selection.comparison import Comparison
from ladjax.selection.draw_summaries import grid_for_draws, summarise
from ladjax.selection.prior import PriorLike
from ladjax.selection.scoring import Sampler, Scoring, check_scoring
from ladjax.selection.screening import check_losses, column_means
from ladjax.selection.sizes import PerModel, check_sizes
from ladjax.selection.sources import as_table, loss_sign
from ladjax.selection.stages import Inference, draw_uniforms, in_pairs, infer
from ladjax.selection.streaming import stream_moments
from ladjax.selection.tolerances import DEFAULT_GRID_SIZE, check_tolerances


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
) -> Comparison:
    """Score which model is the simplest within a tolerance of the best.

    Args:
        losses: Each observation's loss under each model: an (n, K) array, a data frame, a dict
            of name to vector, or the result of `ladjax.fit`, which brings its own `n_params`,
            `noise` and `floor`.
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
        sampler: "random".
        names: The models' names, in place of those that `losses` has.

    Raises:
        InputError: For input that cannot be scored. The message names the cause and the fix.

    Example:
        >>> import ladjax
        >>> x = np.random.default_rng(0).normal(0.5, 1, size=1000)
        >>> losses = {"zero": x**2 / 2, "free": (x - x.mean()) ** 2 / 2}
        >>> result = ladjax.compare(losses, n_params=[0, 1], delta=[0.05, 0.2])
        >>> result.selected(0.05), result.selected(0.2)
        (['free'], ['zero'])
    """
    table = as_table(losses, names)
    check_losses(table)
    n, sign = len(table.losses), loss_sign(table, log_likelihood)
    sizes = check_sizes(table, n_params, complexity)
    tolerances = check_tolerances(delta, tau, noise, floor, sign, table)
    scoring = check_scoring(
        sizes.complexity, draws, prior, temperature, covariance, within, sampler
    )
    root = stream_root(seed_words(seed), Stream.DRAWS)
    bias = overfitting_bias(sizes.correction, n)
    explainable = tolerances.explainable(lambda: sign * column_means(table.losses) + bias)

    with jax.enable_x64(True):
        data = stream_moments(table.losses, sign)
        inference, mean_draws = jax.device_get(infer_and_draw(data, bias, root, scoring))
    require_in_range(inference.in_range)

    grid = tolerances.grid
    if grid is None:
        grid = grid_for_draws(mean_draws, sizes.complexity, DEFAULT_GRID_SIZE)
    deltas, taus = tolerances.as_delta_and_tau(grid, explainable)
    summary = summarise(mean_draws, sizes.complexity, deltas, inference.temperature, within)
    drowned = np.asarray(prior_decides(inference.influence, inference.gaps.location, deltas))
    return Comparison(
        names=table.names,
        delta=deltas,
        tau=taus,
        scores=summary.between * summary.within,
        mcse=summary.mcse,
        between_factor=summary.between,
        within_factor=summary.within,
        plugin_probabilities=summary.plugin,
        mean_draws=np.array(mean_draws),
        mean_loss=np.array(inference.mean_loss),
        bias=bias,
        complexity=sizes.complexity,
        n_params=sizes.n_params,
        n=n,
        explainable=None if explainable is None else float(explainable),
        posterior=inference.posterior,
        temperature=float(inference.temperature),
        covariance=covariance,
        within=within,
        sampler=sampler,
        caveats=list(table.caveats) + raise_caveats(n, scoring, drowned),
    )


@jax.jit
def infer_and_draw(
    data: ContrastMoments, bias: Array, root: Array, scoring: Scoring
) -> tuple[Inference, Array]:
    """The posterior, and (draws, K) draws of mu as for a sweep's first replicate."""
    inference = infer(data, bias, scoring)
    uniforms = draw_uniforms(root, 0, scoring, with_level=True)
    return inference, draw_means(in_pairs(uniforms, scoring, with_level=True), inference.gaps)
