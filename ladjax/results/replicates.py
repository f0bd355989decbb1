"""The result of scoring many replicates of the same models."""

from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from ladjax.arguments.options import Sampler
from ladjax.arguments.request import Request
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.pipeline.scores import Scored
from ladjax.results.display import (
    MOST_MODELS,
    NAME_WIDTH,
    SCORE_NOTE,
    Shown,
    describe_draws,
    first_few,
    spaced_rows,
)
from ladjax.support.checks import probability
from ladjax.support.names import short_names
from ladjax.support.report import (
    Column,
    Report,
    Table,
    counted,
    data_frame,
    formatted,
    tidy_frame,
)

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replicates(Shown):
    """SLC scores for B replicates, from `ladjax.sweep` or `ladjax.bootstrap`.

    Attributes:
        names: The K models.
        delta: (deltas,) as given; (B, deltas) when it is derived from tau in a sweep.
        tau: (deltas,) as given; (B, deltas) when it is derived from delta in a sweep; None
            without a noise model.
        scores: (B, deltas, K). NaN in a replicate whose refit failed.
        original_scores: (deltas, K) scores of the data that were resampled. None for a sweep.
        within_factor: (B, K).
        mean_loss: (B, K) mean losses, with any bias correction.
        complexity: (K,).
        n: The number of observations in each replicate. None from a checkpoint of format
            version 1, which also lacks `original_scores`, and the deltas behind a grid of tau.
        index: (B,) which replicates these are, if they come from a checkpoint. Otherwise None.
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
    original_scores: np.ndarray | None
    within_factor: np.ndarray
    mean_loss: np.ndarray
    complexity: np.ndarray
    n: int | None
    index: np.ndarray | None = None
    draws: int
    covariance: Covariance
    within: Within
    sampler: Sampler
    caveats: list[str]

    @property
    def failed(self) -> np.ndarray:
        """(B,) booleans: the replicates that have no scores, and are left out of the summaries."""
        return np.isnan(self.scores[:, 0, 0])

    @property
    def between_factor(self) -> np.ndarray:
        """(B, deltas, K). Derived on request, to halve the memory that a large sweep takes."""
        same_class = self.complexity[:, None] == self.complexity
        # Summed over a class the within factors are at least a half, whereas one alone can be 0.
        between = (self.scores @ same_class) / (self.within_factor @ same_class)[:, None]
        return np.round(between * self.draws) / self.draws

    @property
    def mcse(self) -> np.ndarray:
        """(B, deltas, K) upper bounds on the scores' Monte Carlo standard errors.

        The bound is attained by a model that is alone in its class. The exact figure, which
        `compare` gives, would double the cost of a sweep. Sobol draws have less error still.
        """
        between, within = self.between_factor, self.within_factor[:, None]
        spread = within * np.sqrt(between * (1 - between))
        if self.within != "ties":
            spread += between * np.sqrt(within * (1 - within))
        return spread / np.sqrt(self.draws)

    def frequency(self, threshold: float = 0.5) -> np.ndarray:
        """(deltas, K): the share of replicates in which a model scores above `threshold`."""
        return self._mean(self._scored > probability(threshold, "threshold"))

    def stability(self, threshold: float = 0.5) -> "pd.DataFrame":
        """A row per tolerance: a set of `selected` models, and the share of replicates that agree.

        The set is the original data's for a bootstrap, and the commonest one for a sweep.
        """
        chosen = self._scored > probability(threshold, "threshold")
        if self.original_scores is not None:
            expected = self.original_scores > threshold
        else:
            tallies = (
                np.unique(sets, axis=0, return_counts=True) for sets in chosen.swapaxes(0, 1)
            )
            expected = np.array([sets[counts.argmax()] for sets, counts in tallies])
        agreement = self._mean((chosen == expected).all(axis=2))
        return data_frame(
            **self._shared_grids(),
            selected=[list(compress(self.names, row)) for row in expected],
            agreement=agreement,
            agreement_se=self._error(agreement * (1 - agreement)),
        )

    def summary(self, threshold: float = 0.5) -> "pd.DataFrame":
        """A row per tolerance and model: the mean score and the selection frequency.

        Their standard errors, over replicates, are NaN if there is only one.
        """
        frequency = self.frequency(threshold)
        mean = self._mean(self._scored)
        return tidy_frame(
            **{name: grid[:, None] for name, grid in self._shared_grids().items()},
            model=np.array(self.names, object),
            mean_score=mean,
            mean_score_se=self._error(self._mean((self._scored - mean) ** 2)),
            frequency=frequency,
            frequency_se=self._error(frequency * (1 - frequency)),
        )

    def to_frame(self) -> "pd.DataFrame":
        """The scores in tidy form, with a row for each replicate, tolerance and model."""
        return tidy_frame(
            replicate=(np.arange(len(self.scores)) if self.index is None else self.index)[
                :, None, None
            ],
            delta=self.delta[..., None],
            tau=None if self.tau is None else self.tau[..., None],
            model=np.array(self.names, object),
            score=self.scores,
        )

    @property
    def _scored(self) -> np.ndarray:
        return self.scores[~self.failed] if self.failed.any() else self.scores

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.sum(axis=0) / (len(values) or np.nan))

    def _error(self, variance: np.ndarray) -> np.ndarray:
        count = (~self.failed).sum()
        return np.sqrt(variance / (count - 1 if count > 1 else np.nan))

    def _shared_grids(self) -> dict[str, np.ndarray]:
        grids = {"delta": self.delta, "tau": self.tau}
        return {name: grid for name, grid in grids.items() if grid is not None and grid.ndim == 1}

    def sections(self) -> Report:
        scale, grid = next(iter(self._shared_grids().items()))
        rows = spaced_rows(len(grid))
        frequency, labels = self.frequency(), short_names(self.names, NAME_WIDTH)
        shown = np.argsort(-frequency.max(axis=0), kind="stable")[:MOST_MODELS]
        columns = [Column("model", [labels[k] for k in shown], numeric=False)]
        columns += [
            Column(f"{grid[row]:.3g}", formatted(frequency[row, shown], ".3f")) for row in rows
        ]
        notes = [SCORE_NOTE]
        if len(rows) < len(grid) or len(shown) < len(self.names):
            notes.append(
                f"Showing {len(rows)} of {counted(len(grid), 'tolerance')} and {len(shown)} of "
                f"{counted(len(self.names), 'model')}. summary() has them all."
            )
        rows_each = "" if self.n is None else f" of {counted(self.n, 'observation')}"
        title = (
            f"LaD scores of {counted(len(self.names), 'model')} in "
            f"{counted(len(self.scores), 'replicate')}{rows_each} "
            f"({describe_draws(self.draws, self.sampler, self.covariance, self.within)})"
        )
        table = Table(f"Share of replicates with a score above 0.5, at each {scale}", columns)
        if self.original_scores is None:
            return Report(title, [table], notes, self.caveats)
        stability = self.stability().iloc[rows]
        agreement = [
            Column(scale, formatted(stability[scale], ".3g")),
            Column(
                "selected",
                [first_few(names) or "(undecided)" for names in stability["selected"]],
                numeric=False,
            ),
            Column("agreement", formatted(stability["agreement"], ".3f")),
        ]
        heading = "The original selection, and the share of resamples that repeat it"
        return Report(title, [Table(heading, agreement), table], notes, self.caveats)


def gather_replicates(
    request: Request,
    chunks: Scored,
    delta: np.ndarray,
    tau: np.ndarray | None,
    caveats: list[str],
    original_scores: np.ndarray | None = None,
) -> Replicates:
    """The result, from the outputs of the pipeline."""
    return Replicates(
        names=request.table.names,
        delta=delta,
        tau=tau,
        scores=chunks.scores,
        original_scores=original_scores,
        within_factor=chunks.within_factor,
        mean_loss=chunks.mean_loss,
        complexity=request.complexity,
        n=request.n,
        draws=request.scoring.draws,
        covariance=request.scoring.covariance,
        within=request.scoring.within,
        sampler=request.scoring.sampler,
        caveats=caveats,
    )
