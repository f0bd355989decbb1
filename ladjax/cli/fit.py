"""`ladjax fit`: from a data file to a selection."""

import click

from ladjax.cli.fit_admixture import admixture
from ladjax.cli.fit_mixture import mixture
from ladjax.cli.fit_thermal import thermal


@click.group(commands=[admixture, mixture, thermal])
def fit() -> None:
    """Fit a family of models to a data file, and select among them."""
