"""Work out how a STRUCTURE input file is laid out. The format itself does not say."""

import re
from typing import NamedTuple

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.support.checks import listing

NO_VALUE = ("NA", "na", "N", "NaN", "nan", "?", ".", "-", "*")
_ALLELE = re.compile(r"-?\d+|[ACGT]")
# The share of one copy's alleles that are also seen in the other: near 1 at a real locus.
_PLAUSIBLE_OVERLAP = 0.5
_FEWEST_TO_JUDGE = 10


class Layout(NamedTuple):
    """`rows` per individual, after `leading` columns of labels, populations and extras."""

    rows: int
    leading: int
    ploidy: int

    def arrange(self, cells: np.ndarray) -> np.ndarray:
        """(individuals, loci, ploidy), from the file's (lines, columns)."""
        body = cells[:, self.leading :]
        if self.rows == 1:
            return body.reshape(len(body), -1, self.ploidy)
        return body.reshape(-1, self.ploidy, body.shape[1]).transpose(0, 2, 1)

    def fits(self, cells: np.ndarray) -> bool:
        width = cells.shape[1] - self.leading
        return width > 0 and (width if self.rows == 1 else len(cells)) % self.ploidy == 0


def is_allele(token: str) -> bool:
    return bool(_ALLELE.fullmatch(token)) or token in NO_VALUE


def find_layout(
    cells: np.ndarray,
    n_loci: int | None,
    rows: int | None,
    leading: int | None,
    ploidy: int,
    source: str,
    spare_row: bool = False,
) -> Layout:
    """Fill in what was not stated, where the file settles it.

    `spare_row` says that the first row may not be an individual's, so their count is no evidence.
    """
    textual = [
        column
        for column in range(cells.shape[1])
        if 2 * sum(map(is_allele, cells[:50, column])) <= len(cells[:50])
        or (column < 8 and (np.char.find(cells[:, column], ".") > 0).mean() > 0.1)
    ]
    least_leading = max(textual, default=-1) + 1
    evident = 1 if ploidy == 1 else _evident_rows(cells[spare_row:], n_loci, least_leading, ploidy)
    if rows is None and evident is None:
        raise InputError(
            f"{source} could have one row per individual or {ploidy}: there are no labels, and the "
            "alleles do not tell. Give the rows_per_individual option."
        )
    if rows is not None and evident not in (None, rows):
        warn(
            f"{source} was read with rows_per_individual={rows}, which is implausible: its labels "
            f"or the alleles in adjacent columns point to {evident}. The loci are probably wrong."
        )
    rows = rows or evident or 1
    if leading is None and n_loci is not None:
        leading = cells.shape[1] - n_loci * (ploidy if rows == 1 else 1)
    if leading is None:
        leading = _count_leading(cells, rows, least_leading, ploidy, source)
        _require_no_loci(cells[:, :least_leading], rows, source)
    layout = Layout(rows, leading, ploidy)
    if leading < 0 or not layout.fits(cells):
        raise InputError(
            f"{source} has {len(cells):,} rows of {cells.shape[1]} cells, which do not divide into "
            f"loci with {rows} row(s) per individual, ploidy {ploidy} and {leading} leading "
            "column(s). Give the rows_per_individual, leading_columns or ploidy option."
        )
    return layout


def hides_loci(cells: np.ndarray, layout: Layout) -> bool:
    """Whether the last leading columns look like alleles, as when a title is taken for names."""
    leading = cells[:, : layout.leading].T
    if layout.rows > 1:
        return not all(_repeats_within(column, layout.rows) for column in leading)
    if len(leading) < layout.ploidy or not all(map(is_allele, leading[-layout.ploidy :].flat)):
        return False
    first, last = leading[-layout.ploidy], leading[-1]
    scattered = _count_runs(last) > 2 * len(np.unique(last))
    with_them = layout._replace(leading=layout.leading - layout.ploidy).arrange(cells)
    is_locus = _overlap(first, last) >= _PLAUSIBLE_OVERLAP and not _first_is_no_locus(with_them)
    return scattered and is_locus


def implausible_loci(tokens: np.ndarray) -> np.ndarray:
    """The loci, in (individuals, loci, ploidy) text, whose copies draw on different alleles."""
    if tokens.shape[2] < 2 or len(tokens) < _FEWEST_TO_JUDGE:
        return np.empty(0, int)
    return np.flatnonzero(
        [_overlap(*locus.T[:2]) < _PLAUSIBLE_OVERLAP / 2 for locus in tokens.swapaxes(0, 1)]
    )


def find_missing_code(tokens: np.ndarray, source: str) -> list[str]:
    """The codes for a missing copy: a word such as NA, a negative number, or perhaps 0."""
    present = np.unique(tokens).tolist()
    negative = [code for code in present if code.startswith("-") and code not in NO_VALUE]
    if len(negative) > 1:
        raise InputError(
            f"{source} has the negative codes {listing(negative)}. Say which is missing "
            "with the missing option."
        )
    codes = negative + [code for code in present if code in NO_VALUE]
    if codes:
        return codes
    differ = (tokens != tokens[..., :1]).any(axis=2)
    numbers = sorted(int(code) for code in present if code.isdigit())
    for code in (code for code in present if re.fullmatch("0|9+", code)):
        has_code = (tokens == code).any(axis=2)
        # A failed genotype loses both copies at once, whereas an allele also turns up alone.
        only_in_pairs = differ.any() and not (differ & has_code).any() and has_code.sum() >= 3
        if code == "0" and (only_in_pairs or (len(numbers) > 1 and numbers[1] > 20)):
            return [code]
        if (only_in_pairs and has_code.any(axis=0).sum() > 1) or (
            code == "0" and not (differ & has_code).any()
        ):
            raise InputError(
                f"In {source}, {code} could be an allele or the code for missing data. Give the "
                f"missing option as {code}, or as -9 if it is an allele."
            )
    return []


def _evident_rows(
    cells: np.ndarray, n_loci: int | None, least_leading: int, ploidy: int
) -> int | None:
    first, distinct = cells[:, 0], len(np.unique(cells[:, 0]))
    if n_loci is not None and cells.shape[1] < ploidy * n_loci:
        return ploidy
    if distinct > 1 and len(first) == ploidy * distinct and _repeats_within(first, ploidy):
        return ploidy
    if len(cells) % ploidy or (
        distinct == len(first) and (least_leading or distinct > _FEWEST_TO_JUDGE)
    ):
        return 1
    body = cells[:, least_leading:]
    if ploidy != 2 or len(body) < _FEWEST_TO_JUDGE or body.shape[1] < 4:
        return None
    # Counted from the right, so that leading columns cannot shift the pairs.
    overlaps = np.array(
        [_overlap(body[:, -c], body[:, -c - 1]) for c in range(1, min(body.shape[1], 200))]
    )
    within, between = overlaps[::2], overlaps[1::2]
    low_within, low_between = (np.mean(values < _PLAUSIBLE_OVERLAP) for values in (within, between))
    if low_between >= 0.5 and (within[: max(len(within) - 1, 2)] >= _PLAUSIBLE_OVERLAP).all():
        return 1
    return 2 if low_within >= 0.5 and len(within) > 2 else None


def _count_leading(cells: np.ndarray, rows: int, least: int, ploidy: int, source: str) -> int:
    """Labels and populations are the same on all of an individual's rows, or come in long runs."""

    def describes_individual(column: np.ndarray, position: int) -> bool:
        if rows > 1:
            return _repeats_within(column, rows) and not np.char.startswith(column, "-").any()
        runs, distinct = _count_runs(column), len(np.unique(column))
        return (position == 0 and distinct == len(column)) or runs == distinct <= len(column) / 3

    is_leading = [
        position < least or describes_individual(column, position)
        for position, column in enumerate(cells.T)
    ]
    leading = [*is_leading, False].index(False)
    # If real loci can look like labels, then so might the first of them.
    doubtful = any(
        looks and len(np.unique(cells[:, c])) > 1
        for c, looks in enumerate(is_leading)
        if c > leading
    )
    layout = Layout(rows, leading, ploidy)
    if (
        (doubtful and leading > max(least, 1))
        or not layout.fits(cells)
        or 0 in implausible_loci(layout.arrange(cells))
        or _first_is_no_locus(layout.arrange(cells))
    ):
        raise InputError(
            f"Cannot tell where the loci begin in {source}. Give the leading_columns option: how "
            "many label, population and extra columns come first."
        )
    return leading


def _require_no_loci(leading: np.ndarray, rows: int, source: str) -> None:
    """A column of text among the loci must not turn those before it into labels."""
    numeric = [column for column in leading.T[1:] if all(map(is_allele, column))]
    if len(numeric) > 5 or (rows > 1 and not all(_repeats_within(c, rows) for c in numeric)):
        raise InputError(
            f"{source} has text or fractions in column {leading.shape[1]}, after columns that "
            "look like loci. Mend or remove that column, or give the leading_columns option."
        )


def _first_is_no_locus(tokens: np.ndarray) -> bool:
    """Whether the first "locus" is more like a population and a location, beside the others."""
    if tokens.shape[1] < 2 or tokens.shape[2] != 2 or len(tokens) < _FEWEST_TO_JUDGE:
        return False

    def one_fixes_the_other(locus: np.ndarray) -> bool:
        distinct = [len(np.unique(copy)) for copy in locus.T]
        rarest = min(np.unique(copy, return_counts=True)[1].min() for copy in locus.T)
        return min(distinct) > 1 and rarest > 1 and len(np.unique(locus, axis=0)) == max(distinct)

    first, others = tokens[:, 0], tokens[:, 1:50]
    digits = np.char.str_len(others[np.char.isdigit(others) & (others != "0")])
    is_small = np.char.str_len(first).max() == 1 and digits.size and digits.min() >= 3
    is_alone = not any(map(one_fixes_the_other, others.swapaxes(0, 1)))
    return bool(is_small or (one_fixes_the_other(first) and is_alone and len(tokens) >= 20))


def _count_runs(column: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(column[1:] != column[:-1]))


def _repeats_within(column: np.ndarray, rows: int) -> bool:
    return len(column) % rows == 0 and bool(
        (column.reshape(-1, rows) == column[::rows, None]).all()
    )


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The larger share of one column's alleles that the other also has; 1 if either has none."""
    first, second = (
        column[~np.char.startswith(column, "-") & ~np.isin(column, ("", *NO_VALUE))]
        for column in (first, second)
    )
    if not first.size or not second.size:
        return 1.0
    return float(max(np.isin(first, second).mean(), np.isin(second, first).mean()))
