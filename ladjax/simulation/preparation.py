"""From the candidates and the cells to what `trial_stage` takes."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ladjax.arguments.options import PerModel
from ladjax.arguments.request import per_model
from ladjax.engine.keys import Stream, stream_root
from ladjax.errors import InputError
from ladjax.fitting.batch import Correction
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import Data, as_data, columns_of, with_derived
from ladjax.fitting.execution import Recipe
from ladjax.fitting.fit import baseline_models, check_correction
from ladjax.fitting.rows import bind, common_response, derivation
from ladjax.models import Formula, Glm
from ladjax.pipeline.moments import Rows
from ladjax.pipeline.refitting import Baselines, Refitter
from ladjax.simulation.design import Cell
from ladjax.simulation.generators import Generator, JaxGenerator, data_root
from ladjax.simulation.methods import Lad, Rule
from ladjax.simulation.trials import Rules, Trials
from ladjax.support.checks import whole_number
from ladjax.support.limits import require_memory

_PILOT_ROWS, _MOST_PILOT_SETS = 4096, 64


def check_recipe(correction: Correction, folds: Any, least_n: int) -> Recipe:
    check_correction(correction, folds)
    return Recipe(correction, 0 if folds is None else whole_number(folds, "folds", 2, least_n))


def layout(shapes: Data) -> Any:
    """Equal for data sets that compile alike."""
    leaves, structure = jax.tree.flatten(shapes)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def bind_to_cells(
    models: list[Candidate], cells: list[Cell], generators: list[Generator], words: np.ndarray
) -> list[list[Candidate]]:
    """The models as they apply to each cell, whose first data sets give a formula its levels."""
    has_formula = any(isinstance(model, Formula) or model.derive for model in models)
    several_responses = len({model.response for model in models if isinstance(model, Glm)}) > 1
    bound = []
    for cell, source in zip(cells, generators, strict=True):
        if isinstance(source, JaxGenerator) and not (has_formula or several_responses):
            bound.append(models)
            continue
        count = min(-(-_PILOT_ROWS // cell.n), _MOST_PILOT_SETS) if has_formula else 1
        pilot = _pilot(source, data_root(words, cell), count)
        bound.append(own := bind(models, pilot))
        if has_formula or several_responses:
            common_response(own, as_data(with_derived(pilot, derivation(own))))
    return bound


def _pilot(source: Generator, root: np.ndarray, count: int) -> Any:
    """The first data sets, one below the other."""
    if isinstance(source, JaxGenerator):
        stacked = jax.device_get(source.many(root, np.arange(count, dtype=np.uint32)))
        return jax.tree.map(np.concatenate, stacked)
    import pandas as pd

    first = source.as_generated(root, 0)
    if count == 1 or columns_of(first) is None:
        return first
    tables = [
        columns_of(first),
        *(columns_of(source.as_generated(root, i)) for i in range(1, count)),
    ]
    flat = [{k: v for k, v in (table or {}).items() if np.ndim(v) == 1} for table in tables]
    return pd.concat(map(pd.DataFrame, flat), ignore_index=True)


def make_trials(
    cells: list[Cell],
    generators: list[Generator],
    models_by_cell: list[list[Candidate]],
    complexity: PerModel,
    recipe: Recipe,
    with_tau: bool,
    words: np.ndarray,
) -> list[Trials]:
    """Each cell's, for `with_rules` to complete. Call it under `jax.enable_x64`."""
    names, known = [model.name for model in models_by_cell[0]], {}
    trials: list[Trials] = []
    for cell, source, models in zip(cells, generators, models_by_cell, strict=True):
        if (alike := layout(source.shapes)) not in known:
            known[alike] = _refitters(models, source.shapes, recipe, with_tau)
        refitter, baselines = known[alike]
        needed = 8 * cell.n * refitter.values_per_row
        require_memory(needed, f"Fitting at n = {cell.n:,}", "Choose a smaller n.")
        if not isinstance(source, JaxGenerator):
            _check_first(models, source(source.first_root, 0), cell)
        levels = (
            refitter.n_params if complexity is None else per_model(complexity, "complexity", names)
        )
        if trials and not np.array_equal(levels, trials[0].complexity):
            raise InputError(
                f"The models' parameter counts at {cell} differ from those at {cells[0]}. Give "
                "complexity, so that it means the same in every cell."
            )
        trials.append(
            Trials(
                data_root=data_root(words, cell),
                fit_root=stream_root(words, Stream.FITS, *cell.seed_labels),
                generator=source if isinstance(source, JaxGenerator) else None,
                factors={name: np.float64(value) for name, value in cell.numbers.items()},
                refitter=refitter,
                baselines=baselines,
                complexity=levels,
                grid=None,
                rows=Rows(None, 0, False, False),
                n=cell.n,
                folds=recipe.folds,
                rules=Rules((), ()),
            )
        )
    return trials


def with_rules(
    trials: list[Trials],
    generators: list[Generator],
    rows: Rows,
    grid: np.ndarray,
    methods: dict[str, Lad | Rule],
    measures: dict[str, Rule],
) -> list[Trials]:
    others = tuple((name, rule) for name, rule in methods.items() if not isinstance(rule, Lad))
    known: dict[Any, Rules] = {}
    complete = []
    for work, source in zip(trials, generators, strict=True):
        work = replace(work, rows=rows, grid=grid, rules=Rules(others, tuple(measures.items())))
        if (alike := (layout(source.shapes), *work.factors)) not in known:
            known[alike] = work.versioned_rules(source.shapes)
        complete.append(replace(work, rules=known[alike]))
    return complete


def _refitters(
    models: list[Candidate], shapes: Data, recipe: Recipe, with_tau: bool
) -> tuple[Refitter, Baselines | None]:
    refitter = Refitter.of([model.fitter(shapes, models) for model in models], recipe.correction)
    if not with_tau:
        return refitter, None
    noise, floor = baseline_models(models, bool(recipe.folds))
    if not noise:
        raise InputError("tau needs a noise model, and these candidates have none. Give delta.")
    fitters = [model.fitter(shapes) for model in (*noise, *floor)]
    return refitter, Baselines(Refitter.of(fitters, "count"), len(noise))


def _check_first(models: list[Candidate], data: Data, cell: Cell) -> None:
    """A data set with missing values is a failed replicate. Other bad values are a mistake."""
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(data)):
        try:
            for model in models:
                model.check(data)
        except InputError as error:
            raise InputError(f"In replicate 0 of the cell {cell}: {error}") from error
