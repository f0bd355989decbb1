"""`ladjax fit thermal`."""

import re
from typing import Any

import click

import ladjax
from ladjax.checks import listing
from ladjax.cli import fitting, options

# In each, an earlier pattern wins: "temp" over "growth_temp".
_TEMPERATURE = (r"t|temp(erature?)?(\W.*|_.{1,7})?", r".*(temp|celsius|°c).*")
_RATE = (r"(growth.)?rate(\W.*)?|trait.value", r".*rate.*")


@click.command()
@click.argument("file")
@click.option(
    "--temperature-column", help="In Celsius; by name or number from 1.  [default: found]"
)
@click.option("--rate-column", help="In any unit; by name or number from 1.  [default: found]")
@click.option(
    "--restarts", type=options.Count(), default=32, show_default=True, help="For each curve."
)
@fitting.corrections
@options.reading
@fitting.outputs
def thermal(
    file: str,
    temperature_column: str | None,
    rate_column: str | None,
    restarts: int,
    **arguments: Any,
) -> None:
    """Choose among nine thermal performance curves.

    FILE has a row for each measurement of a rate at a temperature.
    """

    def choose(names: list[str]) -> list[str]:
        temperature = temperature_column or _match(names, _TEMPERATURE)
        rate = rate_column or _match([name for name in names if name != temperature], _RATE)
        spare = [name for name in names if name not in (temperature, rate)]
        if len(spare) == [temperature, rate].count(None):
            if len(spare) == 2:
                click.echo(
                    f"Taking column {spare[0]!r} as temperature and {spare[1]!r} as rate.", err=True
                )
            temperature, rate = temperature or spare.pop(0), rate or spare.pop(0)
        if temperature is None or rate is None:
            raise ladjax.InputError(
                f"Cannot tell which of the numeric columns [{listing(names)}] to use. Give "
                "--temperature-column and --rate-column."
            )
        return [temperature, rate]

    data = ladjax.read_table(file, choose, **options.take(arguments, *options.READING))
    pair = data.iloc[:, 0], data.iloc[:, 1]
    fitting.fit_and_select(ladjax.models.thermal_curves(restarts=restarts), pair, arguments)


def _match(names: list[str], patterns: tuple[str, ...]) -> str | None:
    for pattern in patterns:
        if found := [name for name in names if re.fullmatch(pattern, name, re.I)]:
            return found[0] if len(found) == 1 else None
    return None
