"""What the `ladjax fit` commands share."""

from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import show_comparison

corrections = options.options(
    options.choice("--correction", "count", "sandwich", help="For the bias of in-sample losses."),
    click.option("--folds", type=options.Count(), help="Use held-out losses from this many folds."),
)
outputs = options.options(
    options.scoring,
    click.option(
        "--losses", type=options.TABLE_FILE, help="Also write the uncorrected loss matrix."
    ),
    options.results,
)


def fit_and_select(candidates: Any, data: Any, arguments: dict[str, Any]) -> None:
    """Fit with the options in `arguments`, then go on as `select` does."""
    fitting = options.take(arguments, "correction", "folds")
    select(ladjax.fit(candidates, data, seed=arguments["seed"], **fitting), **arguments)


def select(fits: "ladjax.Fits", losses: str | None, **arguments: Any) -> None:
    """Score the fits, write the files asked for, and print the selection."""
    outputs = options.take(arguments, *options.RESULTS)
    if losses:
        ladjax.write_table(fits.to_frame(), losses)
    more = {"status": fits.status, "params": fits.params}
    show_comparison(ladjax.compare(fits, **arguments), more, **outputs)
