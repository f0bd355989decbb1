"""The result of a simulation study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ladjax.results.display import Shown, spaced_rows
from ladjax.support.report import Column, Report, Table, counted, tidy_frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Shown):
    """How each method did, from `ladjax.simulate`. Standard errors are over replicates.

    Attributes:
        names: The K models.
        methods: The methods' names.
        n: (sizes,) sample sizes.
        delta: (deltas,).
        complexity: (K,).
        target: (deltas, K) booleans, the true target sets. None without `true_losses`.
        replicates: How many data sets there were at each sample size.
        threshold: The weight above which a model counts as selected.
        brier: (sizes, methods, deltas) mean Brier losses, or None. Lower is better.
        brier_se: Their standard errors.
        mean_score: (sizes, methods, deltas, K) mean weights.
        mean_score_se: Their standard errors.
        frequency: (sizes, methods, deltas, K) shares of replicates that select each model.
        frequency_se: Their standard errors.
        failed: (sizes, methods) replicates with no finite loss or weights. They are left out of
            the averages.
        unconverged: (sizes,) replicates in which a fit did not converge. They are kept.
        scores: (sizes, replicates, methods, deltas, K) in float32 with NaN where a replicate
            failed, if `keep_scores` was given. Otherwise None.
        caveats: Reasons to doubt the result. Each was also issued as a warning.
    """

    names: list[str]
    methods: list[str]
    n: np.ndarray
    delta: np.ndarray
    complexity: np.ndarray
    target: np.ndarray | None
    replicates: int
    threshold: float
    brier: np.ndarray | None
    brier_se: np.ndarray | None
    mean_score: np.ndarray
    mean_score_se: np.ndarray
    frequency: np.ndarray
    frequency_se: np.ndarray
    failed: np.ndarray
    unconverged: np.ndarray
    scores: np.ndarray | None
    caveats: list[str]

    def to_frame(self) -> "pd.DataFrame":
        """A row per n, method and delta: `brier` and its `se`, and the counts of failures."""
        return tidy_frame(
            delta=self.delta,
            n=self.n[:, None, None],
            method=np.array(self.methods, object)[:, None],
            brier=self.brier,
            se=self.brier_se,
            replicates=self.replicates,
            failed=self.failed[..., None],
            unconverged=self.unconverged[:, None, None],
        )

    def summary(self) -> "pd.DataFrame":
        """A row per n, method, delta and model: its selection frequency and its mean weight."""
        return tidy_frame(
            delta=self.delta[:, None],
            n=self.n[:, None, None, None],
            method=np.array(self.methods, object)[:, None, None],
            model=np.array(self.names, object),
            in_target=self.target,
            frequency=self.frequency,
            frequency_se=self.frequency_se,
            mean_score=self.mean_score,
            mean_score_se=self.mean_score_se,
        )

    def _report(self) -> Report:
        rows = spaced_rows(len(self.delta))
        tables = []
        for row in rows:
            columns = [Column("method", self.methods, numeric=False)]
            for size, n in enumerate(self.n):
                cells = [self._cell(size, method, row) for method in range(len(self.methods))]
                columns.append(Column(f"n = {n:,}", cells))
            tables.append(Table(self._heading(row), columns))
        notes = [
            f"Replicates that failed and are left out: {self.failed.min(axis=1).sum():,}. "
            f"Replicates with an unconverged fit, which are kept: {self.unconverged.sum():,}."
        ]
        if len(rows) < len(self.delta):
            notes.append(
                f"Showing {len(rows)} of {len(self.delta):,} tolerances. to_frame() has them all."
            )
        title = (
            f"Simulation study of {counted(len(self.methods), 'method')} and "
            f"{counted(len(self.names), 'model')}, with {counted(self.replicates, 'replicate')} at "
            "each n"
        )
        return Report(title, tables, notes, self.caveats)

    def _heading(self, row: int) -> str:
        if self.target is None:
            return f"delta = {self.delta[row]:.3g}: the model selected most often, and how often"
        target = ", ".join(np.array(self.names)[self.target[row]][:4])
        return f"delta = {self.delta[row]:.3g}, target {target}: mean Brier loss (standard error)"

    def _cell(self, size: int, method: int, row: int) -> str:
        if self.brier is None or self.brier_se is None:
            frequency = self.frequency[size, method, row]
            return (
                f"{self.names[frequency.argmax()]} {frequency.max():.3f}"
                if frequency.max() > 0
                else "none"
            )
        return f"{self.brier[size, method, row]:.3f} ({self.brier_se[size, method, row]:.3f})"
