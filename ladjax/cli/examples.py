"""`ladjax demo` and `ladjax study`: the paper's example, once and as a simulation study."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import records, show, show_comparison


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
def brier(outputs: options.Outputs, **arguments: Any) -> None:
    """Compare eight selection methods by Brier loss, on sparse normal models."""
    result = ladjax.studies.sparse_normal.brier(**arguments)
    show(result, lambda: records(result.to_frame().sort_values(["delta", "n", "method"])), outputs)


_INTRODUCTION = """\
The sparse normal example of Choi, Spencer and Miller. The true mean is (1, 1, 0.5, 0.5, 0.4, 0),
and each model frees some of its coordinates. The right answers are model_2 at delta = 0.75, the
tied model_4 and model_5 at 0.26, and model_6 at 0.05.
"""


@click.command()
@click.option("--n", type=options.Count(), default=5000, show_default=True, help="Observations.")
@options.seed
@options.results
def demo(n: int, seed: int, outputs: options.Outputs) -> None:
    """Simulate and score the paper's sparse normal example."""
    result = ladjax.studies.sparse_normal.example(n, seed)
    if not outputs.as_json:
        click.echo(_INTRODUCTION)
    show_comparison(result, outputs)
