"""The result of scoring many replicates of the same models."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ladjax.checks import probability
from ladjax.core.factors import Within
from ladjax.core.gaps import Covariance
from ladjax.report import Column, Report, Reported, Table, counted, formatted
from ladjax.selection.comparison_report import (
    MOST_MODELS,
    MOST_TOLERANCES,
    SCORE_NOTE,
    describe_draws,
)
from ladjax.selection.scoring import Sampler
from ladjax.tidy import tidy_frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replicates(Reported):
    """SLC scores for B replicates, from `ladjax.sweep`.

    Attributes:
        names: The K models.
        delta: (deltas,) as given; (B, deltas) when it is derived from tau in a sweep.
        tau: (deltas,) as given; (B, deltas) when it is derived from delta in a sweep; None
            without a noise model.
        scores: (B, deltas, K).
        within_factor: (B, K).
        mean_loss: (B, K) mean losses, with any bias correction.
        complexity: (K,).
        n: The number of observations in each replicate.
        draws: The number of posterior draws in each.
        covariance: As given.
        within: As given.
        sampler: As given.
        caveats: Reasons to doubt the result. Each was also issued as a warning.
    """

    names: list[str]
    delta: np.ndarray
    tau: np.ndarray | None
    scores: np.ndarray
    within_factor: np.ndarray
    mean_loss: np.ndarray
    complexity: np.ndarray
    n: int
    draws: int
    covariance: Covariance
    within: Within
    sampler: Sampler
    caveats: list[str]

    @property
    def between_factor(self) -> np.ndarray:
        """(B, deltas, K). Derived on request, to halve the memory that a large sweep takes."""
        same_class = self.complexity[:, None] == self.complexity
        # Summed over a class the within factors are at least 1, whereas one alone can be 0.
        between = (self.scores @ same_class) / (self.within_factor @ same_class)[:, None]
        return np.round(between * self.draws) / self.draws

    @property
    def mcse(self) -> np.ndarray:
        """(B, deltas, K) upper bounds on the scores' Monte Carlo standard errors.

        The bound is attained by a model that is alone in its class. The exact figure, which
        `compare` gives, would double the cost of a sweep.
        """
        between, within = self.between_factor, self.within_factor[:, None]
        spread = within * np.sqrt(between * (1 - between)) + between * np.sqrt(
            within * (1 - within)
        )
        return spread / np.sqrt(self.draws)

    def frequency(self, threshold: float = 0.5) -> np.ndarray:
        """(deltas, K): the share of replicates in which a model scores above `threshold`."""
        return (self.scores > probability(threshold, "threshold")).mean(axis=0)

    def summary(self, threshold: float = 0.5) -> "pd.DataFrame":
        """A row per tolerance and model: the mean score and the selection frequency.

        Their standard errors, over replicates, are NaN if there is only one.
        """
        frequency = self.frequency(threshold)
        spare = len(self.scores) - 1 or np.nan
        return tidy_frame(
            **{name: grid[:, None] for name, grid in self._shared_grids().items()},
            model=np.array(self.names, object),
            mean_score=self.scores.mean(axis=0),
            mean_score_se=np.sqrt(self.scores.var(axis=0) / spare),
            frequency=frequency,
            frequency_se=np.sqrt(frequency * (1 - frequency) / spare),
        )

    def to_frame(self) -> "pd.DataFrame":
        """The scores in tidy form, with a row for each replicate, tolerance and model."""
        return tidy_frame(
            replicate=np.arange(len(self.scores))[:, None, None],
            delta=self.delta[..., None],
            tau=None if self.tau is None else self.tau[..., None],
            model=np.array(self.names, object),
            score=self.scores,
        )

    def _shared_grids(self) -> dict[str, np.ndarray]:
        grids = {"delta": self.delta, "tau": self.tau}
        return {name: grid for name, grid in grids.items() if grid is not None and grid.ndim == 1}

    def _report(self) -> Report:
        scale, grid = next(iter(self._shared_grids().items()))
        rows = np.unique(np.linspace(0, len(grid) - 1, MOST_TOLERANCES).round().astype(int))
        frequency = self.frequency()
        shown = np.sort(np.argsort(-frequency.max(axis=0), kind="stable")[:MOST_MODELS])
        columns = [Column("model", [self.names[k] for k in shown], numeric=False)]
        columns += [
            Column(f"{grid[row]:.3g}", formatted(frequency[row, shown], ".3f")) for row in rows
        ]
        notes = [SCORE_NOTE]
        if len(rows) < len(grid) or len(shown) < len(self.names):
            notes.append(
                f"Showing {len(rows)} of {counted(len(grid), 'tolerance')} and {len(shown)} of "
                f"{counted(len(self.names), 'model')}. summary() has them all."
            )
        title = (
            f"LaD scores of {counted(len(self.names), 'model')} in "
            f"{counted(len(self.scores), 'replicate')} of {counted(self.n, 'observation')} "
            f"({describe_draws(self.draws, self)})"
        )
        table = Table(f"Share of replicates with a score above 0.5, at each {scale}", columns)
        return Report(title, [table], notes, self.caveats)
