"""Stata's .dta files, which pandas reads."""

import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.content import Content, require_room_for_cells
from ladjax.io.tables.raw_table import RawTable, table_of_frame
from ladjax.support.quiet import recorded_warnings

# Each gives the byte order, and the numbers of columns and of rows.
_HEADERS = (
    rb"<stata_dta>.{0,60}<byteorder>(LSF|MSF)</byteorder><K>(.{2,4}?)</K><N>(.{4,8}?)</N>",
    rb"[\x66-\x73]([\x01\x02])\x01\x00(..)(.{4})",
)


def is_stata(content: Content) -> bool:
    return content.data.startswith(b"<stata_dta>") or _shape(content) is not None


def read_stata(content: Content) -> RawTable:
    """Every missing code, from . to .z, becomes NaN. Labelled codes become levels, in order."""
    rows, columns = _shape(content) or (0, 0)
    require_room_for_cells(content.name, rows, rows * columns, len(content.data))
    try:
        with (
            recorded_warnings() as caught,
            pd.read_stata(io.BytesIO(content.data), iterator=True) as reader,
        ):
            # pandas' own conversion fails on a repeated label, and mixes labels with numbers.
            frame = reader.read(convert_categoricals=False)
            label_sets = reader.value_labels()
            # It has no public way to tell which set and which format a column has.
            described = list(zip(frame.columns, reader._lbllist, reader._fmtlist, strict=True))
    except Exception as error:
        raise InputError(
            f"{content.name} is a Stata file that is damaged, or too new for pandas. In Stata, use "
            "export delimited for a CSV file."
        ) from error
    if any(isinstance(warning, UnicodeWarning) for warning in caught):
        warn(f"{content.name} has text that is not UTF-8, which was read as Latin-1. Check it.")
    value_labels = {}
    for position, (name, label_set, display) in enumerate(described):
        if display.startswith("%ty"):
            frame[name] = frame[name].dt.year
        elif label_set in label_sets and frame[name].dtype.kind in "iuf":
            value_labels[position] = _distinct(label_sets[label_set])
    # pandas writes its index as a first column of this name.
    is_index = frame.columns[0] == "index" and frame["index"].dtype.kind != "f"
    row_names = (0,) if is_index and frame["index"].is_unique else ()
    table = table_of_frame(frame, content.name)
    return replace(table, value_labels=value_labels, row_names=row_names)


def _shape(content: Content) -> tuple[int, int] | None:
    for header in _HEADERS:
        if match := re.match(header, content.data, re.S):
            order: Literal["big", "little"] = "big" if match[1] in (b"MSF", b"\x01") else "little"
            return int.from_bytes(match[3], order), int.from_bytes(match[2], order)
    return None


def _distinct(labels: Mapping[int, str]) -> dict[float, str]:
    """Codes that share a label are still different levels."""
    uses = Counter(label.strip() for label in labels.values())
    return {
        int(code): label.strip() if uses[label.strip()] == 1 else f"{label.strip()} ({code})"
        for code, label in sorted(labels.items())
        if label.strip()
    }
