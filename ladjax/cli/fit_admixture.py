"""`ladjax fit admixture`."""

from typing import Any

import click

import ladjax
from ladjax.cli import fitting, options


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
@fitting.outputs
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
    fitting.select(fits, **arguments)
