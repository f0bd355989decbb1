"""Other programs' binary files: R's are read, and the rest are named."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ladjax.errors import InputError
from ladjax.io.content import Content, require_room_for_cells
from ladjax.support.checks import import_extra
from ladjax.support.quiet import recorded_warnings

if TYPE_CHECKING:
    from rdata.parser import RObject, RObjectInfo, RObjectType

Expanded = tuple["RObjectInfo", np.ndarray]

_FROM_R = 'In R, export it as CSV with write.csv(x, "losses.csv").'
_FORMATS = {
    rb"RD[XAB]\d\n": (
        "an R workspace",
        "In R, save one table with saveRDS, or as CSV with write.csv.",
    ),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "Export it as CSV with writematrix or writetable."),
    rb"\$FL[23]": ("an SPSS file", "Save it as CSV."),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": (
        "a SAS file",
        "Use PROC EXPORT for a CSV file.",
    ),
    rb"\x89HDF|CDF[\x01\x02\x05]": (
        "an HDF5 or NetCDF file",
        "Export the losses as CSV or .npy; or in Python, open it with ArviZ and use "
        "ladjax.from_arviz.",
    ),
    rb"ARROW1|FEA1": ("a Feather file", "Write it as Parquet or CSV."),
    rb"\x80[\x02-\x05]": ("a pickle, which could run code", "Save the losses as .npy or CSV."),
    rb"SQLite format 3": ("a database", "Export the table as CSV."),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", "Save it as .xlsx or .csv."),
}


def refuse_foreign(content: Content) -> None:
    for magic, (kind, remedy) in _FORMATS.items():
        if re.match(magic, content.data):
            raise InputError(f"{content.name} is {kind}. {remedy}")


def is_rds(content: Content) -> bool:
    return bool(re.match(rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", content.data))


def read_rds(content: Content) -> pd.DataFrame | np.ndarray:
    """A data frame, a named list of vectors, or an array with any column names."""
    rdata = import_extra(
        "rdata", "r", f"{content.name} is an R file. {_FROM_R} Reading it directly"
    )
    expanders = _checked_expanders(rdata.parser, content.name)
    try:
        with recorded_warnings():
            stored = rdata.read_rds(io.BytesIO(content.data), altrep_constructor_dict=expanders)
            if hasattr(stored, "dims") and stored.ndim == 2 and stored.dims[1] in stored.coords:
                return pd.DataFrame(stored.to_numpy(), columns=stored[stored.dims[1]].to_numpy())
            if isinstance(stored, dict | pd.DataFrame):
                return pd.DataFrame(stored)
            values: np.ndarray = np.ma.filled(np.ma.asarray(stored, float), np.nan)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{content.name} is an R file that is damaged, or holds no matrix or data frame. "
            f"{_FROM_R}"
        ) from error
    if values.ndim < 2:
        raise InputError(
            f"{content.name} is an R file with one vector, which does not say where its columns "
            f"end. Save a matrix or a data frame. {_FROM_R}"
        )
    return values


def _checked_expanders(parser: ModuleType, name: str) -> dict[bytes, Callable[..., Expanded]]:
    """R stores a sequence such as 1:1e10 as three numbers, so the file's size says nothing."""
    usual, cells = parser.DEFAULT_ALTREP_MAP, 0

    def sequence(kind: "RObjectType", dtype: type, state: "RObject") -> Expanded:
        nonlocal cells
        cells += (rows := int(state.value[0]))
        require_room_for_cells(name, rows, cells)
        # rdata's own expansion of whole numbers cuts a falling sequence short.
        info, values = usual[b"compact_realseq"](state)
        return replace(info, type=kind), values.astype(dtype, copy=False)

    return {
        **usual,
        b"compact_intseq": partial(sequence, parser.RObjectType.INT, np.int32),
        b"compact_realseq": partial(sequence, parser.RObjectType.REAL, float),
    }
