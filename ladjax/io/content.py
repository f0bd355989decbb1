"""The bytes of an input, uncompressed, and their text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ladjax.errors import InputError, warn
from ladjax.support.limits import MOST_FILE_BYTES, available_memory, describe_bytes, require_memory

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_READ_BYTES, _SCAN_BYTES, _FEWEST_HEAD_LINES = 2**26, 2**19, 100
# Parsing holds the bytes, the parser's columns and the result at once.
_PARSING_FACTOR = 3


@dataclass(frozen=True)
class Content:
    """`name` is for messages."""

    name: str
    data: bytes


def read_content(source: Source) -> Content:
    """Read a path, an open file, or "-" for standard input. gzip, bzip2 and xz are undone."""
    is_path = isinstance(source, str | os.PathLike)
    name = str(source) if is_path else str(getattr(source, "name", "the input"))
    try:
        if source == "-":
            name = "standard input"
            data = _read_within_limit(getattr(sys.stdin, "buffer", sys.stdin), name)
        elif isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            _require_size(path.stat().st_size, name)
            with path.open("rb") as file:
                data = file.read() if path.is_file() else _read_within_limit(file, name)
        elif hasattr(source, "read"):
            data = _read_within_limit(source, name)
        else:
            raise InputError(f"Expected a path or an open file, not a {type(source).__name__}.")
        for magic, decompressor in _DECOMPRESSORS.items():
            if re.match(magic, data):
                data = _read_within_limit(decompressor(io.BytesIO(data)), name)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"Cannot read {name}: {reason}.") from error
    return Content(name, data)


def plain_head(path: Path) -> bytes | None:
    """The first lines of a large file of ASCII text that needs no cleaning; otherwise None.

    Such a file can go to the parser as it is, with no copy held in memory.
    """
    size = path.stat().st_size
    if size <= _SCAN_BYTES:
        return None
    _require_size(size, str(path))
    with path.open("rb") as file:
        head = block = file.read(_SCAN_BYTES).removeprefix(codecs.BOM_UTF8)
        needs_cleaning = any(mark in head for mark in (b"```", b"~~~", b"\r\r"))
        if needs_cleaning or head.count(b"\n") < _FEWEST_HEAD_LINES:
            return None
        while block:
            if not block.isascii() or any(byte in block for byte in b"#\0\x1a"):
                return None
            block = file.read(_SCAN_BYTES)
    return head[: head.rindex(b"\n") + 1].replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def as_utf8(content: Content, encoding: str | None = None) -> bytes:
    """The text in UTF-8, with no byte-order mark, and with every line ending in a line feed."""
    data = content.data
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(content)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"{content.name} cannot be read as {encoding}: {error}. Name its encoding with "
                "the encoding option, or save it as UTF-8."
            ) from error
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = re.sub(rb"\r{1,2}\n|\r", b"\n", data)
    if b"\0" in data:
        raise InputError(
            f"{content.name} is not a text file, or is damaged: it holds NUL bytes. Export it "
            "again as plain text, such as CSV."
        )
    return data


def _unmarked_encoding(content: Content) -> str | None:
    """None for UTF-8."""
    head = content.data[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes) and head.count(0) <= len(head) / 2:
            return encoding
    if content.data.isascii() or b"\0" in head:
        return None
    if (position := _first_fault_in_utf8(content.data)) is None:
        return None
    line = content.data.count(b"\n", 0, position) + 1
    warn(
        f"{content.name} is not UTF-8 (see line {line}), so it was read as Windows-1252. If "
        "names look wrong, give the encoding option. Numbers are not affected."
    )
    # Windows-1252 leaves five bytes undefined.
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content.data) else "cp1252"


def _first_fault_in_utf8(data: bytes) -> int | None:
    """By blocks of whole lines, since the text of a large file is slow to allocate."""
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _SCAN_BYTES) + 1 or len(data)
        try:
            data[start:end].decode()
        except UnicodeDecodeError as error:
            return start + error.start
        start = end
    return None


def _read_within_limit(file: IO[str] | IO[bytes] | io.BufferedIOBase, name: str) -> bytes:
    parts, size = [], 0
    while part := file.read(_READ_BYTES):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(part)
        _require_size(size, name)
    return b"".join(parts)


def require_room_for_cells(name: str, rows: int, cells: int, text_bytes: int = 0) -> None:
    """For a format whose table can be far larger than its file."""
    require_memory(
        _PARSING_FACTOR * (8 * cells + text_bytes),
        f"Reading {name}, with {cells:,} cells in {rows:,} rows,",
        "Save only the rows and columns that are needed, or save losses as a .npy file, which is "
        "read in constant memory.",
    )


def _require_size(size: int, name: str) -> None:
    most = min(MOST_FILE_BYTES, available_memory() / _PARSING_FACTOR)
    if size > most:
        raise InputError(
            f"{name} holds at least {describe_bytes(size)}, and at most {describe_bytes(most)} can "
            "be parsed here. Save the losses as a .npy file, which is read in constant memory."
        )
