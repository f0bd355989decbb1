"""Read losses, and the models' sizes, from files."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.content import Source
from ladjax.io.loss_table import LOG_LIKELIHOOD_SIGN, LossTable, as_loss_table, numbered_names
from ladjax.io.tables.columns import (
    ColumnChoice,
    find_columns,
    has_label_name,
    is_fractional,
    model_columns,
    numeric_frame,
    with_account,
)
from ladjax.io.tables.formats import Arrays, open_input, open_table, refuse_stack
from ladjax.io.tables.header import HeaderOption
from ladjax.io.tables.long_table import (
    MODEL_NAMES,
    LongOption,
    find_long_columns,
    simple_name,
    widen,
)
from ladjax.io.tables.raw_table import RawTable, table_of_frame
from ladjax.io.tables.text_table import ReadOptions
from ladjax.support.checks import distinct_names

_LOG_LIKELIHOOD = re.compile(r"(?i)log[ _.-]?(lik|p\b|prob|dens)|elpd|lppd|(\b|_)ll(\b|_)")
_NEGATED = re.compile(r"(?i)neg|minus|^-|\bn_?log")
_SIZE_NAMES = {
    "n_params": ("n_params", "nparams", "params", "parameters", "n_parameters", "npar", "df"),
    "complexity": ("complexity",),
}


def read_losses(
    path: Source,
    *,
    columns: ColumnChoice = None,
    ignore: ColumnChoice = None,
    long: LongOption = None,
    index: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: HeaderOption = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a loss matrix, with a row for each observation and a column for each model.

    The format is told from the contents: delimited text, Excel, Parquet, R's .rds, Stata's .dta,
    .npy or .npz, perhaps compressed. Titles, comments, blank rows, row names and id columns are
    passed over, and summary rows too, with a warning. The options are needed only where a file is
    ambiguous, and the error then names the one to give.

    Args:
        path: A path, an open file, or "-" for standard input.
        columns: The models to read, by name or by column number from 1.
        ignore: Columns that are not models.
        long: The observation, model and value columns of a long table; False if it is wide.
            Several columns may identify an observation, as in `(["site", "day"], "model", "loss")`.
        index: A column of labels to use as the frame's index: clusters for `groups`, or the ids by
            which the rows are to be matched with other tables. By default, a Parquet file's own
            index, or a long table's keys if it has several.
        sep: One character, "tab" or "whitespace".
        decimal: "." or ",".
        header: The line that holds the names, counted from 1; 0 or False if there is none.
        encoding: For text that is not UTF-8 and has no byte-order mark.
        sheet: The Excel sheet's name, or its number from 1.

    Returns:
        float64 losses. Models without names are called model_1, model_2 and so on, and the
        frame's `attrs["named"]` is then False. `attrs["account"]` says in one line what was read
        and what was set aside.

    Raises:
        InputError: With the line and column of a missing cell, or with what is ambiguous.

    Examples:
        >>> import io
        >>> import ladjax
        >>> ladjax.read_losses(io.StringIO("id;small;large\\n1;0,5;0,25\\n2;1,5;1,75\\n"))
           small  large
        0    0.5   0.25
        1    1.5   1.75
    """
    options = ReadOptions(sep=sep, decimal=decimal, header=header, encoding=encoding, sheet=sheet)
    name, table = open_input(path, options)
    if isinstance(table, Arrays):
        refuse_stack(table, name)
        frame = pd.DataFrame(table.losses, columns=_names(table.names), copy=False)
        named, notes = any(table.names), list(table.notes)
        # Only named columns can be labels. A plain matrix may be mapped, and is not read here.
        may_label = named and any(
            has_label_name(own) or not is_fractional(frame[own].to_numpy()[:1000]) for own in frame
        )
        needs_cells = may_label or any(option is not None for option in (columns, ignore, index))
        table = table_of_frame(frame if needs_cells else frame[:0], name)
        table.set_aside.extend(notes)
        if not len(table.cells):
            return _described(
                with_account(frame, table, range(frame.shape[1]), 0), named, list(frame)
            )

    label = None if index is None else table.find(index)
    ignored = [] if ignore is None else find_columns(table, ignore)
    roles = find_long_columns(
        table, False if long is None and columns is not None else long, ignored, label
    )
    if roles is not None:
        frame = widen(table, roles, label)
        if columns is not None:
            frame = frame.iloc[:, find_columns(table_of_frame(frame, name), columns)]
    else:
        chosen = (
            model_columns(table, {*ignored, label})
            if columns is None
            else find_columns(table, columns)
        )
        table.require_distinct_names(chosen)
        frame = numeric_frame(table, chosen, _names([table.names[c] for c in chosen]), label)
    if (words := table.possible_names) is not None and roles is None:
        frame.attrs["possible_names"] = [words.cells[table.cells.columns[c] - 1] for c in chosen]
        warn(
            f"{name}, line {words.line} has a word for each column, but was taken for a title. If "
            f"those are the names, give the header option as {words.line}; if not, as 0."
        )
    headings = list(frame) if roles is None else [table.names[roles.value]]
    return _described(frame, roles is not None or any(table.names), headings)


def _described(frame: pd.DataFrame, named: bool, headings: list[str]) -> pd.DataFrame:
    frame.attrs["named"] = named
    if all(_LOG_LIKELIHOOD.search(name) and not _NEGATED.search(name) for name in headings):
        frame.attrs[LOG_LIKELIHOOD_SIGN] = float(np.sign(frame.to_numpy().sum()))
    return frame


def read_stack(path: Source) -> LossTable:
    """Read (B, n, K) losses for `ladjax.sweep`. A plain .npy file is mapped, not loaded.

    An .npz file holds the stack, perhaps beside `names`, or a (B, n) array for each model.
    """
    name, opened = open_input(path, ReadOptions())
    if isinstance(opened, RawTable) or opened.losses.ndim != 3:
        raise InputError(
            f"{name} holds one table, not a stack. Use compare for it, or save an array of shape "
            "(replicates, observations, models) as .npy or .npz."
        )
    return as_loss_table(opened.losses, _names(opened.names), ndim=3)


def read_model_table(path: Source) -> pd.DataFrame:
    """Read a row for each model, with the columns `name`, `n_params` and `complexity`.

    One of the last two is enough. The names become the index, so that a column of the result can be
    passed to `ladjax.compare` as it is. Without names, the rows must be in the models' order.
    """
    table = open_table(path, ReadOptions(header=True), as_text=True)
    names = list(map(simple_name, table.names))

    def column_of(choices: Sequence[str]) -> int | None:
        present = [table.names[names.index(choice)] for choice in choices if choice in names]
        return table.find(present[0]) if present else None

    sizes = {
        size: column
        for size, choices in _SIZE_NAMES.items()
        if (column := column_of(choices)) is not None
    }
    if not sizes:
        raise InputError(
            f"{table.source} needs a header with the column n_params or complexity, and "
            "perhaps name."
        )
    label = column_of(MODEL_NAMES)
    if (
        label is None
        and 0 not in sizes.values()
        and not table.cells.iloc[:, 0].astype(str).str.isdigit().all()
    ):
        label = 0
    frame = numeric_frame(table, list(sizes.values()), list(sizes), label, observations=False)
    if label is not None and frame.index.has_duplicates:
        row = int(frame.index.duplicated().argmax())
        raise InputError(
            f"{table.place(row, label)}: {frame.index[row]!r} is listed twice. Keep one row."
        )
    return frame


def _names(given: list[str]) -> list[str]:
    return distinct_names(
        name or number for name, number in zip(given, numbered_names(len(given)), strict=True)
    )
