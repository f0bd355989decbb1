"""Read every log, and say what became of each part."""

import re
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.content import Source
from ladjax.io.loss_table import NOTES, SIGNED, UNIT
from ladjax.io.tables.direction import as_losses, is_in_nats, require_direction, unit_of
from ladjax.io.tables.logs import harness
from ladjax.io.tables.logs.files import Log, Logs, find_logs
from ladjax.io.tables.logs.matching import match_records
from ladjax.io.tables.logs.records import Findings, LogOptions, read_records
from ladjax.io.tables.raw_table import RawTable
from ladjax.io.tables.roles import add_roles, describe_roles
from ladjax.support.checks import listing
from ladjax.support.report import counted

_TOKEN_COUNT = re.compile(r"(?i)(n|num)?_?tokens|token_count")


def read_logs(
    sources: Logs,
    open_log: Callable[[Source], RawTable],
    choose_models: Callable[[list[str]], list[str]],
    options: LogOptions,
    higher_is_better: bool | None,
) -> pd.DataFrame:
    """See `ladjax.read_losses`. Only one log's cells are in memory at a time."""
    found = Findings()
    logs = find_logs(sources, found.set_aside)
    # The tasks may come from the files' names, and so be no column.
    by_task = [role for role in ("groups", "strata") if options.roles.get(role) == "task"]
    of_columns = replace(
        options, roles={r: c for r, c in options.roles.items() if r not in by_task}
    )
    parts = [read_records(open_log(log.source), log, of_columns, found) for log in logs]
    # A metric that nobody chose must be the evident one in every log.
    is_doubtful = not (options.metrics or options.long) and (
        found.unscored or len(found.metrics) > 1
    )
    if is_doubtful or not found.metrics:
        raise _no_metric(options, found)
    records = pd.concat([part for part in parts if len(part)], ignore_index=True)
    file_notes = _name_tasks_by_file(records, logs)
    _account_for_unscored(records, logs, found)
    names = [metric.name for metric in found.metrics]
    likelihood = _common_likelihood(found)
    if likelihood is None:
        for name in names:
            require_direction(name, higher_is_better)
    elif likelihood.counted and "counts" not in options.roles:
        records["counts"], found.names["counts"] = records["length"], likelihood.counted

    models = choose_models(everyone := list(records["model"].unique()))
    if left_out := [name for name in everyone if name not in models]:
        found.set_aside.append(f"the models {listing(left_out)}")
        records = records[records["model"].isin(models)].reset_index(drop=True)
    _check_harness_runs(records, logs)
    frame, levels, notes = match_records(records, found, any_repeat=options.repeats is True)
    frame, notes = frame[models], file_notes + notes
    add_roles(frame, levels | _task_roles(frame, records["task"], by_task, options))
    frame.attrs |= {"named": True, NOTES: tuple(notes), "account": _account(frame, found, notes)}
    if likelihood is not None:
        frame.attrs |= {SIGNED: True, UNIT: likelihood.unit}
        frame.attrs["account"] += f" The losses are negative log-likelihoods, in {likelihood.unit}."
        return frame
    if not {"counts", "sample_weight"} & set(options.roles) and all(map(is_in_nats, names)):
        _warn_of_unused_counts(found)
    frame.attrs[UNIT] = unit_of(frame, names)
    return as_losses(frame, names, bool(higher_is_better))


def _task_roles(
    frame: pd.DataFrame, tasks: pd.Series, stated: list[str], options: LogOptions
) -> dict[str, pd.Index]:
    """Several tasks are strata, unless the user gave them or the strata another role."""
    if stated and not tasks.iloc[0]:
        raise InputError(f"The logs name no tasks. Give {stated[0]} as one of their columns.")
    is_default = not stated and "strata" not in options.roles and tasks.nunique() > 1
    return dict.fromkeys(["strata"] if is_default else stated, frame.index.get_level_values(0))


def _no_metric(options: LogOptions, found: Findings) -> InputError:
    where = found.sources[0][0] if len(found.sources) == 1 else "the logs"
    problem = f"There is no {listing(options.metrics)} in {where}" if options.metrics else ""
    offered = found.offered | dict.fromkeys(metric.name for metric in found.metrics)
    fix = f"Give the metric option as one of {listing(offered)}"
    return InputError(
        f"{problem or f'It is not clear what to compare in {where}'}. "
        f"{fix if offered else 'Log a number for each example'}."
    )


def _name_tasks_by_file(records: pd.DataFrame, logs: list[Log]) -> list[str]:
    """A model's files are tasks, unless only digits set them apart, as in part1 and part2."""
    topics = pd.Series([log.topic for log in logs])
    unnamed = records["task"] == ""
    files = records.loc[unnamed, ["model", "log"]].drop_duplicates()
    wordings = files["log"].map(topics.str.replace(r"\d+", "", regex=True))
    has_several = (wordings.groupby(files["model"]).nunique() > 1).any()
    if not unnamed.any() or (unnamed.all() and not has_several):
        return []
    tasks = records["log"][unnamed].map(topics.replace("", "unnamed"))
    records.loc[unnamed, "task"] = tasks
    return [f"The files' names gave the tasks {listing(tasks.unique())}."]


def _account_for_unscored(records: pd.DataFrame, logs: list[Log], found: Findings) -> None:
    """A task may lack the metric throughout. One model's log of it may not."""
    scored, skipped = set(records["task"]), dict[str, None]()
    wanted = listing(dict.fromkeys(metric.name for metric in found.metrics))
    for log, task in found.unscored:
        task = task or ("" if "" in scored else logs[log].topic)
        if task in scored:
            raise InputError(
                f"{found.sources[log][0]} has no values of {wanted}{task and f' for {task!r}'}, "
                "though other logs have. Log the same metric for all, or leave that one out."
            )
        skipped[task] = None
    if skipped:
        found.set_aside.append(f"the tasks {listing(skipped)}")
        others = f", or list one of {listing(found.offered)} as a further metric"
        warn(
            f"The tasks {listing(skipped)} have no {wanted}, and were left out. Read only the "
            f"other tasks' logs{others if found.offered else ''}."
        )


def _common_likelihood(found: Findings) -> harness.Likelihood | None:
    if len({metric.likelihood for metric in found.metrics}) > 1:
        raise InputError(
            f"The metrics {listing(metric.name for metric in found.metrics)} are in different "
            "units. Compare the models on one kind at a time."
        )
    return next(iter(found.metrics)).likelihood


def _check_harness_runs(records: pd.DataFrame, logs: list[Log]) -> None:
    files = records[["model", "task", "log"]].drop_duplicates()
    for (_, task), numbers in files.groupby(["model", "task"])["log"]:
        if len(numbers) > 1:
            harness.require_alike_runs(filter(None, (logs[k].path for k in numbers)), task)


def _warn_of_unused_counts(found: Findings) -> None:
    if name := next(filter(_TOKEN_COUNT.fullmatch, found.unused), None):
        warn(
            f"The logs have {name!r}, which was not used, so delta is per example. For nats per "
            "token, give it as the counts if the losses are totals, or as the sample weight if "
            "they are means. Otherwise list it in the ignore option."
        )


def _account(frame: pd.DataFrame, found: Findings, notes: list[str]) -> str:
    where = found.sources[0][0] if len(found.sources) == 1 else counted(len(found.sources), "log")
    metrics = listing(metric.name for metric in found.metrics)
    account = (
        f"Read {metrics} on {counted(len(frame), 'example')} of {listing(frame.columns)} from "
        f"{where}.{describe_roles(frame)}"
    )
    aside = list(dict.fromkeys(found.set_aside))
    if found.unused:
        aside.append(f"the columns {listing(found.unused)}")
    return " ".join([account, *notes, *([f"Set aside: {'; '.join(aside)}."] if aside else [])])
