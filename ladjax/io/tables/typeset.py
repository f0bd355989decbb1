"""A frame as a LaTeX or Markdown table. Its text stays text."""

import math
import re
from numbers import Real

import pandas as pd

from ladjax.errors import warn
from ladjax.support.checks import listing
from ladjax.support.report import to_error, visible

_IN_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    # At the start of a row, the line break before would take these for its own arguments.
    "[": "{[}",
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "≤": r"$\le$",
    "≈": r"$\approx$",
    "≥": r"$\ge$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK += " mathit{o} pi rho varsigma sigma tau upsilon phi chi psi omega"
_IN_LATEX |= {chr(0x3B1 + place): f"$\\{name}$" for place, name in enumerate(_GREEK.split())}
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_IN_LATEX |= {
    sign: f"$\\{name}$" for sign, name in zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS.split(), strict=True)
}
# Beyond the Latin alphabets, dashes and quotation marks.
_BEYOND_PDFLATEX = re.compile(r"[^\x00-\u017f\u2010-\u2026\u20ac]")
_NUMBER = re.compile(r"n/a|-?[\d.]+(e[+-]\d+)?( \([\w.+-]+\))?")


def as_latex(frame: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""

    def escaped(text: str) -> str:
        if _NUMBER.fullmatch(text):
            return text.replace("-", "$-$")
        return "".join(_IN_LATEX.get(sign, sign) for sign in text).replace("--", "-{}-")

    (heading, *rows), is_numeric = _cells(frame)
    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in (heading, *rows))
    sides = "".join("r" if numeric else "l" for numeric in is_numeric)
    lines = f"\\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"
    table = "\n".join([*lines, "\\end{tabular}\n"])
    if foreign := dict.fromkeys(_BEYOND_PDFLATEX.findall(table)):
        warn(
            f"pdflatex cannot set {listing(foreign)}. Rename, or use lualatex with a suitable font."
        )
    return table


def as_markdown(frame: pd.DataFrame) -> str:
    def escaped(text: str) -> str:
        text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", text)
        return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    rows, is_numeric = _cells(frame)
    heading, *body = ([*map(escaped, row)] for row in rows)
    sides = ["--:" if numeric else ":--" for numeric in is_numeric]
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, sides, *body))


def _cells(frame: pd.DataFrame) -> tuple[list[tuple[str, ...]], list[bool]]:
    """The heading and the rows as text, and which columns hold numbers.

    An index that is more than row numbers comes first.
    A column named `se` or `x_se` sets its own digits and those of the estimate that it belongs to.
    """
    names = [" ".join(own).strip() if isinstance(own, tuple) else own for own in frame.columns]
    values = [frame.iloc[:, place].tolist() for place in range(len(names))]
    if frame.index.dtype.kind not in "iu" or any(frame.index.names):
        names[:0] = ("" if name is None else str(name) for name in frame.index.names)
        values[:0] = (list(frame.index.get_level_values(k)) for k in range(frame.index.nlevels))
    columns = [list(map(_text, column)) for column in values]
    for place, name in enumerate(names):
        owner = names[place - 1] if name == "se" and place else name.removesuffix("_se")
        if owner != name and owner in names:
            estimate = names.index(owner)
            for row, pair in enumerate(zip(values[estimate], values[place], strict=True)):
                if all(isinstance(own, float) and math.isfinite(own) for own in pair):
                    columns[estimate][row], columns[place][row] = to_error(*pair)
    is_numeric = [all(_NUMBER.fullmatch(cell) for cell in column if cell) for column in columns]
    return [tuple(map(visible, names)), *zip(*columns, strict=True)], is_numeric


def _text(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    is_fraction = isinstance(value, Real) and not isinstance(value, int)
    return f"{value:.6g}" if is_fraction else visible(str(value))
