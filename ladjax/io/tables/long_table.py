"""Losses with a row for each observation and model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.tables.columns import (
    find_columns,
    has_label_name,
    is_fractional,
    label_kind,
    with_account,
)
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.summaries import observed_rows

MODEL_NAMES = ("model", "models", "model_name", "name", "variable", "method", "candidate")
_VALUE_NAMES = ("value", "loss", "nll", "loglik", "log_lik", "log_likelihood", "logp", "elpd")


class LongColumns(NamedTuple):
    """Without an observation column, rows pair up in their order within each model."""

    observation: int | None
    model: int
    value: int


def simple_name(name: str) -> str:
    return name.casefold().replace(" ", "_").replace("-", "_").replace(".", "_")


def find_long_columns(
    table: RawTable, stated: Sequence[str | int] | bool | None, excluded: set[int | None]
) -> LongColumns | None:
    """The roles of the columns if the table is long, or None if it is wide."""
    if stated is False:
        return None
    if stated is not None and stated is not True:
        positions = find_columns(table, stated)
        if len(positions) != 3:
            raise InputError(
                "long must name three columns: the observation, the model and the value."
            )
        return LongColumns(*positions)

    columns = table.columns_except(excluded)
    fractional = [column for column in columns if is_fractional(table.parsed(column))]
    named = {column: simple_name(table.names[column]) for column in columns}
    values = [c for c in columns if named[c] in _VALUE_NAMES] or fractional
    is_named = {c: named[c] in MODEL_NAMES and len(values) == 1 for c in columns}
    labels = [c for c in columns if c not in values and _repeats(table, c, is_named[c])]
    models = [
        c for c in labels if named[c] in MODEL_NAMES and (len(values) == 1 or named[c] != "name")
    ]
    if not models and len(values) == 1:
        models = [c for c in labels if label_kind(table, c) == "text"]
    if not models and (crossed := _crossed_numbers(table, columns, values)):
        return crossed
    if not models and not stated:
        return None
    others = [column for column in columns if column not in (*models, *values)]
    # Row names differ on every line, so they cannot identify an observation across models.
    others = [c for c in others if _repeats(table, c) or label_kind(table, c) in (None, "text")]
    if len(others) > 1:
        others = [column for column in others if has_label_name(table.names[column])] or others
    if len(models) != 1 or len(values) != 1 or len(others) > 1:
        raise InputError(
            f"{table.source} looks like a long table, but its columns' roles are ambiguous. Name "
            "the observation, model and value columns in the long option, or set it to false."
        )
    return LongColumns(others[0] if others else None, models[0], values[0])


def _crossed_numbers(table: RawTable, columns: list[int], values: list[int]) -> LongColumns | None:
    """Models named by numbers, such as penalties: each occurs once with each observation."""
    ids = [c for c in columns if has_label_name(table.names[c]) and _repeats(table, c)]
    rest = [c for c in columns if c not in ids and label_kind(table, c) is None]
    if len(ids) != 1 or len(rest) != 2:
        return None
    model, value = sorted(rest, key=lambda column: table.cells.iloc[:, column].nunique())
    pairs = table.cells.iloc[:, [ids[0], model]]
    is_crossed = pairs.nunique().prod() == len(pairs) and not pairs.duplicated().any()
    return LongColumns(ids[0], model, value) if is_crossed and value in values else None


def widen(table: RawTable, roles: LongColumns, label: int | None) -> pd.DataFrame:
    """(n, K) losses, with observations and models in order of appearance."""
    values = table.numbers(roles.value)
    model, names = pd.factorize(table.labels(roles.model))
    if roles.observation is None:
        keys = pd.Series(model).groupby(model).cumcount().to_numpy() + 1
    else:
        keys = table.labels(roles.observation)
    row, observations = pd.factorize(keys)

    cell = row * len(names) + model
    if (repeated := pd.Index(cell).duplicated()).any():
        second = int(np.argmax(repeated))
        raise InputError(
            f"{table.place(second, roles.model)}: model {names[model[second]]!r} already has a "
            f"value for observation {keys[second]}, on {table.unit} "
            f"{table.cells.index[np.argmax(cell == cell[second])]}. Keep one."
        )
    if len(cell) < len(observations) * len(names):
        short = int(np.argmax(np.bincount(row) < len(names)))
        absent = np.setdiff1d(np.arange(len(names)), model[row == short])[0]
        raise InputError(
            f"{table.place(int(np.argmax(row == short)), roles.model)}: observation "
            f"{observations[short]} has no value for model {names[absent]!r}. Every model needs "
            "every observation."
        )
    wide = np.empty((len(observations), len(names)))
    wide[row, model] = values
    kept = observed_rows(wide, lambda row: f"{table.source}, observation {observations[row]!r}")
    index = None if label is None else _row_labels(table, label, row)[kept]
    frame = pd.DataFrame(wide[kept], columns=list(names), index=index)
    return with_account(frame, table, [*roles, label], len(wide) - len(frame))


def _repeats(table: RawTable, column: int, fractions_too: bool = False) -> bool:
    cells = table.cells.iloc[:, column]
    return (
        (fractions_too or not is_fractional(table.parsed(column)))
        and cells.notna().any()
        and 2 * cells.nunique() <= len(cells)
    )


def _row_labels(table: RawTable, column: int, row: np.ndarray) -> pd.Index:
    labels = table.labels(column)
    first = labels[np.unique(row, return_index=True)[1]]
    if (differs := labels != first[row]).any():
        raise InputError(
            f"{table.place(int(np.argmax(differs)), column)}: this observation has another label "
            "on an earlier row. Give it the same one for every model."
        )
    return pd.Index(first, name=table.names[column])
