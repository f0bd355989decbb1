"""`ladjax sweep`."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.model_table import apply_model_table
from ladjax.cli.output import show


@click.command()
@click.argument("file")
@options.describing_losses
@options.scoring
@options.running
@options.results
def sweep(file: str, **arguments: Any) -> None:
    """Score every loss matrix in a stack.

    FILE is .npy or .npz, of shape (replicates, observations, models).
    """
    outputs = options.take(arguments, *options.RESULTS)
    stack = ladjax.read_stack(file)
    apply_model_table(arguments, stack.names[0] != "model_1")
    result = ladjax.sweep(stack, **arguments)
    fields = "names", "delta", "tau", "scores", "caveats"
    show(result, lambda: {field: getattr(result, field) for field in fields}, **outputs)
