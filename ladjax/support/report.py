"""Tables for people: printed, in a notebook, or as data frames. All their content is plain text."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

_LINE_WIDTH, _NARROWEST_TEXT = 100, 40
_INVISIBLE_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")


@dataclass(frozen=True)
class Column:
    heading: str
    cells: Sequence[str]
    numeric: bool = True


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]


@dataclass(frozen=True)
class Report:
    """A title, tables, and paragraphs. With an `answer`, that and the caveats go first."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    caveats: Sequence[str] = ()
    answer: Sequence[str] = ()

    def as_text(self) -> str:
        caveats = [_filled(f"Caveat: {caveat}") for caveat in self.caveats]
        body = [*map(_text_table, self.tables), *map(_filled, self.notes)]
        answer = list(map(_filled, self.answer))
        parts = answer + caveats + body if answer else body + caveats
        return "\n\n".join([_filled(self.title), *parts])

    def as_html(self) -> str:
        caveats = [f"<p><strong>Caveat:</strong> {escape(caveat)}</p>" for caveat in self.caveats]
        body = [*map(html_table, self.tables), *(f"<p>{escape(note)}</p>" for note in self.notes)]
        answer = [f"<p>{escape(paragraph)}</p>" for paragraph in self.answer]
        parts = answer + caveats + body if answer else body + caveats
        parts.insert(0, f"<p><strong>{escape(self.title)}</strong></p>")
        # These classes keep notebooks from typesetting what lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Reported:
    """Gives a result its printed and its notebook form."""

    def sections(self) -> Report:
        """The title, tables, notes and caveats that printing and the HTML report show."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.sections().as_text()

    def _repr_html_(self) -> str:
        return self.sections().as_html()


def visible(text: str) -> str:
    """`text` with control characters written as escapes, so that a name cannot drive a terminal."""
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) in _INVISIBLE_CATEGORIES else char
        for char in text
    )


def counted(count: int, noun: str) -> str:
    """As in "1 model" and "1,000 models"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def formatted(values: Iterable[float], spec: str) -> list[str]:
    return [format(value, spec) for value in values]


def number(value: float, digits: int = 3) -> str:
    """As in 0.0123, 1,230 and 1.23e9."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    if 1000 <= abs(rounded) < 1e6:
        return f"{rounded:,.10g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{rounded:.{digits}g}")


def exact_number(value: float) -> str:
    """A number that someone chose, with all its digits; one that was computed, with three."""
    digits = (
        d for d in range(3, 10) if math.isclose(float(f"{value:.{d}g}"), value, rel_tol=1e-13)
    )
    return number(value, next(digits, 3))


def to_error(mean: float, error: float) -> tuple[str, str]:
    """Both, to the place of the error's second digit. Without an error, to four digits."""
    if not (math.isfinite(mean) and 0 < error < math.inf):
        return f"{mean:.4g}", f"{error:.2g}"
    place = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    if abs(place) > 8:
        size = math.floor(math.log10(abs(mean))) if abs(mean) > error else place + 1
        return f"{mean:.{min(size - place, 15)}e}", f"{error:.1e}"
    mean, error = (round(value, -place) + 0.0 for value in (mean, error))
    return f"{mean:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"


def with_error(mean: float, error: float) -> str:
    """As in "0.484 (0.016)"."""
    return "n/a" if math.isnan(mean) else "{} ({})".format(*to_error(float(mean), float(error)))


def _filled(text: str) -> str:
    return "\n".join(_wrapped(visible(text), _LINE_WIDTH))


def _wrapped(text: str, width: int) -> list[str]:
    """Lines of at most `width` columns, where some characters take two."""
    for count in range(width, 0, -1):
        lines = textwrap.wrap(text, count, break_on_hyphens=False) or [""]
        if max(map(_display_width, lines)) <= width:
            break
    return lines


def _text_table(table: Table) -> str:
    """It fits the line: its text is wrapped, and columns that still do not fit go below."""
    cells = [list(map(visible, (column.heading, *column.cells))) for column in table.columns]
    widths = [max(map(_display_width, column)) for column in cells]
    while (excess := sum(widths) + 2 * len(widths) - _LINE_WIDTH) > 0:
        if (widest := max(widths)) <= _NARROWEST_TEXT:
            break
        widths[widths.index(widest)] = max(widest - excess, _NARROWEST_TEXT)
    blocks = [[0]]
    for index in range(1, len(widths)):
        if sum(widths[c] + 2 for c in (*blocks[-1], index)) > _LINE_WIDTH:
            blocks.append([0])
        blocks[-1].append(index)

    def padded(text: str, column: int) -> str:
        fill = " " * (widths[column] - _display_width(text))
        return fill + text if table.columns[column].numeric else text + fill

    def lines(block: list[int]) -> str:
        rows = zip(*([_wrapped(cell, widths[c]) for cell in cells[c]] for c in block), strict=True)
        return "\n".join(
            ("  " + "  ".join(map(padded, line, block))).rstrip()
            for row in rows
            for line in zip_longest(*row, fillvalue="")
        )

    return _filled(table.title) + "\n" + "\n\n".join(map(lines, blocks))


def _display_width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(char) else 2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
    )


def html_table(table: Table) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        sides = ("right" if column.numeric else "left" for column in table.columns)
        content = "".join(
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{content}</tr>"

    head = row("th", (column.heading for column in table.columns))
    rows = zip(*(column.cells for column in table.columns), strict=True)
    body = "".join(row("td", cells) for cells in rows)
    return f"<p>{escape(table.title)}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>"


def escape(text: str) -> str:
    # An element of its own keeps a dollar sign from pairing with another, in any front end.
    return html.escape(visible(text)).replace("$", "<span>$</span>")


def data_frame(**columns: object) -> "pd.DataFrame":
    """A frame of the columns that are not None. pandas is imported only when one is asked for."""
    import pandas as pd

    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})


def tidy_frame(**columns: ArrayLike | None) -> "pd.DataFrame":
    """A frame with a row for each element of the columns, once they are broadcast together."""
    present = {name: values for name, values in columns.items() if values is not None}
    flat = (values.ravel() for values in np.broadcast_arrays(*present.values()))
    return data_frame(**dict(zip(present, flat, strict=True)))
