"""How stable a selection is when the observations are resampled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.options import Dependence, Options, PerModel, Sampler
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.request import Request, check_request
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.engine.checkpoint import Description
from ladjax.engine.digests import digest
from ladjax.engine.keys import Seed, Stream, stream_root
from ladjax.errors import InputError
from ladjax.fitting.assembly import status_counts
from ladjax.fitting.batch import Correction
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.fit import fit, prepare_fitters
from ladjax.fitting.fits import Fits
from ladjax.fitting.rows import Missing
from ladjax.pipeline.moments import Rows
from ladjax.pipeline.refitting import Refitter, fitters_version, refit_stage
from ladjax.pipeline.resampling import Resampler, resample_stage, tabulate
from ladjax.pipeline.running import Running, describe_request
from ladjax.pipeline.scores import Pipeline, Plan, Source
from ladjax.results.caveats import fit_caveats, require_in_range
from ladjax.results.comparison import Comparison
from ladjax.results.replicates import Replicates, gather_replicates
from ladjax.selection.compare import compare_request
from ladjax.support.atomic import FilePath
from ladjax.support.checks import one_of, whole_number
from ladjax.support.limits import MOST_REPLICATES


def bootstrap(
    losses: Any,
    replicates: int = 1000,
    *,
    data: Any = None,
    weights: Literal["multinomial", "bayesian"] = "multinomial",
    groups: Any = None,
    correction: Correction = "count",
    missing: Missing = "refuse",
    n_params: PerModel = None,
    complexity: PerModel = None,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    noise: Any = None,
    floor: Any = None,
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
        dependence: With "serial", blocks of consecutive rows are resampled.
        correction: As for `ladjax.fit`, when refitting.
        missing: As for `ladjax.fit`, when refitting.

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
    )
    replicates = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    one_of(weights, "weights", ("multinomial", "bayesian"))
    if dependence is not None and weights == "bayesian":
        raise InputError('A time series is resampled in blocks. Leave out weights="bayesian".')
    fits = _fit_if_candidates(losses, data, correction, missing, seed)
    request = check_request(fits or losses, options, replicates=replicates)
    original, scoring = compare_request(request), request.scoring

    resampler = Resampler.of(request, weights)
    refitter = None
    if fits is not None and fits.candidates is not None:
        refitter = Refitter.of(prepare_fitters(fits.candidates, fits.data), correction)
    source = _source(request, resampler, fits, refitter, original.bias)
    plan = Plan(stream_root(request.words, Stream.DRAWS), scoring, original.delta, "scores")
    running = Running(chunk_size, progress, client, checkpoint)
    is_reweighted = dependence is None and request.clusters is None
    values = resampler.n_units * (1 if is_reweighted else scoring.n_models)
    memory = scoring.working_bytes(values, len(original.delta))
    describe = partial(_describe, request, original, fits, refitter, weights, correction)
    found = running.collect(
        running.job(Pipeline(source, plan), replicates, memory), scoring, describe
    )

    caveats = list(original.caveats)
    if fits is None:
        require_in_range(found["in_range"])
    else:
        found["scores"][failed := ~found["in_range"]] = np.nan
        counts, fell_back = status_counts(found["status"]), found["fell_back"].sum()
        caveats += fit_caveats(original.names, counts, failed.sum(), fell_back, replicates)
    return gather_replicates(request, found, original.delta, original.tau, caveats, original.scores)


def _fit_if_candidates(
    losses: Any, data: Any, correction: Correction, missing: Missing, seed: Seed
) -> Fits | None:
    items = losses if isinstance(losses, list | tuple) else [losses]
    refit = any(isinstance(item, Candidate) for item in items)
    if refit != (data is not None) or ((correction, missing) != ("count", "refuse") and not refit):
        raise InputError(
            "To refit in every replicate, give a list of candidates and data, and perhaps a "
            "correction. To resample a loss matrix, give neither data, correction nor missing."
        )
    return fit(losses, data, seed=seed, correction=correction, missing=missing) if refit else None


def _source(
    request: Request, resampler: Resampler, fits: Fits | None, refitter: Refitter | None, bias: Any
) -> Source:
    rows = Rows.of(request.scoring, request.clusters)
    if fits is None or refitter is None:
        with jax.enable_x64(True):
            signed = np.multiply(request.table.losses, request.sign, dtype=np.float64)
            losses = None if rows.need_moments_alone else jax.device_put(signed)
            return partial(resample_stage, (resampler, rows, losses, bias, tabulate(signed, rows)))
    refitter, root = (
        replace(refitter, n_params=request.n_params),
        stream_root(request.words, Stream.FITS),
    )
    return partial(refit_stage, (resampler, rows, refitter, fits.data, root))


def _describe(
    request: Request,
    original: Comparison,
    fits: Fits | None,
    refitter: Refitter | None,
    weights: str,
    correction: Correction,
) -> Description:
    inputs = [request.table.losses, request.sign] if fits is None else jax.tree.leaves(fits.data)
    about = {"delta": original.delta, "tau": original.tau, "caveats": original.caveats}
    study = describe_request(
        request,
        original.delta,
        about | {"original_scores": original.scores},
        kind="bootstrap",
        input=digest(inputs),
        weights=weights,
        correction=correction,
        n_params=None if request.n_params is None else request.n_params.tolist(),
    )
    if fits is None or refitter is None:
        return study
    return study._replace(code={f"models, {fitters_version()}": refitter.fingerprint(fits.data)})
