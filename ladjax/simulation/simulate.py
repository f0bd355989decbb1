"""Compare selection methods on simulated data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

import jax
import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.options import Dependence, Options, PerModel, Sampler, check_scoring
from ladjax.arguments.prior import PriorLike
from ladjax.arguments.tolerances import DEFAULT_GRID_SIZE
from ladjax.engine.checkpoint import Checkpoint
from ladjax.engine.chunks import run_chunks
from ladjax.engine.cluster import Client, connected
from ladjax.engine.job import Job
from ladjax.engine.keys import Seed, as_seed_state
from ladjax.errors import warned
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.model_set import FitOptions, check_candidates
from ladjax.fitting.rows import common_unit
from ladjax.fitting.stacks import Correction
from ladjax.pipeline.moments import RowDependence
from ladjax.pipeline.running import RunOptions
from ladjax.results.study import COLUMN_NAMES, TEST_LOSSES, Study
from ladjax.results.totals import CellTotals, Totals, gather_study
from ladjax.simulation.cell import Cell, check_complexity, make_cells
from ladjax.simulation.choices import BuiltInMeasures
from ladjax.simulation.clusters import cell_groups
from ladjax.simulation.design import check_design
from ladjax.simulation.estimation import estimate_truths
from ladjax.simulation.fitted import Analysis
from ladjax.simulation.generators import Generate, Kind, replicate_data
from ladjax.simulation.lad import variants_of
from ladjax.simulation.method import Context
from ladjax.simulation.methods import Methods, check_measures, check_methods
from ladjax.simulation.resuming import (
    describe_cells,
    describe_study,
    in_words,
    record_cell,
    saved_truth,
)
from ladjax.simulation.runner import Rules, StudyRunner
from ladjax.simulation.sizing import Workload
from ladjax.simulation.tallies import Tally
from ladjax.simulation.trial import Rule
from ladjax.simulation.truth import StatedTruth, Target, truth_caveats
from ladjax.support.atomic import FilePath
from ladjax.support.checks import listing, probability, whole_number
from ladjax.support.limits import MOST_REPLICATES, require_memory
from ladjax.support.types import Data


def simulate(
    generate: Generate,
    candidates: Sequence[Candidate],
    *,
    n: int | Sequence[int] | None = None,
    design: Data = None,
    generator: Kind = "jax",
    replicates: int = 1000,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    target: Target = None,
    true_losses: PerModel = None,
    true_explainable: PerModel = None,
    truth_rows: int = 2**20,
    methods: Methods = ("lad_soft", "aic", "bic"),
    measures: Mapping[str, Rule] | None = None,
    test_rows: int | None = None,
    complexity: PerModel = None,
    correction: Correction = "count",
    folds: int | None = None,
    instability: bool | None = None,
    threshold: float = 0.5,
    keep_scores: bool = False,
    keep_measures: bool = False,
    draws: int = 1000,
    seed: Seed = 0,
    prior: PriorLike = None,
    temperature: float | None = None,
    sampler: Sampler = "random",
    dependence: Dependence = None,
    groups: Data = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    client: "Client | str | None" = None,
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
        target: The name of the right model, or several, or a function of the factors that gives
            them. They are the target set at every tolerance. Without LaD, no delta is then needed.
        true_losses: Each model's least expected loss, up to a common constant; a function of the
            factors, and of `n` if it has that argument, which gives them; or "estimate". They
            give the target sets, and so the Brier loss. The true loss of a search's size is the
            expected held-out loss of the whole search, at the cell's n and with the study's folds.
        true_explainable: With `tau` and given `true_losses`: the true delta at which tau is 1, as
            a number or as such a function.
        truth_rows: How many rows "estimate" generates for each cell.
        methods: Names, such as "lad_soft", "aicc", "bic" and "cv_5", which the manual lists;
            `ladjax.methods.Lad` and `ladjax.methods.CrossValidation`; or your own functions of a
            `ladjax.Trial`, in JAX or by `ladjax.methods.from_numpy`. A dict gives them other names.
        measures: Functions that give one number each, by name. One of a `ladjax.Trial` measures
            the replicate. One of a trial and (K,) weights measures each method's choice.
        test_rows: Score each method's choice on this many fresh rows for each replicate, rounded
            up to whole data sets. That gives the measures "test_loss" and "averaged_test_loss".
        complexity: By default the parameter counts.
        folds: Give LaD, "one_se" and "mcs" held-out losses from this many random folds. With a
            search among the candidates the default is 5, and 0 is none.
        dependence: With "serial", folds and resamples are blocks of consecutive rows too.
        groups: A generated column's name, a label for each row, or a function of n that gives
            them. Clusters are then the units of intervals, folds and resamples.
        threshold: A model counts as selected when its weight is above this.
        keep_scores: Whether to keep every replicate's weights. Otherwise memory does not grow
            with `replicates`.
        keep_measures: Whether to keep every replicate's measures, in `kept_measures`.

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
    arguments = dict(locals())
    models, conditions = check_candidates(candidates), check_design(design, n)
    fitting, folds = FitOptions.checked(models, correction, folds, instability, groups is not None)
    correction, least_n = fitting.correction, min(c.n for c in conditions)
    folds = 0 if folds is None else whole_number(folds, "folds", 2, least_n)
    context = Context(models, folds, correction, least_n, dependence == "serial")
    test_rows = 0 if test_rows is None else whole_number(test_rows, "test_rows", most=10**9)
    taken = [*COLUMN_NAMES, *conditions[0].shown, *(TEST_LOSSES if test_rows else ())]
    rules = Rules(check_methods(methods, context), *check_measures(measures, taken))
    needs = [method.posterior for method in rules.methods.values() if method.posterior]
    if any(posterior.correction == "sandwich" for posterior in needs):
        fitting = fitting._replace(correction="sandwich")
    replicates = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    threshold, state = probability(threshold, "threshold"), as_seed_state(seed)
    stated = StatedTruth(true_losses, true_explainable, truth_rows, design is not None, target)
    no_tolerance = target is not None and delta is None and tau is None and not needs
    grid = stated.check_tolerances(0 if no_tolerance else delta, tau)
    names = [model.name for model in models]
    named = [None if target is None else stated.named(own, names) for own in conditions]
    with jax.enable_x64(True):
        cells = make_cells(generate, generator, conditions, models, fitting, tau is not None, state)
        levels, notes = check_complexity(
            complexity, cells, _need_of_counts(rules, stated.is_estimated)
        )
        if groups is not None:
            cells = [
                replace(c, groups=cell_groups(groups, c.condition, c.generator.shapes))
                for c in cells
            ]
            units = min(cell.count_units() for cell in cells)
            whole_number(folds, "With these groups, folds", 0, units)
            rules = rules._replace(methods=check_methods(methods, context._replace(units=units)))
    has_target = target is not None or true_losses is not None
    built_in = BuiltInMeasures.of(models, test_rows, has_target, [*taken, *(measures or ())])
    options = Options(
        complexity=complexity,
        delta=delta,
        draws=draws,
        seed=seed,
        prior="scaled" if prior is None and common_unit(models) else prior,
        temperature=temperature,
        # Replicates whose clusters differ have other degrees of freedom, and cannot share draws.
        sampler="sobol" if sampler == "shared" and isinstance(groups, str) else sampler,
        dependence=dependence,
        groups=groups,
    )
    n_scores = (DEFAULT_GRID_SIZE if grid is None else len(grid)) * len(rules.methods)
    kept = replicates * len(cells) if keep_scores else 1
    scoring = check_scoring(options, levels, None, n_scores, kept)
    variants = variants_of(rules.methods, options, scoring, levels)
    choices = [*rules.choices, *built_in.names]
    if keep_measures:
        needed = 16 * replicates * len(cells) * (len(rules.measures) + len(choices) * n_scores)
        require_memory(needed, "Keeping every replicate's measures", "Leave out keep_measures.")
    settings = scoring.settings() | {
        "kind": "simulate",
        "seed": state.tolist(),
        "factors": sorted(conditions[0].levels) or None,
        "generator": None if generator == "jax" else generator,
        "names": names,
        "methods": list(rules.methods),
        "measures": list(rules.measures) or None,
        "complexity": levels.tolist(),
        "tau": tau is not None or None,
        "correction": correction,
        "folds": folds or None,
        "instability": fitting.instability or None,
        "threshold": threshold,
        "keep_scores": bool(keep_scores),
        "has_truth": true_losses is not None,
        "choice_measures": list(rules.choices) or None,
        "keep_measures": bool(keep_measures) or None,
        "test_rows": test_rows or None,
        "groups": groups if isinstance(groups, str | None) else "labels",
        "no_tolerance": no_tolerance or None,
    }
    if grid is not None:
        settings["delta"] = grid.tolist()
    with_sources = any(method.sources for method in rules.all())
    with_sources |= isinstance(groups, str) and generator == "numpy"
    is_plain = with_sources or not cells[0].models.is_compiled
    rows = RowDependence.of(scoring)
    analysis = Analysis(levels, np.empty(0), rows, folds, correction, with_sources)
    workload = Workload(
        cells, rules, variants, scoring, analysis, n_scores, test_rows, not no_tolerance
    )

    with connected(client) as client:
        running = RunOptions(chunk_size, progress, client, checkpoint)
        known = None if checkpoint is None else describe_cells(settings, cells)
        store, efforts = running.store(known), workload.efforts(replicates)
        sizes = running.sizes_of_chunks(replicates, *workload.footprints())
        notes += islice(filter(None, (cell.generator.seeding_problem() for cell in cells)), 1)
        cells = _with_truths(cells, stated, analysis, store, client, progress)
        truths = [cell.truth for cell in cells if cell.truth]
        if grid is None:
            grid = stated.covering_grid(truths[0], levels)
            settings["delta"] = grid.tolist()
        notes = warned(notes + truth_caveats(conditions, truths, levels, grid))
        cells = [
            _with_target(cell, own, levels, grid) for cell, own in zip(cells, named, strict=True)
        ]
        about = {"caveats": notes, "choice_measures": choices}
        records = [record_cell(cell, stated.by_cell, **about) for cell in cells]
        records[0] = records[0]._replace(settings=in_words(arguments, rules, state))

        analysis = analysis._replace(grid=grid)
        with jax.enable_x64(True):
            by_layout = rules.by_layout(cells, analysis)
        runner = StudyRunner(cells, by_layout, variants, built_in, analysis, efforts)
        totals = {
            Job(
                runner,
                replicates,
                sizes[position],
                Totals,
                reduce=Tally(
                    records[position].target, threshold, bool(keep_scores), bool(keep_measures)
                ),
                arguments=(position,),
                label=condition.label,
                effort=efforts.scores,
                is_pure=cells[position].generator.is_compiled and not is_plain,
            ): CellTotals(replicates)
            for position, condition in enumerate(conditions)
        }
        study = known and describe_study(known, cells, runner.rules, records)
        with running.opened(list(totals), scoring, study) as execution:
            if not any(fitter.is_compiled for fitter in cells[0].models.fitters):
                # Other threads would only contend with the fits for Python's lock.
                execution = replace(execution, threads=1)
            for (job, span), chunk in run_chunks(list(totals), execution):
                totals[job].add(span, chunk)

    def data_of(cell: int, replicate: int) -> Data:
        return replicate_data(generate, generator, conditions[cell], state, replicate, is_plain)

    return replace(gather_study(settings, records, list(totals.values())), _data_of=data_of)


def _need_of_counts(rules: Rules, estimates_truth: bool) -> str:
    """What would score a model in-sample, and so needs its count for the correction."""
    if needy := [name for name, method in rules.methods.items() if method.n_params]:
        return (
            f"{listing(needy)} would need it. Give folds, and methods that use held-out losses, "
            "such as 'lad_soft' and 'cv_5'."
        )
    return "An estimate of the truth needs it. Give true_losses." if estimates_truth else ""


def _with_target(
    cell: Cell, named: np.ndarray | None, complexity: np.ndarray, grid: np.ndarray
) -> Cell:
    if named is not None:
        return replace(cell, target=np.tile(named, (len(grid), 1)))
    return replace(cell, target=cell.truth.target(complexity, grid)) if cell.truth else cell


def _with_truths(
    cells: list[Cell],
    stated: StatedTruth,
    analysis: Analysis,
    store: Checkpoint | None,
    client: "Client | None",
    progress: bool | None,
) -> list[Cell]:
    """An estimate that the checkpoint holds is not made again."""
    if stated.losses is None:
        return cells
    if not stated.is_estimated:
        names = [model.name for model in cells[0].models.candidates]
        return [replace(cell, truth=stated.given(cell.condition, names)) for cell in cells]
    rows = stated.checked_rows()
    cells = [replace(cell, truth=saved_truth(store, cell, rows)) for cell in cells]
    lacking = [cell for cell in cells if cell.truth is None]
    estimates = iter(estimate_truths(lacking, analysis, rows, client, progress))
    return [cell if cell.truth else replace(cell, truth=next(estimates)) for cell in cells]
