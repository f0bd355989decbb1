"""Rows that describe the data, such as totals. They are known by their values."""

import re
from collections.abc import Callable

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.io.tables.raw_table import RawTable
from ladjax.support.report import counted

_MOST_SUMMARY_ROWS, _FEWEST_DATA_ROWS, _SAMPLE_ROWS = 10, 3, 2000
# A row is a summary if an observation would match as well less often than the first. In a
# table of few columns and digits no match is that rare, so the outermost rows are queried sooner.
_COINCIDENCE, _SUSPICION = 1e-5, 1e-2
_SUMMARY_WORD = re.compile(r"(?i)(grand )?(total|sum|mean|average|avg|median|sd|std|stdev):?")


def observed_rows(values: np.ndarray, place: Callable[[int], str]) -> slice:
    """The rows of (n, columns) values that are not summaries above or below the others."""
    start = _count_summaries(values[::-1], lambda row: place(len(values) - 1 - row))
    stop = len(values) - _count_summaries(values[start:], lambda row: place(start + row))
    if start or stop < len(values):
        count = start + len(values) - stop
        warn(
            f"{place(0 if start else stop)} equals the other rows' total, mean or the like, so it "
            f"is a summary, and {counted(count, 'such row')} went unused. Delete any from the "
            "file."
        )
    return slice(start, stop)


def check_edge_labels(table: RawTable, values: np.ndarray, labels: list[int], kept: slice) -> None:
    """Refuse a first or last row that its label and values mark as something else."""
    rows = range(len(values))[kept]
    middle = rows[3:-3][:50]
    for column in labels:
        cells = table.cells.iloc[:, column]
        inner = cells.iloc[middle].astype(str)
        numbered = len(inner) > 1 and inner.str.contains(r"\d").all()
        for row in dict.fromkeys([*rows[:3], *rows[-3:]]):
            cell = cells.iloc[row]
            if not isinstance(cell, str) or re.search(r"\d", cell):
                continue
            is_whole = (values[row] % 1 == 0).all() and (values[middle] % 1 != 0).any(axis=1).all()
            is_word = row >= rows.stop - 3 and _SUMMARY_WORD.fullmatch(cell.strip())
            if (is_word or (numbered and is_whole)) and (cells == cell).sum() == 1:
                raise InputError(
                    f"{table.place(row, column)}: {cell!r} marks a summary or a description, not "
                    "an observation. Delete that row."
                )
            if numbered and inner.str.isdigit().all():
                warn(
                    f"{table.place(row, column)}: {cell!r} is unlike the other labels, which are "
                    "numbers. Its row was kept. If it is not an observation, delete it."
                )


@np.errstate(over="ignore", invalid="ignore")
def _count_summaries(values: np.ndarray, place: Callable[[int], str]) -> int:
    """How many of the last rows summarise all the rows before them."""
    earliest = max(len(values) - _MOST_SUMMARY_ROWS, _FEWEST_DATA_ROWS)
    if earliest >= len(values):
        return 0
    sample = values[: min(earliest, _SAMPLE_ROWS)]
    spread, (low, high) = sample.std(axis=0), (sample.min(axis=0), sample.max(axis=0))
    totals = (
        values[:earliest].sum(axis=0) + np.cumsum(values[earliest:], axis=0) - values[earliest:]
    )
    # What the data lost in print adds up in their total.
    printing = _half_unit(sample[:20]).min(axis=0)

    def matches(row: np.ndarray, statistic: np.ndarray, rows: float) -> np.ndarray:
        slack = 1.001 * _half_unit(row) + 3 * printing * rows**0.5 * (printing < 0.5)
        return np.where(np.abs(row - statistic) <= slack + 1e-12 * np.abs(row), slack, np.inf)

    suspect = None
    for n, total in enumerate(totals, earliest):
        row, chance = values[n], 1.0
        is_far = (row > 2 * high - low) | (row < 2 * low - high)
        for statistic, rows in ((total, n), (total / n, 1 / n), (np.full_like(row, n), 0)):
            if np.isfinite(slack := matches(row, statistic, rows)).all():
                # A statistic of the data as printed agrees to the last digit.
                is_exact = np.abs(row - statistic) <= 1e-6 * printing
                slack = np.where(is_exact, np.minimum(_half_unit(row), printing), slack)
                each = np.minimum(slack / (spread + 1e-300), 1) * np.where(is_far, 1e-3, 1)
                chance = min(chance, np.prod(each[spread > 0]))
        if chance >= _SUSPICION:
            continue
        known = _statistics(values[:n])
        strays = [
            later
            for later in range(n + 1, len(values))
            if not any(np.isfinite(matches(values[later], other, n)).all() for other in known)
        ]
        if chance < _COINCIDENCE and strays:
            raise InputError(
                f"{place(n)} is a summary of the other rows, and {place(strays[0])} is neither "
                "that nor among them. Delete the rows that are not observations."
            )
        if chance < _COINCIDENCE:
            return len(values) - n
        suspect = suspect or (None if strays else n)
    if suspect:
        warn(
            f"{place(suspect)} equals the other rows' total or mean, perhaps by chance, and was "
            "kept. If it is a summary, delete it."
        )
    return 0


def _statistics(data: np.ndarray) -> list[np.ndarray]:
    variances = [data.var(axis=0, ddof=ddof) for ddof in (0, 1)]
    spreads = [*variances, *np.sqrt(variances), np.sqrt(variances[1] / len(data))]
    quantiles = np.quantile(data, [0, 0.25, 0.5, 0.75, 1], axis=0)
    count = np.full(data.shape[1], len(data))
    return [data.sum(axis=0), data.mean(axis=0), count, *spreads, *quantiles]


def _half_unit(values: np.ndarray) -> np.ndarray:
    """Half a unit in the last decimal place that each value needs."""
    places = np.full(values.shape, 15)
    for decimals in range(14, -1, -1):
        places[np.abs(np.round(values, decimals) - values) <= 1e-15 * np.abs(values)] = decimals
    return 0.5 * 10.0**-places
