"""What a formula says, before any data are seen. formulaic parses it."""

import ast
import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from ladjax.errors import InputError
from ladjax.support.checks import abbreviate

if TYPE_CHECKING:
    import formulaic

_QUOTED = re.compile(r"""`([^`]*)`|\bQ\((["'])(.*?)\2\)""")


class Factor(NamedTuple):
    """A column's name, or a Python expression of columns."""

    text: str
    is_name: bool

    def __str__(self) -> str:
        return f"`{self.text}`" if self.is_name and not self.text.isidentifier() else self.text

    @property
    def code(self) -> tuple[str, dict[str, str]]:
        """Plain Python, and the name in the data for each variable in it."""
        return _as_python(str(self))


Term = tuple[Factor, ...]


class Statement(NamedTuple):
    """A formula's parts. Two responses are successes and failures."""

    responses: tuple[Factor, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    intercept: bool

    def __str__(self) -> str:
        terms = [":".join(map(str, term)) for term in self.terms]
        parts = terms if self.intercept else ["0", *terms]
        offsets = [f"offset({offset})" for offset in self.offsets]
        left = " + ".join(map(str, self.responses))
        return f"{left} ~ {' + '.join([*(parts or ['1']), *offsets])}"

    @property
    def factors(self) -> list[Factor]:
        inner = (factor for term in self.terms for factor in term)
        return list(dict.fromkeys([*self.responses, *inner, *self.offsets]))


def parse(formula: object, columns: Iterable[object] | None = None) -> Statement:
    """`columns` are what a dot on the right stands for."""
    import formulaic

    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(
            f'A formula is text such as "y ~ age + C(site)", not {abbreviate(formula)}.'
        )
    known = (
        {} if columns is None else {"__formulaic_variables_available__": list(map(str, columns))}
    )
    try:
        parsed = formulaic.Formula(formula, _context=known)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        if "`.` operator" in reason:
            raise InputError(
                f"The dot in {formula!r} needs the table's names. Give columns."
            ) from None
        raise InputError(f"The formula {formula!r} cannot be read: {reason}.") from None
    left, right = (getattr(parsed, side, None) for side in ("lhs", "rhs"))
    if not left or not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right)):
        raise InputError(
            f"The formula {formula!r} needs a response, one ~ and no |. For clusters of rows, give "
            "groups to ladjax.compare."
        )
    terms = [_factors(term, formula) for term in right or ()]
    offsets = [term for term in terms if any(_arguments(factor, "offset") for factor in term)]
    responses = [_factors(term, formula) for term in left]
    if any(len(term) != 1 for term in (*offsets, *responses)):
        raise InputError(
            f"In {formula!r}, a response or an offset is part of an interaction. For arithmetic, "
            "write it inside I(), as in I(a * b)."
        )
    return Statement(
        tuple(part for (whole,) in responses for part in _arguments(whole, "cbind") or [whole]),
        tuple(term for term in terms if term and term not in offsets),
        tuple(part for (whole,) in offsets for part in _arguments(whole, "offset")),
        () in terms,
    )


def subsets_of(
    terms: Sequence[Term], always: Iterable[Term], nested: bool, most: int
) -> list[tuple[Term, ...]]:
    """Sets that hold an interaction only with the terms inside it, from the fewest terms up."""
    required = [set(term) for term in always]
    fixed = tuple(term for term in terms if any(set(term) <= needed for needed in required))
    optional = [term for term in terms if term not in fixed]
    if nested:
        return [(*fixed, *optional[:size]) for size in range(len(optional) + 1)]
    subsets: list[tuple[Term, ...]] = [()]
    for term in optional:  # They come in order of degree, so a term follows those inside it.
        inside = {other for other in optional if set(other) < set(term)}
        subsets += [(*some, term) for some in subsets if inside <= set(some)]
        if len(subsets) > most:
            raise InputError(
                f"{len(optional)} terms have more than {most:,} subsets, which is the limit. Move "
                "some to always, or take nested subsets."
            )
    subsets.sort(key=lambda some: (len(some), list(map(optional.index, some))))
    return [(*fixed, *some) for some in subsets]


def _factors(term: "formulaic.parser.types.Term", formula: str) -> Term:
    """The intercept has none."""
    numbers = [factor.expr for factor in term.factors if factor.eval_method.value == "literal"]
    if numbers and (numbers != ["1"] or len(term.factors) > 1):
        raise InputError(f"In {formula!r}, put arithmetic inside I(), as in I(2 * x).")
    return tuple(
        Factor(factor.expr, factor.eval_method.value == "lookup")
        for factor in term.factors
        if not numbers
    )


def _arguments(factor: Factor, function: str) -> list[Factor]:
    """Those of a factor that is a call of `function`, or else none."""
    code, names = factor.code
    call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call) or getattr(call.func, "id", None) != function:
        return []

    def as_factor(node: ast.expr) -> Factor:
        if isinstance(node, ast.Name):
            return Factor(names[node.id], True)
        return Factor(
            re.sub(r"_quoted_\d+_", lambda m: f"`{names[m[0]]}`", ast.unparse(node)), False
        )

    return list(map(as_factor, call.args))


@cache
def _as_python(text: str) -> tuple[str, dict[str, str]]:
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}_"] = match[1] or match[3]
        return name

    code = _QUOTED.sub(alias, text)
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        if text.isidentifier():  # A keyword, such as class or yield.
            return _as_python(f"`{text}`")
        raise InputError(f"{text} is not Python. Put a column's odd name in backticks.") from None
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = (node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called)
    return code, {name: quoted.get(name, name) for name in names}
