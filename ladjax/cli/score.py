"""`ladjax compare` and `ladjax sweep`: score the losses in a file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import say_what_was_read, show, show_comparison
from ladjax.support.report import visible

if TYPE_CHECKING:
    import pandas as pd


@click.command()
@click.argument("file", nargs=-1, required=True)
@options.describing_losses
@options.scoring
@options.describing_rows("A column")
@click.option(
    "--rows-needed",
    "margin",
    type=float,
    metavar="MARGIN",
    help="Also say how many rows would settle the choice, unless a gap is this close to delta.",
)
@click.option("--columns", type=options.Names(), help="The models to read.  [default: all]")
@click.option("--ignore", type=options.Names(), help="Columns that are not models.")
@click.option(
    "--long", type=options.Names(), help="Observation (one or more),model,value columns; or false."
)
@click.option(
    "--metric",
    multiple=True,
    help="The column of evaluation logs to compare. Repeat it for tasks with other metrics.",
)
@click.option(
    "--higher-is-better/--lower-is-better",
    default=None,
    help="Whether the values are scores, such as accuracy, or losses.",
)
@click.option("--index", type=options.Names(), help="Columns that identify a log's examples.")
@click.option("--repeats", help="A column that numbers an example's repeats; or true, for any.")
@options.reading
@options.results
def compare(
    file: tuple[str, ...], margin: float | None, outputs: options.Outputs, **arguments: Any
) -> None:
    """Select among models from a table of their losses, or from evaluation logs.

    FILE has a row for each observation and a column for each model, or is a long table. It may be
    text, JSON Lines, Excel, Parquet, .rds, .dta, .npy or .npz, or - for standard input.

    Logs may be several files or folders. Write NAME=FILE to name a model. Their tasks count
    equally, unless you give --strata false.
    """
    if margin is not None and arguments["delta"] is None and arguments["tau"] is None:
        raise ladjax.InputError("--rows-needed needs a tolerance. Give --delta or --tau.")
    losses = _read_losses(file, arguments)
    apply_model_table(arguments, losses.attrs["named"], losses.attrs.get("possible_names", ()))
    result = ladjax.compare(losses, **arguments)
    say_what_was_read(losses)
    needed = [] if margin is None else [result.rows_needed(d, margin) for d in result.delta]
    show_comparison(result, outputs, **({"rows_needed": needed} if needed else {}))
    if needed and not outputs.as_json:
        for delta, rows, chances in zip(result.delta, needed, result.between_factor, strict=True):
            verdict = f"{rows:,} rows in all give 80% power to settle it"
            if chances.max() >= 0.95:
                verdict = f"these {result.n:,} rows already settle the choice"
            click.echo(f"\nAt delta = {delta:g}, {verdict}.")


def _read_losses(files: tuple[str, ...], arguments: dict[str, Any]) -> "pd.DataFrame":
    """Takes the reader's options from `arguments`, and leaves the rest true of the losses."""
    layout = "columns", "ignore", "long", "index", "repeats", "metric", "higher_is_better"
    reading = options.take(arguments, *layout, *options.ROW_ROLES, *options.READING)
    reading["metric"] = reading["metric"] or None
    reading["long"] = False if reading["long"] == ["false"] else reading["long"]
    reading["strata"] = False if reading["strata"] == "false" else reading["strata"]
    reading["repeats"] = {"true": True, "false": False}.get(reading["repeats"], reading["repeats"])
    if arguments["log_likelihood"] and (reading["metric"] or reading["higher_is_better"]):
        if reading["higher_is_better"] is False:
            raise ladjax.InputError("--log-likelihood contradicts --lower-is-better. Give one.")
        arguments["log_likelihood"], reading["higher_is_better"] = False, True
    for baseline in ("noise", "floor"):
        if reading["higher_is_better"] and arguments[baseline] is not None:
            arguments[baseline] *= -1
    losses = ladjax.read_losses(_sources(files), **reading)
    if reading["groups"] is not None:
        # Stated, and not left as a default, so that --dependence cannot pass over them.
        arguments["groups"] = losses.index.get_level_values(losses.attrs["row_roles"]["groups"])
    return losses


def _sources(files: tuple[str, ...]) -> str | list[str] | dict[str, list[str]]:
    inputs = options.named_inputs(files)
    by_model: dict[str, list[str]] = {}
    for name, path in inputs:
        if name is not None:
            by_model.setdefault(name, []).append(path)
    if by_model and (unnamed := [path for name, path in inputs if name is None]):
        raise ladjax.InputError(
            f"{unnamed[0]} is not NAME=FILE with a file that exists, as other inputs are. Name "
            "every input or none."
        )
    return by_model or (list(files) if len(files) > 1 else files[0])


@click.command()
@click.argument("file")
@options.describing_losses
@options.scoring
@options.describing_rows("An array")
@click.option("--higher-is-better", is_flag=True, help="The values are scores, such as accuracy.")
@options.running
@options.results
def sweep(file: str, higher_is_better: bool, outputs: options.Outputs, **arguments: Any) -> None:
    """Score every loss matrix in a stack.

    FILE is .npy or .npz, of shape (replicates, observations, models). An .npz file may also hold
    arrays with a value for each observation, for --groups and the like to name.
    """
    stack = ladjax.read_stack(file, **options.take(arguments, *options.ROW_ROLES))
    apply_model_table(arguments, stack.names[0] != "model_1")
    arguments["log_likelihood"] |= higher_is_better
    result = ladjax.sweep(stack, groups=stack.groups, **arguments)
    shape = " by ".join(f"{length:,}" for length in stack.losses.shape)
    click.echo(visible(f"Read a stack of {shape} from {file}."), err=True)
    fields = "names", "delta", "tau", "scores", "caveats"
    show(result, lambda: {field: getattr(result, field) for field in fields}, outputs)


def apply_model_table(
    arguments: dict[str, Any], losses_are_named: bool, possible_names: Sequence[str] = ()
) -> None:
    """Replace the path in `arguments` by that file's sizes, and names if the losses have none."""
    if (path := arguments.pop("models")) is None:
        return
    table = ladjax.read_model_table(path)
    for size in table:
        if arguments[size] is not None:
            raise ladjax.InputError(
                f"{path} and --{size.replace('_', '-')} both give {size}. Use one of them."
            )
        arguments[size] = table[size]
    if not losses_are_named and table.index.name is not None:
        # Words above the data that are just these names settle the columns' order.
        confirmed = sorted(possible_names) == sorted(table.index)
        arguments["names"] = list(possible_names if confirmed else table.index)
