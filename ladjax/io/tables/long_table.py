"""Losses with a row for each observation and model."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.tables.columns import (
    find_columns,
    has_label_name,
    is_fractional,
    label_kind,
    with_account,
)
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.roles import RoleColumns, add_roles, role_level
from ladjax.io.tables.summaries import observed_rows
from ladjax.support.checks import listing

MODEL_NAMES = ("model", "models", "model_name", "name", "variable", "method", "candidate")
VALUE_NAMES = ("value", "loss", "nll", "loglik", "log_lik", "log_likelihood", "logp", "elpd")
SEED_NAMES = ("seed", "random_seed", "repeat", "repetition", "rep")
# Columns that can only say which observation a row is of. Any other, such as a metric or a depth,
# may say what was measured or set one model apart from another.
_KEY_NAME = re.compile(
    r"(.*_)?(date|time|timestamp|year|quarter|month|week|day|hour|period|wave|visit|horizon"
    r"|location|place|site|station|region|country|state|county|city|store|series|subject|patient"
    r"|participant|person|item|trial|question|example|sample|document|doc|token|fold)"
)
_FOR_LOGS = "For a log of tasks or seeds, name the value column in the metric option."

LongOption = Sequence[str | int | Sequence[str | int]] | bool | None


class LongColumns(NamedTuple):
    """`keys` identify an observation. Without any, each model's rows pair up in their order."""

    keys: list[int]
    model: int
    value: int


def simple_name(name: str) -> str:
    return name.casefold().replace(" ", "_").replace("-", "_").replace(".", "_")


def stated_long_columns(table: RawTable, stated: LongOption) -> LongColumns | None:
    if stated is None or isinstance(stated, bool):
        return None
    parts = [stated] if isinstance(stated, str) or not np.iterable(stated) else stated
    names = [name for part in parts for name in np.ravel(np.array(part, object))]
    positions = find_columns(table, names)
    if len(positions) < 3 or any(np.size(part) != 1 for part in list(parts)[-2:]):
        raise InputError(
            "long must name three columns or more: those that identify the observation, then "
            "the model and the value."
        )
    return LongColumns(positions[:-2], *positions[-2:])


def find_long_columns(
    table: RawTable, stated: LongOption, ignored: list[int], label: int | None
) -> LongColumns | None:
    """The roles of the columns if the table is long, or None if it is wide."""
    if stated is False:
        return None
    if given := stated_long_columns(table, stated):
        return given

    columns = table.columns_except([*ignored, label])
    fractional = [c for c in columns if c not in table.row_names and is_fractional(table.parsed(c))]
    named = {column: simple_name(table.names[column]) for column in columns}
    values = [c for c in columns if named[c] in VALUE_NAMES] or fractional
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
    if len(models) != 1 or len(values) != 1:
        raise _ambiguous(table)
    return LongColumns(_find_keys(table, others, models[0], values[0], label), models[0], values[0])


def _find_keys(
    table: RawTable, others: list[int], model: int, value: int, label: int | None
) -> list[int]:
    """Which of the other columns identify an observation."""
    own = [column for column in others if column not in table.row_names]
    labels = [column for column in own if has_label_name(table.names[column])]
    single = own if len(own) == 1 else labels if len(labels) == 1 else []
    stored = [column for column in others if column in table.row_names]
    # The column of clusters may also be needed to tell the observations apart.
    are_keys = all(_is_named_as_key(table.names[column]) for column in own)
    with_label = sorted([*own, label]) if label is not None and are_keys else []
    for keys in (single, stored, with_label):
        if keys and _is_crossed(table, keys, model):
            return keys
    # An index without a name may be left over from stacking frames.
    others = [c for c in others if not table.names[c].startswith("__index_level_")]
    # A column that only describes the models, such as their family, is no key.
    keys = [c for c in others if _n_distinct(table, [c, model]) > _n_distinct(table, [model])]
    if len(keys) > 1 and _n_distinct(table, [*keys, model]) == len(table.cells):
        if single and _n_distinct(table, [*single, model]) == len(table.cells):
            return single
        if all(_is_named_as_key(table.names[column]) for column in keys):
            return keys
        roles = listing(table.names[c] or table.cells.columns[c] for c in (*keys, model, value))
        raise InputError(
            f"{table.source} looks like a long table, but its columns' roles are ambiguous. If "
            f"the first {len(keys)} of {roles} together identify an observation, list all those in "
            "the long option. If one sets models or measures apart, split the table by it. "
            f"{_FOR_LOGS}"
        )
    if len(keys) == 1 and _is_named_as_key(table.names[keys[0]]):
        return keys
    if len(own) > 1 and not single:
        raise _ambiguous(table)
    return single


def _ambiguous(table: RawTable) -> InputError:
    return InputError(
        f"{table.source} looks like a long table, but its columns' roles are ambiguous. Name the "
        "observation, model and value columns in the long option, or set it to false. "
        f"{_FOR_LOGS}"
    )


def _is_named_as_key(name: str) -> bool:
    return has_label_name(name) or bool(_KEY_NAME.fullmatch(simple_name(name)))


def _n_distinct(table: RawTable, columns: list[int]) -> int:
    return len(table.cells) - int(table.cells.iloc[:, columns].duplicated().sum())


def _is_crossed(table: RawTable, keys: list[int], model: int) -> bool:
    """Whether each model occurs just once with each observation."""
    pairs = _n_distinct(table, keys) * _n_distinct(table, [model])
    return pairs == len(table.cells) == _n_distinct(table, [*keys, model])


def _crossed_numbers(table: RawTable, columns: list[int], values: list[int]) -> LongColumns | None:
    """Models named by numbers, such as penalties: each occurs once with each observation."""
    ids = [c for c in columns if has_label_name(table.names[c]) and _repeats(table, c)]
    rest = [c for c in columns if c not in ids and label_kind(table, c) is None]
    if len(ids) != 1 or len(rest) != 2:
        return None
    model, value = sorted(rest, key=lambda column: table.cells.iloc[:, column].nunique())
    is_long = value in values and _is_crossed(table, ids, model)
    return LongColumns(ids, model, value) if is_long else None


def widen(
    table: RawTable, roles: LongColumns, label: int | None, described: RoleColumns
) -> pd.DataFrame:
    """(n, K) losses, with observations and models in order of appearance."""
    values = table.numbers(roles.value)
    model, names = pd.factorize(table.labels(roles.model))
    if not roles.keys:
        keys = pd.Index(pd.Series(model).groupby(model).cumcount() + 1)
    elif len(roles.keys) == 1:
        keys = pd.Index(table.labels(roles.keys[0]))
    else:
        keys = pd.MultiIndex.from_arrays(list(map(table.labels, roles.keys)))
    row, observations = keys.factorize()

    cell = row * len(names) + model
    if (repeated := pd.Index(cell).duplicated()).any():
        second = int(np.argmax(repeated))
        raise InputError(
            f"{table.place(second, roles.model)}: model {names[model[second]]!r} already has a "
            f"value for observation {keys[second]}, on {table.unit} "
            f"{table.cells.index[np.argmax(cell == cell[second])]}. Keep one; or if it takes more "
            "columns to identify an observation, list them all in the long option."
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
    frame = pd.DataFrame(wide[kept], columns=list(names))
    if label is not None:
        labels = pd.Index(table.labels(label), name=table.names[label])
        frame.index = _by_observation(table, label, labels, row)[kept]
    elif len(roles.keys) > 1 or set(roles.keys) & set(table.row_names):
        frame.index = _key_index(table, roles.keys, row)[kept]
    levels = {
        role: _by_observation(table, column, role_level(table, role, column), row)[kept]
        for role, column in described.items()
    }
    add_roles(frame, levels)
    seeds = [c for c in roles.keys if simple_name(table.names[c]) in SEED_NAMES]
    if seeds and len(roles.keys) > 1 and label is None:
        warn(
            f"{table.source}: each value of {table.describe(seeds[0])} gave rows of its own, but "
            "repeats of one example are not independent. To average them, name that column in "
            "the repeats option."
        )
    used = [*roles.keys, roles.model, roles.value, label, *described.values()]
    return with_account(frame, table, used, len(wide) - len(frame))


def _key_index(table: RawTable, keys: list[int], row: np.ndarray) -> pd.Index:
    """In the file's own types, so that it matches an index made from the same columns."""
    first = table.cells.iloc[np.unique(row, return_index=True)[1], keys]
    names = [None if table.names[c].startswith("__index_level_") else table.names[c] for c in keys]
    return first.set_index(list(first.columns)).index.set_names(names)


def _repeats(table: RawTable, column: int, fractions_too: bool = False) -> bool:
    cells = table.cells.iloc[:, column]
    return (
        (fractions_too or not is_fractional(table.parsed(column)))
        and cells.notna().any()
        and 2 * cells.nunique() <= len(cells)
    )


def _by_observation(table: RawTable, column: int, labels: pd.Index, row: np.ndarray) -> pd.Index:
    first = labels[np.unique(row, return_index=True)[1]]
    if (differs := labels != first[row]).any():
        raise InputError(
            f"{table.place(int(np.argmax(differs)), column)}: this observation has another label "
            "on an earlier row. Give it the same one for every model."
        )
    return first
