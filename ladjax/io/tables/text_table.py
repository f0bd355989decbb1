"""Delimited text. The layout is worked out from the first lines, and pandas parses the rest."""

import io
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.tables.cells import as_name, find_decimal, is_number, is_whole
from ladjax.io.tables.dialect import (
    IGNORED_LINE,
    WHITESPACE,
    Row,
    body_of,
    check_separator,
    find_separator,
    split_rows,
)
from ladjax.io.tables.header import HeaderOption, Heading, find_heading
from ladjax.io.tables.missing import StatedMarks
from ladjax.io.tables.raw_table import RawTable
from ladjax.support.checks import one_of, whole_number
from ladjax.support.limits import MOST_MODELS, too_many_models
from ladjax.support.quiet import recorded_warnings
from ladjax.support.report import counted

_SAMPLE_LINES, _SAMPLE_BYTES, _FEWEST_SAMPLE_LINES = 300, 2**17, 4
_WORTH_A_COPY_ON_DISK = 2**23
_MISSING_MARKS = ["NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL", "None", "."]
_COMMENT = re.compile(f"(?m)^{IGNORED_LINE}".encode())
# Each begins with its literal, which lets the search skip ahead, and then looks behind it.
_MINUS = re.compile('\u2212(?<=[\\s,;|"eE]\u2212)(?=[\\d.,])'.encode())
_FORTRAN_EXPONENT = re.compile(rb"[Dd](?<=\d[Dd])(?=[+-]\d)")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What to assume where a file is ambiguous. See `ladjax.read_losses`."""

    sep: str | None = None
    decimal: str | None = None
    header: HeaderOption = None
    encoding: str | None = None
    sheet: str | int | None = None
    mixed: bool = False
    marks: StatedMarks = field(default_factory=dict)
    # By role, the names of arrays in an .npz file that describe the rows, and are not losses.
    role_arrays: Mapping[str, str] = field(default_factory=dict)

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
    # MATLAB and Octave mark the lines above a table with a percent sign.
    if marked := re.match(rb"(?:%[ %].*\n)+", text):
        text = re.sub(rb"(?m)^%", b"#", marked[0]) + text[marked.end() :]
    # Comments become blank lines, so that every row keeps its line number.
    has_comments = b"#" in text or b"```" in text[:4096] or b"~~~" in text[:4096]
    bare = _COMMENT.sub(b"", text) if has_comments else text
    lines = _first_lines(bare)
    separator = (
        find_separator(lines, options.decimal, source, options.mixed)
        if options.sep is None
        else check_separator(options.sep)
    )
    if re.match(r'"?sep=', lines[0], re.I):
        lines[0] = ""
    rows = split_rows(lines, separator)
    if (widest := max((len(row.cells) for row in rows), default=0)) > MOST_MODELS + 10:
        raise too_many_models(widest, source)
    if options.mixed and rows and not body_of(rows) and options.header not in (0, False):
        # Without numbers, nothing but its place tells the header from the data.
        # A title is the only cell on its line.
        first_wide = next((row for row in rows if len(row.cells) > 1), rows[0])
        head = next((row for row in rows if row.line == options.header), first_wide)
        heading, possible = Heading(head, head.line + 1), None
    else:
        known = _with_marks_as_na(rows, options.marks)
        heading, possible = _heading(text, known, lines, separator, options.header, source)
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
    first = data_rows[0].line
    sample = [row.cells[:width] for row in data_rows[: max(2000 // width, 2)]]
    body = _Body(path or _in_plain_digits(bare, sample), first)
    # A table with text keeps its other marks, to say what became of them.
    usual = _MISSING_MARKS if not options.mixed else [] if options.marks else ["NA"]
    missing = {} if as_text else dict.fromkeys(_columns_with_fractions(sample), usual)
    frame = _parse_rows(body, source, width, separator, decimal, as_text, missing)
    header_line = heading.names and heading.names.line
    titles = sum(row.line < first and row.line != header_line for row in rows)
    comments = len(_COMMENT.findall(text)) if has_comments else 0
    comments -= bool(header_line and not lines[header_line - 1])
    gaps = int(np.ptp(frame.index[[0, -1]])) + 1 - len(frame) if len(frame) else 0
    if has_comments:
        gaps -= len(_COMMENT.findall(text.split(b"\n", first - 1)[-1]))
        _warn_of_commented_rows(text, source, data_rows[0], separator)
    set_aside = [f"{counted(titles, 'line')} above the data"] if titles else []
    if comments:
        set_aside.append(counted(comments, "comment"))
    if gaps > 0:
        set_aside.append(f"{counted(gaps, 'empty row')} among the data")

    names += [""] * (width - len(names))
    keep = [column for column, name in enumerate(names) if name or frame[column + 1].notna().any()]
    frame = frame.iloc[:, keep] if len(keep) < width else frame
    frame.attrs["header"] = f" on line {heading.names.line}" if heading.names else ""
    return RawTable(
        source,
        frame,
        [names[column] for column in keep],
        decimal,
        "line",
        set_aside,
        possible,
        is_decimal_known=bool(options.decimal or missing),
    )


def _first_lines(text: bytes) -> list[str]:
    lines, filled, size = [], 0, 0
    for line in io.BytesIO(text):
        lines.append(line.decode().rstrip("\n"))
        filled, size = filled + bool(line.strip()), size + len(line)
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_BYTES and filled >= _FEWEST_SAMPLE_LINES):
            break
    return lines or [""]


def _heading(
    text: bytes,
    rows: list[Row],
    lines: list[str],
    separator: str,
    header: HeaderOption,
    source: str,
) -> tuple[Heading, Row | None]:
    """The heading; and if it has no names, the words of the line above that could be them.

    Names may be in a comment, as `numpy.savetxt` writes them, and split by blanks whatever the
    separator. The second is a guess, so it is made only if `header` names that line.
    """
    first = next((row for row in rows if any(map(is_number, row.cells[:100]))), None)
    if (
        first is None
        or first.line == 1
        or header not in (None, True, first.line - 1)
        or header is False
    ):
        return find_heading(rows, lines, header, source), None
    above = next(islice(io.BytesIO(text), first.line - 2, None)).decode().rstrip("\n")
    is_comment = not lines[first.line - 2].strip()

    def names_by(mark: str) -> Row | None:
        split = split_rows([re.sub(r"^\s*#+", "", above)], mark)
        cells = split[0].cells if split else []
        fits = len(cells) == len(first.cells) and not any(map(is_number, cells))
        return Row(first.line - 1, cells) if fits else None

    own, other = names_by(separator), names_by(WHITESPACE) or names_by(",")
    is_data = all(map(is_number, first.cells[1:100] or first.cells))
    if is_comment and own and (header or (is_data and first is rows[0])):
        return Heading(own, first.line), None
    if header and other and not own:
        return Heading(other, first.line), None
    heading = find_heading(rows, lines, header, source)
    if is_comment and own and heading == (None, first.line):
        return Heading(own, first.line), None
    return heading, None if heading.names else own or other


def _warn_of_commented_rows(text: bytes, source: str, first: Row, separator: str) -> None:
    """A row labelled "#7" cannot be told from one that was commented out."""
    for comment in _COMMENT.finditer(text):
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


def _in_plain_digits(text: bytes, sample: list[list[str]]) -> bytes:
    """With the data's typographic minus signs and Fortran exponents as pandas reads them.

    It would keep such columns as text, which is a hundred times slower to convert.
    """
    has_fortran = any(
        re.search(r"[dD][+-]", cell) and is_number(cell) for row in sample for cell in row
    )
    if text.isascii() and not has_fortran:
        return text
    # Sparing the signs within labels takes ten times as long.
    in_labels = any("\u2212" in cell and not is_number(cell) for row in sample for cell in row)
    text = (
        _MINUS.sub(b"-", b"\n" + text)[1:] if in_labels else text.replace("\u2212".encode(), b"-")
    )
    return _FORTRAN_EXPONENT.sub(b"e", text) if has_fortran else text


def _columns_with_fractions(sample: list[list[str]]) -> set[int]:
    """By number. In any other column, NA may be a label."""
    return {
        column
        for row in sample
        for column, cell in enumerate(row, 1)
        if not is_whole(cell) and is_number(cell)
    }


def _with_marks_as_na(rows: list[Row], stated: StatedMarks) -> list[Row]:
    """Otherwise a first row of data with the user's own mark in it would look like a header."""
    if not (marks := frozenset().union(*stated.values())):
        return rows
    words = {mark for mark in marks if mark and not is_number(mark)}
    later = (
        Row(line, ["NA" if cell.strip() in words else cell for cell in cells])
        for line, cells in rows[1:]
    )
    return [*rows[:1], *later]


class _Body(NamedTuple):
    """A file or its text, and the line on which its data begin."""

    whole: Path | bytes
    first_line: int

    def as_bytes(self) -> bytes:
        return self.whole.read_bytes() if isinstance(self.whole, Path) else self.whole

    def for_pandas(self, cleanup: ExitStack) -> tuple[Path | io.BytesIO, int]:
        """The input, and how many lines to skip. From 3.1 pandas uses every core on a path."""
        # pandas counts skipped rows by its own rules, which agree with ours for a plain header.
        if isinstance(self.whole, Path) and self.first_line <= 2:
            return self.whole, self.first_line - 1
        stream = io.BytesIO(text := self.as_bytes())
        for _ in range(self.first_line - 1):
            stream.readline()
        if len(text) > _WORTH_A_COPY_ON_DISK:
            with suppress(OSError):
                path = Path(cleanup.enter_context(TemporaryDirectory()), "rows")
                path.write_bytes(memoryview(text)[stream.tell() :])
                return path, 0
        return stream, 0

    def without_text(self, lines: Iterable[int], separator: str) -> list[int]:
        """Those of these lines that are blank, and not rows of NA."""
        text = self.as_bytes()
        ends = np.r_[-1, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")), len(text)]
        filler = separator.encode() + b' \t\r"'
        return [
            n for n in lines if n >= len(ends) or not text[ends[n - 1] + 1 : ends[n]].strip(filler)
        ]


def _parse_rows(
    body: _Body,
    source: str,
    width: int,
    separator: str,
    decimal: str,
    as_text: bool,
    missing: dict[int, list[str]],
) -> pd.DataFrame:
    try:
        # pandas warns of a column with both numbers and text, whose cells are checked later.
        with recorded_warnings(), ExitStack() as cleanup:
            rows, skipped = body.for_pandas(cleanup)
            frame = pd.read_csv(
                rows,
                skiprows=skipped,
                compression=None,
                sep=r"\s+" if separator == WHITESPACE else separator,
                decimal=decimal,
                header=None,
                names=range(1, width + 1),
                dtype=str if as_text else None,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values={c: ["", "\t", *missing.get(c, ())] for c in range(1, width + 1)},
            )
    except pd.errors.ParserError as error:
        if counts := re.search(r"in line (\d+), saw (\d+)", str(error)):
            line = int(counts[1]) + body.first_line - 1 - skipped
            raise InputError(
                f"{source}, line {line} has {counts[2]} cells, more than "
                "the lines before it. Remove the extra cells, or quote any that hold a separator."
            ) from error
        raise InputError(
            f"{source} cannot be parsed: {error}. Check for a quote that is not closed."
        ) from error
    frame.index += body.first_line
    maybe_blank = frame[frame[1].isna()]
    blank = maybe_blank.index[maybe_blank.isna().all(axis=1)]
    if not len(blank):
        return frame
    # A blank row had kept a column of TRUE and FALSE from being boolean.
    return frame.drop(index=body.without_text(blank, separator)).infer_objects()
