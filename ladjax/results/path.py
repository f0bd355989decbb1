"""Which models are selected over which range of tolerance."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ladjax.pipeline.kept_draws import GRID_BUCKET, KeptDraws


class Stretch(NamedTuple):
    """A range of tolerances over which the same models are selected."""

    start: float
    stop: float
    selected: list[int]
    leader: int
    peak_score: float


def selection_path(
    draws: KeptDraws, threshold: float, resolution: float, keep: Sequence[float] = ()
) -> list[Stretch]:
    """Split the tolerances from 0 up wherever the set of models above `threshold` changes.

    A range that holds one of `keep` stands, however little its scores move.
    """
    grid, scores = _refined_grid(draws, lambda scores: scores > threshold, keep)
    above, is_kept = scores > threshold, np.isin(grid, keep)
    pieces = [
        range(first, end)
        for first, end in pairwise([0, *(_changes(above) + 1), len(grid)])
        if end == len(grid)
        or is_kept[first:end].any()
        or np.ptp(scores[first:end], axis=0).max() >= resolution
    ]
    merged = pieces[:1]
    for piece in pieces[1:]:
        if np.array_equal(above[piece.start], above[merged[-1].start]):
            merged[-1] = range(merged[-1].start, piece.stop)
        else:
            merged.append(piece)

    inner = [(grid[left.stop] + grid[right.start]) / 2 for left, right in pairwise(merged)]
    path = []
    for piece, (start, stop) in zip(merged, pairwise([0.0, *inner, np.inf]), strict=True):
        peaks = scores[piece].max(axis=0)
        selected = [int(k) for k in np.argsort(-peaks, kind="stable") if above[piece.start, k]]
        # An undecided range peaks at its ends, so its middle says more about who leads.
        middle = np.searchsorted(grid, (grid[piece[0]] + grid[piece[-1]]) / 2)
        leader = selected[0] if selected else int(scores[middle].argmax())
        path.append(Stretch(start, stop, selected, leader, peaks[leader]))
    return path


def leaders_along(draws: KeptDraws) -> tuple[np.ndarray, np.ndarray]:
    """A grid that is fine where the lead changes, and the model of highest score at each point."""
    grid, scores = _refined_grid(draws, lambda scores: scores.argmax(axis=1)[:, None])
    return grid, scores.argmax(axis=1)


def _refined_grid(
    draws: KeptDraws, state: Callable[[np.ndarray], np.ndarray], keep: Sequence[float] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """A covering grid with more points where `state(scores)` changes, and the scores on it."""
    grid = np.union1d(draws.covering_grid(GRID_BUCKET - len(keep)), keep)
    scores = draws.scores(grid)
    cells = _changes(state(scores))
    if not cells.size:
        return grid, scores
    finer = np.linspace(grid[cells], grid[cells + 1], max(GRID_BUCKET // cells.size, 8)).ravel()
    grid, first = np.unique(np.concatenate([grid, finer]), return_index=True)
    return grid, np.concatenate([scores, draws.scores(finer)])[first]


def _changes(above: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(above, axis=0).any(axis=1))
