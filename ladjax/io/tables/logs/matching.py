"""From the rows of every log to one matrix, in which a row is one example under every model."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.loss_table import ROW_ROLES
from ladjax.io.tables.logs.records import Findings
from ladjax.support.checks import listing
from ladjax.support.report import counted

_DISAGREEMENTS = {
    "digest": (
        "doc_hash",
        "Evaluate every model on one version of the task. If only the order of its choices "
        "differs, list doc_hash in the ignore option.",
    ),
    "counts": (
        None,
        "Every model needs the same counts. If their tokenisers differ, count bytes or words.",
    ),
}
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)


class Matched(NamedTuple):
    """The mean value by example and model, each role's value by example, and what was done."""

    frame: pd.DataFrame
    levels: dict[str, pd.Index]
    notes: list[str]


def match_records(records: pd.DataFrame, found: Findings, any_repeat: bool) -> Matched:
    """With `any_repeat`, an example may recur though no seed sets its rows apart."""
    keys = ["task", *_example_keys(records, found)]
    row = records.groupby(keys, sort=False).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    model, names = pd.factorize(records["model"])
    places = _Places(records, keys, found)
    if not any_repeat:
        _refuse_duplicates(places)
    _require_every_example(places, row, model, names)
    for column in ("digest", *ROW_ROLES):
        if column in records:
            _require_agreement(places, column, row)

    cell, shape = row * len(names) + model, (len(first), len(names))
    repeats = np.bincount(cell).reshape(shape)
    means = np.bincount(cell, records["value"]).reshape(shape) / repeats
    examples = records.iloc[first]
    shown = keys if examples["task"].iloc[0] else keys[1:]
    levels = [_level(examples[key], found.names.get(key, key)) for key in shown]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    roles = {
        role: pd.Index(examples[role], name=found.names[role])
        for role in ROW_ROLES
        if role in records
    }
    notes = _repeat_notes(pd.DataFrame(repeats, examples["task"].to_numpy(), names))
    return Matched(pd.DataFrame(means, index, list(names)), roles, notes)


class _Places(NamedTuple):
    """Names a record in the user's own terms."""

    records: pd.DataFrame
    keys: list[str]
    found: Findings

    def line(self, record: int) -> str:
        source, unit = self.found.sources[self.records["log"].iloc[record]]
        return f"{source}, {unit} {self.records['line'].iloc[record]}"

    def example(self, record: int) -> str:
        task, *parts = self.records[self.keys].iloc[record]
        return f"example {listing(parts)}" + (f" of task {task!r}" if task else "")


def _example_keys(records: pd.DataFrame, found: Findings) -> list[str]:
    """Adds the rows' positions, with a warning, if no log has any ids."""
    keys = [name for name in records if name.startswith("example ")]
    if keys and (lacking := records[keys].isna().any(axis=1)).any():
        source = found.sources[records["log"][lacking].iloc[0]][0]
        raise InputError(
            f"{source} lacks {listing(found.names[key] for key in keys)}, by which other logs "
            "identify an example. Add that, or name a column that all have in the index option."
        )
    if keys:
        return keys
    warn(
        "No column of the logs is named like an example's id, so their rows were matched in "
        "order. If a column identifies the examples, name it in the index option."
    )
    position = records.groupby(["model", "task", "run"], sort=False).cumcount()
    records["example 0"], found.names["example 0"] = (position + 1).astype(str), "position"
    return ["example 0"]


def _refuse_duplicates(places: _Places) -> None:
    labels = places.records[["model", "run", *places.keys]]
    if (repeated := labels.duplicated().to_numpy()).any():
        second = int(repeated.argmax())
        first = int((labels == labels.iloc[second]).all(axis=1).to_numpy().argmax())
        raise InputError(
            f"{places.line(second)}: model {labels['model'].iloc[second]!r} already has "
            f"{places.example(second)}, in {places.line(first)}. If these are repeats to be "
            "averaged, give the repeats option as the column that numbers them, or as true. If it "
            "takes more columns to identify an example, list them all in the index option. If "
            "they are of different models, add a column called model."
        )


def _require_every_example(
    places: _Places, row: np.ndarray, model: np.ndarray, names: pd.Index
) -> None:
    held = pd.Series(row).groupby(model).nunique().to_numpy()
    if (short := int(row.max()) + 1 - held).any():
        poorest, tasks = int(short.argmax()), places.records["task"]
        record = int(np.argmax(~np.isin(row, row[model == poorest])))
        if (task := tasks.iloc[record]) and not (tasks[model == poorest] == task).any():
            raise InputError(
                f"Model {names[poorest]!r} has no values for the task {task!r}, which "
                f"{names[model[record]]!r} has in {places.line(record)}. Evaluate every model on "
                "it, or leave out its logs."
            )
        raise InputError(
            f"Model {names[poorest]!r} lacks {counted(short[poorest], 'example')} of "
            f"{row.max() + 1:,}, such as {places.example(record)}, which is in "
            f"{places.line(record)}. Evaluate every model on the same examples."
        )


def _require_agreement(places: _Places, column: str, row: np.ndarray) -> None:
    values = places.records[column]
    expected = values.groupby(row).transform("first")
    if (differs := (values.notna() & (values != expected)).to_numpy()).any():
        record = int(differs.argmax())
        earlier = int(np.argmax((row == row[record]) & values.notna()))
        name, fix = _DISAGREEMENTS.get(column, (None, "Give it the same one in every log."))
        raise InputError(
            f"{places.line(record)}: {places.example(record)} has another "
            f"{name or places.found.names[column]!r} than in {places.line(earlier)}. {fix}"
        )


def _level(labels: pd.Series, name: str) -> pd.Index:
    """Whole numbers become numbers again, so that they match an index of the user's own."""
    level = pd.Index(labels, name=name)
    return level.astype(np.int64) if all(map(_WHOLE.fullmatch, labels.unique())) else level


def _repeat_notes(repeats: pd.DataFrame) -> list[str]:
    """From the number of rows by example and model, indexed by task."""
    fewest, most = repeats.to_numpy().min(), repeats.to_numpy().max()
    if most == 1:
        return []
    by_task = repeats.groupby(level=0, sort=False)
    if (uneven := (by_task.min() < by_task.max()).stack()).any():
        task, model = uneven.idxmax()
        warn(
            f"Model {model!r} has more repeats of some examples{task and f' of {task!r}'} than of "
            "others. Each example has the mean of its own. If one run was a trial or was cut "
            "short, leave it out."
        )
    times = f"{most:,}" if fewest == most else f"up to {most:,}"
    return [
        f"Each example's {times} repeats were averaged into one row, so the intervals allow for "
        "new examples but not for a new training seed."
    ]
