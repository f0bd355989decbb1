"""Tell the formats apart by their first bytes, and open each as a table or as arrays."""

import io
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.extras import import_extra
from ladjax.io.content import Content, Source, as_utf8, plain_head, read_content
from ladjax.io.raw_table import RawTable, table_of_frame
from ladjax.io.table import LossTable, as_loss_table
from ladjax.io.text_table import ReadOptions, parse_text
from ladjax.io.workbook import sheet_as_text
from ladjax.limits import require_memory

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
