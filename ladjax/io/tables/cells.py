"""What the text of one cell means."""

import re
import unicodedata
from collections.abc import Iterable

from ladjax.errors import InputError

# #DIV/0!, #NAME?, #N/A and their translations, and the hashes of a column that is too narrow.
SPREADSHEET_ERROR = r"#(?:[^\sa-z,;\"]{2,12}[!?]|N/?[ADVB]\b|#{3,}(?=[,;\t\"]))"
_MISSING = re.compile(
    rf"|[+-]?(?:nan|inf|infinity)|na|n/a|<na>|null|none|missing|[-.?]|(?-i:{SPREADSHEET_ERROR})",
    re.I,
)
_NUMBER = re.compile(
    r"[+-]?(?:\d+(?:[.,' ]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+|[dD][+-]\d+)?", re.ASCII
)
_WHOLE = re.compile(r"[+-]?\d+")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def plain(cell: str) -> str:
    """Without padding, typographic minus signs, full-width digits or special spaces."""
    return (
        cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    ).strip()


def is_number(cell: str) -> bool:
    """In either decimal convention."""
    return bool(_NUMBER.fullmatch(plain(cell)))


def is_whole(cell: str) -> bool:
    return bool(_WHOLE.fullmatch(plain(cell)))


def is_missing(cell: str) -> bool:
    """Empty, or one of the ways that programs write the lack of a finite number."""
    return bool(_MISSING.fullmatch(plain(cell)))


def to_number(cell: str, decimal: str) -> float | None:
    """The value, or None. Thousands may be grouped by spaces, apostrophes or the other mark."""
    text, grouping = plain(cell), "," if decimal == "." else "."
    if re.match(rf"[+-]?[1-9]\d{{0,2}}(?:[{grouping}' ]\d{{3}})+(?:[{decimal}]\d*)?$", text):
        text = re.sub(f"[{grouping}' ]", "", text)
    if grouping in text or not _NUMBER.fullmatch(text):
        return None
    try:
        return float(text.replace(",", ".").lower().replace("d", "e"))
    except ValueError:
        return None


def find_decimal(cells: Iterable[tuple[int, str]], separator: str, name: str) -> str:
    """The decimal mark, from cells and their line numbers. 1,234 alone does not settle it."""
    evidence: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        text = plain(cell)
        marks = [char for char in text if char in ".,"]
        if not marks or not _NUMBER.fullmatch(text):
            continue
        if _LIKE_THOUSANDS.fullmatch(text):
            doubtful = doubtful or ((line, text) if marks == [","] else None)
        elif marks.count(marks[-1]) == 1:
            evidence.setdefault(marks[-1], (line, text))
    if len(evidence) == 2:
        (first, earlier), (second, later) = sorted(evidence.values())
        raise InputError(
            f"{name} mixes decimal marks: {earlier!r} on line {first} and {later!r} on line "
            f"{second}. Use one of them throughout."
        )
    if evidence or not doubtful:
        return next(iter(evidence), ".")
    if separator == ";":
        return ","
    raise InputError(
        f"{name}, line {doubtful[0]}: the comma in {doubtful[1]!r} could mark decimals or "
        "thousands. Say which with the decimal option: ',' or '.'."
    )


def as_name(cell: str) -> str:
    """A name as typed, less padding and the apostrophe that kept it from being a formula."""
    text = unicodedata.normalize("NFC", cell.strip())
    return (
        text[1:] if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS) else text
    )


def as_label(cell: object) -> str:
    """Any cell as text, with a whole number written whole."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else as_name(str(cell))


def as_inert_text(text: str) -> str:
    """The inverse of `as_name`: text that a spreadsheet will not evaluate."""
    return f"'{text}" if text.lstrip("'").startswith(FORMULA_STARTS) else text
