"""Which rows belong to which data set, and to which fold."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.data import RowError
from ladjax.support.checks import listing
from ladjax.support.types import Data

# Each length compiles anew, so data sets share one unless that pads them this many times over.
_MOST_PADDING = 8


def label_codes(labels: Data, n: int, argument: str) -> tuple[list[Hashable], np.ndarray]:
    """The distinct labels in order of appearance, and each row's position among them."""
    array = np.asarray(labels, dtype=None if hasattr(labels, "dtype") else object)
    if array.shape != (n,):
        raise InputError(
            f"{argument} has shape {array.shape}. Give one label for each of {n:,} rows."
        )
    import pandas as pd

    codes, distinct = pd.factorize(array)
    if (codes < 0).any():
        raise RowError(f"{argument} has no label for", int(np.argmin(codes)), ". Give it one.")
    return distinct.tolist(), codes


@dataclass(frozen=True)
class Groups:
    """Data set g has the rows `order[starts[g] : starts[g] + sizes[g]]`."""

    labels: list[Hashable]
    order: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def from_labels(cls, labels: Data, n: int) -> "Groups":
        distinct, codes = (
            ([None], np.zeros(n, int)) if labels is None else label_codes(labels, n, "by")
        )
        sizes = np.bincount(codes, minlength=1)
        if sizes.min() < 2:
            which = (
                "The data have"
                if labels is None
                else f"The groups {listing(distinct[g] for g in np.flatnonzero(sizes < 2))} have"
            )
            raise InputError(f"{which} fewer than 2 observations, too few to fit.")
        in_order = (codes[1:] >= codes[:-1]).all()
        order = np.arange(n) if in_order else np.argsort(codes, kind="stable")
        return cls(list(distinct), order, np.cumsum(sizes) - sizes, sizes)

    def within(self, codes: np.ndarray) -> np.ndarray:
        """Each row's label, numbered from 0 within its data set."""
        data_set = np.repeat(np.arange(len(self.sizes)), self.sizes)
        ranks = np.unique(data_set * len(codes) + codes[self.order], return_inverse=True)[1]
        numbers = np.empty_like(codes)
        numbers[self.order] = ranks - np.minimum.reduceat(ranks, self.starts)[data_set]
        return numbers

    def count_labels(self, numbers: np.ndarray) -> np.ndarray:
        """For each data set, given labels that are numbered `within` it."""
        return np.maximum.reduceat(numbers[self.order], self.starts) + 1

    def by_length(self) -> list[np.ndarray]:
        """Sets of data sets that are similar enough in length to be padded to one."""
        band = np.floor(np.log(self.sizes.max() / self.sizes) / np.log(_MOST_PADDING))
        return [np.flatnonzero(band == value) for value in np.unique(band)]

    def padded_rows(self, members: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """(members, length) rows and weights. Padding repeats a real row, with weight 0."""
        position, sizes = np.arange(length), self.sizes[members, None]
        rows = self.order[self.starts[members, None] + np.minimum(position, sizes - 1)]
        return rows, (position < sizes).astype(np.float64)
