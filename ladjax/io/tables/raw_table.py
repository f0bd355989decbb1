"""A parsed table that still knows where each cell came from."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import SupportsFloat

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.tables.cells import as_name, is_missing, to_number
from ladjax.io.tables.dialect import Row
from ladjax.support.checks import listing

_PLAIN = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?", re.ASCII)
# Among labels, "none" and the like are levels.
_NO_LABEL = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL")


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
    """

    source: str
    cells: pd.DataFrame
    names: list[str]
    decimal: str = "."
    unit: str = "line"
    set_aside: list[str] = field(default_factory=list)
    possible_names: Row | None = None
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
        values = self.parsed(column)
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
        texts = np.array([*map(_label, distinct), ""], object)[codes]
        if (empty := texts == "").any():
            raise InputError(
                f"{self.place(int(np.argmax(empty)), column)}: the cell is empty. Give it a label."
            )
        return texts

    def numbers_or_labels(self, column: int) -> np.ndarray | pd.Categorical:
        """float64 if every cell is a number or missing, and otherwise text. NaN is missing."""
        cells, values = self.cells.iloc[:, column], self.parsed(column)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return cells.array
        if cells.dtype.kind in "biuf":
            return values
        codes, distinct = pd.factorize(cells)
        texts = [*map(_label, distinct), ""]
        is_word = np.array([not is_missing(t) or "inf" in t.lower() for t in texts])[codes]
        if not (is_word := is_word & np.isnan(values)).any():
            return values
        numbers = values[~np.isnan(values)]
        if len(numbers) > is_word.sum() and (numbers % 1 != 0).any():
            row = int(np.argmax(is_word))
            raise InputError(
                f"{self.place(row, column)}: {texts[codes[row]][:40]!r} is not a finite number, as "
                f"the other cells are. Write it like -1{self.decimal}25, or leave it empty."
            )
        return np.array([np.nan if t in _NO_LABEL else t for t in texts], object)[codes]

    def describe(self, column: int) -> str:
        name = self.names[column]
        return f"column {self.cells.columns[column]}" + (f" ({name!r})" if name else "")

    def line(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.cells.index[row]}"

    def place(self, row: int, column: int) -> str:
        return f"{self.line(row)}, {self.describe(column)}"


def table_of_frame(frame: pd.DataFrame, source: str) -> RawTable:
    """For formats that have types and names of their own."""
    names = list(map(str, frame.columns))
    cells = frame.set_axis(range(1, len(frame) + 1)).set_axis(range(1, len(names) + 1), axis=1)
    return RawTable(source, cells, names, unit="row")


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
    except (TypeError, ValueError):
        return None


def _label(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else as_name(str(cell))
