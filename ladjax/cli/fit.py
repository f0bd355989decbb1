"""`ladjax fit`: from a data file to a selection."""

import re
from typing import Any

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import say_what_was_read, show_comparison
from ladjax.support.checks import listing

_corrections = options.options(
    options.choice("--correction", "count", "sandwich", help="For the bias of in-sample losses."),
    click.option("--folds", type=options.Count(), help="Use held-out losses from this many folds."),
)
_outputs = options.options(
    options.scoring,
    click.option(
        "--losses", type=options.TABLE_FILE, help="Also write the uncorrected loss matrix."
    ),
    options.results,
)


def fit_and_select(candidates: Any, table: Any, data: Any, arguments: dict[str, Any]) -> None:
    """Fit with the options in `arguments`, then go on as `select` does."""
    fitting = options.take(arguments, "correction", "folds")
    fits = ladjax.fit(candidates, data, seed=arguments["seed"], **fitting)
    say_what_was_read(table)
    select(fits, **arguments)


def select(fits: "ladjax.Fits", losses: str | None, **arguments: Any) -> None:
    """Score the fits, write the files asked for, and print the selection."""
    outputs = options.take(arguments, *options.RESULTS)
    if losses:
        ladjax.write_table(fits.to_frame(), losses)
    more = {"status": fits.status, "params": fits.params}
    show_comparison(ladjax.compare(fits, **arguments), more, **outputs)


@click.command()
@click.argument("file")
@click.option(
    "--k", type=options.Counts(), help="Numbers of populations.  [default: 1-10, or all runs]"
)
@click.option(
    "--structure", metavar="FOLDER", help="Score these STRUCTURE results instead of fitting."
)
@click.option("--restarts", type=options.Count(), default=4, show_default=True, help="For each k.")
@click.option(
    "--effort",
    type=options.Count(),
    default=1,
    show_default=True,
    help="Multiplies the draws behind each loss.",
)
@click.option("--rows-per-individual", type=int, help="1, or the ploidy.  [default: found]")
@click.option("--leading-columns", type=int, help="Columns before the loci.  [default: found]")
@click.option(
    "--marker-names/--no-marker-names", default=None, help="In the first row.  [default: found]"
)
@click.option("--ploidy", type=int, default=2, show_default=True, help="Copies per locus.")
@click.option("--missing", help="The code for a missing copy.  [default: found]")
@click.option("--encoding", help="For text that is not UTF-8 and has no byte-order mark.")
@_outputs
def admixture(
    file: str,
    k: list[int] | None,
    structure: str | None,
    restarts: int,
    effort: int,
    **arguments: Any,
) -> None:
    """Choose the number of ancestral populations.

    FILE holds genotypes in STRUCTURE or Genepop format.
    """
    layout = (
        "rows_per_individual",
        "leading_columns",
        "marker_names",
        "ploidy",
        "missing",
        "encoding",
    )
    genotypes = ladjax.read_genotypes(file, **options.take(arguments, *layout))
    click.echo(str(genotypes).replace("\n\n", ". "), err=True)
    if structure is None:
        candidates = [
            ladjax.models.Admixture(size, restarts=restarts, effort=effort)
            for size in k or range(1, 11)
        ]
        fits = ladjax.fit(candidates, genotypes, seed=arguments["seed"], progress=True)
    else:
        runs = [run for run in ladjax.read_structure_runs(structure) if k is None or run.k in k]
        if absent := sorted(set(k or ()) - {run.k for run in runs}):
            raise ladjax.InputError(f"{structure} has no run with k in {absent}. Change --k.")
        fits = ladjax.score_structure(runs, genotypes, effort=effort)
    select(fits, **arguments)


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
@_corrections
@options.reading
@_outputs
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
    fit_and_select(candidates, data, data, arguments)


def _only_column(names: list[str]) -> list[str]:
    if len(names) > 1:
        raise ladjax.InputError(
            f"The file has the columns {listing(names)}. Choose one with --columns, or several for "
            "a multivariate mixture."
        )
    return names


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
@_corrections
@options.reading
@_outputs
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

    is_temperature = f"(?i){'|'.join(_TEMPERATURE)}"
    data = ladjax.read_table(
        file, choose, keep=is_temperature, **options.take(arguments, *options.READING)
    )
    pair = data.iloc[:, 0], data.iloc[:, 1]
    fit_and_select(ladjax.models.thermal_curves(restarts=restarts), data, pair, arguments)


def _match(names: list[str], patterns: tuple[str, ...]) -> str | None:
    for pattern in patterns:
        if found := [name for name in names if re.fullmatch(pattern, name, re.I)]:
            return found[0] if len(found) == 1 else None
    return None


@click.group(commands=[admixture, mixture, thermal])
def fit() -> None:
    """Fit a family of models to a data file, and select among them."""
