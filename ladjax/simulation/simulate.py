"""Compare selection methods on simulated data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from numpy.typing import ArrayLike

from ladjax.arguments.options import Dependence, Options, PerModel, Sampler, check_scoring
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.tolerances import DEFAULT_GRID_SIZE
from ladjax.engine.chunks import run_chunks
from ladjax.engine.cluster import connected
from ladjax.engine.keys import Seed, Stream, seed_words, stream_root
from ladjax.errors import warned
from ladjax.fitting.batch import Correction, check_candidates
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import Data
from ladjax.fitting.rows import derivation
from ladjax.pipeline.moments import Rows
from ladjax.pipeline.running import Running
from ladjax.pipeline.scores import Plan
from ladjax.results.study import COLUMN_NAMES, Study
from ladjax.results.totals import Totals, gather_study
from ladjax.simulation.design import check_design
from ladjax.simulation.generators import (
    Generate,
    Kind,
    make_generators,
    replicate_data,
    seeding_caveat,
)
from ladjax.simulation.methods import Methods, Rule, check_measures, check_methods
from ladjax.simulation.preparation import bind_to_cells, check_recipe, make_trials, with_rules
from ladjax.simulation.records import describe_study, record_cell
from ladjax.simulation.tallies import Tally
from ladjax.simulation.trials import Contest
from ladjax.simulation.truth import StatedTruth, truth_caveats
from ladjax.support.atomic import FilePath
from ladjax.support.checks import probability, whole_number
from ladjax.support.limits import MOST_REPLICATES


def simulate(
    generate: Generate,
    candidates: Sequence[Candidate],
    *,
    n: int | Sequence[int] | None = None,
    design: Any = None,
    generator: Kind = "jax",
    replicates: int = 1000,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    true_losses: PerModel = None,
    true_explainable: Any = None,
    truth_rows: int = 2**20,
    methods: Methods = ("lad_soft", "aic", "bic"),
    measures: Mapping[str, Rule] | None = None,
    complexity: PerModel = None,
    correction: Correction = "count",
    folds: int | None = None,
    threshold: float = 0.5,
    keep_scores: bool = False,
    draws: int = 1000,
    seed: Seed = 0,
    prior: PriorLike = None,
    temperature: float | None = None,
    sampler: Sampler = "random",
    dependence: Dependence = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
) -> Study:
    """Generate data, fit every candidate and apply every method, in each cell of a design.

    A replicate's result depends on the seed, its cell and its index alone. Arguments not listed
    here are those of `ladjax.fit`, `ladjax.compare` and `ladjax.sweep`.

    Args:
        generate: `generate(key, n, **factors)` returns one data set of n rows, in the form that
            the candidates take: an array, or a tuple or dict of arrays.
        candidates: Models from `ladjax.models`.
        n: One or more sample sizes, unless `design` has them.
        design: A dict of each factor's levels, which are crossed, or a data frame with a row for
            each cell. Levels with no lasting name, such as lambdas, go in a dict by name.
        generator: "jax" compiles `generate`, which gets a JAX key. With "numpy" it is any Python
            function, gets a `numpy.random.Generator`, and may also return a data frame.
        replicates: Data sets in each cell.
        delta: The tolerances. With one truth for all cells, the default covers its switches.
        tau: Tolerances as shares of each replicate's explainable loss, in place of `delta`.
        true_losses: Each model's least expected loss, up to a common constant; a function of the
            factors, and of `n` if it has that argument, which gives them; or "estimate". They
            give the target sets, and so the Brier loss.
        true_explainable: With `tau` and given `true_losses`: the true delta at which tau is 1, as
            a number or as such a function.
        truth_rows: How many rows "estimate" generates for each cell.
        methods: Any of "lad_soft", "lad_hard", "lad_diag", "plugin", "confidence_set", "aic",
            "bic", "bagged_bic", "one_se", "cv_5" with any number of folds, "mcs" and "stacking";
            for `SparseNormal` candidates "bayes", and "coarsened_10" with any alpha; or your own
            functions of a `ladjax.Trial`. A dict gives them other names.
        measures: Functions of a `ladjax.Trial` that give one number each, by name.
        complexity: By default the parameter counts.
        folds: Give LaD, "one_se" and "mcs" held-out losses from this many random folds.
        dependence: With "serial", folds and resamples are blocks of consecutive rows too.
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
    models, cells = check_candidates(candidates), check_design(design, n)
    names, rules = [model.name for model in models], check_methods(methods, models)
    measured = check_measures(measures, [*COLUMN_NAMES, *cells[0].shown])
    replicates = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    threshold, words = probability(threshold, "threshold"), seed_words(seed)
    recipe = check_recipe(correction, folds, min(cell.n for cell in cells))
    stated = StatedTruth(true_losses, true_explainable, truth_rows, design is not None)
    grid = stated.check_tolerances(delta, tau)
    options = Options(
        complexity=complexity,
        delta=delta,
        draws=draws,
        seed=seed,
        prior=prior,
        temperature=temperature,
        sampler=sampler,
        dependence=dependence,
    )
    with jax.enable_x64(True):
        sources = make_generators(generate, generator, cells, words)
        bound = bind_to_cells(models, cells, sources, words)
        if derivation(bound[0]):
            sources = make_generators(generate, generator, cells, words, [*map(derivation, bound)])
        trials = make_trials(cells, sources, bound, complexity, recipe, tau is not None, words)
    levels, deltas = trials[0].complexity, DEFAULT_GRID_SIZE if grid is None else len(grid)
    kept = replicates * len(cells) if keep_scores else 1
    scoring = check_scoring(options, levels, None, deltas * len(rules), kept)

    with connected(client) as client:
        truths = stated.resolve(cells, sources, trials, names, words, client, progress)
        grid = stated.covering_grid(truths, levels) if grid is None else grid
        with jax.enable_x64(True):
            trials = with_rules(trials, sources, Rows.of(scoring), grid, rules, measured)
        records = [
            record_cell(cell, truth, levels, grid, stated.by_cell)
            for cell, truth in zip(cells, truths, strict=True)
        ]
        notes = warned(seeding_caveat(sources) + truth_caveats(cells, truths, levels, grid))
        plans = [
            Plan(
                stream_root(words, Stream.DRAWS, *cell.seed_labels),
                scoring,
                grid,
                "scores",
                true_gaps=None if truth is None else truth.gaps,
            )
            for cell, truth in zip(cells, truths, strict=True)
        ]
        contest = Contest(sources, trials, plans, rules)
        running = Running(chunk_size, progress, client, checkpoint)
        jobs = [
            running.job(
                contest,
                replicates,
                contest.bytes_each(position),
                reduce=Tally(records[position]["target"], threshold, bool(keep_scores)),
                arguments=(position,),
                label=cell.label,
            )
            for position, cell in enumerate(cells)
        ]
        settings = scoring.settings() | {
            "kind": "simulate",
            "seed": words.tolist(),
            "factors": sorted(cells[0].levels) or None,
            "generator": None if generator == "jax" else generator,
            "names": names,
            "methods": list(rules),
            "measures": list(measured) or None,
            "complexity": levels.tolist(),
            "delta": grid.tolist(),
            "tau": tau is not None or None,
            "correction": correction,
            "folds": recipe.folds or None,
            "threshold": threshold,
            "keep_scores": bool(keep_scores),
        }
        describe = partial(describe_study, settings, cells, records, contest, notes)
        totals = {job: Totals(replicates) for job in jobs}
        with running.opened(jobs, scoring, describe) as execution:
            for (job, span), outputs in run_chunks(jobs, execution):
                totals[job].add(span, outputs)

    def data_of(cell: int, replicate: int) -> Data:
        return replicate_data(generate, generator, cells[cell], words, replicate)

    return replace(gather_study(settings, records, list(totals.values()), notes), _data_of=data_of)
