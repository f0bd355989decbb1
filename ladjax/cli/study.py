"""`ladjax study`: the paper's simulation studies."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import show


@click.group()
def study() -> None:
    """Run one of the paper's simulation studies."""


@study.command()
@click.option(
    "--replicates", type=options.Count(), default=1000, show_default=True, help="At each n."
)
@click.option(
    "--n", type=options.Numbers(), default="50,500,5000", show_default=True, help="Sample sizes."
)
@click.option(
    "--delta",
    type=options.Numbers(),
    default="0.75,0.26,0.05",
    show_default=True,
    help="Tolerances.",
)
@options.draws
@options.sampler
@options.seed
@options.running
@options.results
def brier(**arguments: Any) -> None:
    """Compare eight selection methods by Brier loss, on sparse normal models."""
    outputs = options.take(arguments, *options.RESULTS)
    result = ladjax.studies.sparse_normal.brier(**arguments)

    def rows() -> Any:
        frame = result.to_frame().sort_values(["delta", "n", "method"])
        return frame.astype(object).where(frame.notna(), None).to_dict("records")

    show(result, rows, **outputs)
