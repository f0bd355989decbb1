"""How stable a selection is when the observations are resampled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from ladjax.atomic import FilePath
from ladjax.checks import one_of, whole_number
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance
from ladjax.engine.checkpoint import digest
from ladjax.engine.chunks import choose_chunk_size, collect
from ladjax.engine.job import Job
from ladjax.engine.keys import Seed, Stream, stream_root
from ladjax.errors import InputError
from ladjax.fitting.assembly import status_counts
from ladjax.fitting.batch import Correction
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.fit import fit, prepare_fitters
from ladjax.limits import MOST_REPLICATES
from ladjax.selection.batches import ChunkScorer, given_moments
from ladjax.selection.caveats import fit_caveats, require_in_range
from ladjax.selection.clusters import check_groups, per_cluster
from ladjax.selection.compare import compare_table
from ladjax.selection.prior import PriorLike
from ladjax.selection.refitting import Refitter
from ladjax.selection.replicates import Replicates, gather_replicates
from ladjax.selection.request import check_request
from ladjax.selection.resampling import Refitting, Resampler, resampled_moments, tabulate
from ladjax.selection.resuming import Description, executing
from ladjax.selection.scoring import Sampler, working_bytes
from ladjax.selection.screening import check_losses
from ladjax.selection.sizes import PerModel
from ladjax.selection.sources import as_table


def bootstrap(
    losses: Any,
    replicates: int = 1000,
    *,
    data: Any = None,
    weights: Literal["multinomial", "bayesian"] = "multinomial",
    groups: Any = None,
    correction: Correction = "count",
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
    """Repeat `compare` on resampled observations, at the deltas of the original data.

    A replicate is a vector of row weights, so the data are never copied. Arguments not listed
    here are those of `ladjax.compare` and `ladjax.sweep`.

    Args:
        losses: Anything `compare` takes but an iterator: its rows are resampled as they are. Or
            a list of candidates, which are refitted to `data` in every replicate.
        replicates: How many resamples.
        data: The candidates' data, as for `ladjax.fit`.
        weights: "multinomial" draws rows with replacement; "bayesian" draws Dirichlet weights.
        groups: A cluster label for each row. Whole clusters are then resampled.
        correction: As for `ladjax.fit`, when refitting.

    Returns:
        The type that `sweep` returns. Its `stability()` compares the replicates with the original.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> losses = np.random.default_rng(0).normal([1.0, 0.0], 1, size=(400, 2))
        >>> result = ladjax.bootstrap(losses, 200, complexity=[1, 2], delta=[0.5, 1.5])
        >>> result.stability()["agreement"].tolist()
        [1.0, 1.0]
    """
    given = dict(locals())
    replicates = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    one_of(weights, "weights", ("multinomial", "bayesian"))
    refit = any(
        isinstance(item, Candidate)
        for item in (losses if isinstance(losses, list | tuple) else [losses])
    )
    if refit != (data is not None) or (correction != "count" and not refit):
        raise InputError(
            "To refit in every replicate, give a list of candidates and data, and perhaps a "
            "correction. To resample a loss matrix, give neither data nor correction."
        )
    fits = fit(losses, data, seed=seed, correction=correction) if refit else None
    table = as_table(losses if fits is None else fits, names)
    check_losses(table)
    request, n = check_request(table, given, replicates), len(table.losses)
    clusters = check_groups(groups, losses if fits is None else data, n)
    request = per_cluster(request, clusters)
    original, scoring = compare_table(request, clusters), request.scoring

    resampler = Resampler(
        root=stream_root(request.words, Stream.RESAMPLING),
        cluster=None if clusters is None else clusters.of_row,
        n_units=n if clusters is None else clusters.total,
        weights=weights,
    )
    compute: Any
    if fits is None or fits.candidates is None:
        with jax.enable_x64(True):
            rows = tabulate(np.multiply(table.losses, request.sign, dtype=np.float64), resampler)
        moments_of = Partial(resampled_moments, resampler, rows, original.bias)
        compute = Partial(
            _score_resamples, ChunkScorer(moments_of, request.root, original.delta, scoring)
        )
    else:
        fitters = prepare_fitters(fits.candidates, fits.data)
        refitter = replace(Refitter.of(fitters, correction), n_params=request.sizes.n_params)
        scorer = ChunkScorer(Partial(given_moments), request.root, original.delta, scoring)
        fit_root = stream_root(request.words, Stream.FITS)
        compute = Refitting(
            resampler,
            refitter,
            fits.data,
            fit_root,
            scorer,
            n * sum(f.values_per_row() for f in fitters),
        )

    def describe() -> Description:
        inputs = [table.losses, request.sign] if fits is None else jax.tree.leaves(fits.data)
        return {
            "kind": "bootstrap",
            "seed": request.words.tolist(),
            "input": digest(inputs),
            "groups": None if clusters is None else digest([clusters.of_row]),
            "weights": weights,
            "correction": correction,
            "names": table.names,
            "complexity": request.sizes.complexity.tolist(),
            "n_params": None if request.sizes.n_params is None else request.sizes.n_params.tolist(),
            "delta": [float(f"{value:.9g}") for value in original.delta],
        }, {}

    memory = working_bytes(scoring, resampler.n_units, len(original.delta))
    job = Job(
        compute, replicates, choose_chunk_size(chunk_size, replicates, memory, client is not None)
    )
    with executing(
        [job], scoring, describe, progress=progress, client=client, checkpoint=checkpoint
    ) as execution:
        found = collect(job, execution)

    caveats = list(original.caveats)
    if fits is None:
        require_in_range(found["in_range"])
    else:
        found["scores"][~found["in_range"]] = np.nan
        counts = status_counts(found["status"])
        caveats += fit_caveats(
            table.names,
            counts,
            int((~found["in_range"]).sum()),
            int(found["fell_back"].sum()),
            replicates,
        )
    return gather_replicates(request, found, original.delta, original.tau, caveats, original.scores)


def _score_resamples(scorer: ChunkScorer, index: jax.Array, rows: None) -> dict[str, jax.Array]:
    return scorer(index, (None, None))
