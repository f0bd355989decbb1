"""`ladjax compare`."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import show_comparison


@click.command()
@click.argument("file")
@options.describing_losses
@options.scoring
@click.option("--columns", type=options.Names(), help="The models to read.  [default: all]")
@click.option("--ignore", type=options.Names(), help="Columns that are not models.")
@click.option("--long", type=options.Names(), help="Observation,model,value columns; or false.")
@options.reading
@options.as_json
def compare(file: str, as_json: bool, **arguments: Any) -> None:
    """Select among models from a table of their losses.

    FILE has a row for each observation and a column for each model.
    """
    reading = options.take(arguments, "columns", "ignore", "long", *options.READING)
    if reading["long"] == ["false"]:
        reading["long"] = False
    show_comparison(ladjax.compare(ladjax.read_losses(file, **reading), **arguments), as_json)
