"""The result files of the program STRUCTURE."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ladjax.errors import InputError
from ladjax.io.content import as_utf8, read_content
from ladjax.support.atomic import FilePath


@dataclass(frozen=True, eq=False, kw_only=True)
class StructureRun:
    """The estimates of one run.

    Attributes:
        path: Its file.
        k: The number of populations assumed.
        n_individuals: How many were analysed.
        ln_prob: The "Estimated Ln Prob of Data".
        alpha: (k,) Dirichlet parameters; None for a run without admixture.
        frequencies: For each locus, a dict from allele to its (k,) frequencies.
    """

    path: str
    k: int
    n_individuals: int
    ln_prob: float
    alpha: np.ndarray | None = field(repr=False)
    frequencies: list[dict[str, np.ndarray]] = field(repr=False)


def read_structure_runs(paths: FilePath | Iterable[FilePath]) -> list[StructureRun]:
    """Read result files, given one, a list, or a folder in which their names end in _f."""
    if isinstance(paths, str | os.PathLike):
        folder = Path(paths).expanduser()
        paths = sorted(folder.glob("*_f")) if folder.is_dir() else [folder]
        if not paths:
            raise InputError(f"{folder} has no STRUCTURE results: no file's name ends in _f.")
    return [_read_run(path) for path in paths]


def _read_run(path: FilePath) -> StructureRun:
    text = as_utf8(read_content(path), "latin-1").decode()

    def stated(pattern: str, what: str) -> str:
        if not (match := re.search(pattern, text)):
            raise InputError(
                f"{path} does not give {what}. Is it a complete STRUCTURE result file?"
            )
        return match[1]

    k = int(stated(r"(\d+) populations assumed", "the number of populations"))
    ln_prob = _number(
        stated(r"Estimated Ln Prob of Data\s*=\s*(\S+)", "the estimated Ln Prob of Data"), path
    )
    section = stated(
        r"(?s)Estimated Allele Frequencies(.*)Values of parameters used", "the allele frequencies"
    )
    frequencies = [
        _read_locus(block, k, path) for block in re.split(r"(?m)^Locus \d+ *:.*", section)[1:]
    ]
    if len(frequencies) != int(stated(r"(\d+) loci", "the number of loci")):
        raise InputError(
            f"{path} lists frequencies for only {len(frequencies)} of its loci. It is damaged."
        )
    printed = re.findall(r"Mean value of alpha(?:_\d+)?\s*=\s*(\S+)", text)
    if not printed and "NOADMIX=1" not in text:
        printed = re.findall(r"\bALPHA=([^\s,]+)", text)
    alphas = [_number(token, path) for token in printed]
    return StructureRun(
        path=str(path),
        k=k,
        n_individuals=int(stated(r"(\d+) individuals", "the number of individuals")),
        ln_prob=ln_prob,
        alpha=np.ones(1) if k == 1 else np.full(k, alphas) if len(alphas) in (1, k) else None,
        frequencies=frequencies,
    )


def _number(token: str, path: FilePath) -> float:
    """On Windows a failed estimate is printed as -1.$ or -1.#J, which is not -1."""
    if not re.fullmatch(r"-?\d+\.?\d*(?:[eE][+-]?\d+)?", token):
        raise InputError(f"{path} has the estimate {token!r}, so that run failed. Leave it out.")
    return float(token)


def _read_locus(block: str, k: int, path: FilePath) -> dict[str, np.ndarray]:
    # The column in brackets, when there is one, is the ancestral population's.
    rows = re.findall(r"(?m)^\s*(-?\d+|Null)\s+(?:\([\d.]+\)\s+)?((?:[01]\.\d+[ \t]*)+)$", block)
    locus = {allele: np.array(values.split(), float) for allele, values in rows}
    count = re.search(r"(\d+) alleles", block)
    if (
        not count
        or int(count[1]) != len(locus)
        or any(len(values) != k for values in locus.values())
    ):
        raise InputError(
            f"{path} has a damaged table of allele frequencies, near {block.split()[:8]}."
        )
    return locus
