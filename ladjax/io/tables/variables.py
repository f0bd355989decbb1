"""A column of a data file as what it holds: numbers, dates or the levels of a factor."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.tables.cells import SPREADSHEET_ERROR, as_label, is_missing
from ladjax.io.tables.formatted import read_formatted
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.text_columns import MOST_DESIGNED_LEVELS, missing_marks, tidily_spaced
from ladjax.support.checks import listing

# Among labels, "none" and the like are levels.
_NO_LABEL = re.compile(rf"NA|N/A|<NA>|NaN|nan|NULL|\\N|{SPREADSHEET_ERROR}")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_NINES = re.compile(r"-9+|9{2,}")
_FEWEST_TO_JUDGE = 10


class Variable(NamedTuple):
    """`reading` completes "The column was read ...", where that is not plain from the file."""

    values: np.ndarray | pd.api.extensions.ExtensionArray
    reading: str = ""


def read_variable(table: RawTable, column: int) -> Variable:
    """NaN is missing."""
    cells = table.cells.iloc[:, column]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return Variable(cells.array)
    if cells.dtype.kind == "M" and cells.nunique() > MOST_DESIGNED_LEVELS:
        return Variable(cells.array)
    values = table.parsed(column)
    if column in table.value_labels:
        return _labelled(table, column)
    # As floats, codes of 17 digits or more may merge with their neighbours.
    is_long = cells.dtype.kind in "iu" and np.abs(values).max(initial=0) >= 2**53
    if is_long and cells.nunique() > len(np.unique(values)):
        return Variable(cells.to_numpy())
    if cells.dtype.kind in "biuf":
        return Variable(values)

    codes, distinct = pd.factorize(cells)
    texts = [*map(as_label, distinct), ""]
    marks = [text for text in texts if is_missing(text) and "inf" not in text.lower()]
    is_word = ~pd.Index(texts).isin(marks)[codes] & np.isnan(values)
    is_empty = column not in table.marks_stated and all(
        map(_NO_LABEL.fullmatch, filter(None, texts))
    )
    if not is_word.any() and (is_empty or not np.isnan(values).all()):
        _warn_of_none(table, column, marks)
        return Variable(values, _with_missing(marks))
    known = table.decimal if table.is_decimal_known else None
    written = [text for text in texts if text not in marks]
    if len(written) > MOST_DESIGNED_LEVELS:
        if formatted := read_formatted(written, known):
            numbers = np.array([formatted.values.get(text, np.nan) for text in texts])
            reading = f"as numbers, such as {formatted.example} {_with_missing(marks)}"
            return Variable(numbers[codes], reading.strip())
        if all(map(_ISO_DATE.fullmatch, written)):
            with suppress(ValueError):
                dates = pd.Series(texts).mask(pd.Index(texts).isin(marks))
                dates = pd.to_datetime(dates, format="ISO8601").to_numpy()
                return Variable(dates[codes], f"as dates {_with_missing(marks)}".strip())
    numbers = values[~np.isnan(values)]
    if len(numbers) > is_word.sum() and (numbers % 1 != 0).any():
        row = int(np.argmax(is_word))
        raise InputError(
            f"{table.place(row, column)}: {texts[codes[row]][:40]!r} is not a finite number, as "
            f"the other cells are. Write it like -1{table.decimal}25, or if it marks a missing "
            "value, list it in the na_values option."
        )
    levels, reading = _levels(table, column, texts)
    return Variable(levels[codes], reading)


def warn_of_codes(table: RawTable, columns: list[int]) -> None:
    """Of a value such as -99 or 999 that lies far beyond all the others."""
    unsettled = (c for c in columns if c not in table.marks_stated and c not in table.value_labels)
    codes = {column: code for column in unsettled if (code := _far_code(table.parsed(column)))}
    if not codes:
        return
    (first, code), *others = codes.items()
    more = f" The like holds for {listing(table.names[c] or c + 1 for c, _ in others)}."
    warn(
        f"{table.place(int(np.argmax(table.parsed(first) == code)), first)}: {code:.0f} lies far "
        "from the other values, and was kept as a number. If it marks a missing value, list it in "
        f"the na_values option.{more if others else ''}"
    )


def _far_code(values: np.ndarray) -> float | None:
    for end in map(float, (np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0))):
        if not _NINES.fullmatch(as_label(end)):
            continue
        others = values[np.isfinite(values) & (values != end)]
        if len(others) < _FEWEST_TO_JUDGE or not (spread := np.ptp(others)):
            continue
        if np.abs(others - end).min() > spread or end < 0 <= others.min():
            return end
    return None


def _warn_of_none(table: RawTable, column: int, marks: Sequence[str]) -> None:
    if "none" in marks and column not in table.marks_stated:
        warn(
            f"{table.source}: {table.describe(column)} has 'none' among numbers, which was taken "
            "for missing. If it means 0, write that; if not, list it in the na_values option."
        )


def _labelled(table: RawTable, column: int) -> Variable:
    """A factor if every code has a label. Otherwise the labels only remark on some numbers."""
    values, labels = table.parsed(column), table.value_labels[column]
    present = np.unique(values[~np.isnan(values)]).tolist()
    named = {code: labels[code] for code in present if code in labels}
    if named and len(named) == len(present):
        return Variable(pd.Categorical(values, present).rename_categories(named), "by its labels")
    if named and column not in table.marks_stated:
        warn(
            f"{table.source}: {table.describe(column)} has labels for only some values "
            f"({listing(f'{code:g} = {label}' for code, label in named.items())}), so it was read "
            "as numbers. List any that mark a missing value in the na_values option."
        )
    return Variable(values)


def _levels(table: RawTable, column: int, texts: list[str]) -> tuple[np.ndarray, str]:
    """The level that each text stands for, and how they were read."""
    marks = []
    if column not in table.marks_stated:
        marks = [text for text in texts if _NO_LABEL.fullmatch(text)]
        _warn_of_marks(table, column, [text for text in texts if text and text not in marks], marks)
    spellings: dict[str, set[str]] = {}
    for text in texts:
        spellings.setdefault(tidily_spaced(text), set()).add(text)
    level = {text: tidy for tidy, alike in spellings.items() if len(alike) > 1 for text in alike}
    reading = f"{'without its stray spaces' if level else ''} {_with_missing(marks)}".strip()
    levels = [np.nan if text in marks else level.get(text, text) or np.nan for text in texts]
    return np.array(levels, object), reading


def _warn_of_marks(table: RawTable, column: int, levels: list[str], marks: list[str]) -> None:
    subject = f"{table.source}: in {table.describe(column)},"
    # Among codes of two capitals, NA may be Namibia or North America.
    are_codes = len(levels) > 1 and all(re.fullmatch("[A-Z]{2}", level) for level in levels)
    if doubtful := [mark for mark in marks if mark == "N/A" or (mark == "NA" and are_codes)]:
        warn(
            f"{subject} {listing(doubtful)} was taken for missing. To keep it as a level, or to "
            "confirm that, list just the marks for missing values in the na_values option."
        )
    if kept := missing_marks(dict.fromkeys(levels)):
        warn(
            f"{subject} {listing(kept)} was kept as a level. If it marks a missing value, list it "
            "in the na_values option."
        )


def _with_missing(marks: Sequence[str]) -> str:
    unusual = [mark for mark in dict.fromkeys(marks) if mark not in ("", "NA")]
    return f"with {listing(unusual)} as missing" if unusual else ""
