"""Read losses, and the models' sizes, from files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.content import Source
from ladjax.io.loss_table import FOLDER_ORDER, LossTable, as_loss_table, numbered_names
from ladjax.io.tables.columns import (
    ColumnChoice,
    find_columns,
    has_label_name,
    is_fractional,
    model_columns,
    numeric_frame,
    with_account,
)
from ladjax.io.tables.direction import as_losses
from ladjax.io.tables.formats import Arrays, open_input, open_table, refuse_stack
from ladjax.io.tables.header import HeaderOption
from ladjax.io.tables.logs.files import Logs, is_folder, is_several
from ladjax.io.tables.logs.harness import is_harness_log
from ladjax.io.tables.logs.reading import read_logs
from ladjax.io.tables.logs.records import LogOptions
from ladjax.io.tables.long_table import (
    MODEL_NAMES,
    LongOption,
    find_long_columns,
    simple_name,
    widen,
)
from ladjax.io.tables.raw_table import RawTable, table_of_frame
from ladjax.io.tables.roles import add_roles, role_level
from ladjax.io.tables.text_table import ReadOptions
from ladjax.support.checks import abbreviate, distinct_names, listing

_SIZE_NAMES = {
    "n_params": ("n_params", "nparams", "params", "parameters", "n_parameters", "npar", "df"),
    "complexity": ("complexity",),
}


def read_losses(
    path: Logs,
    *,
    columns: ColumnChoice = None,
    ignore: ColumnChoice = None,
    long: LongOption = None,
    index: ColumnChoice | int = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: HeaderOption = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    metric: str | Sequence[str] | None = None,
    higher_is_better: bool | None = None,
    repeats: str | int | bool | None = None,
    groups: str | int | None = None,
    strata: str | int | bool | None = None,
    sample_weight: str | int | None = None,
    counts: str | int | None = None,
) -> pd.DataFrame:
    """Read a loss matrix, with a row for each observation and a column for each model.

    The format is told from the contents: delimited text, JSON Lines, Excel, Parquet, R's .rds,
    Stata's .dta, .npy or .npz, perhaps compressed. Titles, comments, blank rows, row names and id
    columns are passed over, and summary rows too, with a warning. The options are needed only where
    a file is ambiguous, and the error then names the one to give.

    With `metric`, `repeats` or several files, the input is read as evaluation logs, which have a
    row for each example and model. Examples are matched by their ids, repeats of an example are
    averaged, and tasks become strata.

    Args:
        path: A path, an open file, a data frame, or "-" for standard input. For logs, also a
            folder, a list of files or folders, or a dict of those by the models' names.
        columns: The models to read, by name or by column number from 1.
        ignore: Columns that are not models.
        long: The observation, model and value columns of a long table; False if it is wide.
            Several columns may identify an observation, as in `(["site", "day"], "model", "loss")`.
        index: A column of labels to use as the frame's index: clusters for `groups`, or the ids by
            which the rows are to be matched with other tables. By default, a Parquet file's own
            index, or a long table's keys if it has several. In logs, the column or columns that
            identify an example within its task.
        sep: One character, "tab" or "whitespace".
        decimal: "." or ",".
        header: The line that holds the names, counted from 1; 0 or False if there is none.
        encoding: For text that is not UTF-8 and has no byte-order mark.
        sheet: The Excel sheet's name, or its number from 1.
        metric: The column of a log to compare. Add a filter of lm-evaluation-harness as in
            "exact_match,strict-match". From a list, each task takes the first that it has.
        higher_is_better: True for a score such as accuracy, which is then negated. Logs need
            it unless their metric is named like a loss.
        repeats: The column that numbers the repeats of an example, by default one called seed.
            True averages an example's rows whatever sets them apart.
        groups, strata, sample_weight, counts: Columns to use as those arguments of
            `ladjax.compare`. They become levels of the frame's index, where `compare` finds them.
            `strata=False` pools the tasks of logs, so that each example counts equally.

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
    if not isinstance(higher_is_better, bool | np.bool_ | None):
        raise InputError(
            f"higher_is_better must be True or False, not {abbreviate(higher_is_better)}."
        )
    stated = {"groups": groups, "strata": strata, "sample_weight": sample_weight, "counts": counts}
    roles = {role: column for role, column in stated.items() if column is not None}
    opened = None
    if metric is None and not (repeats or is_several(path)):
        name, opened = open_input(cast(Source, path), options)
        if isinstance(opened, Arrays) or not is_harness_log(opened):
            frame, headings = _one_table(name, opened, columns, ignore, long, index, roles)
            return as_losses(frame, headings, higher_is_better)

    def open_log(source: Source) -> RawTable:
        if isinstance(opened, RawTable):
            return opened
        return open_table(source, replace(options, mixed=True))

    def choose_models(names: list[str]) -> list[str]:
        models = table_of_frame(pd.DataFrame(columns=names), "The table of the logs' losses")
        return names if columns is None else [names[k] for k in find_columns(models, columns)]

    listed = [] if metric is None else np.atleast_1d(np.array(metric, str)).tolist()
    described = LogOptions(
        metrics=listed, long=long, index=index, ignore=ignore, repeats=repeats, roles=roles
    )
    frame = read_logs(path, open_log, choose_models, described, higher_is_better)
    if columns is None and is_folder(path):
        frame.attrs[FOLDER_ORDER] = list(frame)
    return frame


def _one_table(
    name: str,
    table: RawTable | Arrays,
    columns: ColumnChoice,
    ignore: ColumnChoice,
    long: LongOption,
    index: ColumnChoice | int,
    roles: Mapping[str, str | int],
) -> tuple[pd.DataFrame, list[str]]:
    """The values of a wide or long table, and the names of the columns that they came from."""
    roles = {role: column for role, column in roles.items() if column is not False}
    if isinstance(table, Arrays):
        refuse_stack(table, name)
        frame = pd.DataFrame(table.losses, columns=_names(table.names), copy=False)
        named, notes = any(table.names), list(table.notes)
        # Only named columns can be labels. A plain matrix may be mapped, and is not copied here.
        may_label = named and any(
            has_label_name(own) or not is_fractional(frame[own].to_numpy()[:1000]) for own in frame
        )
        needs_cells = may_label or any(option is not None for option in (columns, ignore, index))
        table = table_of_frame(frame if needs_cells or roles else frame[:0], name)
        table.set_aside.extend(notes)
        if not needs_cells:
            frame = _beside_roles(frame, table, roles)
            frame.attrs["named"] = named
            return frame, list(frame)

    described = {role: table.find(column) for role, column in roles.items()}
    label = described.get("groups") if index is None else _one_column(table, index)
    ignored = [] if ignore is None else find_columns(table, ignore)
    # Strata, like clusters, may be needed to tell the observations apart.
    key = described.get("strata") if label is None else label
    stated = False if long is None and columns is not None else long
    layout = find_long_columns(table, stated, [*ignored, *described.values()], key)
    if layout is not None:
        frame = widen(table, layout, label, described)
        if columns is not None:
            frame = frame.iloc[:, find_columns(table_of_frame(frame, name), columns)]
    else:
        chosen = (
            model_columns(table, {*ignored, *described.values(), label})
            if columns is None
            else find_columns(table, columns)
        )
        table.require_distinct_names(chosen)
        names = _names([table.names[c] for c in chosen])
        frame = numeric_frame(table, chosen, names, label, roles=described)
    if (words := table.possible_names) is not None and layout is None:
        frame.attrs["possible_names"] = [words.cells[table.cells.columns[c] - 1] for c in chosen]
        warn(
            f"{name}, line {words.line} has a word for each column, but was taken for a title. If "
            f"those are the names, give the header option as {words.line}; if not, as 0."
        )
    frame.attrs["named"] = layout is not None or any(table.names)
    return frame, list(frame) if layout is None else [table.names[layout.value]]


def _one_column(table: RawTable, index: ColumnChoice | int) -> int:
    if len(found := find_columns(table, index)) != 1:
        raise InputError(
            "index takes one column, except in logs. List a long table's keys in the long option."
        )
    return found[0]


def _beside_roles(
    frame: pd.DataFrame, table: RawTable, roles: Mapping[str, str | int]
) -> pd.DataFrame:
    """An array's other columns. If they are adjacent, a mapped file stays mapped."""
    described = {role: table.find(column) for role, column in roles.items()}
    if not (kept := table.columns_except(described.values())):
        raise InputError(f"{table.source} has no column of losses, apart from {listing(roles)}.")
    are_adjacent = kept[-1] - kept[0] < len(kept)
    frame = frame.iloc[:, slice(kept[0], kept[-1] + 1) if are_adjacent else kept]
    add_roles(frame, {role: role_level(table, role, c) for role, c in described.items()})
    return with_account(frame, table, range(len(table.names)), 0)


def read_stack(
    path: Source,
    *,
    groups: str | None = None,
    strata: str | None = None,
    sample_weight: str | None = None,
    counts: str | None = None,
) -> LossTable:
    """Read (B, n, K) losses for `ladjax.sweep`. A plain .npy file is mapped, not loaded.

    An .npz file holds the stack, perhaps beside `names`, or a (B, n) array for each model.

    Args:
        path: A path, an open file, or "-" for standard input.
        groups, strata, sample_weight, counts: The names of (n,) arrays in an .npz file, to use as
            those arguments of `ladjax.sweep`.
    """
    stated = {"groups": groups, "strata": strata, "sample_weight": sample_weight, "counts": counts}
    roles = {role: key for role, key in stated.items() if key is not None}
    name, opened = open_input(path, ReadOptions(role_arrays=roles))
    if isinstance(opened, RawTable) or opened.losses.ndim != 3:
        raise InputError(
            f"{name} holds one table, not a stack. Use compare for it, or save an array of shape "
            "(replicates, observations, models) as .npy or .npz."
        )
    by_row = {role: getattr(opened, role) for role in roles}
    for role, values in by_row.items():
        if values is None:
            raise InputError(
                f"{name} has no array called {roles[role]!r}. Save the {role} under that name, "
                "beside the stack in an .npz file."
            )
    return replace(as_loss_table(opened.losses, _names(opened.names), ndim=3), **by_row)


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
