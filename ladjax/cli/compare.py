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
@options.as_json
def compare(file: str, as_json: bool, **arguments: Any) -> None:
    """Select among models from a table of their losses.

    FILE has a row for each observation and a column for each model.
    """
    show_comparison(ladjax.compare(ladjax.read_losses(file), **arguments), as_json)
