"""Excel workbooks."""

import io
from collections.abc import Iterable
from itertools import islice, zip_longest
from types import ModuleType

from ladjax.errors import InputError
from ladjax.io.content import Content, require_room_for_cells
from ladjax.support.checks import import_extra, listing

Cells = tuple[object, ...]

_ROWS_BETWEEN_CHECKS = 500


def sheet_as_text(content: Content, sheet: str | int | None) -> bytes:
    """A worksheet as CSV, so that titles and headers are found in the one way."""
    openpyxl = import_extra("openpyxl", "excel", "Reading Excel files")
    book = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True, data_only=True)
    numbered = {str(number): title for number, title in enumerate(book.sheetnames, 1)}
    wanted = str(sheet) if str(sheet) in book.sheetnames else numbered.get(str(sheet))
    sheets = {worksheet.title: worksheet for worksheet in book.worksheets}

    def with_data(titles: Iterable[str]) -> dict[str, list[Cells]]:
        filled = {}
        for title in titles:
            # Some programs record a wrong size, which would cut the table short.
            sheets[title].reset_dimensions()
            cells = sheets[title].iter_rows(min_row=1, min_col=1, values_only=True)
            if rows := _rows_within_limit(cells, f"the sheet {title!r} of {content.name}"):
                filled[title] = rows
        return filled

    filled = {} if sheet is None else with_data(title for title in sheets if title == wanted)
    choices, filled = list(filled), filled or with_data(sheets)
    if sheet is None:
        with_numbers = [
            title
            for title, rows in filled.items()
            if sum(any(isinstance(c, int | float) for c in row) for row in rows) > 1
        ]
        choices = with_numbers or list(filled)[:1]
    if len(choices) != 1:
        raise InputError(
            f"{content.name} has data on the sheets [{listing(filled)}]. Choose one with "
            "the sheet option."
        )
    rows = filled[choices[0]]
    if len(set(map(len, rows))) > 1 or any(None in row for row in rows):
        _require_computed(openpyxl, content, choices[0], rows)
    return "\n".join(",".join(map(_as_csv, row)) for row in rows).encode()


def _rows_within_limit(cells: Iterable[Cells], name: str) -> list[Cells]:
    """Empty for a sheet with no values. Its stated size cannot be trusted, so it is counted."""
    rows: list[Cells] = []
    trimmed, width, text_bytes = map(_trimmed, cells), 0, 0
    while block := list(islice(trimmed, _ROWS_BETWEEN_CHECKS)):
        rows += block
        width = max(width, *map(len, block))
        text_bytes += sum(
            len(cell) for row in block for cell in filter(None, row) if type(cell) is str
        )
        require_room_for_cells(name, len(rows), len(rows) * max(width, 1), text_bytes)
    return rows if width else []


def _trimmed(row: Cells) -> Cells:
    """A cell that is only formatted comes as None, and may be thousands of columns away."""
    values = (end for end, cell in enumerate(row, 1) if cell is not None)
    # Counting is quick, and lets the search stop at the last value.
    return row[: max(islice(values, len(row) - row.count(None)), default=0)]


def _require_computed(
    openpyxl: ModuleType, content: Content, title: str, values: list[Cells]
) -> None:
    """A workbook written by a program has formulas, but no results until a spreadsheet saves it."""
    sheet = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True)[title]
    sheet.reset_dimensions()
    formulas = []
    rows = sheet.iter_rows(min_row=1, min_col=1, max_col=max(map(len, values)) + 1)
    for cells, results in zip(rows, values, strict=False):
        pairs = zip_longest(cells, results)
        formulas += [(cell.coordinate, result) for cell, result in pairs if cell.data_type == "f"]
    if formulas and all(result is None for _, result in formulas):
        raise InputError(
            f"{content.name}, cell {formulas[0][0]} holds a formula that has never been "
            "calculated. Open the workbook in a spreadsheet and save it, or write the values."
        )


def _as_csv(cell: object) -> str:
    """Text is quoted and numbers are not, which marks a header of numbers typed as text."""
    if cell is None or (isinstance(cell, int | float) and not isinstance(cell, bool)):
        return "" if cell is None else repr(cell)
    return '"' + " ".join(str(cell).splitlines()).replace('"', '""') + '"'
