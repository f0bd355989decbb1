"""Excel workbooks."""

import io
from types import ModuleType

from ladjax.errors import InputError
from ladjax.io.content import Content
from ladjax.support.checks import import_extra, listing


def sheet_as_text(content: Content, sheet: str | int | None) -> bytes:
    """A worksheet as CSV, so that titles and headers are found in the one way."""
    openpyxl = import_extra("openpyxl", "excel", "Reading Excel files")
    book = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True, data_only=True)
    filled = {}
    for worksheet in book.worksheets:
        # Some programs record a wrong size, which would cut the table short.
        worksheet.reset_dimensions()
        rows = list(worksheet.iter_rows(min_row=1, min_col=1, values_only=True))
        if any(cell is not None for row in rows for cell in row):
            filled[worksheet.title] = rows
    if sheet is None:
        with_numbers = [
            title
            for title, rows in filled.items()
            if sum(any(isinstance(c, int | float) for c in row) for row in rows) > 1
        ]
        choices = with_numbers or list(filled)[:1]
    else:
        numbered = {str(number): title for number, title in enumerate(book.sheetnames, 1)}
        wanted = str(sheet) if str(sheet) in filled else numbered.get(str(sheet))
        choices = [title for title in filled if title == wanted]
    if len(choices) != 1:
        raise InputError(
            f"{content.name} has data on the sheets [{listing(filled)}]. Choose one with "
            "the sheet option."
        )
    rows = filled[choices[0]]
    if any(cell is None for row in rows for cell in row):
        _require_computed(openpyxl, content, choices[0], rows)
    # A cell that is only formatted comes as None, and would make its row longer than the others.
    return "\n".join(",".join(map(_as_csv, row)).rstrip(",") for row in rows).encode()


def _require_computed(
    openpyxl: ModuleType, content: Content, title: str, values: list[tuple[object, ...]]
) -> None:
    """A workbook written by a program has formulas, but no results until a spreadsheet saves it."""
    sheet = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True)[title]
    sheet.reset_dimensions()
    formulas = []
    for cells, results in zip(sheet.iter_rows(min_row=1, min_col=1), values, strict=False):
        pairs = zip(cells, results, strict=False)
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
