"""Which model leads, and which are selected, over which range of tolerance."""

from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ladjax.pipeline.kept_draws import GRID_BUCKET, KeptDraws

# A boundary is found to one more digit than is printed.
_RELATIVE_WIDTH, _MOST_REFINEMENTS = 1e-4, 3


class Lead(NamedTuple):
    """A range of tolerances over which one model has the highest score."""

    start: float
    stop: float
    model: int


class Stretch(NamedTuple):
    """A range of tolerances over which one model leads and the same models are selected."""

    start: float
    stop: float
    selected: list[int]
    leader: int
    peak_score: float


class ScoreCurves(NamedTuple):
    """(deltas, K) scores, on a grid that is fine wherever the leader or the selection changes."""

    grid: np.ndarray
    scores: np.ndarray
    threshold: float
    asked: np.ndarray

    @classmethod
    def of(cls, draws: KeptDraws, threshold: float, asked: np.ndarray) -> "ScoreCurves":
        grid = np.union1d(draws.covering_grid(GRID_BUCKET - len(asked)), asked)
        scores = draws.scores(grid)
        for _ in range(_MOST_REFINEMENTS):
            cells = _changes(scores, threshold)
            cells = cells[grid[cells] < (1 - _RELATIVE_WIDTH) * grid[cells + 1]]
            if not cells.size:
                break
            count = max(GRID_BUCKET // cells.size, 8)
            finer = np.linspace(grid[cells], grid[cells + 1], count).ravel()
            grid, first = np.unique(np.concatenate([grid, finer]), return_index=True)
            scores = np.concatenate([scores, draws.scores(finer)])[first]
        return cls(grid, scores, threshold, asked)

    def path(self, resolution: float) -> list[Stretch]:
        """Split the tolerances from 0 up wherever the leader or the selection changes.

        A flicker goes to its neighbours. It takes a much narrower one to hide a change of lead.
        """
        cuts = [0, *(_changes(self.scores, self.threshold) + 1), len(self.grid)]
        runs = self._by_leader(range(*pair) for pair in pairwise(cuts))
        leads = self._by_leader(
            piece
            for run in runs
            if not self._is_flicker(range(run[0].start, run[-1].stop), resolution / 4, resolution)
            for piece in run
        )
        bounds = pairwise([*(self.grid[lead[0].start] for lead in leads), np.inf])
        return [
            stretch
            for lead, (start, stop) in zip(leads, bounds, strict=True)
            for stretch in self._stretches(lead, start, stop, resolution)
        ]

    def _stretches(
        self, lead: list[range], start: float, stop: float, resolution: float
    ) -> Iterator[Stretch]:
        """One lead from `start` to `stop`, given its pieces of the grid."""
        grid, above = self.grid, self.scores > self.threshold
        pieces = [piece for piece in lead if not self._is_flicker(piece, resolution, resolution)]
        pieces = pieces or [max(lead, key=lambda piece: grid[piece.stop] - grid[piece.start])]
        alike = [list(run) for _, run in groupby(pieces, lambda one: above[one.start].tobytes())]
        merged = [range(run[0].start, run[-1].stop) for run in alike]
        inner = [(grid[left.stop] + grid[right.start]) / 2 for left, right in pairwise(merged)]
        for piece, ends in zip(merged, pairwise([start, *inner, stop]), strict=True):
            peaks, leader = self.scores[piece].max(axis=0), self._leader(piece)
            ranked = np.argsort(-peaks, kind="stable")
            selected = ranked[above[piece.start, ranked]].tolist()
            yield Stretch(*ends, selected, leader, peaks[leader])

    def _leader(self, piece: range) -> int:
        return int(self.scores[piece.start].argmax())

    def _by_leader(self, pieces: Iterable[range]) -> list[list[range]]:
        return [list(run) for _, run in groupby(pieces, self._leader)]

    def _is_flicker(self, piece: range, relative_width: float, movement: float) -> bool:
        return bool(
            piece.start > 0
            and piece.stop < len(self.grid)
            and self.grid[piece.start] > (1 - relative_width) * self.grid[piece.stop]
            and np.ptp(self.scores[piece], axis=0).max() < movement
            and not np.isin(self.grid[piece], self.asked).any()
        )


def leads_along(grid: ArrayLike, leaders: ArrayLike) -> list[Lead]:
    """The runs of one leader, given who leads from each point of a grid on."""
    firsts = np.append(0, np.flatnonzero(np.diff(leaders)) + 1)
    bounds = pairwise([*np.take(grid, firsts), np.inf])
    return [Lead(*pair, int(k)) for pair, k in zip(bounds, np.take(leaders, firsts), strict=True)]


def _changes(scores: np.ndarray, threshold: float) -> np.ndarray:
    """The grid points after which the leader or the selection changes."""
    selection = np.diff(scores > threshold, axis=0).any(axis=1)
    return np.flatnonzero(selection | (np.diff(scores.argmax(axis=1)) != 0))
