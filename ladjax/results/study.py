"""The result of a simulation study."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.results.display import Shown, spaced_rows
from ladjax.support.checks import one_of, whole_number
from ladjax.support.report import Column, Report, Table, counted, data_frame, tidy_frame, with_error
from ladjax.support.types import Data

if TYPE_CHECKING:
    import pandas as pd


TEST_LOSSES = "test_loss", "averaged_test_loss"
TERM_RATES = "true_positive_rate", "false_positive_rate"
_QUANTITIES = "brier", "exact", "size"
# Factors and measures become columns too, and so must have other names.
COLUMN_NAMES = (
    *("delta", "tau", "method", "model", "brier", "exact", "size", "se", "difference"),
    *("replicate", "replicates", "failed", "unconverged", "reason", "in_target", "tied"),
    *("frequency", "frequency_se", "mean_score", "mean_score_se", "coverage", "coverage_se"),
    *("true_loss", "true_gap", "true_gap_se"),
)
_REASONS = "no finite loss", "a method gave no weights", "a fit did not converge"
_MOST_CELLS, _METHODS_ACROSS, _MOST_TARGETS = 40, 4, 4
_NEARLY_NOMINAL = 0.92


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Shown):
    """How each method did, from `ladjax.simulate`. Standard errors are over replicates.

    A cell is a sample size with a level of each factor. Arrays run over the rows of `design`.

    Attributes:
        names: The K models.
        methods: The methods' names.
        n: (cells,) sample sizes.
        factors: Each factor's level in each cell.
        delta: (deltas,), or None if the tolerances were given as `tau`.
        tau: (deltas,), or None.
        has_tolerance: False if `target` made one needless. `delta` is then a single 0.
        complexity: (K,).
        target: (deltas, K) booleans, the true target sets; (cells, deltas, K) with a design, or
            with a truth that depends on n. None without `true_losses` or `target`.
        true_losses: (cells, K), as given or estimated.
        true_gaps: (cells, K) distances from the best model, with ties made exact.
        true_gaps_se: Their standard errors, which are zero unless they were estimated.
        tied: (cells, K), true where an estimate was within its error of a better model's, and so
            was taken to equal it.
        replicates: How many data sets there were in each cell.
        finished: (cells,) the same by cell. They can differ in a loaded checkpoint.
        threshold: The weight above which a model counts as selected.
        brier: (cells, methods, deltas) mean Brier losses, or None. Lower is better.
        brier_se: Their standard errors.
        exact: (cells, methods, deltas) shares of replicates that select just the target set.
        exact_se: Their standard errors.
        size: (cells, methods, deltas) mean numbers of models selected.
        size_se: Their standard errors.
        paired: What `differences` reports, for every pair of methods.
        mean_score: (cells, methods, deltas, K) mean weights.
        mean_score_se: Their standard errors.
        frequency: (cells, methods, deltas, K) shares of replicates that select each model.
        frequency_se: Their standard errors.
        coverage: (cells, K) shares of replicates whose 95% interval holds the true gap. None
            without `true_losses` or a method that uses the full posterior.
        coverage_se: Their standard errors.
        measures: (cells,) means of each of your measures, by name.
        measures_se: Their standard errors.
        choice_measures: (cells, methods, deltas) means of each measure of what a method chose.
        choice_measures_se: Their standard errors.
        choice_counts: The numbers of replicates behind them.
        kept_measures: With `keep_measures`, each replicate's values by name, with NaN where it
            failed: (cells, replicates), or (cells, replicates, methods, deltas) for a choice.
        failed: (cells, methods) replicates with no finite loss or weights. They are left out of
            the averages.
        unconverged: (cells,) replicates in which a fit did not converge. They are kept.
        first_failures: What `failures` reports.
        errors: For each cell, what a fit or a method in plain Python raised, by replicate.
        scores: (cells, replicates, methods, deltas, K) in float32 with NaN where a replicate
            failed, if `keep_scores` was given. Otherwise None.
        settings: In words, the arguments and versions that it takes to repeat the study.
        caveats: Reasons to doubt the result. Each was also issued as a warning.
    """

    names: list[str]
    methods: list[str]
    n: np.ndarray
    factors: dict[str, list[object]] = field(default_factory=dict)
    delta: np.ndarray | None
    tau: np.ndarray | None = None
    has_tolerance: bool = True
    complexity: np.ndarray
    target: np.ndarray | None
    true_losses: np.ndarray | None = None
    true_gaps: np.ndarray | None = None
    true_gaps_se: np.ndarray | None = None
    tied: np.ndarray | None = None
    replicates: int
    finished: np.ndarray | None = None
    threshold: float
    brier: np.ndarray | None
    brier_se: np.ndarray | None
    exact: np.ndarray | None = None
    exact_se: np.ndarray | None = None
    size: np.ndarray | None = None
    size_se: np.ndarray | None = None
    paired: dict[str, np.ndarray] = field(default_factory=dict)
    mean_score: np.ndarray
    mean_score_se: np.ndarray
    frequency: np.ndarray
    frequency_se: np.ndarray
    coverage: np.ndarray | None = None
    coverage_se: np.ndarray | None = None
    measures: dict[str, np.ndarray] = field(default_factory=dict)
    measures_se: dict[str, np.ndarray] = field(default_factory=dict)
    choice_measures: dict[str, np.ndarray] = field(default_factory=dict)
    choice_measures_se: dict[str, np.ndarray] = field(default_factory=dict)
    choice_counts: dict[str, np.ndarray] = field(default_factory=dict)
    kept_measures: dict[str, np.ndarray] = field(default_factory=dict)
    failed: np.ndarray
    unconverged: np.ndarray
    first_failures: list[np.ndarray] = field(default_factory=list)
    errors: list[dict[int, str]] = field(default_factory=list)
    scores: np.ndarray | None
    settings: dict[str, str] = field(default_factory=dict)
    caveats: list[str]
    _data_of: Callable[[int, int], Data] | None = field(default=None, metadata={"saved": False})

    def __getstate__(self) -> dict[str, object]:
        """A result can be pickled, whether or not its generator can."""
        return self.__dict__ | {"_data_of": None}

    @property
    def design(self) -> "pd.DataFrame":
        """A row per cell: n and the factors."""
        return data_frame(n=self.n, **self.factors)

    def to_frame(self, of: str = "brier") -> "pd.DataFrame":
        """A row per cell, method and tolerance, with the counts of failures and any measures.

        Args:
            of: What to report with its `se`: "brier" for the Brier loss, "exact" for how often the
                selected set is exactly the target set, "size" for its size, or a measure's name.
        """
        mean, error = (None, None) if of == "brier" and self.brier is None else self.estimates(of)
        return self._by_method({of: mean, "se": error})

    def differences(self, method: str, of: str = "brier") -> "pd.DataFrame":
        """As `to_frame`, with each method's `difference` from `method` and that one's `se`.

        The differences are paired by replicate, so their errors are usually far below those of
        the two means. A negative difference in Brier loss favours the row's method.
        """
        mean, position = (
            self.estimates(of)[0],
            self.methods.index(one_of(method, "method", self.methods)),
        )
        if of in self.measures:
            raise InputError(f"Measure {of!r} is the same for every method. Let it take weights.")
        if of not in self.paired:
            raise InputError(_NOT_RECORDED)
        difference, error = self.paired[of][:, :, :, position]
        return self._by_method({of: mean, "difference": difference, "se": error})

    def estimates(self, of: str) -> tuple[np.ndarray, np.ndarray]:
        """The (cells, methods, deltas) means of a quantity, and their standard errors."""
        if of in self.choice_measures:
            return self.choice_measures[of], self.choice_measures_se[of]
        if of in self.measures:
            ones = np.ones(self.frequency.shape[1:3])
            return np.multiply.outer(self.measures[of], ones), np.multiply.outer(
                self.measures_se[of], ones
            )
        if of in TEST_LOSSES + TERM_RATES:
            raise InputError(_NO_TEST_ROWS if of in TEST_LOSSES else _NO_TERMS)
        if (
            getattr(self, one_of(of, "of", (*_QUANTITIES, *self.choice_measures, *self.measures)))
            is None
        ):
            raise InputError(_NO_TARGET if self.target is None and of != "size" else _NOT_RECORDED)
        return getattr(self, of), getattr(self, f"{of}_se")

    def table(self, of: str = "brier") -> "pd.DataFrame":
        """For a paper: a row per cell and tolerance, and for each method a column of "mean (SE)".

        Each mean has the digits that its error warrants. `of` is as in `to_frame`, and
        `ladjax.write_table` turns the result into LaTeX or Markdown.
        """
        entries = np.vectorize(with_error, otypes=[object])(*self.estimates(of))
        frame = tidy_frame(**self._tolerance_column(0), **self._cell_columns(1))
        for position, name in enumerate([of] if of in self.measures else self.methods):
            frame.insert(len(frame.columns), name, entries[:, position].ravel(), True)
        return frame

    def summary(self) -> "pd.DataFrame":
        """A row per cell, method, tolerance and model: its selection frequency and mean weight."""
        return tidy_frame(
            **self._tolerance_column(1),
            **self._cell_columns(3),
            method=np.array(self.methods, object)[:, None, None],
            model=np.array(self.names, object),
            in_target=None if self.target is None else self._targets[:, None],
            frequency=self.frequency,
            frequency_se=self.frequency_se,
            mean_score=self.mean_score,
            mean_score_se=self.mean_score_se,
        )

    def truth(self) -> "pd.DataFrame":
        """A row per cell and model: its true loss and gap, and how often LaD's interval held it."""
        if self.true_gaps is None:
            raise InputError(_NO_TRUTH if self.target is None or self.settings else _NOT_RECORDED)
        return tidy_frame(
            **self._cell_columns(1),
            model=np.array(self.names, object),
            true_loss=self.true_losses,
            true_gap=self.true_gaps,
            true_gap_se=self.true_gaps_se,
            tied=self.tied,
            coverage=self.coverage,
            coverage_se=self.coverage_se,
        )

    def undercoverage(self, level: float = _NEARLY_NOMINAL) -> list[str]:
        """A sentence on the worst interval, if its coverage is clearly below `level`."""
        if self.coverage is None:
            return []
        replicates = self.replicates if self.finished is None else self.finished
        counts = np.maximum(replicates - self.failed.min(axis=1), 1)[:, None]
        # The worst of many is expected to be low.
        errors = NormalDist().inv_cdf(1 - 0.001 / self.coverage.size)
        is_low = self.coverage < level - errors * np.sqrt(level * (1 - level) / counts)
        if not is_low.any():
            return []
        cell, model = np.unravel_index(np.where(is_low, self.coverage, 1).argmin(), is_low.shape)
        levels = {name: own[cell] for name, own in ({"n": self.n.tolist()} | self.factors).items()}
        return [
            f"LaD's 95% intervals held the true gap of {self.names[model]!r} in only "
            f"{self.coverage[cell, model]:.0%} of replicates at {describe_cell(levels)}; truth() "
            "has every coverage. For dependent rows give groups or dependence. Otherwise try "
            'prior="scaled" or a larger n, and check the true losses.'
        ]

    def failures(self) -> "pd.DataFrame":
        """Up to 100 troubled replicates of each cell, and why. The index is the cell's position."""
        cell = np.repeat(range(len(self.first_failures)), list(map(len, self.first_failures)))
        replicate, reason = np.concatenate([np.empty((0, 2), int), *self.first_failures]).T
        frame = self.design.iloc[cell].rename_axis("cell")
        errors = self.errors or [{}] * len(self.n)
        reasons = [
            errors[c].get(r, _REASONS[code])
            for c, r, code in zip(cell, replicate, reason, strict=True)
        ]
        return frame.assign(replicate=replicate, reason=np.array(reasons, str))

    def regenerate(self, cell: int, replicate: int) -> Data:
        """The data set of one replicate. `cell` is its row in `design`; both count from 0."""
        if self._data_of is None:
            raise InputError("A saved study holds no code. Call ladjax.regenerate with generate.")
        return self._data_of(whole_number(cell, "cell", 0, len(self.n) - 1), replicate)

    @property
    def tolerances(self) -> tuple[str, np.ndarray]:
        """The name of whichever of `delta` and `tau` was given, and its values."""
        return ("tau", np.asarray(self.tau)) if self.delta is None else ("delta", self.delta)

    @property
    def _targets(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.target), self.frequency[:, 0].shape)

    def _tolerance_column(self, later_axes: int) -> dict[str, np.ndarray]:
        scale, grid = self.tolerances
        return {scale: grid.reshape(-1, *[1] * later_axes)} if self.has_tolerance else {}

    def _cell_columns(self, later_axes: int) -> dict[str, np.ndarray]:
        shape = -1, *[1] * later_axes
        return {name: column.to_numpy().reshape(shape) for name, column in self.design.items()}

    def _by_method(self, columns: dict[str, np.ndarray | None]) -> "pd.DataFrame":
        measured = {
            name + suffix: values[name][:, None, None]
            for name in self.measures
            for suffix, values in (("", self.measures), ("_se", self.measures_se))
            if name not in columns
        }
        replicates = self.replicates if self.finished is None else self.finished[:, None, None]
        counts = self.choice_counts.get(next(iter(columns)))
        return tidy_frame(
            **self._tolerance_column(0),
            **self._cell_columns(2),
            method=np.array(self.methods, object)[:, None],
            **columns,
            replicates=replicates,
            failed=self.failed[..., None] if counts is None else replicates - counts.astype(int),
            unconverged=self.unconverged[:, None, None],
            **measured,
        )

    def sections(self) -> Report:
        grid = self.tolerances[1]
        rows = spaced_rows(len(grid))
        own = [name for name in self.choice_measures if name not in TERM_RATES]
        tables = [table for row in rows for of in (None, *own) for table in self._tables(row, of)]
        if self.measures:
            columns = [
                Column(name, list(map(with_error, mean[:_MOST_CELLS], self.measures_se[name])))
                for name, mean in self.measures.items()
            ]
            tables.append(Table("Measures: mean (standard error)", self._levels() + columns))
        notes = [
            f"Replicates that failed and are left out: {self.failed.min(axis=1).sum():,}. "
            f"Replicates with an unconverged fit, which are kept: {self.unconverged.sum():,}."
        ]
        if not any(caveat.startswith("LaD's 95% intervals") for caveat in self.caveats):
            notes += self.undercoverage()
        if self.tied is not None and self.tied.any():
            notes.append(
                "The true losses are estimates. Differences within their error were taken to be "
                f"ties in {counted(self.tied.any(axis=1).sum(), 'cell')}; truth() lists them."
            )
        if len(rows) < len(grid) or len(self.n) > _MOST_CELLS:
            notes.append(
                f"Showing {len(rows)} of {counted(len(grid), 'tolerance')} and "
                f"{min(len(self.n), _MOST_CELLS)} of {counted(len(self.n), 'cell')}. to_frame() "
                "has them all."
            )
        up_to = "up to " if self.finished is not None and len(set(self.finished)) > 1 else ""
        title = (
            f"Simulation study of {counted(len(self.methods), 'method')} and "
            f"{counted(len(self.names), 'model')}, with {up_to}"
            f"{counted(self.replicates, 'replicate')} "
            + (f"in each of {counted(len(self.n), 'cell')}" if self.factors else "at each n")
        )
        return Report(title, tables, notes, self.caveats)

    def _levels(self) -> list[Column]:
        levels = {"n": self.n.tolist()} | self.factors
        return [
            Column(name, list(map(level_text, column[:_MOST_CELLS])))
            for name, column in levels.items()
        ]

    def _tables(self, row: int, of: str | None) -> list[Table]:
        cells, methods = range(min(len(self.n), _MOST_CELLS)), range(len(self.methods))
        if not self.factors:
            columns = [Column("method", self.methods, numeric=False)]
            columns += [
                Column(f"n = {self.n[c]:,}", [self._entry(c, m, row, of) for m in methods])
                for c in cells
            ]
            return [Table(self._heading(row, of), columns)]
        columns = [
            Column(self.methods[m], [self._entry(c, m, row, of) for c in cells]) for m in methods
        ]
        return [
            Table(self._heading(row, of), self._levels() + columns[start : start + _METHODS_ACROSS])
            for start in methods[::_METHODS_ACROSS]
        ]

    def _heading(self, row: int, of: str | None) -> str:
        scale, grid = self.tolerances
        parts = [f"{scale} = {grid[row]:.3g}"] if self.has_tolerance else []
        shown = "the model selected most often, and how often"
        if of is not None:
            shown = f"mean {of} (standard error)"
        elif self.target is not None:
            shown, (first, *others) = "mean Brier loss (standard error)", self._targets[:, row]
            if all(np.array_equal(first, other) for other in others):
                names, spare = np.array(self.names)[first], first.sum() - _MOST_TARGETS
                more = f" and {spare:,} more" if spare > 0 else ""
                parts.append(f"target {', '.join(names[:_MOST_TARGETS])}{more}")
        return f"{', '.join(parts)}: {shown}" if parts else shown

    def _entry(self, cell: int, method: int, row: int, of: str | None) -> str:
        if of is not None:
            return with_error(*(values[cell, method, row] for values in self.estimates(of)))
        if self.brier is not None and self.brier_se is not None:
            return f"{self.brier[cell, method, row]:.3f} ({self.brier_se[cell, method, row]:.3f})"
        share = self.frequency[cell, method, row]
        return f"{self.names[share.argmax()]} {share.max():.3f}" if share.max() > 0 else "none"


_NO_TRUTH = "That needs the truth. Give true_losses to simulate."
_NO_TARGET = "That needs the truth. Give true_losses or target to simulate."
_NO_TEST_ROWS = (
    "That needs test_rows in simulate, and an average needs losses that are log densities."
)
_NO_TERMS = "That needs true_losses or target, and candidates that are subsets of terms."
_NOT_RECORDED = "This study was saved in format version 1, which lacks that. Run it again."


def describe_cell(levels: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {level_text(level)}" for name, level in levels.items())


def level_text(level: object) -> str:
    return f"{level:.10g}" if isinstance(level, float) else str(level)
