"""Genepop files."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.io.genetics.genotypes import Genotypes, genotypes_from_tokens

Lines = list[tuple[int, str]]

_BARE_POP = re.compile(r"\s*pop[\s,;]*", re.I)
# An individual's name may begin with "pop" too, but then a comma and digits follow it.
_POP = re.compile(r"\s*pop(?:ulation(?![a-z]))?[\s:=_-]*([^,]*(?:,\D*)?)", re.I)
_INDIVIDUAL = re.compile(r"[^,]*,[\s,]*\d{2,6}(?:[\s,]+\d+)*[\s,]*")


class _Individual(NamedTuple):
    line: int
    label: str
    population: int
    cells: list[str]


def is_genepop(lines: Lines) -> bool:
    return any(_BARE_POP.fullmatch(text) for _, text in lines) or bool(_first_pop(lines))


def _first_pop(lines: Lines) -> int:
    """Its position, or 0. A locus may be called Pop1, but no individual follows a locus."""
    for at, ((number, text), (_, below)) in enumerate(pairwise([*lines, (0, "")])):
        is_named = number > 2 and _POP.fullmatch(text) and _INDIVIDUAL.fullmatch(below)
        if is_named or _BARE_POP.fullmatch(text):
            return at
    return 0


def parse_genepop(lines: Lines, source: str) -> Genotypes:
    """Parse the numbered lines that are not blank. Line 1 is a title, whatever it holds."""
    lines = [(number, text) for number, text in lines if number > 1]
    first = _first_pop(lines)
    names = (name.strip() for _, text in lines[:first] for name in re.split("[,\t]", text))
    loci = list(filter(None, names))
    records: list[_Individual] = []
    places: list[str] = []
    for number, text in lines[first:]:
        label, comma, rest = text.partition(",")
        if (pop := _POP.fullmatch(text)) and not _lacks_comma(text, len(loci)):
            places.append(pop[1].strip(" \t,;"))
        elif comma:
            cells = rest.replace(",", " ").split()
            records.append(_Individual(number, label.strip(), len(places) - 1, cells))
        elif records and len(records[-1].cells) < len(loci) and text.split()[0].isdigit():
            records[-1].cells.extend(text.split())
        else:
            raise InputError(
                f"{source}, line {number}: Genepop needs a comma after the individual's name."
            )
    if not records or not loci or not places:
        raise InputError(
            f"{source} needs a title line, then the loci's names, then Pop and the individuals."
        )
    if len(loci) == 1 < len(records[0].cells):
        loci = loci[0].split()
    for number, label, _, cells in records:
        if len(cells) != len(loci) or not all(cell.isascii() and cell.isdigit() for cell in cells):
            raise InputError(
                f"{source}, line {number}: {label!r} needs {len(loci)} genotypes of digits, one "
                f"for each locus named, but has {len(cells)} cells. Write a missing one as zeros."
            )

    widths = [_width(records, locus, source) for locus in range(len(loci))]
    ploidy = 2 if max(widths) > 3 else 1
    tokens = np.array([list(map(_copies, record.cells, widths)) for record in records])
    layout = f"Genepop, {'diploid' if ploidy == 2 else 'haploid'}, with {len(places)} population(s)"
    if not all(places) or len(set(places)) < len(places):
        places = [str(number + 1) for number in range(len(places))]
    labels, populations = [r.label for r in records], [places[r.population] for r in records]
    return genotypes_from_tokens(tokens[..., :ploidy], loci, labels, populations, layout)


def _lacks_comma(text: str, n_loci: int) -> bool:
    """Whether a line is an individual such as "pop1 0102 0101", and not a population."""
    cells = text.split()[1:]
    return len(cells) >= max(n_loci, 2) and all(cell.isdigit() for cell in cells[-n_loci:])


def _width(records: list[_Individual], locus: int, source: str) -> int:
    """The digits per genotype at one locus: 2 or 3 for one copy, and 4 or 6 for two."""
    typed = [(r.line, r.cells[locus]) for r in records if r.cells[locus].strip("0")]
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
