"""Which line of a text table names the columns, and where the data begin."""

import re
from itertools import pairwise
from statistics import multimode
from typing import NamedTuple

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.io.tables.cells import is_missing, is_number, is_whole, plain, to_number
from ladjax.io.tables.dialect import Row, body_of

HeaderOption = int | bool | None


class Heading(NamedTuple):
    """The row of names, if there is one, and the line on which the data begin."""

    names: Row | None
    first_line: int


class _Shape:
    """What the rows of data look like."""

    def __init__(self, rows: list[Row]) -> None:
        self.body = body_of(rows)
        self.width = max(multimode(len(row.cells) for row in self.body))
        columns = range(min(self.width, 200))
        self.numeric = [
            c for c in columns if 2 * sum(map(is_number, self.column(c))) > len(self.column(c))
        ]

    def column(self, index: int) -> list[str]:
        cells = (row.cells[index] for row in self.body if index < len(row.cells))
        return [cell for cell in cells if not is_missing(cell)]

    def values(self, row: Row) -> list[str]:
        """The row's cells in the columns that hold numbers."""
        return [row.cells[index] if index < len(row.cells) else "" for index in self.numeric]

    def is_data(self, row: Row) -> bool:
        values = self.values(row)
        filled = [cell for cell in values if cell.strip()]
        return bool(filled) and all(is_number(cell) or is_missing(cell) for cell in filled)

    def has_only_labels(self, row: Row) -> bool:
        """Whether it is a row of data whose numbers are all absent, or like "<1"."""
        if not all(re.fullmatch(r"\s*([<>]=? ?[\d.,]+)?", cell) for cell in self.values(row)):
            return False
        words = ((c, cell) for c, cell in enumerate(row.cells[:200]) if c not in self.numeric)
        return any(_form(cell) in map(_form, self.column(c)) for c, cell in words)

    def could_be_names(self, row: Row) -> bool:
        """R leaves the row names' column without a name, so one cell may be lacking."""
        named = sum(bool(cell.strip()) for cell in row.cells)
        return len(row.cells) >= self.width - 1 and (named > 1 or self.width <= 2)


def _form(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.strip())


def find_heading(rows: list[Row], lines: list[str], header: HeaderOption, name: str) -> Heading:
    """Pass over titles, find the names, and never take a row of data for either."""
    if not body_of(rows):
        held = (
            f"line {rows[-1].line} is {lines[rows[-1].line - 1][:60]!r}" if rows else "it is empty"
        )
        raise InputError(
            f"{name} has no rows of numbers: {held}. Expected a row for each observation."
        )
    shape = _Shape(rows)
    first = next((index for index, row in enumerate(rows) if shape.is_data(row)), len(rows) - 1)
    while first > 1 and shape.has_only_labels(rows[first - 1]):
        first -= 1
    above = _lines_above(rows, first, shape)
    if header is None or header is True:
        if above:
            return _choose_names(above, rows[first], shape, name)
        if first > 1 and _has_index_name(*rows[first - 2 : first + 1]):
            return Heading(rows[first - 2], rows[first].line)
        if header or _numbers_are_names(rows[first], rows[first + 1 :], lines, shape, name):
            return Heading(rows[first], rows[first].line + 1)
    elif header:
        chosen = [row for row in rows if row.line == header]
        if not chosen:
            raise InputError(
                f"header is {header}, but that line of {name} holds no names. Lines count from 1."
            )
        later = [row for row in above if row.line > header and _is_wording(row, shape)]
        return Heading(chosen[0], max(row.line for row in chosen + later) + 1)
    return Heading(
        None, (above or rows[first:])[0].line if header is not None else rows[first].line
    )


def _has_index_name(names: Row, between: Row, data: Row) -> bool:
    """A printed frame has its index's name on a line between the other names and the data."""
    widths_fit = len(between.cells) == 1 < len(set(names.cells)) == len(data.cells) - 1
    return widths_fit and names.line + 2 == data.line and not any(map(is_number, names.cells))


def _lines_above(rows: list[Row], first: int, shape: _Shape) -> list[Row]:
    """The unbroken block of full-width lines that ends above the first row of data."""
    block: list[Row] = []
    # Under names of several levels, pandas gives the row labels' own names a line to themselves.
    if first > 1 and not any(shape.values(rows[first - 1])[1:]) and shape.width > 2:
        above = rows[first - 2]
        is_wide = len(above.cells) == shape.width > len(rows[first - 1].cells) + 1
        first -= is_wide and _names_each_column(above, shape) and above.line + 2 == rows[first].line
    for row in reversed(rows[:first]):
        lone_word = len(row.cells) < shape.width and block
        if (
            lone_word
            or not shape.could_be_names(row)
            or (block and block[0].line > row.line + 1 and _is_wording(block[0], shape))
        ):
            break
        block.insert(0, row)
    return block


def _is_wording(row: Row, shape: _Shape) -> bool:
    """Whether no cell over a column of numbers holds a number, however dirty."""
    return not any(is_number(cell) or re.search(r"\d[.,]\d{3}", cell) for cell in shape.values(row))


def _choose_names(above: list[Row], first: Row, shape: _Shape, name: str) -> Heading:
    # "Exported: Monday" and its like sit above narrow tables.
    above = [row for row in above[:-1] if not _is_caption(row, shape)] + above[-1:]
    if len(above) == 1:
        fractions = [
            cell for cell in shape.values(above[0]) if is_number(cell) and _digits(cell) > 3
        ]
        if fractions and 2 * len(fractions) >= len(shape.numeric):
            raise InputError(
                f"{name}, line {above[0].line} mixes text and numbers, so it could be a header or "
                f"a damaged row. Mend the row, or give the header option as {above[0].line}."
            )
        return Heading(above[0], above[0].line + 1)
    upper, lower = above[-2:]
    if not _is_wording(lower, shape) and _is_wording(above[0], shape):
        last_wording = [row for row in above if _is_wording(row, shape)][-1]
        return Heading(last_wording, last_wording.line + 1)
    if _names_each_column(upper, shape) and _is_units(lower, shape):
        warn(
            f"{name}, line {lower.line} was taken for units and left out: "
            f"{', '.join(lower.cells)[:60]!r}."
        )
        return Heading(upper, first.line)
    if _names_each_column(lower, shape) and not _names_each_column(upper, shape):
        return Heading(lower, first.line)
    raise InputError(
        f"{name}: line {upper.line} and line {lower.line} could each hold the names. Say which "
        "with the header option."
    )


def _is_caption(row: Row, shape: _Shape) -> bool:
    return shape.width <= 2 and (
        row.cells[0].rstrip().endswith(":") or (shape.width == 1 and " " in row.cells[0].strip())
    )


def _names_each_column(row: Row, shape: _Shape) -> bool:
    cells = [cell.strip() for cell in shape.values(row)]
    cells = cells[1:] if len(cells) > 2 and not cells[0] else cells
    return all(cells) and len(set(cells)) == len(cells)


def _is_units(row: Row, shape: _Shape) -> bool:
    cells = [cell.strip() for cell in shape.values(row)]
    marked = [cell for cell in cells if re.fullmatch(r"[(\[].*[)\]]|.*[°/%].*|.{1,2}", cell)]
    return len(marked) == len(cells) or not _names_each_column(row, shape)


def _numbers_are_names(
    row: Row, later: list[Row], lines: list[str], shape: _Shape, name: str
) -> bool:
    """Whether a first row of numbers, such as 1, 2, 3, is a header."""
    if not later:
        return False
    cells = [cell for cell in row.cells if cell.strip()]
    offset = max(shape.width - len(cells), 0)
    quotes = [lines[r.line - 1].count('"') for r in (row, later[0])]
    if (
        quotes[0] >= 2 * len(cells) > quotes[1] + 2 * (offset == 0 and len(cells) > 1) - 2
        and quotes[0] > quotes[1]
    ):
        return True
    if not all(map(is_number, cells)):
        if _counts_the_columns(row, shape):
            raise _names_or_data(row, lines, name)
        return False
    if len(set(cells)) < len(cells):
        return False
    whole = all(map(is_whole, cells))
    columns = [shape.column(offset + index) for index in range(min(len(cells), 200))]
    over_fractions = all(2 * sum(map(is_whole, column)) < len(column) for column in columns)
    steps = {int(plain(b)) - int(plain(a)) for a, b in pairwise(cells)} if whole else set()
    over_row_labels = offset == 1 and (
        not row.cells[0].strip() or all(len(r.cells) == shape.width for r in later)
    )
    is_counter = over_row_labels and all(
        is_whole(r.cells[0]) or not is_number(r.cells[0]) for r in later
    )
    if is_counter or (whole and over_fractions and steps and min(steps) > 0):
        return True
    rounder = all(
        2 * _digits(cell) < min(map(_digits, column), default=0)
        for cell, column in zip(cells, columns, strict=False)
    )
    longest = [max(map(_digits, r.cells[-len(cells) :])) for r in later]
    rounder |= len(later) > 5 and 2 * max(map(_digits, cells), default=0) < min(longest)
    on_a_grid = _is_progression(cells) and not _is_progression(later[0].cells[-len(cells) :])
    if len(cells) > 1 and (steps == {1} or (over_fractions and (whole or rounder or on_a_grid))):
        raise _names_or_data(row, lines, name)
    return False


def _counts_the_columns(row: Row, shape: _Shape) -> bool:
    """Whether a row such as "site, 1, 2, 3" has rising whole numbers over columns of fractions."""
    cells, columns = shape.values(row), map(shape.column, shape.numeric)
    if len(cells) < 2 or not all(map(is_whole, cells)):
        return False
    rising = all(int(plain(a)) < int(plain(b)) for a, b in pairwise(cells))
    return rising and all(5 * sum(map(is_whole, column)) < len(column) for column in columns)


def _names_or_data(row: Row, lines: list[str], name: str) -> InputError:
    return InputError(
        f"{name}, line {row.line} could be numeric names or a row of data: "
        f"{lines[row.line - 1][:40]!r}. Give the header option as {row.line} for names, or 0 for "
        "data."
    )


def _is_progression(cells: list[str]) -> bool:
    """Whether three or more numbers have an even step or ratio, as a grid of penalties has."""
    numbers = [to_number(cell, "," if "," in cell else ".") for cell in cells]
    if len(cells) < 3 or None in numbers:
        return False
    values = np.array(numbers, float)
    # With four or more, the grid is plain even if its names were rounded.
    scales = [values, *([np.log(values)] if (values > 0).all() else [])]
    steps = map(np.diff, scales)
    return any(np.ptp(step) < abs(step[0]) * (0.01 if len(cells) > 3 else 1e-6) for step in steps)


def _digits(cell: str) -> int:
    return len(re.sub(r"\D", "", re.split("[eEdD]", cell)[0]).strip("0"))
