"""One cell of a study, with all that its replicates need."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import jax
import numpy as np

from ladjax.arguments.options import PerModel
from ladjax.arguments.request import per_model
from ladjax.engine.job import count_distinct
from ladjax.engine.keys import Stream, stream_root
from ladjax.engine.light import first_row, light_stage
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import as_data, with_derived
from ladjax.fitting.model_set import FitOptions, ModelSet
from ladjax.fitting.plain import PlainFitter
from ladjax.fitting.rows import bind, common_response, data_caveats, derivation, redundant_params
from ladjax.fitting.stacks import DataSets
from ladjax.fitting.status import Status
from ladjax.io.joining import density_caveats
from ladjax.numerics.arrays import namespace
from ladjax.simulation.clusters import Clusters, clusters_in
from ladjax.simulation.design import Condition
from ladjax.simulation.generators import Generate, Generator, Kind, make_generators
from ladjax.simulation.truth import Truth
from ladjax.support.alignment import stacked_rows
from ladjax.support.checks import whole_number
from ladjax.support.limits import require_memory
from ladjax.support.types import Data, NumpyOrJax

_PILOT_ROWS, _MOST_PILOT_SETS, _PILOT_FITS = 4096, 64, 8


class CellKeys(NamedTuple):
    """The roots of a cell's random numbers. A seed's results depend on how each is derived."""

    data: np.ndarray
    fits: np.ndarray
    folds: np.ndarray
    resamples: np.ndarray
    methods: np.ndarray
    draws: np.ndarray
    truth_data: np.ndarray
    truth_fits: np.ndarray

    @classmethod
    def of(cls, seed_state: np.ndarray, condition: Condition) -> "CellKeys":
        data, fits, draws, truth = (
            stream_root(seed_state, stream, *condition.seed_labels)
            for stream in (Stream.DATA, Stream.FITS, Stream.DRAWS, Stream.TRUTH)
        )
        return cls(data, fits, fits + 1, fits + 2, ~fits, draws, truth, ~truth)


@dataclass(frozen=True, eq=False)
class Cell:
    """Its `truth` is None if none was stated, and until it has been estimated.

    `redundant` counts the candidates' parameters that even many of its data sets leave open.
    `groups` is a generated column, or each row's cluster. `target` is (deltas, K) booleans.
    """

    condition: Condition
    keys: CellKeys
    generator: Generator
    models: ModelSet
    truth: Truth | None = None
    redundant: np.ndarray | int = 0
    groups: str | np.ndarray | None = None
    target: np.ndarray | None = None

    @property
    def n(self) -> int:
        return self.condition.n

    @property
    def layout(self) -> Hashable:
        """Equal for cells that compile alike."""
        return _layout(self.generator.shapes), *self.condition.numbers

    @property
    def data_bytes(self) -> int:
        return 8 * sum(leaf.size for leaf in jax.tree.leaves(self.generator.shapes))

    @property
    def bytes_each(self) -> int:
        """Of one replicate's data and losses."""
        return self.data_bytes + 8 * self.n * len(self.models.models)

    def generate(
        self, index: np.ndarray, with_sources: bool = False, made: Data = None
    ) -> DataSets:
        """These replicates' data sets. `made` are their arrays, if a program has made them."""
        with_sources |= not self.models.is_compiled
        arrays, sources = made, list[Data]()
        if made is None or with_sources:
            arrays, sources = self.generator.many(self.keys.data, index, with_sources)
        weights = _whole_rows(None, jax.tree.leaves(arrays)[0])
        sizes = [self.n] * count_distinct(index)
        return DataSets(arrays, weights, self.keys.fits, index, sources, sizes)

    def clusters_of(self, data: DataSets) -> Clusters | None:
        if isinstance(self.groups, str):
            return clusters_in(self.groups, data)
        if self.groups is None:
            return None
        return Clusters(np.tile(self.groups, (len(data.weights), 1)), int(self.groups.max()) + 1)

    def count_units(self) -> int:
        """The rows of its first data set, or their clusters."""
        if isinstance(self.groups, str):
            first = self.generate(np.zeros(1, np.uint32), with_sources=True)
            return whole_number(clusters_in(self.groups, first).most, "The number of groups", 2)
        return self.n if self.groups is None else int(self.groups.max()) + 1

    def data_problem(self, first: DataSets) -> str:
        """Why replicate 0 should not be fitted, if so. With missing values it merely fails."""
        data = first_row(first.arrays)
        common_response(self.models.candidates, data, next(iter(first.sources), None))
        try:
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(data)):
                self.models.check(data)
        except InputError as error:
            return f"In replicate 0 of the cell {self.condition}: {error}"
        return ""


@light_stage
def _whole_rows(shared: None, like: NumpyOrJax) -> NumpyOrJax:
    return namespace(like).ones(like.shape[:2])


def make_cells(
    generate: Generate,
    kind: Kind,
    conditions: list[Condition],
    candidates: list[Candidate],
    options: FitOptions,
    with_tau: bool,
    seed_state: np.ndarray,
) -> list[Cell]:
    """Bind the models to each cell's first data sets. Call it under `jax.enable_x64`."""
    generators = make_generators(generate, kind, conditions, seed_state)
    keys = [CellKeys.of(seed_state, condition) for condition in conditions]
    pilots = map(_bound, [candidates] * len(keys), generators, keys, conditions)
    bound, redundant = zip(*pilots, strict=True)
    if derivation(bound[0]):
        generators = make_generators(
            generate, kind, conditions, seed_state, [*map(derivation, bound)]
        )
    cells, known = [], dict[Hashable, ModelSet]()
    for condition, own_keys, generator, own, spare in zip(
        conditions, keys, generators, bound, redundant, strict=True
    ):
        if (layout := _layout(generator.shapes)) not in known:
            known[layout] = ModelSet.of(own, generator.shapes, options, baselines=with_tau)
        models = replace(known[layout], models=[*own, *known[layout].models[len(own) :]])
        if with_tau and not models.n_noise:
            raise InputError("tau needs a noise model, and these candidates have none. Give delta.")
        needed = 8 * condition.n * models.values_per_row
        require_memory(needed, f"Fitting at n = {condition.n:,}", "Choose a smaller n.")
        cells.append(cell := Cell(condition, own_keys, generator, models, redundant=spare))
        # A JAX generator's data are checked as the study runs, which spares a program.
        if not generator.is_compiled and (
            problem := cell.data_problem(cell.generate(np.zeros(1, np.uint32)))
        ):
            raise InputError(problem)
    return cells


def check_complexity(
    complexity: PerModel, cells: list[Cell], needs_counts: str
) -> tuple[np.ndarray, list[str]]:
    """The complexities, which are by default the parameter counts, and any doubt about those.

    `needs_counts` says what would need every model's count, and what to do if one has none.
    """
    names = [model.name for model in cells[0].models.candidates]
    levels, caveats = cells[0].models.n_params[: len(names)].copy(), []
    for cell in cells if complexity is None else ():
        if not np.array_equal(cell.models.n_params[: len(names)], levels, equal_nan=True):
            raise InputError(
                f"The models' parameter counts at {cell.condition} differ from those at "
                f"{cells[0].condition}. Give complexity, so that it means the same in every cell."
            )
    levels -= np.array([cell.redundant for cell in cells]).min(axis=0)
    if (sizes := cells[0].models.sizes) is not None:
        levels = sizes
    caveats += data_caveats([model for cell in cells for model in cell.models.candidates])
    fitters = zip(names, cells[0].models.fitters, strict=False)
    caveats += density_caveats({name: f.is_discrete(None) for name, f in fitters if f.is_compiled})
    for model in np.flatnonzero(np.isnan(levels)).tolist():
        counts, failure = _pilot_counts(cells, model)
        if np.isnan(counts).any() and (needs_counts or complexity is None):
            remedy = needs_counts or "Give complexity."
            raise InputError(f"Model {names[model]!r} has no n_params. {remedy}")
        if complexity is not None:
            continue
        if not counts:
            raise InputError(f"In each of the first replicates, model {names[model]!r} {failure}")
        levels[model] = np.quantile(counts, 0.5, method="lower")
        if np.ptp(counts):
            caveats.append(
                f"The parameter count of model {names[model]!r} varies by replicate, so its "
                f"complexity is a typical one, {levels[model]:g}. Give complexity to choose it."
            )
    return (levels if complexity is None else per_model(complexity, "complexity", names)), caveats


def _pilot_counts(cells: list[Cell], model: int) -> tuple[list[float], str]:
    """The counts of a model in plain Python in the first replicates, and why any raised."""
    counts, failure = list[float](), ""
    for replicate, cell in product(range(_PILOT_FITS), cells):
        fitter, data = cell.models.fitters[model], cell.generate(np.array([replicate], np.uint32))
        assert isinstance(fitter, PlainFitter)
        outcome = jax.tree.map(lambda leaf: leaf[0, 0], fitter.fit_each(data, 0))
        if outcome.estimate.status == Status.RAISED:
            failure = fitter.explain(outcome.estimate)[0]
            continue
        counts.append(outcome.n_params)
        if np.isnan(outcome.n_params) or len(counts) >= max(_PILOT_FITS, len(cells)):
            break
    return counts, failure


def _bound(
    candidates: list[Candidate], generator: Generator, keys: CellKeys, condition: Condition
) -> tuple[list[Candidate], np.ndarray | int]:
    learns = any(model.learns_from_data for model in candidates)
    if generator.is_compiled and not learns:
        return candidates, 0
    count = min(-(-_PILOT_ROWS // condition.n), _MOST_PILOT_SETS) if learns else 1
    pilot = stacked_rows(generator.sources(keys.data, count), renumber=True)
    bound = bind(candidates, pilot)
    if not learns:
        return bound, 0
    return bound, redundant_params(bound, as_data(with_derived(pilot, derivation(bound))))


def _layout(shapes: Data) -> Hashable:
    leaves, structure = jax.tree.flatten(shapes)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
