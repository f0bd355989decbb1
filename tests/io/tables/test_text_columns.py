"""Text that is not the levels of a factor."""

import datetime

import numpy as np
import pandas as pd
import pytest

from ladjax.io.tables.text_columns import doubt_about_levels

DAYS = pd.date_range("2021-03-09", periods=12, freq="17D")


@pytest.mark.parametrize(
    "pattern",
    [
        *("{}%", "{}.5 %", "${},200", "-${}.50", "(${}.50)", "{},50 €", "R$ {}", "EUR {}"),
        *("<{}.5", "≥ {}", "{} kg", "{}mg", "{} µg/L", "{}°C", "{} years", "{}.1*"),
    ],
)
def test_formatted_numbers_are_certain_when_many_and_doubtful_when_few(pattern):
    levels = [pattern.format(number) for number in range(11, 31)]
    many, few = doubt_about_levels([*levels, "NA"]), doubt_about_levels(levels[:3])
    assert many.holds == few.holds == f"formatted numbers, such as {levels[0]!r}"
    assert (many.is_certain, few.is_certain) == (True, False)
    assert doubt_about_levels(levels[:2]) is None


@pytest.mark.parametrize(
    ("levels", "holds"),
    [
        (["1", "2"], "numbers as text"),
        (["1,5", "2,5", "1 234"], "numbers as text"),
        (["1", 2.5, "<0.5"], "numbers as text, among them '<0.5'"),
        (["1", "2", "3", "."], "numbers as text, among them '.'"),
    ],
)
def test_numbers_as_text_are_certain(levels, holds):
    assert doubt_about_levels(levels) == (holds, "Convert it to numbers.", True)


@pytest.mark.parametrize(
    "levels",
    [
        *(
            list(DAYS.strftime(style))
            for style in (
                *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y-%m-%dT%H:%M:%SZ", "%d-%b-%y"),
                *("%B %d, %Y", "%d %B %Y", "%d%b%Y", "%Y-%m", "%b %Y", "%a, %d %b %Y", "%m:%d"),
            )
        ),
        list(DAYS),
        list(DAYS.date),
        list(DAYS.to_numpy()),
        list(DAYS - DAYS[0]),
        [datetime.time(hour) for hour in range(12)],
    ],
)
def test_dates_are_certain_when_many_and_doubtful_when_few(levels):
    many, few = doubt_about_levels(levels), doubt_about_levels(levels[:3])
    assert many.holds == few.holds == f"dates or times, such as {str(levels[0])!r}"
    assert (many.is_certain, few.is_certain) == (True, False)


@pytest.mark.parametrize(
    "mark", ["", " ", ".", "-", "--", "?", "NULL", "NA", "n/a", "nan", "-999", "9999", "#NULL!"]
)
def test_a_mark_for_a_missing_value_is_doubtful(mark):
    doubt = doubt_about_levels(["control", mark, "treated"])
    assert (doubt.holds, doubt.is_certain) == (f"{mark!r}, which may mark a missing value", False)


@pytest.mark.parametrize(
    ("pair", "is_certain"),
    [
        (["low", "low "], True),
        (["New York", "New  York"], True),
        (["New York", "New\xa0York"], True),
        (["male", "Male"], False),
    ],
)
def test_two_spellings_of_a_level(pair, is_certain):
    doubt = doubt_about_levels([*pair, "other", "?"])
    assert doubt.holds.endswith(f"{pair[0]!r}, {pair[1]!r}")
    assert doubt.is_certain == is_certain


@pytest.mark.parametrize(
    "levels",
    [
        [],
        ["none", "some", "unknown"],
        ["+", "-", "++"],
        ["AA", "Aa", "aa"],
        ["Na", "K", "Ca"],
        ["<18", "18-24", "25-34", "65+", ">80"],
        ["0-10%", "10-20%", "20-30%"],
        ["1st", "2nd", "3rd", "4th"],
        ["1A", "2A", "3A", "1B"],
        ["1 low", "2 mid", "3 high"],
        ["March", "April", "May"],
        [f"site {number}" for number in range(30)],
        [np.str_("a "), np.str_("b ")],
    ],
)
def test_ordinary_levels_raise_no_doubt(levels):
    assert doubt_about_levels(levels) is None
