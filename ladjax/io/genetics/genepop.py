"""Genepop files."""

import re

import numpy as np

from ladjax.errors import InputError
from ladjax.io.genetics.genotypes import Genotypes, genotypes_from_tokens

Lines = list[tuple[int, str]]

_POP = re.compile(r"\s*pop\b[^,]*,*\s*", re.I)


def is_genepop(lines: Lines) -> bool:
    return any(re.fullmatch(r"\s*pop[\s,;]*", text, re.I) for _, text in lines)


def parse_genepop(lines: Lines, source: str) -> Genotypes:
    """Parse the numbered lines that are not blank. Line 1 is a title, whatever it holds."""
    lines = [(number, text) for number, text in lines if number > 1]
    first = next(
        (index for index, (_, text) in enumerate(lines) if text.strip(" \t,;").lower() == "pop"), 0
    )
    loci = [
        name.strip()
        for _, text in lines[:first]
        for name in re.split("[,\t]", text)
        if name.strip()
    ]
    records: list[tuple[int, str, int, list[str]]] = []
    population = 0
    for number, text in lines[first:]:
        label, comma, rest = text.partition(",")
        if _POP.fullmatch(text) and not rest.strip(" \t,"):
            population += 1
        elif comma:
            records.append((number, label.strip(), population, rest.replace(",", " ").split()))
        elif records and len(records[-1][3]) < len(loci) and text.split()[0].isdigit():
            records[-1][3].extend(text.split())
        else:
            raise InputError(
                f"{source}, line {number}: Genepop needs a comma after the individual's name."
            )
    if not records or not loci:
        raise InputError(
            f"{source} needs a title line, then the loci's names, then Pop and the individuals."
        )
    if len(loci) == 1 < len(records[0][3]):
        loci = loci[0].split()
    for number, label, _, cells in records:
        if len(cells) != len(loci) or not all(cell.isascii() and cell.isdigit() for cell in cells):
            raise InputError(
                f"{source}, line {number}: {label!r} needs {len(loci)} genotypes of digits, one "
                f"for each locus named, but has {len(cells)} cells. Write a missing one as zeros."
            )

    widths = [
        _width([(record[0], record[3][locus]) for record in records], source)
        for locus in range(len(loci))
    ]
    ploidy = 2 if max(widths) > 3 else 1
    tokens = np.array(
        [
            [_copies(cell, width)[:ploidy] for cell, width in zip(record[3], widths, strict=True)]
            for record in records
        ]
    )
    layout = f"Genepop, {'diploid' if ploidy == 2 else 'haploid'}, with {population} population(s)"
    return genotypes_from_tokens(
        tokens, loci, [r[1] for r in records], [str(r[2]) for r in records], layout
    )


def _width(cells: list[tuple[int, str]], source: str) -> int:
    """The digits per genotype at one locus: 2 or 3 for one copy, and 4 or 6 for two."""
    typed = [(number, cell) for number, cell in cells if cell.strip("0")]
    width = max((len(cell) for _, cell in typed), default=2)
    for number, cell in typed:
        if len(cell) != width or width not in (2, 3, 4, 6):
            raise InputError(
                f"{source}, line {number}: the genotype {cell!r} has {len(cell)} digits. Every one "
                "at a locus needs the same 2, 3, 4 or 6. A spreadsheet may have dropped leading "
                "zeros."
            )
    return width


def _copies(cell: str, width: int) -> list[str]:
    digits = width if width <= 3 else width // 2
    return [cell[:digits].lstrip("0"), cell[digits:].lstrip("0")]
