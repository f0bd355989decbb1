"""The row of phase probabilities that may follow each individual in a STRUCTURE file."""

import re
from typing import NamedTuple

from ladjax.errors import InputError
from ladjax.io.genetics.structure_layout import is_allele

Rows = list[tuple[int, list[str]]]

_PROBABILITY = re.compile(r"0|1(\.0*)?|0?\.\d+")
_FEWEST_WITHOUT_FRACTIONS = 3
# A title, names, recessive alleles and map distances.
_MOST_HEADER_ROWS = 4


class Phased(NamedTuple):
    """The file's other rows, and the layout that the phase rows imply."""

    rows: Rows
    rows_per_individual: int
    leading_columns: int


def without_phases(rows: Rows, ploidy: int, source: str) -> Phased | None:
    """None if there are no phase rows. They have a probability for each locus, and no labels."""
    for own_rows in dict.fromkeys((ploidy, 1)):
        period = own_rows + 1
        if len(rows) < 2 * period:
            continue
        width, n_loci = len(rows[-2][1]), len(rows[-1][1])
        leading = width - n_loci * ploidy // own_rows
        start = len(rows)
        while start >= period and _is_individual(rows[start - period : start], width, n_loci):
            start -= period
        if leading < 0 or start > _MOST_HEADER_ROWS or len(rows) - start < 2 * period:
            continue
        phases = dict(rows[start + own_rows :: period])
        others = [row for row in rows if row[0] not in phases]
        # Alleles coded as 0 and 1 look like certain phases.
        stand_out = width > n_loci or not any(_are_probabilities(row) for _, row in others[start:])
        if any(map(_has_fractions, phases.values())) or (
            stand_out and len(phases) >= _FEWEST_WITHOUT_FRACTIONS
        ):
            _refuse_stray_phases(others[_MOST_HEADER_ROWS:], source)
            return Phased(others, own_rows, leading)
    _refuse_stray_phases(rows[_MOST_HEADER_ROWS:], source)
    return None


def _is_individual(rows: Rows, width: int, n_loci: int) -> bool:
    *copies, phase = (cells for _, cells in rows)
    are_copies = all(len(copy) == width and not _has_fractions(copy[-n_loci:]) for copy in copies)
    return are_copies and len(phase) == n_loci and _are_probabilities(phase)


def _are_probabilities(cells: list[str]) -> bool:
    return all(map(_PROBABILITY.fullmatch, cells))


def _has_fractions(cells: list[str]) -> bool:
    return any(cell[:-1].startswith(("0.", ".")) for cell in cells)


def _refuse_stray_phases(rows: Rows, source: str) -> None:
    strays = [line for line, cells in rows if _are_probabilities(cells) and _has_fractions(cells)]
    # Where most rows have fractions or words, it is no file of genotypes at all.
    if strays and 2 * sum(is_allele(c[-1]) and not _has_fractions(c) for _, c in rows) >= len(rows):
        raise InputError(
            f"{source}, line {strays[0]} looks like a row of phase probabilities, but not every "
            "individual has its genotypes and then one such row. Mend the file or the ploidy "
            "option, or delete the phase rows, which no model here uses."
        )
