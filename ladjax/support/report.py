"""Tables for people: printed, in a notebook, or as data frames. All their content is plain text."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_LINE_WIDTH = 100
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
    """A title, tables, and paragraphs of notes and caveats."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    caveats: Sequence[str] = field(default=())

    def as_text(self) -> str:
        blocks = [visible(self.title), *map(_text_table, self.tables)]
        paragraphs = [*self.notes, *(f"Caveat: {caveat}" for caveat in self.caveats)]
        blocks += [textwrap.fill(visible(paragraph), _LINE_WIDTH) for paragraph in paragraphs]
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        parts = [f"<p><strong>{_escape(self.title)}</strong></p>", *map(_html_table, self.tables)]
        parts += [f"<p>{_escape(note)}</p>" for note in self.notes]
        parts += [f"<p><strong>Caveat:</strong> {_escape(caveat)}</p>" for caveat in self.caveats]
        # These classes keep notebooks from typesetting what lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Reported:
    """Gives a result its printed and its notebook form."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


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


def resolving_format(step: float, digits: int = 3) -> str:
    """A format that shows `step` to `digits` significant digits."""
    if not 0 < step < math.inf:
        return f".{digits}g"
    decimals = digits - 1 - math.floor(math.log10(step))
    return f".{max(decimals, 0)}f" if -4 <= decimals <= 6 else f".{digits}e"


def _text_table(table: Table) -> str:
    padded = []
    for column in table.columns:
        cells = [visible(cell) for cell in (column.heading, *column.cells)]
        width = max(map(_display_width, cells))
        fills = [" " * (width - _display_width(cell)) for cell in cells]
        pairs = zip(cells, fills, strict=True)
        padded.append([fill + cell if column.numeric else cell + fill for cell, fill in pairs])
    rows = ("  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))
    return "\n".join([visible(table.title), *rows])


def _display_width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(char) else 2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
    )


def _html_table(table: Table) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        sides = ("right" if column.numeric else "left" for column in table.columns)
        content = "".join(
            f'<{tag} style="text-align:{side}">{_escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{content}</tr>"

    head = row("th", (column.heading for column in table.columns))
    rows = zip(*(column.cells for column in table.columns), strict=True)
    body = "".join(row("td", cells) for cells in rows)
    return f"<p>{_escape(table.title)}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _escape(text: str) -> str:
    # An element of its own keeps a dollar sign from pairing with another, in any front end.
    return html.escape(visible(text)).replace("$", "<span>$</span>")


def data_frame(**columns: Any) -> "pd.DataFrame":
    """A frame of the columns that are not None. pandas is imported only when one is asked for."""
    import pandas as pd

    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})


def tidy_frame(**columns: Any) -> "pd.DataFrame":
    """A frame with a row for each element of the columns, once they are broadcast together."""
    present = {name: values for name, values in columns.items() if values is not None}
    flat = (values.ravel() for values in np.broadcast_arrays(*present.values()))
    return data_frame(**dict(zip(present, flat, strict=True)))
