"""How a text table separates its cells, judged from its first lines."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from ladjax.errors import InputError
from ladjax.io.tables.cells import SPREADSHEET_ERROR, is_missing, is_number, is_whole

WHITESPACE = " "
ONE_COLUMN = "\x1f"
# A line that starts with a spreadsheet's error value is a row of data, not a comment.
IGNORED_LINE = rf"[ \t]*(?:\"?(?!{SPREADSHEET_ERROR})#|```|~~~).*"

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE, ONE_COLUMN)
_ENDS_IN_A_NUMBER = re.compile(r"\S[;\t|] *[+\u2212-]?\d+$")
_NAMES = {
    "tab": "\t",
    r"\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    r"\s+": WHITESPACE,
}


class Row(NamedTuple):
    """The cells of a line, numbered from 1. Empty cells at the end are left out."""

    line: int
    cells: list[str]


def split_rows(lines: list[str], separator: str) -> list[Row]:
    """The rows that hold anything."""
    if separator == WHITESPACE:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        pass  # A cell of absurd length: the wrong separator, or an open quote that pandas reports.
    return rows


def body_of(rows: list[Row]) -> list[Row]:
    """The later half of the rows that hold numbers, which titles and headers do not reach."""
    numeric = [row for row in rows if any(map(is_number, row.cells[:100]))]
    return numeric[len(numeric) // 2 :]


def check_separator(separator: str) -> str:
    separator = _NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"sep must be one character, 'tab' or 'whitespace', not {separator!r}.")
    return separator


def find_separator(lines: list[str], decimal: str | None, name: str, mixed: bool = False) -> str:
    """The separator that makes the most cells numbers, or the one that Excel's hint names."""
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I):
        return hint[1]
    text = "".join(lines)
    split = {
        separator: split_rows(lines, separator)
        for separator in _SEPARATORS
        if separator in text + ONE_COLUMN or (separator == WHITESPACE and "\t" in text)
    }
    if mixed and (even := [mark for mark in "\t;,|" if _is_even_text(split.get(mark, []))]):
        return even[0]
    if decimal == "," and '"' not in text:
        split.pop(",", None)
    best = max(split, key=lambda separator: _merit(split[separator], separator))
    if best == WHITESPACE and all(len(row.cells) == 1 for row in body_of(split[best])):
        return ONE_COLUMN
    if best == "," and decimal is None:
        if WHITESPACE in split and _commas_join_digits(split[WHITESPACE]):
            return WHITESPACE
        if _could_be_decimals(split[","]):
            return _comma_or_one_column(split[","], name)
    return best


def _is_even_text(rows: list[Row]) -> bool:
    """Whether most rows are as wide as the first, and no cell is a number."""
    even = sum(len(row.cells) == len(rows[0].cells) > 1 for row in rows)
    return 2 * even > len(rows) and not body_of(rows)


def _merit(rows: list[Row], separator: str) -> tuple[float, float]:
    body = body_of(rows)
    if not body:
        return 0, -1
    cells = [cell for row in body for cell in row.cells[:100] if not is_missing(cell)]
    width, agreeing = Counter(len(row.cells) for row in body).most_common(1)[0]
    # Runs of blanks hide empty cells and split labels, so a real separator goes first.
    is_real = separator not in (WHITESPACE, ONE_COLUMN) and width > 1
    intact = is_real and not any(
        len(cell.split()) > 1 and all(map(is_number, cell.split())) and not is_number(cell)
        for cell in cells
    )
    # Where another separator runs through the rows, the commas may be decimal marks.
    broken = separator == "," and (
        any(mark in cell for cell in cells for mark in ";\t" if cell[:1].isdigit())
        or all(any(map(_ENDS_IN_A_NUMBER.search, row.cells[:100])) for row in body)
    )
    share = sum(map(is_number, cells)) / len(cells)
    merit = (intact and not broken) + share * (agreeing / len(body)) / 2
    return merit, -_SEPARATORS.index(separator)


def _commas_join_digits(rows: list[Row]) -> bool:
    """Whether blanks give an even table, whose only commas are within its numbers."""
    body = body_of(rows)
    with_commas = [cell for row in rows for cell in row.cells[:100] if "," in cell]
    even = len({len(row.cells) for row in body}) == 1 and len(body[0].cells) > 1
    return even and all(is_number(cell) and cell.count(",") == 1 for cell in with_commas)


def _could_be_decimals(rows: list[Row]) -> bool:
    """Whether every row is like 12,5, and no header names two columns."""
    data = [row for row in rows if is_whole(row.cells[0])]
    if not data or any(len(row.cells) > 1 for row in rows if row.line < data[0].line):
        return False
    fraction = re.compile(r"\d+(?:[eE][+-]?\d+)?")
    return all(
        len(row.cells) == 1 or (len(row.cells) == 2 and fraction.fullmatch(row.cells[1]))
        for row in data
    )


def _comma_or_one_column(rows: list[Row], name: str) -> str:
    if len(rows[0].cells) == 1:
        return ONE_COLUMN
    raise InputError(
        f"{name}, line {rows[0].line}: {','.join(rows[0].cells)!r} could be two whole numbers or "
        "one with a decimal comma. Give the sep option as ',', or the decimal option as ','."
    )
