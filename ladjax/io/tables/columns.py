"""Which columns of a table hold data, and which only label its rows."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.content import Source
from ladjax.io.tables.cells import is_missing
from ladjax.io.tables.formats import open_table
from ladjax.io.tables.header import HeaderOption
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.text_table import ReadOptions

ColumnChoice = Sequence[str | int] | str | None

_LABEL_NAME = re.compile(
    r"(?i:(.*[ _.-])?id|id[ _.-].*|index|idx|obs(ervation)?s?|row([ _.]?(name|num(ber)?|no)s?)?"
    r"|unnamed: \d+(\.\d+)?|level_\d+|\.\.\.\d+|__index_level_\d+__|no\.?|nr\.?|#)|.*[a-z](Id|ID)"
)
_DECORATED_NUMBER = re.compile(r"\D{0,4}\d+[.,]\d+([eE][+-]?\d+)?\D{0,8}")
_SUMMARY_ROW = re.compile(r"(?i)(grand )?(total|sum|mean|average|avg|median|sd|std|stdev):?")


def read_table(
    source: Source,
    columns: ColumnChoice | Callable[[list[str]], ColumnChoice] = None,
    *,
    index: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: HeaderOption = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read numeric columns of a data file, in any form that `read_losses` takes.

    Args:
        source: A path, an open file, or "-" for standard input.
        columns: Names, or numbers from 1. By default, all but those that label rows. Or a
            function that chooses from the names of that default. Others may hold anything.
        index: A column of labels to use as the frame's index.
        sep, decimal, header, encoding, sheet: As for `read_losses`.
    """
    options = ReadOptions(sep=sep, decimal=decimal, header=header, encoding=encoding, sheet=sheet)
    table = open_table(source, options)
    label = None if index is None else table.find(index)
    if columns is None or callable(columns):
        offered = [
            c for c in range(len(table.names)) if c != label and label_kind(table, c) is None
        ]
        names = [table.names[c] or str(table.cells.columns[c]) for c in offered]
        columns = names if columns is None else columns(names)
    chosen = find_columns(table, columns)
    return numeric_frame(
        table, chosen, [table.names[c] or str(table.cells.columns[c]) for c in chosen], label
    )


def find_columns(table: RawTable, columns: Any) -> list[int]:
    wanted: Iterable[Any] = [columns] if isinstance(columns, str | int) else columns
    found = [table.find(column) for column in wanted]
    if len(set(found)) < len(found):
        raise InputError(f"A column of {table.source} is chosen twice. List each once.")
    return found


def numeric_frame(
    table: RawTable, columns: list[int], names: list[str], label: int | None
) -> pd.DataFrame:
    """The chosen columns, checked cell by cell."""
    if not columns:
        raise InputError(f"{table.source} has no column of numbers, apart from row labels.")
    table.require_distinct_names(columns)
    _refuse_summary_rows(table, columns)
    values = np.stack([table.numbers(column) for column in columns]).T
    index = None if label is None else pd.Index(table.labels(label), name=table.names[label])
    return pd.DataFrame(values, index=index, columns=names, copy=False)


def has_label_name(table: RawTable, column: int) -> bool:
    return bool(_LABEL_NAME.fullmatch(table.names[column]))


def is_fractional(values: np.ndarray) -> bool:
    return any(
        (np.nan_to_num(part, posinf=0, neginf=0) % 1 != 0).any() for part in (values[:64], values)
    )


def label_kind(table: RawTable, column: int) -> str | None:
    """None for a column of data; otherwise "row labels" or "text"."""
    values = table.parsed(column)
    numeric = ~np.isnan(values)
    if 2 * numeric.sum() > len(values) and is_fractional(values):
        return None
    unnamed_first = column == 0 and not table.names[0] and any(table.names)
    counts_rows = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    if has_label_name(table, column) or unnamed_first or counts_rows:
        return "row labels"
    cells = table.cells.iloc[:200, column].dropna().astype(str)
    # Failed or oddly written numbers must lead to an error, not to the loss of a column.
    words = [cell for cell in cells if not (is_missing(cell) or _DECORATED_NUMBER.fullmatch(cell))]
    return (
        "text"
        if 2 * len(words) > len(cells)
        and 2 * numeric.sum() < len(values)
        and not is_fractional(values)
        else None
    )


def model_columns(table: RawTable, excluded: set[int]) -> list[int]:
    """The columns of a wide table that hold losses."""
    kinds = {c: label_kind(table, c) for c in range(len(table.names)) if c not in excluded}
    columns = [column for column, kind in kinds.items() if kind is None]
    for column, kind in kinds.items():
        if kind == "text" and column > 0:
            warn(
                f"{table.source}: {table.describe(column)} holds text, so it is not a "
                "model and was left out."
            )
    whole = [column for column in columns if not is_fractional(table.parsed(column))]
    for column in columns:
        values = table.parsed(column)
        if any(table.names) and not table.names[column]:
            row = int(np.argmax(table.cells.iloc[:, column].notna()))
            raise InputError(
                f"{table.place(row, column)}: there is a value here, but the column has no name. "
                "Name it, remove it, or list it in the ignore option."
            )
        like_labels = column in whole and len(whole) < len(columns) and _like_identifiers(values)
        if like_labels or has_label_name(table, column):
            raise InputError(
                f"{table.source}: {table.describe(column)} could be a model or could label the "
                "rows. List it in the ignore option, or list the models in the columns option."
            )
    return columns


def _like_identifiers(values: np.ndarray) -> bool:
    in_order = (np.diff(values) >= 0).all() and values[0] < values[-1]
    return bool(np.isfinite(values).all() and (in_order or len(np.unique(values)) == len(values)))


def _refuse_summary_rows(table: RawTable, data_columns: list[int]) -> None:
    """A row of totals under the data would be taken for one enormous observation."""
    for column in set(range(len(table.names))) - set(data_columns):
        cells = table.cells.iloc[:, column]
        for row in range(max(len(cells) - 3, 0), len(cells)):
            cell = cells.iloc[row]
            if (
                isinstance(cell, str)
                and _SUMMARY_ROW.fullmatch(cell.strip())
                and (cells == cell).sum() == 1
            ):
                raise InputError(
                    f"{table.place(row, column)}: {cell!r} marks a summary, not an "
                    "observation. Delete that row."
                )
