"""Write tables that spreadsheets open safely, and tables for papers."""

import csv
import io
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from ladjax.errors import InputError
from ladjax.io.tables.cells import as_inert_text
from ladjax.io.tables.typeset import as_latex, as_markdown
from ladjax.support.atomic import FilePath, atomic_write
from ladjax.support.checks import import_extra
from ladjax.support.report import visible

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".tex", ".md")
_MOST_EXCEL_ROWS = 2**20 - 1


def write_table(frame: pd.DataFrame | pd.Series, path: FilePath) -> None:
    """Write a frame, without its index, as .csv, .tsv, .xlsx or .parquet, or .tex or .md.

    The file is replaced only once it is complete. Text stays text: in a .csv or .tsv file, a name
    that a spreadsheet would take for a formula gets an apostrophe, which `read_losses` removes.
    LaTeX and Markdown are for reading, so there an estimate is rounded by its standard error,
    and an index that is more than row numbers is written too. A Series always keeps its index.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise InputError(
            f"Cannot tell the format of {path}. End its name with one of "
            f"{', '.join(TABLE_SUFFIXES)}."
        )
    frame = (frame.reset_index() if isinstance(frame, pd.Series) else frame).rename(columns=str)
    with atomic_write(path) as file:
        if suffix == ".parquet":
            import_extra("pyarrow", "parquet", "Writing Parquet")
            frame.to_parquet(file, index=False)
        elif suffix == ".xlsx":
            _write_workbook(frame, file)
        elif suffix in (".tex", ".md"):
            file.write((as_latex if suffix == ".tex" else as_markdown)(frame).encode())
        else:
            _write_text(frame, file, "," if suffix == ".csv" else "\t")


def _write_text(frame: pd.DataFrame, file: BinaryIO, separator: str) -> None:
    def inert(cell: object) -> object:
        return as_inert_text(cell) if isinstance(cell, str) else cell

    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(inert))
    safe = safe.rename(columns=as_inert_text)
    text = io.StringIO()
    # Quoting every name also marks names that look like numbers as a header.
    safe.to_csv(text, sep=separator, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel needs the byte-order mark to show accented names.
    file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _write_workbook(frame: pd.DataFrame, file: BinaryIO) -> None:
    openpyxl = import_extra("openpyxl", "excel", "Writing Excel files")
    if len(frame) > _MOST_EXCEL_ROWS:
        raise InputError(f"An Excel sheet cannot hold {len(frame):,} rows. Write .csv or .parquet.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def as_cell(value: object) -> object:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        cell = openpyxl.cell.WriteOnlyCell(sheet, visible(value))
        cell.data_type = "s"
        return cell

    sheet.append(list(map(as_cell, frame.columns)))
    for row in frame.itertuples(index=False):
        sheet.append(list(map(as_cell, row)))
    book.save(file)
