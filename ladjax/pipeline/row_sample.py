"""What is kept of a table's rows as they pass, for the checks that moments cannot make."""

from collections.abc import Iterable, Iterator

import numpy as np

from ladjax.core.clusters import RowWeights, as_single_units
from ladjax.core.serial import MOST_RUNS
from ladjax.io.loss_table import row_blocks

_KEPT_ROWS, _FARTHEST_ROWS = 8192, 64
_PIECE_VALUES = 2**17


class RowSample:
    """A short table whole. Of a long one: its start, an even sample, and the rows farthest out.

    It does not depend on how the rows were split into blocks. `sign` makes lower better,
    `with_runs` keeps sums for a time series, and `stays` says that no block is overwritten.
    """

    def __init__(
        self, n_models: int, sign: float, with_runs: bool = False, stays: bool = True
    ) -> None:
        self.n, self.sign, self.with_runs, self.stays = 0, sign, with_runs, stays
        self._start = self._even = self._far = self._runs = np.empty((0, n_models))
        self._far_index, self._far_distance = np.empty(0, int), np.empty(0)
        self._stride = self._run_length = 1
        self._usual: tuple[np.ndarray, np.ndarray] | None = None

    def watch(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The same rows, which it adds as they pass."""
        for block in blocks:
            # A mapped file gives its pages back, so both readers take each part together.
            for _, part in row_blocks(block, _KEPT_ROWS * max(128 // block.shape[1], 1)):
                self.add(part)
                yield part

    def add(self, rows: np.ndarray) -> None:
        head = rows[: max(_KEPT_ROWS - self.n, 0)]
        if len(head):
            # An iterator may refill its block, so its rows are copied.
            is_whole = self.stays and not self.n and head.dtype == np.float64
            self._start = head if is_whole else np.concatenate([self._start, head])
            self._pass_over(head)
        step = max(_PIECE_VALUES // rows.shape[1], 1)
        for start in range(len(head), len(rows), step):
            piece = np.asarray(rows[start : start + step], np.float64)
            self._keep_even(piece)
            self._keep_farthest(piece)
            self._pass_over(piece)

    def weigh(self, weighting: RowWeights, mean: np.ndarray) -> None:
        """After the last row, make those kept comparable. `mean` is of the signed losses."""

        def comparable(rows: np.ndarray, index: np.ndarray) -> np.ndarray:
            own = RowWeights._make(values[index] for values in weighting)
            return as_single_units(rows, own, self.sign * mean)

        self._start = comparable(self._start, np.arange(len(self._start)))
        self._even = comparable(self._even, self._stride * np.arange(len(self._even)))
        self._far = comparable(self._far, self._far_index)

    def samples(self) -> list[np.ndarray]:
        """Runs of rows in their order, as given: the start, and last a sample of the whole."""
        return [self._start] if self.n <= _KEPT_ROWS else [self._start, self._even]

    def notable_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and losses of rows that include those farthest out."""
        index = np.concatenate([np.arange(len(self._start)), self._far_index])
        rows = np.concatenate([self._start, self._far]) if len(self._far) else self._start
        return index, rows if self.sign > 0 else -rows

    def run_sums(self, reference: int) -> np.ndarray:
        """As `core.serial.run_sums` gives them."""
        lengths = np.diff([*range(0, self.n, self._run_length), self.n])
        centred = self._runs - np.outer(lengths / self.n, self._runs.sum(axis=0))
        level, centred[:, 0] = centred[:, 0].copy(), 0
        contrasts = centred - centred[:, [reference]]
        contrasts[:, reference] = level + centred[:, reference]
        return np.asarray(self.sign * contrasts)

    def _pass_over(self, rows: np.ndarray) -> None:
        first, self.n = self.n, self.n + len(rows)
        if not self.with_runs:
            return
        while self.n > MOST_RUNS * self._run_length:
            self._runs = np.add.reduceat(self._runs, np.arange(0, len(self._runs), 2))
            self._run_length *= 2
        # As differences from the first model, less the first row's, they lose no digits to a sum.
        shifted = _against_first(rows) - _against_first(self._start[:1])
        run = np.arange(first, self.n) // self._run_length
        self._runs = np.pad(self._runs, ((0, run[-1] + 1 - len(self._runs)), (0, 0)))
        self._runs[run[0] :] += np.add.reduceat(shifted, np.flatnonzero(np.diff(run, prepend=-1)))

    def _keep_even(self, rows: np.ndarray) -> None:
        kept = self._even if len(self._even) else self._start
        self._even = np.concatenate([kept, rows[-self.n % self._stride :: self._stride]])
        while len(self._even) > _KEPT_ROWS:
            self._even, self._stride = self._even[::2], 2 * self._stride

    def _keep_farthest(self, rows: np.ndarray) -> None:
        if self._usual is None:
            usual = self._start - self._start[:, :1]
            variance = usual.var(axis=0)
            self._usual = (
                usual.mean(axis=0),
                1 / np.where(variance > 0, variance, variance.max() or 1),
            )
        deviations = rows - rows[:, :1]
        deviations -= self._usual[0]
        distance = np.square(deviations, out=deviations) @ self._usual[1]
        is_full = len(self._far) == _FARTHEST_ROWS
        new = np.flatnonzero(distance > (self._far_distance[-1] if is_full else -1))
        distance = np.concatenate([self._far_distance, distance[new]])
        keep = np.argsort(-distance, kind="stable")[:_FARTHEST_ROWS]
        self._far, self._far_distance = np.concatenate([self._far, rows[new]])[keep], distance[keep]
        self._far_index = np.concatenate([self._far_index, self.n + new])[keep]


def _against_first(rows: np.ndarray) -> np.ndarray:
    contrasts = np.subtract(rows, rows[:, :1], dtype=np.float64)
    contrasts[:, 0] = rows[:, 0]
    return contrasts
