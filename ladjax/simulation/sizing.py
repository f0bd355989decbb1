"""How large a study is: the effort that its compiling repays, and the memory of a replicate."""

from collections.abc import Iterator
from typing import NamedTuple

from ladjax.arguments.options import Scoring
from ladjax.engine.effort import Effort
from ladjax.engine.memory import Footprint
from ladjax.simulation.cell import Cell
from ladjax.simulation.fitted import Analysis, Efforts
from ladjax.simulation.lad import Variant
from ladjax.simulation.runner import Rules


class Workload(NamedTuple):
    """`n_scores` counts the methods times the tolerances."""

    cells: list[Cell]
    rules: Rules
    variants: dict[str, Variant]
    scoring: Scoring
    analysis: Analysis
    n_scores: int
    test_rows: int
    has_tolerance: bool

    def efforts(self, replicates: int) -> Efforts:
        """Only a method's own refits depend on it, so a new method recompiles nothing."""
        models, rows = self.cells[0].models, replicates * sum(cell.n for cell in self.cells)
        fitted = rows * (1 + self.analysis.folds)
        return Efforts(
            fits=models.effort_for(fitted),
            refits=models.effort_for(rows * max(1, *(m.refits for m in self.rules.all()))),
            methods=Effort.suited_to(rows * self.scoring.n_models * 256),
            scores=Effort.suited_to(replicates * len(self.cells) * self.scoring.work),
            is_small=models.size_of(fitted) is Effort.LEAST,
        )

    def footprints(self) -> Iterator[Footprint]:
        """What sets each cell's chunk size. Where it is the same, cells share the scoring programs.

        On a CPU, fits run a block at a time and count for a fraction. Costly ones still get small
        chunks, so that progress shows and an interruption loses little.
        """
        fit_values = min(cell.n * cell.models.values_per_row for cell in self.cells) // 128
        scoring = self.scoring.working_bytes(fit_values, self.n_scores, self._is_low_rank)
        if not self.has_tolerance:
            # Nothing will be drawn, so small data sets can share the cost of a chunk more widely.
            scoring = min(scoring, 16 * max(cell.bytes_each for cell in self.cells))
        more_variants = max(len({variant.key for variant in self.variants.values()}) - 1, 0)
        # Folds are fitted in turn, so each kind of them holds only its losses, however many.
        kinds_of_fold = len({method.folds for method in self.rules.all()})
        for cell in self.cells:
            held = (4 + kinds_of_fold) * cell.bytes_each + more_variants * scoring
            if cell.models.options.instability:
                held += 16 * cell.n * len(cell.models.models) * self.analysis.folds
            if self.test_rows:
                held += 24 * cell.n * self.n_scores
            of_methods = (method.bytes_held(cell) for method in self.rules.all())
            by_chunk = scoring if cell.generator.is_compiled else max(scoring, cell.data_bytes)
            yield Footprint(by_chunk, held + max(cell.models.bytes_held(cell.n), *of_methods))

    @property
    def _is_low_rank(self) -> bool:
        return (
            self.scoring.draws_in_low_rank
            and all(map(self.analysis.in_low_rank, self.cells))
            and not any(own.folds or own.has_own_prior for own in self.variants.values())
            and not any(method.dense_scatter for method in self.rules.methods.values())
        )
