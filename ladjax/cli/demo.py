"""`ladjax demo`."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import show_comparison

_INTRODUCTION = """\
The sparse normal example of Choi, Spencer and Miller. The true mean is (1, 1, 0.5, 0.5, 0.4, 0),
and each model frees some of its coordinates. The right answers are model_2 at delta = 0.75, the
tied model_4 and model_5 at 0.26, and model_6 at 0.05.
"""


@click.command()
@click.option("--n", type=options.Count(), default=5000, show_default=True, help="Observations.")
@options.seed
@options.results
def demo(n: int, seed: int, **outputs: Any) -> None:
    """Simulate and score the paper's sparse normal example."""
    result = ladjax.studies.sparse_normal.example(n, seed)
    if not outputs["as_json"]:
        click.echo(_INTRODUCTION)
    show_comparison(result, **outputs)
