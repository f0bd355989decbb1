"""`ladjax compare` and `ladjax sweep`: score the losses in a file."""

from collections.abc import Sequence
from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import say_what_was_read, show, show_comparison
from ladjax.support.report import visible


@click.command()
@click.argument("file")
@options.describing_losses
@options.scoring
@click.option("--groups", help="A column that labels clusters of dependent rows.")
@click.option("--columns", type=options.Names(), help="The models to read.  [default: all]")
@click.option("--ignore", type=options.Names(), help="Columns that are not models.")
@click.option(
    "--long", type=options.Names(), help="Observation (one or more),model,value columns; or false."
)
@options.reading
@options.results
def compare(file: str, groups: str | None, outputs: options.Outputs, **arguments: Any) -> None:
    """Select among models from a table of their losses.

    FILE has a row for each observation and a column for each model, or is a long table. It may be
    text, Excel, Parquet, .rds, .dta, .npy or .npz, or - for standard input.
    """
    reading = options.take(arguments, "columns", "ignore", "long", *options.READING)
    if reading["long"] == ["false"]:
        reading["long"] = False
    losses = ladjax.read_losses(file, index=groups, **reading)
    apply_model_table(arguments, losses.attrs["named"], losses.attrs.get("possible_names", ()))
    clusters = None if groups is None else losses.index
    result = ladjax.compare(losses, groups=clusters, **arguments)
    say_what_was_read(losses)
    show_comparison(result, outputs)


@click.command()
@click.argument("file")
@options.describing_losses
@options.scoring
@options.running
@options.results
def sweep(file: str, outputs: options.Outputs, **arguments: Any) -> None:
    """Score every loss matrix in a stack.

    FILE is .npy or .npz, of shape (replicates, observations, models).
    """
    stack = ladjax.read_stack(file)
    apply_model_table(arguments, stack.names[0] != "model_1")
    result = ladjax.sweep(stack, **arguments)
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
