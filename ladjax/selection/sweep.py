"""Score the same models on many data sets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from ladjax.atomic import FilePath
from ladjax.core.contrasts import ContrastMoments, contrast_moments
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance
from ladjax.core.units import overfitting_bias
from ladjax.engine.checkpoint import digest
from ladjax.engine.chunks import choose_chunk_size, collect
from ladjax.engine.job import Job
from ladjax.engine.keys import Seed
from ladjax.selection.batches import ChunkScorer, grid_for_replicates
from ladjax.selection.caveats import raise_caveats, require_in_range
from ladjax.selection.prior import PriorLike
from ladjax.selection.replicates import Replicates, gather_replicates
from ladjax.selection.request import check_request
from ladjax.selection.resuming import Description, executing
from ladjax.selection.scoring import Sampler, working_bytes
from ladjax.selection.screening import check_losses, column_means
from ladjax.selection.sizes import PerModel
from ladjax.selection.sources import as_table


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
    client: Any = None,
    checkpoint: FilePath | None = None,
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
        client: A `dask.distributed.Client`, or a scheduler's address, to run the chunks on.
        checkpoint: A folder in which finished chunks are kept. The same call resumes from it.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> stack = np.random.default_rng(0).normal([1.0, 0.0], 1, size=(50, 400, 2))
        >>> result = ladjax.sweep(stack, complexity=[1, 2], delta=[0.5, 1.5])
        >>> result.scores.shape, result.frequency().tolist()
        ((50, 2, 2), [[0.0, 1.0], [1.0, 0.0]])
    """
    given = dict(locals())
    table = as_table(stack, names, ndim=3)
    replicates, n, n_models = table.losses.shape
    request = check_request(table, given, replicates)
    check_losses(table)
    tolerances, scoring, sign = request.tolerances, request.scoring, request.sign
    bias = overfitting_bias(request.sizes.correction, n)
    explainable = tolerances.explainable(lambda: sign * column_means(table.losses) + bias)

    grid = tolerances.grid
    moments_of = Partial(_moments_of, sign if log_likelihood else None, bias)
    scorer = ChunkScorer(moments_of, request.root, grid, scoring)
    memory = working_bytes(scoring, n * n_models, request.grid_size)
    inputs = table.losses, explainable if tolerances.is_tau else None
    job = Job(
        scorer,
        replicates,
        choose_chunk_size(chunk_size, replicates, memory, client is not None),
        inputs,
    )
    if grid is None:
        grid = grid_for_replicates(job, scorer, request.sizes.complexity)
        job = replace(job, compute=replace(scorer, grid=grid))

    def describe() -> Description:
        return {
            "kind": "sweep",
            "seed": request.words.tolist(),
            "input": digest([table.losses, sign]),
            "names": table.names,
            "complexity": request.sizes.complexity.tolist(),
            "n_params": request.sizes.correction.tolist(),
            "delta": [float(f"{value:.9g}") for value in grid],
            "noise": tolerances.is_tau and digest([np.float32(explainable)]),
        }, {}

    with executing(
        [job], scoring, describe, progress=progress, client=client, checkpoint=checkpoint
    ) as execution:
        found = collect(job, execution)
    require_in_range(found["in_range"])
    caveats = list(table.caveats) + raise_caveats(
        n, "observations", scoring, found["prior_decides"]
    )
    return gather_replicates(
        request, found, *tolerances.as_delta_and_tau(grid, explainable), caveats
    )


def _moments_of(
    sign: Array | None, bias: Array, index: Array, losses: Array
) -> tuple[ContrastMoments, Array]:
    losses = losses.astype(jnp.float64)
    return contrast_moments(losses if sign is None else sign * losses), bias
