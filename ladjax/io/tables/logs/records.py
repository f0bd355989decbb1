"""One log's rows under fixed names: model, task, example, run and value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.tables.columns import ColumnChoice, find_columns, has_label_name
from ladjax.io.tables.logs import harness
from ladjax.io.tables.logs.files import Log
from ladjax.io.tables.long_table import (
    MODEL_NAMES,
    SEED_NAMES,
    VALUE_NAMES,
    LongOption,
    simple_name,
    stated_long_columns,
)
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.roles import role_level
from ladjax.support.checks import listing

# Each in order of preference. A "name" or a "variable" in a log is rarely the model's.
_MODELS = (
    *(name for name in MODEL_NAMES if name not in ("name", "variable")),
    "model_id",
    "system",
)
_TASKS = ("task", "task_name", "benchmark", "dataset")
_NOUNS = ("doc", "example", "sample", "question", "instance", "item", "problem", "prompt")
_EXAMPLES = (
    *(f"{noun}_id" for noun in _NOUNS),
    *("id", "uid", "uuid", "task_id", "qid", "idx", "index", "obs", "observation", "row"),
    *_NOUNS,
)


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """What the user said of the columns. See `ladjax.read_losses`."""

    metrics: Sequence[str]
    long: LongOption
    index: ColumnChoice | int
    ignore: ColumnChoice
    repeats: str | int | bool | None
    roles: Mapping[str, str | int | bool]


class Metric(NamedTuple):
    """`likelihood` is set where the harness's values have been turned into losses."""

    name: str
    likelihood: harness.Likelihood | None


@dataclass
class Findings:
    """What reading the logs has turned up, besides their rows. Dicts keep an order.

    Attributes:
        sources: Each log's name, and what its rows are called.
        metrics: Those that were found.
        names: The user's own name for the task, each part of the example's id, and each role.
        unscored: The number of each log, and the task in it, that lacked the metrics.
        offered: Columns that could be a metric.
        unused: Columns that were not read.
        set_aside: Whatever else was not read, in words.
    """

    sources: list[tuple[str, str]] = field(default_factory=list)
    metrics: dict[Metric, None] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    unscored: list[tuple[int, str]] = field(default_factory=list)
    offered: dict[str, None] = field(default_factory=dict)
    unused: dict[str, None] = field(default_factory=dict)
    set_aside: list[str] = field(default_factory=list)


def read_records(table: RawTable, log: Log, options: LogOptions, found: Findings) -> pd.DataFrame:
    """Labels are text. `log` and `line` say where each row is, for messages."""
    found.sources.append((table.source, table.unit))
    found.set_aside += table.set_aside
    columns = _Columns(table, options)
    tasks = np.full(len(table.cells), log.task or "", object)
    if columns.task is not None:
        tasks, found.names["task"] = table.labels(columns.task), table.names[columns.task]
    parts = []
    for task, rows in pd.Series(tasks).groupby(tasks, sort=False).indices.items():
        part = _rows_of(table, rows)
        if (chosen := columns.metric_rows(part)) is None:
            found.offered |= dict.fromkeys(columns.offered(part))
            found.unscored.append((len(found.sources) - 1, task))
            continue
        name, column, kept = chosen
        if len(kept.cells) < len(part.cells):
            found.set_aside.append("the rows of other filters or metrics")
        records = _labels(kept, log, columns, found) | _values(kept, name, column, found)
        parts.append(pd.DataFrame({"task": task, **records}))
    if not parts:
        return pd.DataFrame()
    unused = table.columns_except([*columns.used, *columns.ignored])
    names = [table.names[column].partition(".")[0] for column in unused]
    if harness.is_harness_log(table):
        found.set_aside.append("the documents, prompts and answers")
        names = [name for name in names if name not in harness.FIELDS]
    found.unused |= dict.fromkeys(names)
    return pd.concat(parts)


class _Columns:
    """The part that each column of one log plays."""

    def __init__(self, table: RawTable, options: LogOptions) -> None:
        self.table, self.metrics = table, options.metrics
        self.used: set[int] = set()
        self.ignored = [] if options.ignore is None else find_columns(table, options.ignore)
        self.roles = {
            role: table.find(name) for role, name in options.roles.items() if name is not False
        }
        stated = stated_long_columns(table, options.long)
        ids = [] if options.index is None else find_columns(table, options.index)
        if isinstance(options.repeats, bool | None):
            self.seed = None if options.repeats is False else self.named(SEED_NAMES, ids)
        else:
            self.seed = table.find(options.repeats)
        self.model = stated.model if stated else self.named(_MODELS, ids)
        self.task = self.named(_TASKS, [self.model])
        if stated:
            self.metrics = self.metrics or [table.names[stated.value]]
            ids = ids or stated.keys
        self.example = [c for c in ids if c not in (self.task, self.seed)] or self._example()
        self.digest, self.filter = self.named(["doc_hash"]), self.named(["filter"])
        self.used |= {*self.roles.values(), *self.example}
        self.used |= {c for c in (self.seed, self.model) if c is not None}
        self.labels = set(self.used)

    def named(self, choices: Sequence[str], taken: Sequence[int | None] = ()) -> int | None:
        free = self.table.columns_except([*self.ignored, *taken])
        by_name = {simple_name(self.table.names[c]): c for c in reversed(free)}
        column = next((by_name[name] for name in choices if name in by_name), None)
        if column is not None:
            self.table.find(self.table.names[column])  # Refuses a name that is used twice.
            self.used.add(column)
        return column

    def _example(self) -> list[int]:
        taken = [self.model, self.task, self.seed]
        if (column := self.named(_EXAMPLES, taken)) is not None:
            return [column]
        if self.table.stored_index is not None:
            return [c for c in self.table.row_names if c not in taken]
        free = self.table.columns_except([*self.ignored, *taken, *self.roles.values()])
        ids = [c for c in free if has_label_name(self.table.names[c])]
        if len(ids) > 1:
            raise InputError(
                f"{self.table.source}: any of {listing(self.table.names[c] for c in ids)} could "
                "identify an example. Name the one, or the several, in the index option."
            )
        return ids

    def metric_rows(self, table: RawTable) -> tuple[str, int, RawTable] | None:
        """The first of the metrics that these rows have: its name, its column and its rows."""
        metrics = self.metrics
        if not metrics:
            offered = self.offered(table)
            metrics = [name for name in offered if simple_name(name) in VALUE_NAMES] or offered
            metrics = metrics if len(metrics) == 1 else []
        for metric in metrics:
            name, _, chosen_filter = (
                (metric, "", "") if metric in table.names else metric.partition(",")
            )
            rows, column = table, _column_called(table, name)
            if column is None and (kinds := self.named(["metric", "metric_name"])) is not None:
                rows = _rows_of(table, table.labels(kinds) == name)
                column = self.named(["value", "score"])
            if column is None or rows.cells.iloc[:, column].isna().all():
                continue
            if self.filter is not None and (chosen_filter or harness.is_harness_log(table)):
                filters = rows.labels(self.filter)
                if not chosen_filter and len(choices := pd.unique(filters)) > 1:
                    raise InputError(
                        f"{table.source} scores each example under several filters. Give the "
                        f"metric as one of {listing(f'{name},{choice}' for choice in choices)}."
                    )
                rows = _rows_of(rows, filters == (chosen_filter or filters[0]))
            elif chosen_filter:
                continue
            if len(rows.cells):
                self.used.add(column)
                return name, column, rows
        return None

    def offered(self, table: RawTable) -> list[str]:
        """What these rows have that could be a metric."""
        if (kinds := self.named(["metric", "metric_name"])) is not None:
            return list(pd.unique(table.labels(kinds)))
        names = [
            table.names[c]
            for c in table.columns_except([*self.labels, *self.ignored])
            if harness.likelihood_of(table, c) or np.isfinite(table.parsed(c)).any()
        ]
        if not harness.is_harness_log(table):
            return names
        names = [name for name in names if "." not in name and name not in harness.FIELDS]
        filters = [] if self.filter is None else pd.unique(table.labels(self.filter))
        return [f"{n},{one}" for n in names for one in filters] if len(filters) > 1 else names


def _column_called(table: RawTable, name: str) -> int | None:
    """By its whole name, or else by the last part of one nested name."""
    if name.casefold() in map(str.casefold, table.names):
        return table.find(name)
    nested = [c for c, own in enumerate(table.names) if own.endswith(f".{name}")]
    return nested[0] if len(nested) == 1 and not harness.is_harness_log(table) else None


def _rows_of(table: RawTable, rows: np.ndarray) -> RawTable:
    return replace(table, cells=table.cells.iloc[rows])


def _labels(table: RawTable, log: Log, columns: _Columns, found: Findings) -> dict[str, object]:
    models = log.model if columns.model is None else table.labels(columns.model)
    if columns.model is not None and log.is_model_stated:
        if len(own := pd.unique(models)) > 1:
            raise InputError(
                f"{table.source} was given for {log.model!r}, but {table.describe(columns.model)} "
                f"names {listing(own)}. Give the logs as a list, or ignore that column."
            )
        models = log.model
    if models is None:
        raise InputError(
            f"{table.source} has no column called model. Add one, name it in the long option, or "
            "give the logs as a dict by the models' names."
        )
    records = {"log": len(found.sources) - 1, "line": table.cells.index, "model": models}
    records["run"] = log.run if columns.seed is None else log.run + table.labels(columns.seed)
    for part, column in enumerate(columns.example):
        records[f"example {part}"] = table.labels(column)
        found.names.setdefault(f"example {part}", table.names[column])
    for role, column in columns.roles.items():
        level = role_level(table, role, column)
        records[role], found.names[role] = level.to_numpy(), level.name
    if columns.digest is not None:
        records["digest"] = table.cells.iloc[:, columns.digest].to_numpy()
    return records


def _values(table: RawTable, name: str, column: int, found: Findings) -> dict[str, np.ndarray]:
    likelihood = harness.likelihood_of(table, column)
    found.metrics[Metric(name, likelihood)] = None
    if likelihood is None:
        if isinstance(cell := table.cells.iat[0, column], str) and cell.startswith("["):
            raise InputError(
                f"{table.place(0, column)} holds the list {cell[:40]}, not a number. Choose a "
                "metric with one number for each example, such as accuracy. One that is computed "
                "on a whole task, such as BLEU, has none."
            )
        return {"value": table.numbers(column)}
    losses, lengths = harness.likelihood_losses(table, column, likelihood)
    if lengths is None:
        return {"value": losses}
    return {"value": losses, "length": lengths}
