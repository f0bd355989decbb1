"""Runs of the program STRUCTURE: their losses, and Evanno's table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.fit import fit
from ladjax.fitting.fits import Fits
from ladjax.io.genetics.genotypes import Genotypes
from ladjax.io.genetics.structure_runs import StructureRun
from ladjax.models import Admixture
from ladjax.support.alignment import is_frame
from ladjax.support.checks import finite_array, listing
from ladjax.support.report import data_frame

if TYPE_CHECKING:
    import pandas as pd

# STRUCTURE prints three decimals, so its 0.000 stands for anything up to 0.0005; alpha has four.
_LEAST_FREQUENCY, _LEAST_ALPHA = 0.00025, 0.000025


def score_structure(runs: Sequence[StructureRun], genotypes: Genotypes, *, effort: int = 1) -> Fits:
    """The losses at the estimates of the best run for each k, to pass to `ladjax.compare`.

    The best run is the one of highest estimated Ln Prob of Data. Frequencies printed as 0.000 are
    raised to 0.00025. `effort` is that of `ladjax.models.Admixture`.

    Raises:
        InputError: If any run's individuals, loci or alleles are not those of the genotypes.
    """
    for run in runs:
        _require_match(run, len(genotypes.alleles), genotypes.allele_names, "the genotypes")
    best = {run.k: run for run in sorted(runs, key=lambda run: (run.k, run.ln_prob))}
    models = []
    for k, run in best.items():
        if run.alpha is None:
            raise InputError(f"{run.path} gives no alpha. Run STRUCTURE with the admixture model.")
        frequencies = [
            np.maximum(np.reshape([locus[name] for name in names], (-1, k)).T, _LEAST_FREQUENCY)
            for locus, names in zip(run.frequencies, genotypes.allele_names, strict=True)
        ]
        params = {"frequencies": frequencies, "alpha": np.maximum(run.alpha, _LEAST_ALPHA)}
        models.append(Admixture(k, effort=effort, params=params))
    return fit(models, genotypes)


def evanno(runs: "Sequence[StructureRun] | pd.DataFrame") -> "pd.DataFrame":
    """The table of Evanno, Regnaut and Goudet (2005), whose largest `delta_k` suggests a k.

    Args:
        runs: Replicate runs from `ladjax.read_structure_runs`, or a data frame with the columns
            k and ln_prob.

    Returns:
        Indexed by k: the number of `runs`, the `mean` and `sd` of Ln P(D), the means'
        `first_difference` and absolute `second_difference`, and `delta_k`, which is that over `sd`.
        A cell that is undefined is NaN, and `note` says why.
    """
    if is_frame(runs):
        if not {"k", "ln_prob"} <= set(runs.columns):
            raise InputError(
                f"Evanno's table needs the columns k and ln_prob, not {listing(runs.columns)}."
            )
        k, ln_prob = runs["k"], runs["ln_prob"]
    elif not hasattr(runs, "__iter__") or not all(hasattr(run, "ln_prob") for run in runs):
        raise InputError(
            "Give the runs from read_structure_runs, or a data frame with columns k and ln_prob."
        )
    else:
        for run in runs:
            alleles = [list(locus) for locus in runs[0].frequencies]
            _require_match(run, runs[0].n_individuals, alleles, runs[0].path)
        k, ln_prob = [run.k for run in runs], [run.ln_prob for run in runs]
    values = data_frame(
        k=finite_array(k, "k").astype(int), ln_prob=finite_array(ln_prob, "ln_prob")
    )
    table = values.groupby("k")["ln_prob"].agg(runs="size", mean="mean", sd="std", spread=np.ptp)
    below, above = (table["mean"].reindex(table.index + step).to_numpy() for step in (-1, 1))
    table["first_difference"] = table["mean"] - below
    table["second_difference"] = (above - 2 * table["mean"] + below).abs()
    no_spread = table.pop("spread") == 0
    table["delta_k"] = table["second_difference"] / table["sd"].mask(no_spread)
    reasons = [table["second_difference"].isna(), table["runs"] < 2, no_spread]
    table["note"] = np.select(
        reasons, ["needs k - 1 and k + 1", "needs 2 or more runs", "the runs are identical"], ""
    )
    return table


def _require_match(run: StructureRun, n: int, alleles: list[list[str]], other: str) -> None:
    counts = [[len(locus) for locus in loci] for loci in (run.frequencies, alleles)]
    if run.n_individuals != n or len(alleles) != len(run.frequencies):
        problem = f"it has {run.n_individuals:,} individuals at {len(run.frequencies)} loci, "
        problem += f"against {n:,} at {len(alleles)}"
    elif counts[0] != counts[1]:
        problem = f"its loci have {listing(counts[0])} alleles, against {listing(counts[1])}"
    elif list(map(set, run.frequencies)) != list(map(set, alleles)):
        problem = "its loci have other alleles"
    else:
        return
    raise InputError(
        f"{run.path} does not match {other}: {problem}. Either it is from other data, or STRUCTURE "
        "read the file with another layout; check ONEROWPERIND, LABEL, POPDATA and MISSING."
    )
