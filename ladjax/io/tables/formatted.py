"""Percentages and amounts of money, as a spreadsheet shows them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ladjax.io.tables.cells import plain, to_number
from ladjax.io.tables.text_columns import CURRENCY

_FORMATTED = re.compile(
    rf"(?P<open>[(+-]?) ?(?P<before>{CURRENCY})? ?(?P<inner>[(+-]?) ?(?P<digits>[\d.,][\d.,' ]*?)"
    rf" ?(?P<after>%|{CURRENCY})? ?(?P<close>\)?)"
)


class Formatted(NamedTuple):
    """The value of each text, and one such pair in words."""

    values: dict[str, float]
    example: str


def read_formatted(texts: Sequence[str], decimal: str | None) -> Formatted | None:
    """None unless all are numbers in one unit, with one reading. `decimal` is None if unknown.

    12% is 0.12, as in a workbook's cell, and ($5) is -5, as in accounts.
    """
    matches = []
    for text in texts:
        if not (match := _FORMATTED.fullmatch(plain(text))) or _sign(match) is None:
            return None
        matches.append(match)
    # Zero needs no unit.
    units = {_unit(match) for match in matches if _unit(match) or match["digits"].strip("0.,")}
    if len(units) != 1 or not (unit := units.pop()):
        return None
    readings = []
    for mark in decimal or ".,":
        numbers = [to_number(match["digits"], mark) for match in matches]
        if None not in numbers and numbers not in readings:
            readings.append(numbers)
    # Those who write $1,234 mean thousands, where 1,234 € could be either.
    is_english = all(match["before"] in (None, "$", "£") for match in matches) and unit in "$£"
    if not readings or (len(readings) > 1 and not (is_english and "." not in "".join(texts))):
        return None
    scale = 100 if unit == "%" else 1
    values = {
        text: (_sign(match) or 1) * (number or 0.0) / scale
        for text, match, number in zip(texts, matches, readings[0], strict=True)
    }
    example = max(texts, key=len)
    return Formatted(values, f"{values[example]:.15g} for {example!r}")


def _unit(match: re.Match[str]) -> str:
    return (match["before"] or "") + (match["after"] or "")


def _sign(match: re.Match[str]) -> int | None:
    return {"": 1, "+": 1, "-": -1, "()": -1}.get(match["open"] + match["inner"] + match["close"])
