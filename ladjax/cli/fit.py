"""`ladjax fit`: from a data file to a selection."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import click

import ladjax
from ladjax.cli import options
from ladjax.cli.output import say_what_was_read, show_comparison
from ladjax.support.checks import listing

if TYPE_CHECKING:
    import pandas as pd

# Spelled out, because importing the models would make --help wait for JAX.
FAMILIES = "gaussian", "bernoulli", "poisson", "negative_binomial", "binomial", "gamma", "student_t"

_folds = click.option(
    "--folds", type=options.Count(), help="Use held-out losses from this many folds."
)
_corrections = options.options(
    options.choice("--correction", "count", "sandwich", help="For the bias of in-sample losses."),
    _folds,
    click.option(
        "--instability/--no-instability",
        default=None,
        help="Widen the intervals by how much the folds' fits differ.  [default: in a search]",
    ),
)
_BY_ROW = {
    "groups": "The column of clusters, whose rows depend on each other.",
    "sample_weight": "The column of sampling weights.",
    "counts": "The column that says how many units a row is the total of.",
    "strata": "The column of strata, which count equally.",
}
_by_row = options.options(
    *(
        click.option(f"--{name.replace('_', '-')}", metavar="COLUMN", help=text)
        for name, text in _BY_ROW.items()
    )
)
_outputs = options.options(
    options.scoring,
    click.option(
        "--losses", type=options.TABLE_FILE, help="Also write the uncorrected loss matrix."
    ),
    options.results,
)


def fit_and_select(
    candidates: Sequence["ladjax.models.Candidate"],
    table: "pd.DataFrame",
    data: object,
    arguments: dict[str, Any],
) -> None:
    """Fit with the options in `arguments`, then go on as `select` does."""
    known = {"correction", "folds", "instability", "missing", *_BY_ROW}
    fitting = options.take(arguments, *known & set(arguments))
    fits = ladjax.fit(candidates, data, seed=arguments["seed"], **fitting)
    say_what_was_read(table)
    select(fits, **arguments)


def select(
    fits: "ladjax.Fits", losses: str | None, outputs: options.Outputs, **arguments: Any
) -> None:
    """Score the fits, write the files asked for, and print the selection."""
    if losses:
        by_row = {name: own for name in _BY_ROW if (own := getattr(fits, name)) is not None}
        ladjax.write_table(fits.to_frame().assign(**by_row), losses)
        if by_row:
            flags = " ".join(f"--{name.replace('_', '-')} {name}" for name in by_row)
            lost = " The correction for groups is not in it: --save keeps the whole result."
            click.echo(
                f"{losses} also has columns that describe the rows. Give ladjax compare {flags}."
                + (lost if "groups" in by_row and not fits.held_out else ""),
                err=True,
            )
    show_comparison(
        ladjax.compare(fits, **arguments), outputs, status=fits.status, params=fits.params
    )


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
@_folds
@_outputs
def admixture(
    file: str,
    k: list[int] | None,
    structure: str | None,
    restarts: int,
    effort: int,
    folds: int | None,
    **arguments: Any,
) -> None:
    """Choose the number of ancestral populations.

    FILE holds genotypes in STRUCTURE or Genepop format.
    """
    layout = options.take(arguments, "rows_per_individual", "leading_columns", "marker_names")
    coding = options.take(arguments, "ploidy", "missing", "encoding")
    genotypes = ladjax.read_genotypes(file, **layout, **coding)
    click.echo(str(genotypes).replace("\n\n", ". "), err=True)
    if structure is None:
        candidates = [
            ladjax.models.Admixture(size, restarts=restarts, effort=effort)
            for size in k or range(1, 11)
        ]
        fits = ladjax.fit(candidates, genotypes, seed=arguments["seed"], folds=folds, progress=True)
    elif folds:
        raise ladjax.InputError("STRUCTURE's runs used every individual. Leave out --folds.")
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
@options.choice(
    "--components-prior",
    "total",
    "within",
    help="The variance that scales it; total is the paper's.",
)
@_corrections
@options.reading_data
@_outputs
def mixture(
    file: str,
    k: list[int],
    columns: list[str] | None,
    restarts: int,
    prior_dof: float,
    components: Literal["full", "diagonal"],
    components_prior: Literal["total", "within"],
    **arguments: Any,
) -> None:
    """Choose the number of components of a Gaussian mixture.

    FILE has a row for each observation. Give several --columns for a multivariate mixture.
    """
    data = ladjax.read_table(
        file, columns or _only_column, **options.take(arguments, *options.READING_DATA)
    )
    candidates = [
        ladjax.models.GaussianMixture(
            size, restarts, prior_dof, covariance=components, prior=components_prior
        )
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
@click.option(
    "--bound",
    type=options.Bound(),
    multiple=True,
    help="In place of a built-in bound, as in t_pk=10,45 or briere1.t_max=30, for no upper limit.",
)
@_corrections
@options.reading_data
@_outputs
def thermal(
    file: str,
    temperature_column: str | None,
    rate_column: str | None,
    bound: tuple[options.NamedBounds, ...],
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
        file, choose, keep=is_temperature, **options.take(arguments, *options.READING_DATA)
    )
    pair = data.iloc[:, 0], data.iloc[:, 1]
    curves = ladjax.models.thermal_curves(restarts=restarts, bounds=dict(bound))
    fit_and_select(curves, data, pair, arguments)


def _match(names: list[str], patterns: tuple[str, ...]) -> str | None:
    for pattern in patterns:
        if matches := [name for name in names if re.fullmatch(pattern, name, re.I)]:
            return matches[0] if len(matches) == 1 else None
    return None


@click.command()
@click.argument("file")
@click.argument("formulas", metavar="FORMULA...", nargs=-1, required=True)
@options.choice("--family", *FAMILIES, help="The response's distribution.")
@click.option("--link", help="Such as probit.  [default: the family's own]")
@click.option("--trials", help="For a binomial count: a column, or a whole number.")
@click.option("--df", type=float, help="Of student_t.  [default: fitted]")
@click.option(
    "--subsets",
    type=click.Choice(["all", "nested", "forward", "best", "lasso"]),
    help="Of one formula's terms. The last three search, and choose a size.  [default: all]",
)
@click.option("--max-terms", type=click.IntRange(0), help="In a subset, besides --always.")
@click.option("--always", multiple=True, help="A term that every subset has.")
@options.choice("--missing", "refuse", "drop", help="Rows that lack a value which is needed.")
@_by_row
@_corrections
@options.reading_data
@_outputs
def regression(
    file: str,
    formulas: tuple[str, ...],
    subsets: Literal["all", "nested", "forward", "best", "lasso"] | None,
    max_terms: int | None,
    always: tuple[str, ...],
    **arguments: Any,
) -> None:
    """Choose the terms of a regression.

    FILE has a row for each observation and a header. With one FORMULA, such as "y ~ age + C(site)",
    the models are the subsets of its terms. With several, they are the models.
    """
    if len(formulas) > 1 and (subsets or always or max_terms is not None):
        raise ladjax.InputError(
            "--subsets, --max-terms and --always go with one formula, the largest model."
        )
    stated = options.take(arguments, "family", "link", "trials", "df")
    if (stated["trials"] or "").isdecimal():
        stated["trials"] = int(stated["trials"])
    candidates: list[ladjax.models.Candidate] = []
    by_row = [arguments[name] for name in _BY_ROW if arguments[name]]

    def choose(names: list[str]) -> list[str]:
        if absent := [name for name in by_row if name not in names]:
            raise ladjax.InputError(f"There is no column {absent[0]!r} among {listing(names)}.")
        # A dot does not stand for the clusters or the weights.
        own: dict[str, Any] = stated | {"columns": [name for name in names if name not in by_row]}
        whole = [ladjax.models.Formula(text, **own) for text in formulas]
        candidates.extend(
            whole
            if len(whole) > 1
            else ladjax.models.formula_candidates(
                formulas[0], subsets=subsets or "all", always=always, max_terms=max_terms, **own
            )
        )
        read = [name for model in whole for name in model.columns_among(names)]
        return list(dict.fromkeys([*read, *by_row]))

    # A dot does not stand for a column of ids, unless a formula also names it.
    words = re.findall(r"`([^`]+)`|([\w.]+)", " ".join([*formulas, *always]))
    written = "|".join(map(re.escape, [*(quoted or bare for quoted, bare in words), *by_row]))
    data = ladjax.read_table(
        file, choose, keep=written, mixed=True, **options.take(arguments, *options.READING_DATA)
    )
    fit_and_select(candidates, data, data, arguments)


@click.group(commands=[admixture, mixture, regression, thermal])
def fit() -> None:
    """Fit a family of models to a data file, and select among them."""
