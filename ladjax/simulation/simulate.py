"""Compare selection methods on simulated data."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ladjax.arguments.options import Options, PerModel, Sampler, check_scoring
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.request import per_model
from ladjax.arguments.tolerances import DEFAULT_GRID_SIZE, check_grid, covering_grid
from ladjax.core.scores import target_set
from ladjax.engine.chunks import Execution, run_chunks
from ladjax.engine.job import Arrays, Job
from ladjax.engine.keys import Seed, Stream, seed_words, stream_root
from ladjax.errors import InputError, warned
from ladjax.fitting.batch import Correction, check_candidates
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import Data
from ladjax.pipeline.refitting import Refitter
from ladjax.pipeline.running import Description, Running
from ladjax.pipeline.scores import Plan
from ladjax.results.caveats import fit_caveats, prior_caveat
from ladjax.results.study import Study
from ladjax.simulation.methods import Lad, Methods, check_methods
from ladjax.simulation.tallies import Tally, mean_and_error
from ladjax.simulation.trials import Contest, Generator, Trials
from ladjax.support.atomic import FilePath
from ladjax.support.checks import one_of, probability, whole_number
from ladjax.support.limits import MOST_REPLICATES, require_memory

# True losses that agree to this share of their range are tied, as they would be on paper.
_TIE_TOLERANCE = 1e-9


def simulate(
    generate: Callable[[Array, int], Data],
    candidates: Sequence[Candidate],
    *,
    n: int | Sequence[int],
    replicates: int = 1000,
    delta: ArrayLike | None = None,
    true_losses: PerModel = None,
    methods: Methods = ("lad_soft", "aic", "bic"),
    complexity: PerModel = None,
    correction: Correction = "count",
    threshold: float = 0.5,
    keep_scores: bool = False,
    draws: int = 1000,
    seed: Seed = 0,
    prior: PriorLike = None,
    temperature: float | None = None,
    sampler: Sampler = "random",
    chunk_size: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
) -> Study:
    """Generate data, fit every candidate and apply every method, inside compiled chunks.

    A replicate's result depends on the seed, its n and its index alone. Arguments not listed here
    are those of `ladjax.fit`, `ladjax.compare` and `ladjax.sweep`.

    Args:
        generate: A JAX function `generate(key, n)` that returns one data set of n rows, in the form
            that the candidates take: an array, or a tuple or dict of arrays.
        candidates: Models from `ladjax.models`.
        n: One or more sample sizes.
        replicates: Data sets for each sample size.
        delta: The tolerances. With `true_losses`, the default covers every true switch.
        true_losses: Each model's least expected loss, up to a common constant. They give the
            target sets, and so the Brier loss.
        methods: Any of "lad_soft", "lad_hard", "lad_diag", "aic", "bic", "one_se", and for
            `SparseNormal` candidates "bayes" and "coarsened_10" with any alpha. Or your own
            functions of a `ladjax.Trial`. A dict gives them other names.
        complexity: By default the parameter counts.
        threshold: A model counts as selected when its weight is above this.
        keep_scores: Whether to keep every replicate's weights. Otherwise memory does not grow
            with `replicates`.

    Examples:
        >>> import jax
        >>> import ladjax
        >>> def generate(key, n):
        ...     return 0.5 + jax.random.normal(key, (n, 1))
        >>> models = [ladjax.models.SparseNormal([]), ladjax.models.SparseNormal([0])]
        >>> study = ladjax.simulate(
        ...     generate, models, n=1000, replicates=64, delta=0.3, true_losses=[0.125, 0.0]
        ... )
        >>> study.to_frame().set_index("method")["brier"].round(2).to_dict()
        {'lad_soft': 0.0, 'aic': 2.0, 'bic': 2.0}
    """
    models = check_candidates(candidates)
    names, rules = [model.name for model in models], check_methods(methods, models)
    sizes = [whole_number(size, "n", 2) for size in np.ravel(n).tolist()]
    if not sizes or len(set(sizes)) < len(sizes):
        raise InputError(f"n must list one or more different sample sizes, not {sizes}.")
    replicates = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    one_of(correction, "correction", ("count", "sandwich"))
    threshold, words = probability(threshold, "threshold"), seed_words(seed)
    truth = (
        None if true_losses is None else per_model(true_losses, "true_losses", names, signed=True)
    )

    with jax.enable_x64(True):
        generators = [Generator.of(generate, size) for size in sizes]
        fitters = [
            [model.fitter(shapes, models) for model in models]
            for shapes in map(Generator.shapes, generators)
        ]
    refitters = [Refitter.of(own, correction) for own in fitters]
    levels = (
        refitters[0].n_params if complexity is None else per_model(complexity, "complexity", names)
    )
    grid = _tolerances(delta, truth, levels)
    options = Options(
        complexity=complexity,
        delta=delta,
        draws=draws,
        seed=seed,
        prior=prior,
        temperature=temperature,
        sampler=sampler,
    )
    kept = replicates * len(sizes) if keep_scores else 1
    scoring = check_scoring(options, levels, len(grid) * len(rules), kept)
    values = [size * one.values_per_row for size, one in zip(sizes, refitters, strict=True)]
    require_memory(8 * max(values), f"Fitting at n = {max(sizes):,}", "Choose a smaller n.")
    target = None if truth is None else _target_sets(truth, levels, grid)

    running = Running(chunk_size, progress, client, checkpoint)
    # Costly fits get small chunks, so that progress shows and an interruption loses little.
    memory = scoring.working_bytes(min(values) // 4, len(grid) * len(rules))
    others = tuple((name, rule) for name, rule in rules.items() if not isinstance(rule, Lad))
    tally, jobs = Tally(target, threshold, bool(keep_scores)), []
    for generator, refitter in zip(generators, refitters, strict=True):
        data_root, fit_root, draw_root = (
            stream_root(words, stream, generator.n)
            for stream in (Stream.DATA, Stream.FITS, Stream.DRAWS)
        )
        trials = Trials(data_root, fit_root, refitter, levels, grid, generator, others)
        contest = Contest(trials, Plan(draw_root, scoring, grid, "scores"), rules)
        jobs.append(
            running.job(contest, replicates, memory, reduce=tally, label=f"n={generator.n}")
        )

    def describe() -> Description:
        with jax.enable_x64(True):
            code = {f"jax {jax.__version__}, n={one.n}": one.fingerprint() for one in generators}
        return {
            "kind": "simulate",
            "seed": words.tolist(),
            "n": sizes,
            "names": names,
            "methods": list(rules),
            "complexity": levels.tolist(),
            "delta": grid.tolist(),
            "true_losses": None if target is None else target.tolist(),
            "correction": correction,
            "threshold": threshold,
            "keep_scores": bool(keep_scores),
        }, code

    with running.opened(jobs, scoring, describe) as execution:
        by_size = _add_up(jobs, execution)
    totals = {name: np.stack([one[name] for one in by_size]) for name in by_size[0]}

    everything = replicates * len(sizes)
    caveats = fit_caveats(
        names,
        totals["status"].sum(axis=0),
        totals["failed"].sum(),
        totals["fell_back"].sum(),
        everything,
    )
    caveats += _method_caveats(
        list(rules), everything - totals["failed"].sum() - totals["scored"].sum(axis=0)
    )
    if 2 * (drowned := totals["prior_decides"].max()) > replicates:
        worst = sizes[totals["prior_decides"].argmax()]
        where = f" in {drowned:,} of {replicates:,} replicates at n = {worst}"
        caveats += warned([prior_caveat(scoring, where)])
    mean_score = mean_and_error(totals["score"], totals["score_squared"], totals["scored"])
    frequency = mean_and_error(totals["selected"], totals["selected"], totals["scored"])
    brier: Any = (
        (None, None)
        if target is None
        else mean_and_error(totals["brier"], totals["brier_squared"], totals["scored"])
    )
    return Study(
        names=names,
        methods=list(rules),
        n=np.array(sizes),
        delta=grid,
        complexity=levels,
        target=target,
        replicates=replicates,
        threshold=threshold,
        brier=brier[0],
        brier_se=brier[1],
        mean_score=mean_score[0],
        mean_score_se=mean_score[1],
        frequency=frequency[0],
        frequency_se=frequency[1],
        failed=replicates - totals["scored"],
        unconverged=totals["unconverged"],
        scores=totals.get("scores"),
        caveats=caveats,
    )


def _tolerances(delta: Any, truth: np.ndarray | None, complexity: np.ndarray) -> np.ndarray:
    if delta is not None:
        return check_grid(delta, "delta")
    if truth is None:
        raise InputError("Give delta, or true_losses from which a grid can be chosen.")
    return covering_grid(
        truth - truth.min(), 1.25 * (truth - truth.min()), complexity, DEFAULT_GRID_SIZE
    )


def _target_sets(truth: np.ndarray, complexity: np.ndarray, grid: np.ndarray) -> np.ndarray:
    tolerance = _TIE_TOLERANCE * np.ptp(truth)
    with jax.enable_x64(True):
        return np.array(_target_set(truth, complexity, grid, atol=tolerance))


_target_set = jax.jit(target_set)


def _add_up(jobs: list[Job], execution: Execution) -> list[Arrays]:
    by_job: dict[Job, Arrays] = {job: {} for job in jobs}
    for (job, span), outputs in run_chunks(jobs, execution):
        totals = by_job[job]
        for name, values in outputs.items():
            if name != "scores":
                totals[name] = totals.get(name, 0) + values
                continue
            if name not in totals:
                totals[name] = np.empty((job.replicates, *values.shape[1:]), values.dtype)
            totals[name][span.start : span.stop] = values
    return list(by_job.values())


def _method_caveats(methods: list[str], not_finite: np.ndarray) -> list[str]:
    caveats = [
        f"Method {method!r} gave weights that are not finite in {count:,} replicates, "
        "which are left out of its averages."
        for method, count in zip(methods, not_finite, strict=True)
        if count
    ]
    return warned(caveats)
