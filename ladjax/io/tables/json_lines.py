"""JSON Lines, with an object on each line, and a JSON array of such objects."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from ladjax.errors import InputError
from ladjax.io.content import require_room_for_cells
from ladjax.io.tables.raw_table import RawTable
from ladjax.support.limits import MOST_MODELS
from ladjax.support.report import counted

# An object's first key, after any lines of titles or comments. Python prints other quotes.
_OPENING = re.compile(rb"""(?:[^{\n]*\n){0,20}?\s*(\[\s*)?(\{)\s*(["'])[^\n]*?\3\s*:""")
_IGNORED_LINE = re.compile(rb"\s*(#|//|```|~~~)")
_HEAD_BYTES = 2**16

Record = dict[str, Any]


def is_json(text: bytes) -> bool:
    """Not a delimited table whose names or first cells are settings such as {"depth": 3}."""
    if not (opening := _OPENING.match(text[:_HEAD_BYTES])):
        return False
    lines = (line.strip() for line in text[opening.start(2) : _HEAD_BYTES].split(b"\n"))
    first, *later = islice((line for line in lines if line and not _IGNORED_LINE.match(line)), 2)
    if opening[1] or b"}" not in first or not later:
        return True
    return later[0].startswith(b"{") and any(own.endswith((b"}", b"},")) for own in (first, *later))


def read_json(text: bytes, source: str) -> RawTable:
    """A column for each key. A nested key is named as in "doc.subject", and a list stays JSON."""
    opening, set_aside = _OPENING.match(text[:_HEAD_BYTES]), list[str]()
    if opening and opening[1]:
        unit, records = "record", _array_records(text, opening.start(1), source, set_aside)
    else:
        unit, records = "line", _line_records(text, source, set_aside)
    rows, names = dict[int, Record](), Record()
    for number, record in records:
        if not isinstance(record, dict):
            raise InputError(
                f"{source}, {unit} {number} is JSON, but not an object such as "
                '{"id": 1, "loss": 0.5}. Remove it.'
            )
        rows[number] = row = Record()
        _flatten(record, "", row, f"{source}, {unit} {number}")
        names |= row
        if len(names) > MOST_MODELS + 10:
            raise InputError(
                f"{source} has more than {MOST_MODELS:,} different JSON keys by {unit} {number}. "
                "Write an object for each row, with the same keys in each."
            )
    require_room_for_cells(source, len(rows), len(rows) * len(names), len(text))
    columns = {k: [row.get(name) for row in rows.values()] for k, name in enumerate(names, 1)}
    cells = pd.DataFrame(columns, index=list(rows))
    return RawTable(
        source, cells, list(names), unit=unit, set_aside=set_aside, is_decimal_known=True
    )


def _line_records(text: bytes, source: str, set_aside: list[str]) -> Iterator[tuple[int, object]]:
    has_begun, skipped = False, 0
    # Only a line feed ends a line: other breaks may stand unescaped within a string.
    for number, line in enumerate(text.split(b"\n"), 1):
        if not (bare := line.strip()):
            continue
        has_begun = has_begun or bare.startswith(b"{")
        if not has_begun or _IGNORED_LINE.match(line):
            skipped += 1
        elif bare == b"{":
            raise InputError(
                f"{source} holds a JSON object over several lines, as a summary of results does. "
                "Give JSON Lines, with one object on each line for each example."
            )
        else:
            yield number, _decoded(line, source, number)
    if skipped:
        set_aside.append(f"{counted(skipped, 'line')} of titles or comments")


def _array_records(
    text: bytes, start: int, source: str, set_aside: list[str]
) -> Iterator[tuple[int, object]]:
    if text[:start].strip():
        set_aside.append("the lines above the data")
    array = text[start:].rstrip().rstrip(b"`~")
    return enumerate(_decoded(array, source, text.count(b"\n", 0, start) + 1), 1)


def _decoded(text: bytes, source: str, line: int) -> Any:
    try:
        return _DECODER.decode(text.decode())
    except json.JSONDecodeError as error:
        fix = "Mend it, or if the run was cut short there, remove it"
        if error.doc[error.pos : error.pos + 1] == "'":
            fix = "Write it with json.dumps, and not with print or str"
        raise InputError(
            f"{source}, line {line + error.lineno - 1}, character {error.colno} is not valid JSON "
            f"({error.msg.removesuffix(' at')}). {fix}."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: the JSON from line {line} is unusable: {error}.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    if len(record := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        repeated = keys[pd.Index(keys).duplicated().argmax()]
        raise ValueError(f"an object has the key {repeated!r} twice. Keep one")
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _flatten(record: Record, prefix: str, row: Record, place: str) -> None:
    for key, value in record.items():
        name = prefix + key.strip()
        if isinstance(value, dict):
            _flatten(value, f"{name}.", row, place)
        elif name in row:
            raise InputError(f"{place}: two JSON keys both give the column {name!r}. Rename one.")
        elif isinstance(value, list):
            row[name] = json.dumps(value, ensure_ascii=False)
        else:
            row[name] = int(value) if isinstance(value, bool) else value
