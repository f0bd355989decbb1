"""Whether the values of a column of text are the levels of a factor, or something else."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ladjax.io.tables.cells import SPREADSHEET_ERROR, is_number, plain
from ladjax.support.checks import listing

# A few doses or days are often a factor by design.
MOST_DESIGNED_LEVELS = 6

_MARK = re.compile(
    r"|\.{1,3}|[-\u2014_]{1,3}|\?+|n\.?a\.?|n/a|<na>|nan|nat|null|\\n|missing|\(blank\)"
    rf"|-9+(\.[09]+)?|9{{3,}}(\.0+)?|(?-i:{SPREADSHEET_ERROR})",
    re.I,
)
_DIGITS = r"(?:\d[\d.,' ]*\d|\d|[.,]\d+)(?:[eE][+-]?\d+)?"
CURRENCY = r"[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY"
_UNIT = rf" ?(?:[%\u2030]|{CURRENCY}|°[CF]?|[kcmn\u03bc]?[gml]|m[Ls]|min|[hskKM]|lbs?)"
_FORMATTED = re.compile(
    rf"(?:[<>]=?|[\u2264\u2265~])? ?[(+-]?(?:(?:{CURRENCY}) ?[(+-]?)?{_DIGITS}"
    rf"(?:{_UNIT}|(?P<word> [^\d\s]{{1,8}}))?[)*+-]?"
)
_BAND = re.compile(r".*\d\D{0,3}(?:-| to )\D{0,3}\d.*")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR = r"(?:[012]?\d|3[01])", r"(?:1[6-9]|2[01])\d\d"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?"
_DATE = re.compile(
    rf"(?:{_YEAR}([-/.]){_DAY}\1{_DAY}|{_DAY}([-/.]){_DAY}\2(?:{_YEAR}|\d\d)"
    rf"|{_YEAR}[-/](?:0[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])/{_YEAR}"
    rf"|(?:[a-z]{{3,9}},? )?(?:{_DAY}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?"
    rf"(?:{_DAY}(?:st|nd|rd|th)?,? )?(?:{_YEAR}|\d\d)|{_DAY}[- ]{_MONTH}|-?\d+ days?,?(?= \d))"
    rf"(?:[t ]{_TIME})?|{_TIME}",
    re.I,
)


class Doubt(NamedTuple):
    """A reason to think that a column is not a factor as it stands.

    Attributes:
        holds: Completes "The column holds ...".
        remedy: A sentence on how to mend the column. It does not say how to insist on a factor.
        is_certain: False if the factor may well be what was meant.
    """

    holds: str
    remedy: str
    is_certain: bool


def doubt_about_levels(levels: Sequence[object]) -> Doubt | None:
    """The gravest doubt about a column's distinct values, of which none is None or NaN.

    Examples:
        >>> doubt_about_levels(["5%", "10%", "20%"]).holds
        "formatted numbers, such as '5%'"
        >>> doubt_about_levels(["<18", "18-64", "65+"]) is None
        True
    """
    texts = [str(level) for level in levels]
    marks = missing_marks(texts)
    values = [text for text in texts if text not in marks]
    doubts = _numbers(texts, values), _dates(values), doubt_about_spellings(values), _marks(marks)
    return max(filter(None, doubts), key=lambda doubt: doubt.is_certain, default=None)


def missing_marks(levels: Iterable[str]) -> list[str]:
    """Those levels that commonly stand for a missing value."""
    texts = {level: plain(level) for level in levels}
    # Beside "+", a dash is a sign. Beside other numbers, 999 may be one of them.
    has_signs = any(set(text) == {"+"} for text in texts.values())
    marks = [level for level, text in texts.items() if _MARK.fullmatch(text)]
    has_numbers = any(is_number(level) for level in texts.keys() - marks)
    return [
        mark
        for mark in marks
        if not (has_signs and set(texts[mark]) == {"-"})
        and not (has_numbers and texts[mark].isdigit())
        and texts[mark] not in ("Na", "Nan", "Nat")
    ]


def tidily_spaced(text: str) -> str:
    return " ".join(re.sub("[\u200b\ufeff]", "", text).split())


def _numbers(texts: list[str], values: list[str]) -> Doubt | None:
    odd = [text for text in texts if not is_number(text)]
    if 2 * len(odd) < len(texts):
        among = f", among them {listing(odd)}" if odd else ""
        return Doubt(f"numbers as text{among}", "Convert it to numbers.", True)
    matches = {text: match for text in values if (match := _FORMATTED.fullmatch(plain(text)))}
    # A word after a number is a unit only if the others have it too.
    words = Counter(match["word"] for match in matches.values())
    numbers = [
        text
        for text, match in matches.items()
        if (not match["word"] or 2 * words[match["word"]] > len(values))
        and not _DATE.fullmatch(plain(text))
    ]
    has_bands = any(_BAND.fullmatch(plain(text)) for text in values if text not in matches)
    # Two values fit alike as numbers and as levels.
    if len(numbers) < 3 or 2 * len(numbers) <= len(values) or has_bands:
        return None
    example = next((text for text in numbers if not is_number(text)), numbers[0])
    return Doubt(
        f"formatted numbers, such as {example!r}",
        "Convert it to plain numbers, without units or other signs.",
        len(numbers) > MOST_DESIGNED_LEVELS,
    )


def _dates(values: list[str]) -> Doubt | None:
    dates = [text for text in values if _DATE.fullmatch(plain(text))]
    if len(dates) < 3 or 2 * len(dates) <= len(values):
        return None
    return Doubt(
        f"dates or times, such as {dates[0]!r}",
        "Convert the dates to numbers, such as days since the first.",
        len(dates) > MOST_DESIGNED_LEVELS,
    )


def doubt_about_spellings(values: list[str]) -> Doubt | None:
    """Whether two levels may be one."""
    spaced = {text: tidily_spaced(text) for text in values}
    if pair := _two_alike(spaced):
        holds = f"levels that differ only by stray spaces, such as {listing(pair)}"
        return Doubt(holds, "Remove the stray spaces.", True)
    # In short codes, such as the genotypes AA, Aa and aa, capitals have a meaning.
    words = {
        text: word.casefold()
        for text, word in spaced.items()
        if len(set(word.casefold())) > 2 and word[1:] in (word[1:].lower(), word.upper()[1:])
    }
    if pair := _two_alike(words):
        holds = f"levels that differ only by capitals, such as {listing(pair)}"
        return Doubt(holds, "If they are one level, spell it one way.", False)
    return None


def _two_alike(keys: dict[str, str]) -> tuple[str, str] | None:
    first: dict[str, str] = {}
    for text, key in keys.items():
        if first.setdefault(key, text) != text:
            return first[key], text
    return None


def _marks(marks: list[str]) -> Doubt | None:
    if not marks:
        return None
    return Doubt(
        f"{listing(marks)}, which may mark a missing value",
        "If so, make those cells NaN, or list the mark in the na_values option when the file is "
        "read.",
        False,
    )
