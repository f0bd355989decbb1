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
from ladjax.io.tables.foreign import is_rds, read_rds, refuse_foreign
from ladjax.io.tables.json_lines import is_json, read_json
from ladjax.io.tables.missing import without_marks
from ladjax.io.tables.parquet import read_parquet
from ladjax.io.tables.raw_table import RawTable, table_of_frame
from ladjax.io.tables.stata import is_stata, read_stata
from ladjax.io.tables.text_table import ReadOptions, parse_text
from ladjax.io.tables.workbook import sheet_as_text
from ladjax.support.alignment import is_frame
from ladjax.support.limits import require_memory

_NPY, _ZIP, _PARQUET = b"\x93NUMPY", b"PK\x03\x04", b"PAR1"
_FRAME = "the data frame"
_DAMAGE = (ValueError, OSError, EOFError, KeyError, SyntaxError, zipfile.BadZipFile)


class Arrays(LossTable):
    """Numbers from a NumPy file. Absent names are "", and `notes` is what went unused."""


def open_input(
    source: Source, options: ReadOptions, as_text: bool = False
) -> tuple[str, RawTable | Arrays]:
    """The input's name and its contents. A plain .npy file is mapped, not read."""
    if is_frame(source):
        return _FRAME, _frame_as_table(source)
    name = str(source)
    try:
        if isinstance(source, str | os.PathLike) and (path := Path(source).expanduser()).is_file():
            if _is_npy(path):
                return name, _arrays({"losses": np.load(path, mmap_mode="r")}, name)
            if options.encoding is None and (head := plain_head(path)) and not is_json(head):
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
    if isinstance(opened, Arrays):
        refuse_stack(opened, name)
        opened = table_of_frame(pd.DataFrame(opened.losses, columns=opened.names, copy=False), name)
    return without_marks(opened, options.marks)


def refuse_stack(arrays: Arrays, name: str) -> None:
    if arrays.losses.ndim == 3:
        raise InputError(f"{name} holds a stack of shape {arrays.losses.shape}. Use sweep for it.")


def _frame_as_table(frame: pd.DataFrame) -> RawTable:
    """Of pandas or polars. An index counts among the columns if it has names."""
    if not hasattr(frame, "iloc"):
        frame = pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})
    if frame.empty:
        raise InputError("The data frame is empty. Give it a row for each observation.")
    return table_of_frame(frame, _FRAME, with_index=any(frame.index.names))


def _is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_NPY)) == _NPY


def _open(content: Content, options: ReadOptions, as_text: bool) -> RawTable | Arrays:
    name, data = content.name, content.data
    if data.startswith(_NPY):
        return _arrays({"losses": np.load(io.BytesIO(data))}, name)
    if data.startswith(_PARQUET) and b"\0" in data:
        return read_parquet(content)
    if is_stata(content):
        return read_stata(content)
    if is_rds(content):
        stored = read_rds(content)
        if isinstance(stored, pd.DataFrame):
            return table_of_frame(stored, name)
        return _arrays({"losses": stored}, name)
    refuse_foreign(content)
    if not data.startswith(_ZIP):
        text = as_utf8(content, options.encoding)
        return read_json(text, name) if is_json(text) else parse_text(text, name, options, as_text)

    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    require_memory(
        3 * sum(member.file_size for member in members), f"Unpacking {name}", "Save it as .npy."
    )
    if any(member.filename.startswith("xl/") for member in members):
        text = sheet_as_text(content, options.sheet)
        return replace(parse_text(text, name, replace(options, sep=","), as_text), unit="row")
    if not all(member.filename.endswith(".npy") for member in members):
        raise InputError(
            f"{name} is an archive, but not .npz or .xlsx. Unpack it, or export a CSV file."
        )
    arrays = dict(np.load(io.BytesIO(data)))
    by_row: dict[str, Any] = {
        role: arrays[key] for role, key in options.role_arrays.items() if key in arrays
    }
    rest = {key: array for key, array in arrays.items() if key not in options.role_arrays.values()}
    return replace(_arrays(rest, name), **by_row)


def _arrays(arrays: dict[str, np.ndarray], source: str) -> Arrays:
    """One matrix or stack, perhaps with `names`; or one array for each model."""
    texts = [key for key, array in arrays.items() if array.dtype.kind in "SU" and array.ndim == 1]
    matrix = arrays.get(
        "losses", next((array for array in arrays.values() if array.ndim > 1), None)
    )
    fitting = [key for key in texts if matrix is not None and len(arrays[key]) == matrix.shape[-1]]
    key = "names" if "names" in arrays else fitting[0] if len(fitting) == 1 else None
    names = None if key is None else arrays.pop(key).astype(str).tolist()
    if not arrays:
        raise InputError(f"{source} holds no arrays of numbers.")
    first = arrays.get("losses", next(iter(arrays.values())))
    if first.dtype.names:
        arrays = {field: first[field] for field in first.dtype.names}
        first = next(iter(arrays.values()))
    elif "losses" in arrays or (len(arrays) == 1 and first.ndim > 1):
        values = first[:, None] if first.ndim == 1 else first
        table = as_loss_table(values, names, min(max(values.ndim, 2), 3))
        unused = tuple(f"the array {key!r}" for key, array in arrays.items() if array is not first)
        return Arrays(table.names if names else [""] * len(table.names), table.losses, notes=unused)
    table = as_loss_table(arrays, names, min(max(first.ndim + 1, 2), 3))
    return Arrays(table.names, table.losses)
