"""The marks that the user says stand for a missing value."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.tables.cells import as_label, to_number
from ladjax.io.tables.raw_table import RawTable
from ladjax.support.checks import abbreviate

Marks = str | float | Iterable[str | float]
NaValues = Marks | Mapping[str, Marks] | None
# As text, by the name of a column, or by None for every column.
StatedMarks = Mapping[str | None, frozenset[str]]


def check_marks(na_values: NaValues) -> StatedMarks:
    if na_values is None:
        return {}
    if isinstance(na_values, Mapping):
        return {str(column): _as_texts(marks) for column, marks in na_values.items()}
    return {None: _as_texts(na_values)}


def _as_texts(marks: object) -> frozenset[str]:
    listed = list(marks) if isinstance(marks, Iterable) and not isinstance(marks, str) else [marks]
    if isinstance(marks, bytes) or not all(
        isinstance(mark, str | Real) and not isinstance(mark, bool) for mark in listed
    ):
        raise InputError(
            'na_values must list texts or numbers, such as ["?", -99], or be a dict of such lists '
            f"by column, not {abbreviate(marks)}."
        )
    return frozenset(map(as_label, listed))


def without_marks(table: RawTable, stated: StatedMarks) -> RawTable:
    """With those cells empty. A number matches however it is written, and a code by its label."""
    if not stated:
        return table
    by_column = {
        column: marks
        for name, marks in stated.items()
        for column in (range(len(table.names)) if name is None else [table.find(name)])
    }
    cells = table.cells.copy()
    for column, marks in by_column.items():
        own, labels = cells.iloc[:, column], table.value_labels.get(column, {})
        numbers = [to_number(mark, "," if "," in mark else ".") for mark in marks]
        numbers += [code for code, label in labels.items() if label in marks]
        # A format of single precision holds -99.9 only roughly.
        exact = np.array(numbers, float).astype(np.float32 if own.dtype == np.float32 else float)
        is_marked = np.isin(table.parsed(column), exact)
        if own.dtype.kind not in "iuf":
            codes, distinct = pd.factorize(own)
            is_marked |= np.array([*(as_label(cell) in marks for cell in distinct), False])[codes]
        if is_marked.any():
            cells.isetitem(column, _emptied(own, is_marked))
    return replace(table, cells=cells, marks_stated=frozenset(by_column))


def _emptied(cells: pd.Series, is_marked: np.ndarray) -> pd.Series:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.remove_categories(list(cells[is_marked].unique()))
    return cells.mask(is_marked)
