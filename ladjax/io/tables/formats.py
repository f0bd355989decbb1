"""Tell the formats apart by their first bytes, and open each as a table or as arrays."""

import io
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.content import Content, Source, as_utf8, plain_head, read_content
from ladjax.io.loss_table import LossTable, as_loss_table
from ladjax.io.tables.raw_table import RawTable, table_of_frame
from ladjax.io.tables.text_table import ReadOptions, parse_text
from ladjax.support.checks import import_extra, listing
from ladjax.support.limits import require_memory

_NPY, _ZIP, _PARQUET, _OLD_EXCEL = b"\x93NUMPY", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
_DAMAGE = (ValueError, OSError, EOFError, KeyError, SyntaxError, zipfile.BadZipFile)


class Arrays(LossTable):
    """Numbers from a NumPy file. Its names are "" where the file has none."""


def open_input(
    source: Source, options: ReadOptions, as_text: bool = False
) -> tuple[str, RawTable | Arrays]:
    """The input's name and its contents. A plain .npy file is mapped, not read."""
    name = str(source)
    try:
        if isinstance(source, str | os.PathLike) and (path := Path(source).expanduser()).is_file():
            if _is_npy(path):
                return name, _arrays({"losses": np.load(path, mmap_mode="r")}, name)
            if options.encoding is None and (head := plain_head(path)):
                return name, parse_text(head, name, options, as_text, path)
        content = read_content(source)
        name = content.name
        return name, _open(content, options, as_text)
    except InputError:
        raise
    except _DAMAGE as error:
        detail = " ".join(str(error).split())[:150]
        raise InputError(
            f"{name} is damaged, or holds objects other than numbers: {detail}"
        ) from error


def open_table(source: Source, options: ReadOptions, as_text: bool = False) -> RawTable:
    """Any two-dimensional input as a table."""
    name, opened = open_input(source, options, as_text)
    if isinstance(opened, RawTable):
        return opened
    if opened.losses.ndim == 3:
        raise InputError(f"{name} holds a stack of shape {opened.losses.shape}. Use sweep for it.")
    return table_of_frame(pd.DataFrame(opened.losses, columns=opened.names, copy=False), name)


def _is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_NPY)) == _NPY


def _open(content: Content, options: ReadOptions, as_text: bool) -> RawTable | Arrays:
    name, data = content.name, content.data
    if data.startswith(_NPY):
        return _arrays({"losses": np.load(io.BytesIO(data))}, name)
    if data.startswith(_PARQUET) and b"\0" in data:
        import_extra("pyarrow", "parquet", "Reading Parquet")
        return table_of_frame(pd.read_parquet(io.BytesIO(data)), name)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if not data.startswith(_ZIP):
        return parse_text(as_utf8(content, options.encoding), name, options, as_text)

    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    require_memory(
        3 * sum(member.file_size for member in members), f"Unpacking {name}", "Save it as .npy."
    )
    if any(member.filename.startswith("xl/") for member in members):
        options = replace(options, sep=",")
        return replace(
            parse_text(sheet_as_text(content, options.sheet), name, options, as_text), unit="row"
        )
    if not all(member.filename.endswith(".npy") for member in members):
        raise InputError(
            f"{name} is an archive, but not .npz or .xlsx. Unpack it, or export a CSV file."
        )
    return _arrays(dict(np.load(io.BytesIO(data))), name)


def _arrays(arrays: dict[str, np.ndarray], source: str) -> Arrays:
    """One matrix or stack, perhaps with `names`; or one array for each model."""
    names = arrays.pop("names").astype(str).tolist() if "names" in arrays else None
    if not arrays:
        raise InputError(f"{source} holds no arrays of numbers.")
    first = arrays.get("losses", next(iter(arrays.values())))
    if first.dtype.names:
        arrays = {field: first[field] for field in first.dtype.names}
        first = next(iter(arrays.values()))
    elif "losses" in arrays or (len(arrays) == 1 and first.ndim > 1):
        values = first[:, None] if first.ndim == 1 else first
        table = as_loss_table(values, names, min(max(values.ndim, 2), 3))
        return Arrays(table.names if names else [""] * len(table.names), table.losses)
    table = as_loss_table(arrays, names, min(max(first.ndim + 1, 2), 3))
    return Arrays(table.names, table.losses)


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
