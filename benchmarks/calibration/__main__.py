"""`python -m benchmarks.calibration [TABLES]`"""

import importlib
import pkgutil
import warnings

import click

import ladjax
from benchmarks import calibration

TABLES = [
    found.name for found in pkgutil.iter_modules(calibration.__path__) if found.name[0] != "_"
]


@click.command()
@click.argument("tables", nargs=-1, type=click.Choice(TABLES))
@click.option("--replicates", type=click.IntRange(2), help="In place of each table's own number.")
def main(tables: tuple[str, ...], replicates: int | None) -> None:
    """Print the tables' rows. With no TABLES, print them all."""
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    for name in tables or TABLES:
        click.echo(f"\n{name}")
        table = importlib.import_module(f"{calibration.__name__}.{name}")
        table.main(*[] if replicates is None else [replicates])


if __name__ == "__main__":
    main()
