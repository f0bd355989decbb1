"""Read STRUCTURE and Genepop files."""

import re
from collections import Counter

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.io.content import Source, as_utf8, read_content
from ladjax.io.genetics.genepop import Lines, is_genepop, parse_genepop
from ladjax.io.genetics.genotypes import Genotypes, genotypes_from_tokens
from ladjax.io.genetics.phase_rows import Rows, without_phases
from ladjax.io.genetics.structure_layout import (
    NO_VALUE,
    find_layout,
    find_missing_code,
    hides_loci,
    implausible_loci,
    is_allele,
)
from ladjax.io.tables.cells import plain
from ladjax.support.checks import listing, whole_number


def read_genotypes(
    path: Source,
    *,
    rows_per_individual: int | None = None,
    leading_columns: int | None = None,
    marker_names: bool | None = None,
    ploidy: int = 2,
    missing: str | int | None = None,
    encoding: str | None = None,
) -> Genotypes:
    """Read a STRUCTURE or Genepop file. Print the result to see how it was read.

    A Genepop file states its own layout. That of a STRUCTURE file is inferred where the file
    settles it; otherwise the error names the option to give. A layout under which the copies at a
    locus draw on different alleles gives a warning, as does an individual with no data.

    Args:
        path: A path, an open file, or "-" for standard input.
        rows_per_individual: 1 if an individual's copies are in adjacent columns, or the ploidy if
            they are on adjacent rows.
        leading_columns: How many label, population and extra columns come before the loci.
        marker_names: Whether the first row names the loci.
        ploidy: Copies per locus.
        missing: The code for a missing copy.
        encoding: For text that is not UTF-8 and has no byte-order mark.
    """
    content = read_content(path)
    lines = _content_lines(as_utf8(content, encoding).decode(), content.name)
    if is_genepop(lines):
        genotypes = parse_genepop(lines, content.name)
    else:
        ploidy = whole_number(ploidy, "ploidy")
        if rows_per_individual not in (None, 1, ploidy):
            raise InputError(
                f"rows_per_individual must be 1 or the ploidy, {ploidy}, not "
                f"{rows_per_individual!r}."
            )
        if leading_columns is not None:
            leading_columns = whole_number(leading_columns, "leading_columns", 0)
        genotypes = _parse_structure(
            lines, content.name, rows_per_individual, leading_columns, marker_names, ploidy, missing
        )
    absent = np.flatnonzero((genotypes.alleles < 0).all(axis=(1, 2)))
    if absent.size:
        warn(
            f"{content.name}: there are no data for the individuals "
            f"{listing(genotypes.individuals[row] for row in absent)}. They are kept, with loss 0 "
            "under every model, which shrinks all gaps. Consider removing them."
        )
    return genotypes


def _content_lines(text: str, source: str) -> Lines:
    """The numbered lines, without blanks and comments. An individual's label may begin with #."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    marked = {
        n: _cells(line) for n, line in lines if re.match(r"\s*(#(?![A-Z/0]{2,}[!?]?\s)|```)", line)
    }
    if not marked:
        return lines
    # Genepop's title, names and "Pop" lines may outnumber its individuals.
    rows = [line for _, line in lines if is_allele(_cells(line)[-1])] or [""]
    width = Counter(len(_cells(line)) for line in rows).most_common(1)[0][0]
    like_data = [
        n
        for n, cells in marked.items()
        if len(cells) in (width, width + 1)
        and len(cells) > 1
        and all(map(is_allele, cells[(len(cells) + 1) // 2 :]))
    ]
    # "#4" is a label among labels that are not bare numbers. "#f4" may be a row that was put aside.
    numbered = any(
        _cells(line)[0].isdigit() for n, line in lines[len(lines) // 2 :] if n not in marked
    )
    kept = {
        n
        for n in like_data
        if marked[n][0][1:].isdigit() and len(marked[n]) == width and not numbered
    }
    if left_out := [n for n in like_data if n not in kept]:
        warn(
            f"{source}: the lines {listing(left_out)} look like individuals but begin with #, so "
            "they were left out. Remove the # to keep them, or delete the lines."
        )
    return [(n, line) for n, line in lines if n not in marked or n in kept]


def _cells(line: str) -> list[str]:
    cells = (quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;"]+)', line))
    return [_plain_allele(cell) for cell in cells if cell] or [""]


def _parse_structure(
    lines: Lines,
    source: str,
    rows_per_individual: int | None,
    leading: int | None,
    marker_names: bool | None,
    ploidy: int,
    missing: str | int | None,
) -> Genotypes:
    rows = [(number, row) for number, text in lines if any(row := _cells(text))]
    if phased := without_phases(rows, ploidy, source):
        rows, rows_per_individual = phased.rows, rows_per_individual or phased.rows_per_individual
        leading = phased.leading_columns if leading is None else leading
    names, skipped, rows = _split_header(rows, marker_names, source)
    cells = np.array([row for _, row in rows])
    n_loci = None if names is None or len(names) >= cells.shape[1] else len(names)
    # With a name for every column and no labels, a row of recessive alleles is as long as the data.
    spare_row = names is not None and n_loci is None and len(cells) % ploidy == 1 and ploidy > 1
    if spare_row and rows_per_individual == ploidy and not leading:
        cells, rows, skipped, spare_row = cells[1:], rows[1:], skipped + 1, False
    layout = find_layout(cells, n_loci, rows_per_individual, leading, ploidy, source, spare_row)
    if n_loci and marker_names is None and leading is None and hides_loci(cells, layout):
        raise InputError(
            f"{source} has {n_loci} words above the data, but more loci than that. If they are a "
            "title, set the marker_names option to false; if they name the markers, to true."
        )

    distinct, position = np.unique(cells[:, layout.leading :], return_inverse=True)
    for index, token in enumerate(distinct.tolist()):
        if not is_allele(token) and token != str(missing):
            row, column = np.argwhere(position == index)[0]
            raise InputError(
                f"{source}, line {rows[row][0]}, cell {layout.leading + column + 1}: {token!r} is "
                "not an allele. If it marks missing data, give it as the missing option."
            )
    canonical = np.array([_canonical(token) for token in distinct.tolist()])
    tokens = layout._replace(leading=0).arrange(canonical[position])
    codes = find_missing_code(tokens, source) if missing is None else [_canonical(str(missing))]
    tokens = np.where(np.isin(tokens, [*codes, *NO_VALUE]), "", tokens)
    if np.char.startswith(tokens, "-").any():
        raise InputError(
            f"{source} has negative alleles other than the missing code {missing}. Correct "
            "the missing option."
        )
    if (wrong := implausible_loci(tokens)).size:
        warn(
            f"{source}: the layout is implausible, since the copies at the loci "
            f"{listing(wrong + 1)} draw on different alleles. Check the rows_per_individual and "
            "leading_columns options."
        )

    described = cells[:: layout.rows, : layout.leading].T
    has_labels = layout.leading > 0 and 2 * len(set(described[0])) > len(tokens)
    others = described[int(has_labels) :]
    if (
        layout.rows > 1
        and has_labels
        and (differs := cells[:, 0] != np.repeat(described[0], layout.rows)).any()
    ):
        raise InputError(
            f"{source}, line {rows[np.argmax(differs)][0]}: the label differs from the row "
            "above. Is a row lost?"
        )
    if names is not None and len(names) != tokens.shape[1]:
        names = (
            names[layout.leading :: 1 if layout.rows > 1 else ploidy]
            if len(names) == cells.shape[1]
            else None
        )
    parts = [
        f"STRUCTURE, with {layout.rows} row(s) per individual",
        f"ploidy {ploidy}",
        f"{layout.leading} leading column(s)",
        "marker names" if names else "no marker names",
        f"missing code {' or '.join(codes)}" if codes else "no missing code",
    ]
    if phased:
        parts.append("phase rows passed over")
    if skipped > 0:
        parts.append(f"{skipped} other line(s) above the data passed over")
    labels, populations = described[0] if has_labels else None, others[0] if len(others) else None
    return genotypes_from_tokens(tokens, names, labels, populations, "; ".join(parts))


def _split_header(
    rows: Rows, marker_names: bool | None, source: str
) -> tuple[list[str] | None, int, Rows]:
    """The marker names, how many other lines precede the data, and the rows of data."""
    widths = Counter(len(row) for _, row in rows if is_allele(row[-1]))
    if not widths or len(rows) < 2:
        raise InputError(
            f"{source} has no rows of genotypes. Expected a STRUCTURE or Genepop file."
        )
    width = widths.most_common(1)[0][0]
    first = next(
        index for index, (_, row) in enumerate(rows) if len(row) == width and is_allele(row[-1])
    )
    header = [row for _, row in rows[: max(first, bool(marker_names))]]
    names = None
    if header and marker_names is not False:
        # Rows of recessive alleles or map distances follow the names, and are as long.
        names = next(row for row in header if len(row) == len(header[-1]))
        _require_names(names, rows[header.index(names)][0], width, marker_names, source)
    data = rows[len(header) :]
    for number, row in data:
        if len(row) != width:
            raise InputError(
                f"{source}, line {number} has {len(row)} cells, where most have {width}. Write "
                "missing data with a code such as -9, and put no spaces in labels."
            )
    return names, len(header) - (names is not None), data


def _require_names(row: list[str], line: int, width: int, stated: bool | None, source: str) -> None:
    """A first row of data with a cell lost or mistyped must not pass for marker names."""
    numbers = [cell for cell in row if is_allele(cell)]
    in_order = (
        len(numbers) == len(row) == len(set(row))
        and all(cell.isdigit() for cell in row)
        and row == sorted(row, key=int)
    )
    if not stated and 2 * len(numbers) > len(row) and not (in_order and len(row) < width):
        raise InputError(
            f"{source}, line {line} could be marker names or a damaged row of data. Mend it, or "
            "give the marker_names option."
        )


def _plain_allele(cell: str) -> str:
    """pandas writes 135 as 135.0 in a column with a missing value. Labels stay as typed."""
    if whole := re.fullmatch(r"(-?\d+)\.0", cell) if "." in cell else None:
        return whole[1]
    return plain(cell) if not cell.isascii() and is_allele(plain(cell)) else cell


def _canonical(token: str) -> str:
    return str(int(token)) if token.lstrip("-").isdecimal() else token
