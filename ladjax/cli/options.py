"""Options that several commands share."""

import csv
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, TextIO, TypeVar, cast

import click
from click import Context, Parameter

from ladjax.errors import InputError
from ladjax.support.atomic import writable_path

Command = TypeVar("Command", bound=Callable[..., None])
_JSON_LINES = re.compile(r"(?i)\.(jsonl|ndjson)")
NamedBounds = tuple[str, tuple[float | None, float | None]]


class Numbers(click.ParamType):
    """Numbers separated by commas."""

    name = "a,b,..."

    def convert(self, value: str, param: Parameter | None, ctx: Context | None) -> list[float]:
        try:
            return [float(item) for item in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers such as 4,4,5.", param, ctx)


class Names(click.ParamType):
    """Names or column numbers separated by commas. A name that holds a comma goes in quotes."""

    name = "a,b,..."

    def convert(self, value: str, param: Parameter | None, ctx: Context | None) -> list[str]:
        return next(csv.reader([value], skipinitialspace=True), [])


class Counts(click.ParamType):
    """Whole numbers and ranges, as in 1-5,8."""

    name = "a-b,c,..."

    def convert(self, value: str, param: Parameter | None, ctx: Context | None) -> list[int]:
        counts: list[int] = []
        for item in value.split(","):
            ends = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", item)
            span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
            if not span or not span.start or len(span) > 1000:
                self.fail(
                    f"{value!r} is not a list of positive numbers and short ranges such as 1-5,8.",
                    param,
                    ctx,
                )
            counts += span
        return list(dict.fromkeys(counts))


class Bound(click.ParamType):
    """A parameter's limits. An empty one is no limit."""

    name = "name=low,high"

    def convert(self, value: str, param: Parameter | None, ctx: Context | None) -> NamedBounds:
        name, _, limits = value.partition("=")
        try:
            lower, upper = (float(end) if end.strip() else None for end in limits.split(","))
        except ValueError:
            self.fail(f"{value!r} is not like t_pk=10,45 or t_min=,5.", param, ctx)
        return name.strip(), (lower, upper)


class OutputFile(click.ParamType):
    """A file to write, checked before the work begins."""

    name = "file"

    def __init__(self, *suffixes: str) -> None:
        self.suffixes = suffixes

    def convert(self, value: str, param: Parameter | None, ctx: Context | None) -> str:
        if self.suffixes and not value.lower().endswith(self.suffixes):
            self.fail(f"{value!r} must end with one of {', '.join(self.suffixes)}.", param, ctx)
        writable_path(value)
        return value


class Count(click.ParamType):
    """A whole number, which may be written as 1e6."""

    name = "count"

    def convert(self, value: object, param: Parameter | None, ctx: Context | None) -> int:
        number = click.FLOAT(value, param, ctx)
        if not number.is_integer() or number < 1:
            self.fail(f"{value!r} is not a whole number of at least 1.", param, ctx)
        return int(number)


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several click options as one decorator, listed in the order given."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def choice(name: str, *choices: str, help: str) -> Callable[[Command], Command]:
    """An option whose default is its first choice."""
    return click.option(
        name, type=click.Choice(choices), default=choices[0], show_default=True, help=help
    )


seed = click.option(
    "--seed", type=int, default=0, show_default=True, help="Fixes every random number."
)
draws = click.option(
    "--draws", type=Count(), default=1000, show_default=True, help="Posterior draws."
)
sampler = choice(
    "--sampler",
    *("random", "sobol", "shared", "bartlett"),
    help="sobol and shared have less Monte Carlo error, and shared is the fastest in a study; "
    "bartlett draws Sigma too, as in the paper.",
)

scoring = options(
    click.option("--delta", type=Numbers(), help="Tolerances, in loss per observation."),
    click.option("--tau", type=Numbers(), help="Tolerances, as shares of the explainable loss."),
    draws,
    sampler,
    seed,
    click.option(
        "--prior",
        type=click.Choice(["scaled"]),
        help="Scale the prior to losses that are not in nats.",
    ),
    click.option(
        "--temperature", type=float, help="Of the within-class factor.  [default: n^0.45]"
    ),
    click.option(
        "--dependence", type=click.Choice(["serial"]), help="The rows are a series in time order."
    ),
    choice("--covariance", "full", "diagonal", help="Of the losses."),
    choice(
        "--within",
        *("soft", "hard", "ties"),
        help="How models of equal complexity share credit. Use ties with --prior scaled.",
    ),
)

describing_losses = options(
    click.option(
        "--n-params", type=Numbers(), help="Fitted parameters per model; corrects the bias."
    ),
    click.option("--complexity", type=Numbers(), help="Per model.  [default: --n-params]"),
    click.option("--models", help="A table with the columns name, n_params and complexity."),
    click.option("--log-likelihood", is_flag=True, help="Higher values are better."),
    click.option(
        "--noise", type=float, help="Mean loss of a model with no signal; needed for --tau."
    ),
    click.option("--floor", type=float, help="Mean loss that replaces the best model's in tau."),
)

ROW_ROLES = "groups", "strata", "sample_weight", "counts"


def describing_rows(holder: str) -> Callable[[Command], Command]:
    """The options that name the `holder`, such as "A column", of something about each row."""
    return options(
        click.option("--groups", help=f"{holder} that labels clusters of dependent rows."),
        click.option("--strata", help=f"{holder} that labels strata, which count equally."),
        click.option("--sample-weight", help=f"{holder} of sampling weights."),
        click.option(
            "--counts", help=f"{holder} of the units, such as tokens, in each row's total."
        ),
    )


reading = options(
    click.option("--sep", help="Cell separator: a character, tab or whitespace.  [default: found]"),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="Decimal mark.  [default: found]"
    ),
    click.option(
        "--header", type=int, help="Line that holds the names; 0 for none.  [default: found]"
    ),
    click.option("--encoding", help="For text that is not UTF-8 and has no byte-order mark."),
    click.option("--sheet", help="Excel sheet, by name or number."),
)
READING = ("sep", "decimal", "header", "encoding", "sheet")
reading_data = options(
    reading,
    click.option(
        "--na-values",
        type=Names(),
        help="Marks for a missing value. Among text they replace NA and the like; '' for none.",
    ),
)
READING_DATA = (*READING, "na_values")
TABLE_FILE = OutputFile(".csv", ".tsv", ".xlsx", ".parquet", ".tex", ".md")

running = options(
    click.option("--scheduler", "client", metavar="ADDRESS", help="Of a Dask cluster to run on."),
    click.option(
        "--checkpoint", metavar="FOLDER", help="Keep finished chunks here, and resume from them."
    ),
    click.option("--chunk-size", type=Count(), help="Replicates per compiled call."),
)


class Outputs(NamedTuple):
    """How to print a result, and the files to write it to."""

    as_json: bool
    plot: str | None
    table: str | None
    save: str | None
    report: str | None


def _with_outputs(command: Command) -> Command:
    """Give the command its `Outputs`. First refuse one that is also an input or another output."""

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        taken = {f"--{name}": arguments.get(name) for name in ("models", "structure", "checkpoint")}
        given = arguments.get("file")
        inputs = named_inputs(given) if isinstance(given, tuple) else [(None, given)]
        for number, (_, file) in enumerate(inputs, 1):
            role = "the input" if len(inputs) == 1 else f"input {number}"
            taken[role] = sys.stdin if file == "-" else file
        taken |= {"standard output": sys.stdout}
        for name in ("losses", "save", "table", "plot", "report"):
            if path := arguments.get(name):
                for role, other in taken.items():
                    if other is not None and _would_replace(path, other):
                        raise InputError(
                            f"--{name} {path} would replace {role}. Name another file."
                        )
                taken[f"--{name}"] = path
        outputs = Outputs(**take(arguments, *Outputs._fields))
        command(outputs=outputs, **arguments)

    return cast(Command, guarded)


def named_inputs(files: tuple[str, ...]) -> list[tuple[str | None, str]]:
    """Each as its model's name, if it is written NAME=PATH, and its path."""

    def split(file: str) -> tuple[str | None, str]:
        name, _, path = file.partition("=")
        is_named = name and path and not _exists(file) and _exists(path)
        return (name, path) if is_named else (None, file)

    return list(map(split, files))


def _exists(path: str) -> bool:
    return os.path.exists(Path(path).expanduser())  # noqa: PTH110  It allows for any OSError.


def _would_replace(path: str, other: str | TextIO) -> bool:
    target = Path(path).expanduser().resolve()
    if not isinstance(other, str):
        with suppress(OSError, ValueError):
            return os.path.samestat(target.stat(), os.fstat(other.fileno()))
        return False
    source = Path(other).expanduser().resolve()
    if target.exists() and source in target.parents and _JSON_LINES.search(target.name):
        return True
    if target.parent == source:
        return target.name.endswith(("_f", ".chunk")) or target.name == "study.ladjax"
    return target == source or (target.exists() and source.exists() and target.samefile(source))


results = options(
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables."),
    click.option("--plot", type=OutputFile(".png", ".svg", ".pdf"), help="Draw the result."),
    click.option("--table", type=TABLE_FILE, help="Write the result as a tidy table."),
    click.option("--save", type=OutputFile(), help="Save the result for ladjax.load."),
    click.option("--report", type=OutputFile(".html", ".htm"), help="Write a page to share."),
    _with_outputs,
)


def take(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove and return some of a command's arguments."""
    return {name: arguments.pop(name) for name in names}
