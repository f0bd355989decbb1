"""Which columns of a table hold data, and which only label its rows."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.content import Source
from ladjax.io.tables.cells import is_missing
from ladjax.io.tables.formats import open_table
from ladjax.io.tables.header import HeaderOption
from ladjax.io.tables.missing import NaValues, check_marks
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.roles import RoleColumns, add_roles, describe_roles, role_level
from ladjax.io.tables.summaries import check_edge_labels, observed_rows
from ladjax.io.tables.text_table import ReadOptions
from ladjax.io.tables.variables import read_variable, warn_of_codes
from ladjax.support.checks import listing
from ladjax.support.report import counted

ColumnChoice = Sequence[str | int] | str | None
Chooser = Callable[[list[str]], ColumnChoice]
LabelKind = Literal["row labels", "a row count", "text"]

_LABEL_NAME = re.compile(
    r"(?i:(.*[ _.-])?id|id[ _.-].*|index|idx|obs(ervation)?s?|row([ _.]?(name|num(ber)?|no)s?)?"
    r"|unnamed: \d+(\.\d+)?|level_\d+|\.\.\.\d+|__index_level_\d+__|no\.?|nr\.?|#)|.*[a-z](Id|ID)"
)
_DECORATED_NUMBER = re.compile(r"\D{0,4}\d+[.,]\d+([eE][+-]?\d+)?\D{0,8}")
# Names that programs give to a column of row numbers.
_COUNTER_NAME = re.compile(r"(?i)[xinv]\.?1?|col(umn)?[ _]?1|")


def read_table(
    source: Source,
    columns: ColumnChoice | Chooser = None,
    *,
    index: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: HeaderOption = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    keep: str | None = None,
    mixed: bool = False,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read columns of a data file, in any form that `read_losses` takes.

    Args:
        source: A path, an open file, or "-" for standard input.
        columns: Names, or numbers from 1. By default, all but those that label rows. Or a
            function that chooses from the names of that default. Others may hold anything.
        index: A column of labels to use as the frame's index.
        sep, decimal, header, encoding, sheet: As for `read_losses`.
        keep: A regular expression for the names of columns that are data even if they run 0, 1, 2.
            With `mixed`, giving it sets aside any others that only name the rows, such as ids.
        mixed: Keep columns of text and dates, read percentages and money as numbers, and make
            empty or NA cells NaN, as formulas need. The default columns are then all that have
            names. Otherwise every cell must be a finite number.
        na_values: The marks for a missing value, such as `["?", -99]`, or a dict of them by column.
            Among text they replace the usual marks, so `[]` keeps "NA" and "N/A" as levels.
    """
    options = ReadOptions(
        sep=sep,
        decimal=decimal,
        header=header,
        encoding=encoding,
        sheet=sheet,
        mixed=mixed,
        marks=check_marks(na_values),
    )
    try:
        re.compile(keep or "")
    except (TypeError, re.error):
        raise InputError(
            f'keep must be a regular expression, such as "dose|age", not {keep!r}.'
        ) from None
    table = open_table(source, options)
    label = None if index is None else table.find(index)
    if mixed:
        return _mixed_frame(table, columns, label, keep)
    titles = [name or str(n) for name, n in zip(table.names, table.cells.columns, strict=True)]
    if columns is None or callable(columns):
        names = []
        for c in table.columns_except([label]):
            kind = label_kind(table, c)
            is_count = kind == "a row count"
            if kind is None or (is_count and keep and re.fullmatch(keep, table.names[c])):
                names.append(titles[c])
            elif is_count and columns is None and not _COUNTER_NAME.fullmatch(table.names[c]):
                warn(
                    f"{table.source}: {table.describe(c)} counts the rows, so it was left out. If "
                    "it is data, list it in the columns option."
                )
        columns = names if columns is None else columns(names)
    chosen = find_columns(table, columns)
    frame = numeric_frame(table, chosen, [titles[c] for c in chosen], label)
    warn_of_codes(table, chosen)
    return frame


def _mixed_frame(
    table: RawTable, columns: ColumnChoice | Chooser, label: int | None, keep: str | None
) -> pd.DataFrame:
    named = [
        name
        for column, name in enumerate(table.names)
        if name and column not in (label, *table.row_names)
        if keep is None or re.fullmatch(keep, name) or not _only_names_rows(table, column)
    ]
    if not named:
        raise InputError(f"{table.source} has no header. Name its columns on the first line.")
    columns = named if columns is None else columns(named) if callable(columns) else columns
    chosen = find_columns(table, columns)
    table.require_distinct_names(chosen)
    variables = {column: read_variable(table, column) for column in chosen}
    values, kept = {column: variable.values for column, variable in variables.items()}, slice(None)
    warn_of_codes(table, [c for c in chosen if values[c].dtype == float])
    numeric = [c for c in chosen if values[c].dtype == float and np.isfinite(values[c]).all()]
    if numeric:
        numbers = np.stack([values[column] for column in numeric]).T
        kept = observed_rows(numbers, table.line)
        check_edge_labels(table, numbers, table.columns_except(numeric), kept)
    frame = pd.DataFrame({table.names[c] or str(c + 1): values[c][kept] for c in chosen})
    if (index := _row_index(table, label, kept)) is not None:
        frame.index = index
    frame = with_account(frame, table, [*chosen, label], len(table.cells) - len(frame))
    for column, variable in variables.items():
        if variable.reading:
            frame.attrs["account"] += f" Read {table.describe(column)} {variable.reading}."
    return frame


def _only_names_rows(table: RawTable, column: int) -> bool:
    """A label that repeats is a factor, and "obs" or "index" in no order may be a measurement."""
    name, values = table.names[column], table.parsed(column)
    if (
        not has_label_name(name)
        or is_fractional(values)
        or not table.cells.iloc[:, column].is_unique
    ):
        return False
    may_be_measured = (
        name.casefold().startswith(("obs", "index", "no")) and np.isfinite(values).all()
    )
    return not may_be_measured or bool((np.diff(values) == 1).all())


def _row_index(table: RawTable, label: int | None, kept: slice) -> pd.Index | None:
    if label is None:
        return None if table.stored_index is None else table.stored_index[kept]
    labels = replace(table, cells=table.cells.iloc[kept]).labels(label)
    return pd.Index(labels, name=table.names[label])


def find_columns(table: RawTable, columns: object) -> list[int]:
    wanted = [columns] if isinstance(columns, str) or not np.iterable(columns) else columns
    positions = [table.find(column) for column in wanted]
    if len(set(positions)) < len(positions):
        raise InputError(f"A column of {table.source} is chosen twice. List each once.")
    return positions


def numeric_frame(
    table: RawTable,
    columns: list[int],
    names: list[str],
    label: int | None,
    observations: bool = True,
    roles: RoleColumns | None = None,
) -> pd.DataFrame:
    """The chosen columns, checked cell by cell. Rows of `observations` lose their summaries."""
    if not columns:
        raise InputError(f"{table.source} has no column of numbers, apart from row labels.")
    table.require_distinct_names(columns)
    values, kept = np.stack([table.numbers(column) for column in columns]).T, slice(None)
    if observations:
        kept = observed_rows(values, table.line)
        check_edge_labels(table, values, table.columns_except(columns), kept)
    index = _row_index(table, label, kept)
    frame = pd.DataFrame(values[kept], index=index, columns=names, copy=False)
    observed, roles = replace(table, cells=table.cells.iloc[kept]), roles or {}
    add_roles(frame, {role: role_level(observed, role, c) for role, c in roles.items()})
    return with_account(frame, table, [*columns, label, *roles.values()], len(values) - len(frame))


def with_account(
    frame: pd.DataFrame, table: RawTable, used: Collection[int | None], summaries: int
) -> pd.DataFrame:
    """Note in `attrs` what was read, and what else the input held."""
    if table.stored_index is not None and {*frame.index.names} >= {*table.stored_index.names}:
        used = [*used, *table.row_names]
    aside, unused = list(table.set_aside), table.columns_except(used)
    if summaries:
        aside.append(counted(summaries, "summary row"))
    aside += map(table.describe, unused[:5])
    if len(unused) > 5:
        aside.append(counted(len(unused) - 5, "more column"))
    account = f"Read {counted(len(frame), 'row')} of {listing(frame.columns)} from {table.source}."
    account += describe_roles(frame)
    frame.attrs["account"] = f"{account} Set aside: {', '.join(aside)}." if aside else account
    return frame


def has_label_name(name: str) -> bool:
    return bool(_LABEL_NAME.fullmatch(name))


def is_fractional(values: np.ndarray) -> bool:
    return any(
        (np.nan_to_num(part, posinf=0, neginf=0) % 1 != 0).any() for part in (values[:64], values)
    )


def label_kind(table: RawTable, column: int) -> LabelKind | None:
    """None for a column of data."""
    if column in table.row_names:
        return "row labels"
    if column in table.value_labels and _has_every_label(table, column):
        return "text"
    values = table.parsed(column)
    numeric = ~np.isnan(values)
    if 2 * numeric.sum() > len(values) and is_fractional(values):
        return None
    unnamed_first = column == 0 and not table.names[0] and any(table.names)
    if has_label_name(table.names[column]) or unnamed_first:
        return "row labels"
    # Summaries below the data have words in this column, or nothing.
    counted_rows = values[: len(values) - min(int(numeric[::-1].argmax()), 10)]
    if len(counted_rows) > 2 and values[0] in (0, 1) and (np.diff(counted_rows) == 1).all():
        return "a row count"
    cells = table.cells.iloc[:200, column].dropna().astype(str)
    # Failed or oddly written numbers must lead to an error, not to the loss of a column.
    words = [cell for cell in cells if not (is_missing(cell) or _DECORATED_NUMBER.fullmatch(cell))]
    is_wording = 2 * len(words) > len(cells) and 2 * numeric.sum() < len(values)
    return "text" if is_wording and not is_fractional(values) else None


def _has_every_label(table: RawTable, column: int) -> bool:
    return bool(table.cells.iloc[:, column].dropna().isin(list(table.value_labels[column])).all())


def model_columns(table: RawTable, excluded: set[int | None]) -> list[int]:
    """The columns of a wide table that hold losses."""
    kinds = {c: label_kind(table, c) for c in table.columns_except(excluded)}
    columns = [column for column, kind in kinds.items() if kind is None]
    for column, kind in kinds.items():
        if kind == "text" and (column > 0 or _holds_wrapped_numbers(table, column)):
            warn(
                f"{table.source}: {table.describe(column)} holds text, so it is not a "
                "model and was left out. If it is one, write its numbers plainly; if not, list it "
                "in the ignore option."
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
        if like_labels or has_label_name(table.names[column]):
            raise InputError(
                f"{table.source}: {table.describe(column)} could be a model or could label the "
                "rows. List it in the ignore option, or list the models in the columns option."
            )
        if column in whole and len(whole) < len(columns) and np.isfinite(values).all():
            warn(
                f"{table.source}: {table.describe(column)} was read as a model, but unlike the "
                "others it holds whole numbers. List it in the ignore option, or the models in "
                "columns."
            )
    return columns


def _holds_wrapped_numbers(table: RawTable, column: int) -> bool:
    """As in tensor(0.25) or np.float64(1e-05)."""
    cells = table.cells.iloc[:20, column].astype(str)
    return bool(cells.str.contains(r"[(\[ =]-?\d+(?:[.,]\d\d|e-\d)").mean() > 0.5)


def _like_identifiers(values: np.ndarray) -> bool:
    in_order = (np.diff(values) >= 0).all() and values[0] < values[-1]
    return bool(np.isfinite(values).all() and (in_order or len(np.unique(values)) == len(values)))
