"""A chunk of a study: generate, fit, and apply the methods. `tallies` has the last step."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ladjax.arguments.options import Scoring
from ladjax.engine.effort import Effort
from ladjax.engine.job import in_blocks
from ladjax.engine.light import Fixed, light_stage
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import namespace
from ladjax.numerics.device import current_device
from ladjax.pipeline.moments import LossSummary
from ladjax.pipeline.resampling import Resampler, resample_counts
from ladjax.pipeline.scores import Posteriors, ScoringSpec
from ladjax.simulation.cell import Cell
from ladjax.simulation.fitted import Analysis, FittedBlock
from ladjax.simulation.methods import Method
from ladjax.simulation.trial import JaxRule
from ladjax.support.types import Booleans, Data, Floats, Integers, NumpyOrJax

_MOST_RESAMPLED_UNITS = 4096


class Applied(NamedTuple):
    """By replicate: what the methods gave, and how the fits ended. Numbers are on the device.

    Attributes:
        scores: (methods, deltas, K) weights.
        measures: (measures,).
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


class Rules(NamedTuple):
    """The methods and the measures, by name."""

    methods: dict[str, Method]
    measures: dict[str, Method]

    def all(self) -> list[Method]:
        return [*self.methods.values(), *self.measures.values()]

    def by_layout(self, cells: list[Cell], analysis: Analysis) -> dict[Hashable, "Rules"]:
        """With users' JAX functions traced for each layout, to find what they need and compute."""

        def inspected(method: Method, cell: Cell) -> Method:
            if not isinstance(method.apply, JaxRule):
                return method
            return replace(method, apply=method.apply.inspected(cell, analysis))

        return {
            layout: Rules._make(
                {name: inspected(m, cell) for name, m in part.items()} for part in self
            )
            for layout, cell in {cell.layout: cell for cell in cells}.items()
        }


class Efforts(NamedTuple):
    """With which each step is compiled."""

    fits: Effort
    methods: Effort
    scores: Effort


@dataclass(frozen=True)
class StudyRunner:
    """Computes a chunk of any cell. `rules` are by the cells' layout."""

    cells: list[Cell]
    rules: dict[Hashable, Rules]
    analysis: Analysis
    scoring: Scoring
    efforts: Efforts

    def __call__(self, index: np.ndarray, inputs: None, position: int) -> Applied:
        cell = self.cells[position]
        rules, counts = self.rules[cell.layout], None
        if any(method.resamples for method in rules.all()):
            # A cell's replicates share their resamples, as if each were given the same seed.
            kind = "blocks" if self.analysis.rows.serial else "multinomial"
            units = min(cell.n, _MOST_RESAMPLED_UNITS)
            counts = resample_counts(Resampler(cell.keys.resamples, units, kind))
        run_block = partial(self._block, cell, rules, counts)
        applied, weights, summary = in_blocks(run_block, index, cell.bytes_each)

        if summary is not None:
            spec = ScoringSpec(cell.keys.draws, self.scoring, self.analysis.grid)
            posteriors = Posteriors(spec, index, summary)
            bayesian = {name: method for name, method in rules.methods.items() if method.posterior}
            weights |= {name: method.apply(posteriors) for name, method in bayesian.items()}
            is_full = any(method.posterior == "full" for method in bayesian.values())
            drawn = posteriors.drawn("full" if is_full else "diagonal")
            applied = applied._replace(
                mean_loss=drawn.mean_loss,  # type: ignore[arg-type]
                in_range=drawn.in_range,  # type: ignore[arg-type]
                prior_decides=drawn.prior_decides,  # type: ignore[arg-type]
                covered=posteriors.covered(cell.truth.gaps) if is_full and cell.truth else None,  # type: ignore[arg-type]
            )
        by_method = [weights[name] for name in rules.methods]
        return applied._replace(scores=_by_method(Fixed(len(self.analysis.grid)), by_method))

    def _block(
        self, cell: Cell, rules: Rules, counts: Array | None, index: np.ndarray
    ) -> tuple[Applied, dict[str, NumpyOrJax], LossSummary | None]:
        block = FittedBlock(cell, self.analysis, index, self.efforts.fits)

        def apply(method: Method) -> NumpyOrJax:
            return method.apply(block, counts) if method.resamples else method.apply(block)

        # A failed fit's losses are not finite. That is reported once, at the end.
        with np.errstate(invalid="ignore", over="ignore"), self.efforts.methods.applied():
            weights = {name: apply(m) for name, m in rules.methods.items() if not m.posterior}
            measures = list(map(apply, rules.measures.values()))
            needs_summary = len(weights) < len(rules.methods)
            summary = block.summary() if needs_summary else None
            mean_loss = None if needs_summary else block.mean_loss
        missing = np.zeros(len(index), bool)
        # A CPU spares itself the pass over the data, and a GPU the wait for the statuses.
        if not current_device().is_host or np.asarray(block.status).max() >= Status.NOT_FINITE:
            missing = _lacks_values(None, (block.status, block.data.arrays))
        doubt = np.full(len(index), "", object)
        if index[0] == 0 and cell.generator.is_compiled:
            doubt[0] = cell.data_problem(block.data)
        measured = _by_measure(None, measures) if measures else None
        endings = block.status, cell.models.fell_back(block.fits), missing, block.raised, doubt
        fields = index, None, measured, mean_loss, *endings, block.scale.explainable
        return Applied._make((*fields, None, None, None)), weights, summary


@light_stage
def _by_method(deltas: Fixed[int], weights: list[Floats]) -> Floats:
    xp, (count, _, n_models) = namespace(*weights), weights[0].shape
    shape = count, deltas.value, n_models
    return xp.stack([xp.broadcast_to(own, shape) for own in weights], axis=1, dtype=np.float32)


@light_stage
def _by_measure(shared: None, values: list[NumpyOrJax]) -> NumpyOrJax:
    return namespace(*values).stack(values, axis=1)


@light_stage
def _lacks_values(shared: None, rows: tuple[NumpyOrJax, Data]) -> Booleans:
    status, leaves = rows[0], jax.tree.leaves(rows[1])
    xp = namespace(status, *leaves)
    is_finite = [xp.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim))) for leaf in leaves]
    return (status.max(axis=1) >= Status.NOT_FINITE) & ~xp.stack(is_finite).all(axis=0)
