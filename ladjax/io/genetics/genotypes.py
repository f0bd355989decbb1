"""Multilocus genotypes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ladjax.support.report import Report, Reported, counted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Genotypes(Reported):
    """The contents of a genotype file, from `ladjax.read_genotypes`. Pass it to `ladjax.fit`.

    Attributes:
        alleles: (individuals, loci, ploidy) positions in `allele_names`; -1 where missing.
        allele_names: For each locus, its alleles as the file writes them, less leading zeros.
        loci: The markers' names, or their numbers from 1.
        individuals: The labels, or numbers from 1.
        populations: Each individual's sampling population, or None.
        layout: How the file was read, in words.
    """

    alleles: np.ndarray
    allele_names: list[list[str]]
    loci: list[str]
    individuals: list[str]
    populations: list[str] | None
    layout: str

    @property
    def n_alleles(self) -> np.ndarray:
        """(loci,) numbers of distinct alleles."""
        return np.array([len(names) for names in self.allele_names])

    def __array__(self, dtype: None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.alleles, dtype=dtype, copy=copy)

    def sections(self) -> Report:
        missing = int((self.alleles < 0).all(axis=2).sum())
        title = (
            f"{counted(len(self.individuals), 'individual')}, {len(self.loci):,} loci, "
            f"{counted(int(self.n_alleles.sum()), 'allele')}, "
            f"{counted(missing, 'missing genotype')}"
        )
        return Report(title, [], [f"Read as {self.layout}."])


def genotypes_from_tokens(
    tokens: np.ndarray,
    loci: Sequence[str] | None,
    individuals: Sequence[str] | None,
    populations: Sequence[str] | None,
    layout: str,
) -> Genotypes:
    """Number the alleles in (individuals, loci, ploidy) text, in which "" is missing."""
    alleles, names = np.empty(tokens.shape, np.int32), []
    for locus in range(tokens.shape[1]):
        distinct, codes = np.unique(tokens[:, locus], return_inverse=True)
        own = sorted(filter(None, distinct.tolist()), key=lambda name: (len(name), name))
        alleles[:, locus] = np.array([own.index(name) if name else -1 for name in distinct])[codes]
        names.append(own)
    return Genotypes(
        alleles=alleles,
        allele_names=names,
        loci=_names_or_numbers(loci, tokens.shape[1]),
        individuals=_names_or_numbers(individuals, len(tokens)),
        populations=None if populations is None else list(map(str, populations)),
        layout=layout,
    )


def _names_or_numbers(names: Sequence[str] | None, count: int) -> list[str]:
    return list(map(str, range(1, count + 1) if names is None else names))
