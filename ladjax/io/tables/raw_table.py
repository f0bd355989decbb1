"""A parsed table that still knows where each cell came from."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import SupportsFloat

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.tables.cells import as_label, is_missing, to_number
from ladjax.io.tables.dialect import Row
from ladjax.support.checks import listing

_PLAIN = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class RawTable:
    """Columns are addressed by position.

    Attributes:
        source: The input's name, for messages.
        cells: Indexed by line number; its columns are the file's column numbers, from 1.
        names: "" where a column has none, and all "" without a header.
        decimal: The decimal mark of cells that are still text.
        unit: What the index counts: "line" or "row".
        set_aside: What the input held besides the table, in words. Readers add to it.
        possible_names: The words of a line above a table without names, if there is one for each
            column.
        is_decimal_known: Whether the user or some plain number gave `decimal`.
        row_names: The columns that the format itself marks as the rows' labels.
        stored_index: The pandas index that those columns came from.
        value_labels: By column, the words that its codes stand for.
        marks_stated: The columns whose marks for missing values the user gave.
    """

    source: str
    cells: pd.DataFrame
    names: list[str]
    decimal: str = "."
    unit: str = "line"
    set_aside: list[str] = field(default_factory=list)
    possible_names: Row | None = None
    is_decimal_known: bool = False
    row_names: tuple[int, ...] = ()
    stored_index: pd.Index | None = None
    value_labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)
    marks_stated: frozenset[int] = frozenset()
    _parsed: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    def find(self, wanted: object) -> int:
        """The column with this name, in any letter case; or else with this number, from 1."""
        text = str(wanted).strip()
        numbers = list(map(str, self.cells.columns))
        folded = [name.casefold() for name in self.names]
        for keys, key in ((self.names, text), (folded, text.casefold()), (numbers, text)):
            if keys.count(key) == 1:
                return keys.index(key)
            if key in keys:
                self.require_distinct_names(
                    [c for c, other in enumerate(keys) if other == key], fold=True
                )
        known = listing(
            name or number for name, number in zip(self.names, self.cells.columns, strict=True)
        )
        raise InputError(f"{self.source} has no column {text!r}. Its columns are {known}.")

    def columns_except(self, excluded: Collection[int | None]) -> list[int]:
        return [column for column in range(len(self.names)) if column not in excluded]

    def require_distinct_names(self, columns: list[int], fold: bool = False) -> None:
        seen: dict[str, int] = {}
        for column in columns:
            name = self.names[column].casefold() if fold else self.names[column]
            if name and seen.setdefault(name, column) != column:
                first, second = self.cells.columns[[seen[name], column]]
                raise InputError(
                    f"{self.source}, header{self.cells.attrs.get('header', '')}: columns {first} "
                    f"and {second} are both named {self.names[column]!r}. Rename one of them."
                )

    def parsed(self, column: int) -> np.ndarray:
        """float64, with NaN for every cell that is not a number."""
        if column not in self._parsed:
            self._parsed[column] = _as_numbers(self.cells.iloc[:, column], self.decimal)
        return self._parsed[column]

    def numbers(self, column: int) -> np.ndarray:
        """float64. A cell that is not a finite number is an error that says where it is."""
        values, cells = self.parsed(column), self.cells.iloc[:, column]
        if pd.api.types.infer_dtype(cells) == "boolean":
            values = cells.to_numpy(np.float64, na_value=np.nan)
        wrong = ~np.isfinite(values)
        if wrong.any():
            row, count = int(np.argmax(wrong)), int(wrong.sum())
            cell = self.cells.iat[row, column]
            text = "" if pd.isna(cell) else str(cell)
            problem = f"{text[:40]!r} is not a finite number"
            if not text.strip():
                problem = "the cell is empty or NA"
            fix = f"Write it like -1{self.decimal}25"
            if is_missing(text):
                fix = "Fill it in, or delete the row"
            if row == 0 and not any(self.names) and self.unit == "line":
                fix += (
                    f". If that line holds names, give the header option as {self.cells.index[0]}"
                )
            others = f" ({count - 1:,} more in this column)" if count > 1 else ""
            raise InputError(f"{self.place(row, column)}: {problem}{others}. {fix}.")
        return values

    def labels(self, column: int) -> np.ndarray:
        """The cells as text, with whole numbers written whole. An empty one is an error."""
        codes, distinct = pd.factorize(self.cells.iloc[:, column])
        words = self.value_labels.get(column, {})
        named = (words.get(cell, cell) for cell in distinct) if words else distinct
        texts = np.array([*map(as_label, named), ""], object)[codes]
        if (empty := texts == "").any():
            raise InputError(
                f"{self.place(int(np.argmax(empty)), column)}: the cell is empty. Give it a label."
            )
        return texts

    def describe(self, column: int) -> str:
        name = self.names[column]
        return f"column {self.cells.columns[column]}" + (f" ({name!r})" if name else "")

    def line(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.cells.index[row]}"

    def place(self, row: int, column: int) -> str:
        return f"{self.line(row)}, {self.describe(column)}"


def table_of_frame(frame: pd.DataFrame, source: str, with_index: bool = False) -> RawTable:
    """For formats that have types and names of their own."""
    names, index = list(map(str, frame.columns)), frame.index
    cells = frame.set_axis(range(1, len(frame) + 1)).set_axis(range(1, len(names) + 1), axis=1)
    if not with_index:
        return RawTable(source, cells, names, unit="row")
    for level, name in enumerate(index.names):
        # `set_index(drop=False)` leaves the same labels in a column.
        if name is None or str(name) not in names:
            names.append(f"__index_level_{level}__" if name is None else str(name))
            cells[len(names)] = index.get_level_values(level).array
    row_names = tuple(range(frame.shape[1], len(names)))
    # Bare row numbers are left over from a filter or a sort, as they are in a CSV file.
    labels = None if index.names == [None] and index.dtype.kind in "iu" else index
    return RawTable(source, cells, names, unit="row", row_names=row_names, stored_index=labels)


def _as_numbers(cells: pd.Series, decimal: str) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return np.asarray(cells.to_numpy(np.float64, na_value=np.nan))
    codes, distinct = pd.factorize(cells)
    texts = np.asarray(distinct, object)
    # Two short cuts: a label begins with a letter, and beside one odd cell the rest are plain.
    values = np.full(len(texts) + 1, np.nan)
    for position, cell in enumerate(texts):
        if not isinstance(cell, str):
            values[position] = _real(cell)
        elif not cell[:1].isalpha():
            is_plain = decimal == "." and _PLAIN.fullmatch(cell)
            values[position] = float(cell) if is_plain else to_number(cell, decimal)
    return values[codes]


def _real(cell: SupportsFloat) -> float | None:
    try:
        return None if isinstance(cell, bool | complex) else float(cell)
    except (OverflowError, TypeError, ValueError):
        return None
