"""A chunk of a study: generate, fit, and apply the methods. `tallies` has the last step."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ladjax.engine.job import in_blocks
from ladjax.engine.light import light_stage
from ladjax.engine.programs import Fixed
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import namespace
from ladjax.numerics.device import current_device
from ladjax.pipeline.moments import LossSummary
from ladjax.pipeline.scores import Posteriors, ScoringSpec
from ladjax.simulation.cell import Cell
from ladjax.simulation.choices import BuiltInMeasures
from ladjax.simulation.fitted import Analysis, Efforts, FittedBlock, shared_resamples
from ladjax.simulation.lad import Variant
from ladjax.simulation.method import Method
from ladjax.simulation.trial import JaxRule
from ladjax.support.types import Booleans, Data, Floats, Integers, NumpyOrJax, PyTree


class Applied(NamedTuple):
    """By replicate: what the methods gave, and how the fits ended. Numbers are on the device.

    Attributes:
        scores: (methods, deltas, K) weights.
        measures: (measures,).
        choices: (measures of choices, methods, deltas).
        mean_loss: (K,), as LaD has them.
        missing: Whether a fit failed on data that are not finite.
        raised: The first error of a fit or a method, or "".
        doubt: Why the data should not have been fitted, or "". Only replicate 0 is checked.
        explainable: The delta at which tau is 1, if the tolerances are tau.
        in_range: Whether the posterior could be drawn from.
        covered: (K,), whether each gap's interval holds the truth.
    """

    replicate: Integers
    scores: Floats
    measures: Floats | None
    mean_loss: Floats
    status: Integers
    fell_back: Booleans
    missing: Booleans
    raised: np.ndarray
    doubt: np.ndarray
    explainable: Floats | None
    in_range: Booleans | None = None
    prior_decides: Booleans | None = None
    covered: Booleans | None = None
    choices: Floats | None = None


class Rules(NamedTuple):
    """The methods, the measures of a trial, and the user's measures of a choice, by name."""

    methods: dict[str, Method]
    measures: dict[str, Method]
    choices: dict[str, Method]

    def all(self) -> list[Method]:
        return [method for part in self for method in part.values()]

    def by_layout(self, cells: list[Cell], analysis: Analysis) -> dict[Hashable, "Rules"]:
        """With users' JAX functions traced for each layout, to find what they need and compute."""

        def inspected(method: Method, cell: Cell) -> Method:
            if not isinstance(method.apply, JaxRule):
                return method
            return replace(method, apply=method.apply.inspected(cell, analysis, len(self.methods)))

        return {
            layout: Rules._make(
                {name: inspected(m, cell) for name, m in part.items()} for part in self
            )
            for layout, cell in {cell.layout: cell for cell in cells}.items()
        }


class _Unscored(NamedTuple):
    """The weights of the methods that need no posterior, and the others' summaries, by variant."""

    applied: Applied
    weights: dict[str, NumpyOrJax]
    summaries: dict[str, LossSummary]


@dataclass(frozen=True)
class StudyRunner:
    """Computes a chunk of any cell.

    Attributes:
        rules: By the cells' layout.
        variants: By the name of each method that needs a posterior.
        built_in: The built-in measures of a choice. They follow the user's.
    """

    cells: list[Cell]
    rules: dict[Hashable, Rules]
    variants: dict[str, Variant]
    built_in: BuiltInMeasures
    analysis: Analysis
    efforts: Efforts

    def __call__(self, index: np.ndarray, inputs: None, position: int) -> Applied:
        cell = self.cells[position]
        rules, counts = self.rules[cell.layout], None
        if any(method.resamples for method in rules.all()):
            counts = shared_resamples(cell, self.analysis)
        fit = partial(FittedBlock, cell, self.analysis, efforts=self.efforts, counts=counts)
        if rules.choices or self.built_in.test_rows:
            # These measures read the fits after the scores, so each block is scored on its own.
            return in_blocks(lambda part: self._measured(fit(part), rules), index, cell.bytes_each)
        unscored = in_blocks(lambda part: self._unscored(fit(part), rules), index, cell.bytes_each)
        applied = self._scored(cell, rules, unscored)
        return _with_choices(applied, self.built_in.of_terms(cell, applied.scores))

    def _unscored(self, block: FittedBlock, rules: Rules) -> _Unscored:
        cell, index = block.cell, block.index
        # A failed fit's losses are not finite. That is reported once, at the end.
        with np.errstate(invalid="ignore", over="ignore"), self.efforts.methods.applied():
            weights = {name: m.apply(block) for name, m in rules.methods.items() if not m.posterior}
            measures = [measure.apply(block) for measure in rules.measures.values()]
            summaries = {
                key: block.summary(variant.folds, variant.correction, variant.scoring.scaled_prior)
                for key, variant in {own.key: own for own in self.variants.values()}.items()
            }
            mean_loss, explainable = None if summaries else block.mean_loss, block.scale.explainable
        missing = np.zeros(len(index), bool)
        # A CPU spares itself the pass over the data, and a GPU the wait for the statuses.
        if not current_device().is_host or np.asarray(block.status).max() >= Status.NOT_FINITE:
            missing = _lacks_values(None, (block.status, block.data.arrays))
        doubt = np.full(len(index), "", object)
        if index[0] == 0 and cell.generator.is_compiled:
            doubt[0] = cell.data_problem(block.data)
        measured = _by_measure(None, measures) if measures else None
        endings = block.status, cell.models.fell_back(block.fits), missing, block.raised, doubt
        applied = Applied(index, None, measured, mean_loss, *endings, explainable)  # type: ignore[arg-type]
        return _Unscored(applied, weights, summaries)

    def _scored(self, cell: Cell, rules: Rules, unscored: _Unscored) -> Applied:
        """The mean losses and the coverage are of the first variant with a full covariance."""
        (applied, weights, summaries), in_range = unscored, []
        posteriors = dict[str, Posteriors]()
        needs = {name: m.posterior for name, m in rules.methods.items() if m.posterior}
        for name in sorted(needs, key=lambda name: needs[name].covariance != "full"):
            variant, covariance = self.variants[name], needs[name].covariance
            spec = ScoringSpec(cell.keys.draws, variant.scoring, self.analysis.grid)
            own = Posteriors(spec, applied.replicate, summaries[variant.key])
            own = posteriors.setdefault(variant.key, own)
            weights[name], drawn = rules.methods[name].apply(own), own.drawn(covariance)
            in_range.append(drawn.in_range)
            first: dict[str, PyTree] = {"mean_loss": drawn.mean_loss}
            if not variant.has_own_prior:
                first["prior_decides"] = drawn.prior_decides
            if cell.truth and covariance == "full" and applied.covered is None:
                first["covered"] = own.covered(cell.truth.gaps)
            applied = applied._replace(
                **{k: v for k, v in first.items() if getattr(applied, k) is None}
            )
        by_method = [weights[name] for name in rules.methods]
        scores, drawable = _by_method(Fixed(len(self.analysis.grid)), (by_method, in_range))
        return applied._replace(scores=scores, in_range=drawable)

    def _measured(self, block: FittedBlock, rules: Rules) -> Applied:
        applied = self._scored(block.cell, rules, self._unscored(block, rules))
        with np.errstate(invalid="ignore", over="ignore"), self.efforts.methods.applied():
            values = [measure.apply(block, applied.scores) for measure in rules.choices.values()]
            values += self.built_in.on_fresh_rows(block, applied.scores)
        values += self.built_in.of_terms(block.cell, applied.scores)
        # A measure may have asked for folds, or raised.
        return _with_choices(applied._replace(status=block.status, raised=block.raised), values)  # type: ignore[arg-type]


def _with_choices(applied: Applied, values: Sequence[NumpyOrJax]) -> Applied:
    return applied._replace(choices=_by_measure(None, values)) if values else applied


@light_stage
def _by_method(
    deltas: Fixed[int], rows: tuple[list[Floats], list[Booleans]]
) -> tuple[Floats, Booleans | None]:
    """The weights side by side, and whether every posterior was in range."""
    (weights, in_range), xp = rows, namespace(*rows[0])
    shape = len(weights[0]), deltas.value, weights[0].shape[2]
    scores = xp.stack([xp.broadcast_to(own, shape) for own in weights], axis=1, dtype=np.float32)
    return scores, xp.stack(in_range).all(axis=0) if in_range else None


@light_stage
def _by_measure(shared: None, values: list[Floats]) -> Floats:
    return namespace(*values).stack(values, axis=1)


@light_stage
def _lacks_values(shared: None, rows: tuple[NumpyOrJax, Data]) -> Booleans:
    status, leaves = rows[0], jax.tree.leaves(rows[1])
    xp = namespace(status, *leaves)
    is_finite = [xp.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim))) for leaf in leaves]
    return (status.max(axis=1) >= Status.NOT_FINITE) & ~xp.stack(is_finite).all(axis=0)
