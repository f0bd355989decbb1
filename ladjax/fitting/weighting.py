"""Rows that do not count equally: the `sample_weight`, `counts` and `strata` arguments.

Reference: Kish (1965), Survey Sampling.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.data import RowError
from ladjax.fitting.grouping import label_codes
from ladjax.fitting.rows import naming_rows
from ladjax.support.alignment import align_to_rows
from ladjax.support.checks import abbreviate
from ladjax.support.types import Data

if TYPE_CHECKING:
    import pandas as pd

WEIGHTING_ARGUMENTS = "sample_weight", "counts", "strata"


@dataclass(frozen=True)
class Weighting:
    """How the rows make up a mean loss.

    Attributes:
        weights: (n,), whose product with a column of losses is its mean. Those of strata are in it.
        counts: (n,) how many units each row is the total of.
        strata: (n,) each row's stratum, numbered from 0, or None.
        given: The arguments that it came from.
        totals: Each stratum's total weight, before they were made equal.
    """

    weights: np.ndarray
    counts: np.ndarray
    strata: np.ndarray | None
    given: tuple[str, ...]
    totals: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """(n,) each row's part in the mean. They sum to 1."""
        return np.asarray(self.weights * self.counts)

    @property
    def effective_size(self) -> float:
        return kish_size(self.weights, self.counts)


def kish_size(weights: np.ndarray, counts: np.ndarray | float = 1.0) -> float:
    """How many units of equal weight would give as precise a mean. A row holds `counts` units."""
    relative = weights / weights.max()
    return float((relative * counts).sum() ** 2 / (relative**2 * counts).sum())


def check_weighting(
    n: int,
    rows: "pd.Index | None",
    *,
    sample_weight: Data = None,
    counts: Data = None,
    strata: Data = None,
    lenient: bool = False,
) -> Weighting | None:
    """For n rows with these labels. None if nothing is given. `lenient` is `align_to_rows`'s."""
    stated = zip(WEIGHTING_ARGUMENTS, (sample_weight, counts, strata), strict=True)
    given = {
        name: align_to_rows(rows, values, name, lenient)
        for name, values in stated
        if values is not None
    }
    if not given:
        return None
    for name, values in given.items():
        require_column(values, n, name)
    with naming_rows(rows):
        weights, units = (
            _row_numbers(given[name], name) if name in given else np.ones(n)
            for name in ("sample_weight", "counts")
        )
        if (is_empty := (units == 0) & (weights > 0)).any():
            fix = ". A total needs at least one unit: leave that row out."
            raise RowError("counts is 0 in", int(is_empty.argmax()), fix)
        if np.count_nonzero(weights) < 2:
            raise InputError("sample_weight must be above 0 in at least 2 rows.")
        codes = None if strata is None else label_codes(given["strata"], n, "strata")[1]
        weights, stratum = weights / weights.max(), np.zeros(n, int) if codes is None else codes
        totals = np.bincount(stratum, weights * units)
        if not totals.all():
            fix = ". Leave out that stratum's rows, or give some of them weight."
            row = int((totals[stratum] == 0).argmax())
            raise RowError("sample_weight is 0 throughout the stratum of", row, fix)
    return Weighting(weights / (len(totals) * totals[stratum]), units, codes, tuple(given), totals)


def require_column(values: Data, n: int, argument: str) -> None:
    """Refuse anything but one value for each row."""
    if isinstance(values, str):
        raise InputError(
            f"{argument} must give a value for each row, not the name {values!r}. Pass that column."
        )
    shape = np.shape(values) if hasattr(values, "shape") else np.asarray(values, object).shape
    if shape != (n,):
        matching = (
            " If the fit left rows out, give a pandas Series with the data's index, and they are "
            "matched."
        )
        has = f"{shape[0]:,} values" if len(shape) == 1 else f"shape {shape}"
        raise InputError(
            f"{argument} has {has}. Give one for each of {n:,} rows."
            + (matching if len(shape) == 1 and shape[0] > n else "")
        )


def _row_numbers(values: Data, argument: str) -> np.ndarray:
    """Finite and not negative."""
    import pandas as pd

    column = pd.Series(values if np.ma.isMaskedArray(values) else np.asarray(values))
    numbers = np.full(len(column), np.nan)
    if column.dtype.kind not in "Mmc":
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (is_bad := ~np.isfinite(numbers) | (numbers < 0)).any():
        row = int(is_bad.argmax())
        value = abbreviate(column.iloc[row]) if np.isnan(numbers[row]) else f"{numbers[row]:g}"
        raise RowError(
            f"{argument} is {'missing' if pd.isna(column.iloc[row]) else value} in",
            row,
            ". Give a finite number that is not negative, or leave that row out.",
        )
    return np.asarray(numbers)
