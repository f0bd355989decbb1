"""`ladjax fit mixture`."""

from typing import Any

import click

import ladjax
from ladjax.checks import listing
from ladjax.cli import fitting, options


@click.command()
@click.argument("file")
@click.option(
    "--k", type=options.Counts(), default="1-10", show_default=True, help="Numbers of components."
)
@click.option(
    "--columns", "--column", type=options.Names(), help="The data, by name or number from 1."
)
@click.option("--restarts", type=options.Count(), default=50, show_default=True, help="For each k.")
@click.option(
    "--prior-dof", type=float, default=10, show_default=True, help="Of the variances' prior."
)
@options.choice("--components", "full", "diagonal", help="The components' covariance.")
@fitting.corrections
@options.reading
@fitting.outputs
def mixture(
    file: str,
    k: list[int],
    columns: list[str] | None,
    restarts: int,
    prior_dof: float,
    components: Any,
    **arguments: Any,
) -> None:
    """Choose the number of components of a Gaussian mixture.

    FILE has a row for each observation. Give several --columns for a multivariate mixture.
    """
    data = ladjax.read_table(
        file, columns or _only_column, **options.take(arguments, *options.READING)
    )
    candidates = [
        ladjax.models.GaussianMixture(size, restarts, prior_dof, covariance=components)
        for size in k
    ]
    fitting.fit_and_select(candidates, data, arguments)


def _only_column(names: list[str]) -> list[str]:
    if len(names) > 1:
        raise ladjax.InputError(
            f"The file has the columns {listing(names)}. Choose one with --columns, or several for "
            "a multivariate mixture."
        )
    return names
