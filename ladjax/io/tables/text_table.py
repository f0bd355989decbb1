"""Delimited text. The layout is worked out from the first lines, and pandas parses the rest."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.tables.cells import as_name, find_decimal, is_number
from ladjax.io.tables.dialect import (
    IGNORED_LINE,
    WHITESPACE,
    Row,
    check_separator,
    find_separator,
    split_rows,
)
from ladjax.io.tables.header import HeaderOption, Heading, find_heading
from ladjax.io.tables.raw_table import RawTable
from ladjax.support.checks import one_of, whole_number
from ladjax.support.limits import MOST_MODELS, too_many_models

_SAMPLE_LINES, _SAMPLE_BYTES, _FEWEST_SAMPLE_LINES = 300, 2**17, 4


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What to assume where a file is ambiguous. See `ladjax.read_losses`."""

    sep: str | None = None
    decimal: str | None = None
    header: HeaderOption = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of(self.decimal, "decimal", (".", ","))
        if not isinstance(self.header, bool | None):
            whole_number(self.header, "header", 0)


def parse_text(
    text: bytes, source: str, options: ReadOptions, as_text: bool = False, path: Path | None = None
) -> RawTable:
    """Parse UTF-8 text, or the file at `path` that begins with it.

    With `as_text`, cells stay as they were typed.
    """
    # Comments become blank lines, so that every row keeps its line number.
    has_comments = b"#" in text or b"```" in text[:4096] or b"~~~" in text[:4096]
    bare = re.sub(f"(?m)^{IGNORED_LINE}".encode(), b"", text) if has_comments else text
    lines = _first_lines(bare)
    separator = (
        find_separator(lines, options.decimal, source)
        if options.sep is None
        else check_separator(options.sep)
    )
    if re.match(r'"?sep=', lines[0], re.I):
        lines[0] = ""
    rows = split_rows(lines, separator)
    _refuse_too_wide(rows, source)
    heading = _commented_heading(text, rows, separator, options.header) if has_comments else None
    heading = heading or find_heading(rows, lines, options.header, source)
    data_rows = [row for row in rows if row.line >= heading.first_line]
    if not data_rows:
        raise InputError(f"{source} has names but no rows of data.")

    # A first column that is read as text holds names, and a name such as 0.10 is no evidence.
    cells = ((row.line, cell) for row in data_rows for cell in row.cells[as_text:200])
    decimal = options.decimal or find_decimal(cells, separator, source)
    names = [] if heading.names is None else list(map(as_name, heading.names.cells))
    if heading.names and _lacks_row_name(names, data_rows):
        names.insert(0, "")
    data_lines = lines[data_rows[0].line - 1 :]
    separators = 0 if separator == WHITESPACE else max(line.count(separator) for line in data_lines)
    width = max(len(names), separators + 1, *(len(row.cells) for row in data_rows))
    body = _body(bare, data_rows[0].line, path)
    frame = _parse_rows(body, source, data_rows[0].line, width, separator, decimal, as_text)

    if has_comments:
        _warn_of_commented_rows(text, source, data_rows[0], separator)

    names += [""] * (width - len(names))
    keep = [column for column, name in enumerate(names) if name or frame[column + 1].notna().any()]
    frame = frame.iloc[:, keep] if len(keep) < width else frame
    frame.attrs["header"] = f" on line {heading.names.line}" if heading.names else ""
    return RawTable(source, frame, [names[column] for column in keep], decimal)


def _first_lines(text: bytes) -> list[str]:
    lines, filled, size = [], 0, 0
    for line in io.BytesIO(text):
        lines.append(line.decode().rstrip("\n"))
        filled, size = filled + bool(line.strip()), size + len(line)
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_BYTES and filled >= _FEWEST_SAMPLE_LINES):
            break
    return lines or [""]


def _refuse_too_wide(rows: list[Row], source: str) -> None:
    width = max((len(row.cells) for row in rows), default=0)
    if width > MOST_MODELS + 10:
        raise too_many_models(width, source)


def _commented_heading(
    text: bytes, rows: list[Row], separator: str, header: HeaderOption
) -> Heading | None:
    """The names in a comment just above a first row of numbers, as `numpy.savetxt` writes them."""
    if not rows or rows[0].line == 1 or not all(map(is_number, rows[0].cells)):
        return None
    line = rows[0].line - 1
    if header not in (None, True, line) or header is False:
        return None
    comment = text.split(b"\n", line)[line - 1].decode()
    found = split_rows([re.sub(r"^\s*#", "", comment)], separator)
    if (
        not found
        or len(found[0].cells) != len(rows[0].cells)
        or any(map(is_number, found[0].cells))
    ):
        return None
    return Heading(Row(line, found[0].cells), rows[0].line)


def _warn_of_commented_rows(text: bytes, source: str, first: Row, separator: str) -> None:
    """A row labelled "#7" cannot be told from one that was commented out."""
    for comment in re.finditer(f"(?m)^{IGNORED_LINE}".encode(), text):
        cells = [cell for row in split_rows([comment[0].decode()], separator) for cell in row.cells]
        if len(cells) == len(first.cells) > 1 and all(map(is_number, cells[1:])):
            line = text.count(b"\n", 0, comment.start()) + 1
            warn(
                f"{source}, line {line} looks like data but begins with #, so it was left "
                "out, as were any like it."
            )
            return


def _lacks_row_name(names: list[str], rows: list[Row]) -> bool:
    """R's `write.table` gives no cell, not even an empty one, to the column of row names."""
    labels = [row.cells[0] for row in rows]
    longer = sum(len(row.cells) == len(names) + 1 for row in rows)
    like_labels = all(label.strip().isdigit() or not is_number(label) for label in labels)
    return (
        bool(names[0])
        and 2 * longer > len(rows)
        and like_labels
        and len(set(labels)) == len(labels)
    )


def _body(text: bytes, first_line: int, path: Path | None) -> dict[str, Any]:
    """Where pandas should read the data. From 3.1 it uses every core, but only on a path."""
    # pandas counts skipped rows by its own rules, which agree with ours for a plain header.
    if path is not None and first_line <= 2:
        return {"filepath_or_buffer": path, "skiprows": first_line - 1, "compression": None}
    stream = io.BytesIO(text if path is None else path.read_bytes())
    for _ in range(first_line - 1):
        stream.readline()
    return {"filepath_or_buffer": stream}


def _parse_rows(
    body: dict[str, Any],
    source: str,
    first_line: int,
    width: int,
    separator: str,
    decimal: str,
    as_text: bool,
) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                **body,
                sep=r"\s+" if separator == WHITESPACE else separator,
                decimal=decimal,
                header=None,
                names=range(1, width + 1),
                dtype=str if as_text else None,
                skipinitialspace=True,
                skip_blank_lines=False,
                # Only an empty cell is missing, so that a row of NA is not taken for a blank one.
                keep_default_na=False,
                na_values=["", "\t"],
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            line = int(found[1]) + first_line - 1 - body.get("skiprows", 0)
            raise InputError(
                f"{source}, line {line} has {found[2]} cells, more than "
                "the lines before it. Remove the extra cells, or quote any that hold a separator."
            ) from error
        raise InputError(
            f"{source} cannot be parsed: {error}. Check for a quote that is not closed."
        ) from error
    frame.index += first_line
    maybe_blank = frame[frame[1].isna()]
    blank = maybe_blank.index[maybe_blank.isna().all(axis=1)]
    return frame.drop(index=blank) if len(blank) else frame
