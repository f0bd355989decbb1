"""Score the same models on many data sets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from ladjax.core.contrasts import ContrastMoments, contrast_moments
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance
from ladjax.core.units import overfitting_bias
from ladjax.engine.chunks import Job, choose_chunk_size, collect
from ladjax.engine.keys import Seed, Stream, seed_words, stream_root
from ladjax.selection.batches import ChunkScorer, grid_for_replicates, working_bytes
from ladjax.selection.caveats import raise_caveats, require_in_range
from ladjax.selection.prior import PriorLike
from ladjax.selection.replicates import Replicates
from ladjax.selection.scoring import Sampler, check_scoring
from ladjax.selection.screening import check_losses, column_means
from ladjax.selection.sizes import PerModel, check_sizes
from ladjax.selection.sources import as_table, loss_sign
from ladjax.selection.tolerances import DEFAULT_GRID_SIZE, check_tolerances


def sweep(
    stack: Any,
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
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Replicates:
    """Run `compare` on each of B loss matrices, in compiled chunks on every core.

    Arguments not listed here are those of `ladjax.compare`. Replicate 0 gets the draws that
    `compare` gets from the same seed, and the others get independent ones.

    Args:
        stack: (B, n, K) losses, which may be memory-mapped; a dict of name to (B, n); or a list
            of data frames.
        noise: One mean loss, (B,) means, or (B, n) pointwise losses. With `tau`, each replicate
            gets its own deltas.
        floor: In the same shapes as `noise`.
        chunk_size: Replicates per compiled call. It bounds memory and does not change the result.
        progress: Whether to show a progress bar. By default it appears after two seconds in a
            terminal or a notebook.

    Example:
        >>> import ladjax
        >>> stack = np.random.default_rng(0).normal([1.0, 0.0], 1, size=(50, 400, 2))
        >>> result = ladjax.sweep(stack, complexity=[1, 2], delta=[0.5, 1.5])
        >>> result.scores.shape, result.frequency().tolist()
        ((50, 2, 2), [[0.0, 1.0], [1.0, 0.0]])
    """
    table = as_table(stack, names, ndim=3)
    check_losses(table)
    (replicates, n, n_models), sign = table.losses.shape, loss_sign(table, log_likelihood)
    sizes = check_sizes(table, n_params, complexity)
    tolerances = check_tolerances(delta, tau, noise, floor, sign, table)
    scoring = check_scoring(
        sizes.complexity, draws, prior, temperature, covariance, within, sampler
    )
    root = stream_root(seed_words(seed), Stream.DRAWS)
    bias = overfitting_bias(sizes.correction, n)
    explainable = tolerances.explainable(lambda: sign * column_means(table.losses) + bias)

    grid = tolerances.grid
    scorer = ChunkScorer(
        Partial(_moments_of, sign if log_likelihood else None), bias, root, grid, scoring
    )
    memory = working_bytes(scoring, n * n_models, DEFAULT_GRID_SIZE if grid is None else len(grid))
    inputs = table.losses, explainable if tolerances.is_tau else np.ones(replicates)
    job = Job(scorer, replicates, choose_chunk_size(chunk_size, replicates, memory), inputs)
    if grid is None:
        grid = grid_for_replicates(job, scorer, sizes.complexity)
    found = collect(replace(job, compute=replace(scorer, grid=grid)), progress)
    require_in_range(found["in_range"])

    deltas, taus = tolerances.as_delta_and_tau(grid, explainable)
    return Replicates(
        names=table.names,
        delta=deltas,
        tau=taus,
        scores=found["scores"],
        within_factor=found["within_factor"],
        mean_loss=found["mean_loss"],
        complexity=sizes.complexity,
        n=n,
        draws=scoring.draws,
        covariance=covariance,
        within=within,
        sampler=sampler,
        caveats=list(table.caveats) + raise_caveats(n, scoring, found["prior_decides"]),
    )


def _moments_of(sign: Array | None, index: Array, losses: Array) -> ContrastMoments:
    losses = losses.astype(jnp.float64)
    return contrast_moments(losses if sign is None else sign * losses)
