"""`ladjax compare`."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.model_table import apply_model_table
from ladjax.cli.output import show_comparison


@click.command()
@click.argument("file")
@options.describing_losses
@options.scoring
@click.option("--groups", help="A column that labels clusters of dependent rows.")
@click.option("--columns", type=options.Names(), help="The models to read.  [default: all]")
@click.option("--ignore", type=options.Names(), help="Columns that are not models.")
@click.option("--long", type=options.Names(), help="Observation,model,value columns; or false.")
@options.reading
@options.results
def compare(file: str, groups: str | None, **arguments: Any) -> None:
    """Select among models from a table of their losses.

    FILE has a row for each observation and a column for each model, or is a long table. It may be
    text, Excel, Parquet, .npy or .npz, or - for standard input.
    """
    outputs = options.take(arguments, *options.RESULTS)
    reading = options.take(arguments, "columns", "ignore", "long", *options.READING)
    if reading["long"] == ["false"]:
        reading["long"] = False
    losses = ladjax.read_losses(file, index=groups, **reading)
    apply_model_table(arguments, losses.attrs["named"])
    clusters = None if groups is None else losses.index
    show_comparison(ladjax.compare(losses, groups=clusters, **arguments), **outputs)
