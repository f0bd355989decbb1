"""How stable a selection is when the observations are resampled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.options import Dependence, Options, PerModel, Sampler
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.request import Request, check_request
from ladjax.arguments.sampling import ROW_ARGUMENTS
from ladjax.arguments.sampling_caveats import resampling_caveats
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.engine.checkpoint import Description
from ladjax.engine.cluster import Client
from ladjax.engine.digests import digest
from ladjax.engine.effort import Effort
from ladjax.engine.job import Job
from ladjax.engine.keys import Seed, Stream, stream_root
from ladjax.engine.memory import Footprint
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.fit import fit
from ladjax.fitting.fits import Fits
from ladjax.fitting.model_set import ModelSet, fitters_version
from ladjax.fitting.rows import Missing, split_labels
from ladjax.fitting.stacks import Correction
from ladjax.pipeline.moments import RowDependence
from ladjax.pipeline.refitting import Refitting
from ladjax.pipeline.resampling import Resampler, summarise_resamples, tabulate
from ladjax.pipeline.running import RunOptions, describe_request
from ladjax.pipeline.scores import Pipeline, Scored, ScoringSpec, Source
from ladjax.results.caveats import refit_caveats, require_in_range
from ladjax.results.comparison import Comparison
from ladjax.results.replicates import Replicates, gather_replicates
from ladjax.selection.compare import compare_request
from ladjax.support.alignment import align_to_rows
from ladjax.support.atomic import FilePath
from ladjax.support.checks import one_of, whole_number
from ladjax.support.limits import MOST_REPLICATES
from ladjax.support.types import Data


def bootstrap(
    losses: Data,
    replicates: int = 1000,
    *,
    data: Data = None,
    weights: Literal["multinomial", "bayesian"] = "multinomial",
    groups: Data = None,
    sample_weight: Data = None,
    counts: Data = None,
    strata: Data = None,
    correction: Correction = "count",
    folds: Data = None,
    missing: Missing = "refuse",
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
    chunk_size: int | None = None,
    progress: bool | None = None,
    client: "Client | str | None" = None,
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
        strata: A label for each row. Each stratum is then resampled by itself.
        dependence: With "serial", blocks of consecutive rows are resampled.
        correction: As for `ladjax.fit`, when refitting.
        folds: As for `ladjax.fit`, when refitting. A row keeps its fold in every resample, and a
            search is redone in each fold of each.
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
        sample_weight=sample_weight,
        counts=counts,
        strata=strata,
    )
    replicates = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    one_of(weights, "weights", ("multinomial", "bayesian"))
    if dependence is not None and weights == "bayesian":
        raise InputError('A time series is resampled in blocks. Leave out weights="bayesian".')
    fits = _fit_if_candidates(losses, data, options, correction, folds, missing)
    if fits is not None:
        options = replace(options, **fits._survey._asdict())
    request = check_request(fits or losses, options, replicates=replicates)
    original, scoring = compare_request(request), request.scoring
    doubts = resampling_caveats(request.sampling, weights == "bayesian")
    original = replace(original, caveats=[*original.caveats, *doubts])

    resampler, rows = Resampler.of(request, weights), RowDependence.of(scoring, request.sampling)
    is_reweighted = dependence is None and request.sampling is None
    values = resampler.n_units * (1 if is_reweighted else scoring.n_models)
    work, models = scoring.work + request.n * scoring.n_models**2, None
    effort = Effort.suited_to(replicates * work)
    if fits is None or fits._fitted is None:
        source = _resampling(request, resampler, rows, original.bias, effort)
    else:
        fitted = fits._fitted
        models = ModelSet.of(fitted.candidates, fits.data, fitted.model_set.options, False)
        refits = 1 if fitted.fold is None else int(fitted.fold.max()) + 1
        effort = max(effort, models.effort_for(replicates * request.n * refits))
        stated = None if n_params is None else request.n_params
        root = stream_root(request.seed_state, Stream.FITS)
        resampling = resampler, rows, root, request.weighting, fitted.fold
        source = Refitting(models, fits.data, fitted.source, request.n, stated, *resampling)

    spec = ScoringSpec(stream_root(request.seed_state, Stream.DRAWS), scoring, original.delta)
    running = RunOptions(chunk_size, progress, client, checkpoint)
    by_block = 32 * request.n * (scoring.n_models + 1) + (
        models.bytes_held(request.n) if models else 0
    )
    footprint = Footprint(scoring.working_bytes(values, len(original.delta)), by_block)
    (size,) = running.sizes_of_chunks(replicates, footprint)
    is_pure = models is None or models.is_compiled
    job = Job(Pipeline(source, spec), replicates, size, Scored, effort=effort, is_pure=is_pure)
    describe = partial(_describe, request, original, fits, models, weights, correction)
    chunks = running.collect(job, scoring, describe)

    if fits is None:
        require_in_range(chunks.in_range)
    chunks.scores[~chunks.in_range] = np.nan
    caveats = [*original.caveats, *refit_caveats(original.names, chunks, np.arange(replicates))]
    return gather_replicates(
        request, chunks, original.delta, original.tau, caveats, original.scores
    )


def _fit_if_candidates(
    losses: Data,
    data: Data,
    options: Options,
    correction: Correction,
    folds: Data,
    missing: Missing,
) -> Fits | None:
    items = losses if isinstance(losses, list | tuple) else [losses]
    refit = any(isinstance(item, Candidate) for item in items)
    is_plain = (correction, missing) == ("count", "refuse") and folds is None
    if refit != (data is not None) or not (is_plain or refit):
        raise InputError(
            "To refit in every replicate, give a list of candidates and data, and perhaps a "
            "correction or folds. To resample a loss matrix, give none of data, correction, folds "
            "and missing."
        )
    if not refit:
        return None
    by_row = {name: getattr(options, name) for name in ROW_ARGUMENTS}
    by_row["groups"] = align_to_rows(split_labels(data).row_labels, options.groups, "groups", True)
    stated = {"seed": options.seed, "correction": correction, "folds": folds, "missing": missing}
    return fit(losses, data, by=None, **stated, **by_row)


def _resampling(
    request: Request, resampler: Resampler, rows: RowDependence, bias: np.ndarray, effort: Effort
) -> Source:
    with effort.applied():
        signed = np.multiply(request.table.losses, request.sign, dtype=np.float64)
        losses = None if rows.need_moments_alone else jax.device_put(signed)
        table = resampler, rows, losses, bias, tabulate(signed, rows)
        return partial(summarise_resamples, table, request.table.instability)  # type: ignore[arg-type]


def _describe(
    request: Request,
    original: Comparison,
    fits: Fits | None,
    models: ModelSet | None,
    weights: str,
    correction: Correction,
) -> Description:
    inputs: list[ArrayLike] = (
        [request.table.losses, request.sign] if fits is None else jax.tree.leaves(fits.data)
    )
    instability = request.table.instability
    fold = None if fits is None or fits._fitted is None else fits._fitted.fold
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
        instability=None if instability is None else digest([instability]),
        folds=None if fold is None else digest([fold]),
    )
    if fits is None or models is None:
        return study
    code = {f"models, {fitters_version()}, replicates": models.fingerprint(fits.data, request.n)}
    return models.described(study._replace(code=code))
