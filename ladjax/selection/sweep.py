"""Score the same models on many data sets."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.losses import check_all_finite, check_finite
from ladjax.arguments.options import Dependence, Options, PerModel, Sampler
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.request import Request, check_request
from ladjax.arguments.tolerances import covering_grid
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.core.units import overfitting_bias
from ladjax.engine.checkpoint import Description
from ladjax.engine.chunks import Execution, collect
from ladjax.engine.cluster import Client
from ladjax.engine.digests import digest
from ladjax.engine.effort import Effort
from ladjax.engine.job import Job
from ladjax.engine.keys import Seed, Stream, stream_root
from ladjax.engine.memory import Footprint
from ladjax.errors import warned
from ladjax.pipeline.moments import Reading, RowDependence, summarise_stack
from ladjax.pipeline.running import RunOptions, describe_request
from ladjax.pipeline.scores import Pipeline, Reach, Scored, ScoringSpec
from ladjax.results.caveats import require_in_range
from ladjax.results.diagnostics import stack_caveats
from ladjax.results.replicates import Replicates, gather_replicates
from ladjax.support.atomic import FilePath
from ladjax.support.storage import Content
from ladjax.support.types import Data


def sweep(
    stack: Data,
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
    chunk_size: int | None = None,
    progress: bool | None = None,
    client: "Client | str | None" = None,
    checkpoint: FilePath | None = None,
) -> Replicates:
    """Run `compare` on each of B loss matrices, in compiled chunks on every core.

    Arguments not listed here are those of `ladjax.compare`. Replicate 0 gets the draws that
    `compare` gets from the same seed, and the others get their own.

    Args:
        stack: (B, n, K) losses, which may be memory-mapped or on a GPU; a dict of name to
            (B, n); or a list of data frames.
        noise: One mean loss, (B,) means, or (B, n) pointwise losses. With `tau`, each replicate
            gets its own deltas.
        floor: In the same shapes as `noise`.
        groups: A cluster label for each row, the same in every replicate. So are `sample_weight`,
            `counts` and `strata`.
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
    request = check_request(stack, options, ndim=3)
    running = RunOptions(chunk_size, progress, client, checkpoint)
    losses, scoring, tolerances = request.table.losses, request.scoring, request.tolerances
    explainable = request.explainable()
    unit = explainable if tolerances.is_tau else None

    rows, bias = (
        RowDependence.of(scoring, request.sampling),
        overfitting_bias(request.correction, request.n),
    )
    source = partial(summarise_stack, Reading(request.sign, bias, rows, rows.need_moments_alone))
    values = math.prod(losses.shape[1:])
    footprint = Footprint(scoring.working_bytes(values, tolerances.size), 16 * values)
    (size,) = running.sizes_of_chunks(len(losses), footprint)
    effort = Effort.suited_to(len(losses) * scoring.work + losses.size * scoring.n_models)

    def job(grid: np.ndarray | None) -> Job:
        spec = ScoringSpec(stream_root(request.seed_state, Stream.DRAWS), scoring, grid)
        record = Reach if grid is None else Scored
        inputs = losses, unit
        return Job(
            Pipeline(source, spec), len(losses), size, record, inputs, effort=effort, is_pure=True
        )

    grid = _default_grid(job(None), request) if tolerances.grid is None else tolerances.grid
    delta, tau = tolerances.as_delta_and_tau(grid, explainable)
    about = {"delta": delta, "tau": tau, "caveats": list(request.table.caveats)}
    describe, check = partial(_describe, request, grid, unit, about), partial(_check_chunk, request)
    chunks = running.collect(job(grid), scoring, describe, check)
    require_in_range(chunks.in_range)
    caveats = warned(stack_caveats(request, chunks, delta))
    return gather_replicates(request, chunks, delta, tau, [*request.table.caveats, *caveats])


def _check_chunk(request: Request, span: range, chunk: Scored | Reach) -> None:
    """Losses that are not finite show in their means. Only then are they searched, to be named."""
    if not np.isfinite(chunk.mean_loss).all():
        losses = np.asarray(request.table.losses[span.start : span.stop])
        check_finite(losses, request.table.names, span.start)


def _default_grid(first_pass: Job, request: Request) -> np.ndarray:
    """A grid that covers every replicate's switches, from a pass that draws nothing."""
    chunks = collect(first_pass, Execution(check=partial(_check_chunk, request)))
    require_in_range(chunks.in_range)
    typical, largest = np.median(chunks.typical_gap, axis=0), chunks.largest_gap.max(axis=0)
    return covering_grid(typical, largest, request.complexity, request.tolerances.size)


def _describe(
    request: Request, grid: np.ndarray, unit: np.ndarray | None, about: Content
) -> Description:
    # Now, so that the folder is not tied to input that can never be scored.
    check_all_finite(request.table)
    return describe_request(
        request,
        grid,
        about,
        kind="sweep",
        input=digest([request.table.losses, request.sign]),
        n_params=request.correction.tolist(),
        noise=unit is not None and digest([unit.astype(np.float32)]),
    )
