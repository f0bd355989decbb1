"""Excel workbooks."""

import io
from typing import Any

from ladjax.checks import listing
from ladjax.errors import InputError
from ladjax.extras import import_extra
from ladjax.io.content import Content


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
        numbered = dict(
            zip(map(str, range(1, len(book.sheetnames) + 1)), book.sheetnames, strict=True)
        )
        choices = [title for title in filled if title == str(sheet)] or [
            title for title in filled if title == numbered.get(str(sheet))
        ]
    if len(choices) != 1:
        raise InputError(
            f"{content.name} has data on the sheets [{listing(filled)}]. Choose one with "
            "the sheet option."
        )
    return "\n".join(",".join(map(_as_csv, row)) for row in filled[choices[0]]).encode()


def _as_csv(cell: Any) -> str:
    """Text is quoted and numbers are not, which marks a header of numbers typed as text."""
    if cell is None or (isinstance(cell, int | float) and not isinstance(cell, bool)):
        return "" if cell is None else repr(cell)
    return '"' + " ".join(str(cell).splitlines()).replace('"', '""') + '"'
