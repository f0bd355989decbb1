"""One factor of a formula: a column's name, or an expression in Python's or R's spelling.

Names and strings are swapped for aliases before Python sees them, so none is ever parsed.
"""

import ast
import re
from collections.abc import Callable, Collection
from functools import cache
from typing import NamedTuple

from ladjax.errors import InputError

STRING = r"""[rb]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
BACKTICKED = r"`(?:\\`|[^`])*`"
NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"

_TOKEN = re.compile(
    rf"Q\(\s*(?P<patsy>{STRING})\s*\)|(?P<string>{STRING})|(?P<backticked>{BACKTICKED})"
    rf"""|(?<=[)\]`'"])\s*\.{NAME}"""
    rf"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?(?![\w.])"
    rf"|(?P<keyword>{NAME})(?=\s*=[^=])|(?P<name>{NAME})(?=(?P<call>\s*\()?)"
)
_ALIAS = r"_alias\d+_"
# Python's other keywords, such as class and yield, mean nothing here and so may name columns.
_RESERVED = ("and", "or", "not", "if", "else", "in", "is", "True", "False", "None")
# R's &, | and ! bind as Python's words do, more loosely than comparisons.
_R_OPERATORS = {r"&&?": " and ", r"\|\|?": " or ", r"!(?!=)": " not "}


class Reference(NamedTuple):
    """A name in an expression. Only the table can say whether a.b is a column or an attribute."""

    text: str
    is_quoted: bool = False
    is_called: bool = False

    @property
    def prefixes(self) -> list[str]:
        """The longest first."""
        parts = [self.text] if self.is_quoted else self.text.split(".")
        return [".".join(parts[:count]) for count in range(len(parts), 0, -1)]

    def attributes_after(self, prefix: str) -> list[str]:
        return self.text[len(prefix) :].split(".")[1:]

    def column_among(self, columns: Collection[str]) -> str | None:
        import pandas as pd

        for prefix in self.prefixes[self.is_called :]:
            rest = self.attributes_after(prefix)
            if prefix in columns and (not rest or hasattr(pd.Series, rest[0])):
                return prefix
        return None


class Code(NamedTuple):
    """Python in which every name and string is an alias, with what each stands for and shows as."""

    python: str
    references: dict[str, Reference]
    strings: dict[str, object]
    shown: dict[str, str]

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.python.strip(), mode="eval").body

    def factor_of(self, node: ast.expr) -> "Factor":
        if isinstance(node, ast.Name) and node.id in self.references:
            return Factor(self.references[node.id].text, True)
        return Factor(self.text_of(node), False)

    def text_of(self, node: ast.expr) -> str:
        return re.sub(_ALIAS, lambda alias: self.shown[alias[0]], ast.unparse(node))

    def aliases_inside(self, is_wanted: Callable[[str], bool]) -> set[str]:
        """Those within the calls of functions or methods with a wanted name."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        wanted = (call for call in calls if is_wanted(self.text_of(call.func)))
        return {node.id for call in wanted for node in ast.walk(call) if isinstance(node, ast.Name)}


class Factor(NamedTuple):
    """A column's name, or an expression of columns."""

    text: str
    is_name: bool

    @classmethod
    def of(cls, expression: str) -> "Factor":
        """Spelled one way, so that I(x^2) and I(x**2) are the same factor."""
        code = _aliased(expression)
        try:
            tree = _from_r(code.python)
        except (SyntaxError, ValueError):
            raise InputError(f"{expression} cannot be read. {_advice(code.python)}") from None
        return code.factor_of(tree)

    def __str__(self) -> str:
        return (
            _backticked(self.text) if self.is_name and not self.text.isidentifier() else self.text
        )

    @property
    def code(self) -> Code:
        return _aliased(_backticked(self.text) if self.is_name else self.text)

    def columns_among(self, columns: Collection[str]) -> dict[str, str]:
        """The columns that it reads, by alias."""
        read = {alias: name.column_among(columns) for alias, name in self.code.references.items()}
        return {alias: column for alias, column in read.items() if column is not None}

    def arguments_of(self, function: str) -> list["Factor"]:
        """None unless it is a call of that function."""
        if self.is_name or not self.text.startswith(f"{function}("):
            return []
        if not isinstance(call := self.code.tree, ast.Call) or not isinstance(call.func, ast.Name):
            return []
        return [*map(self.code.factor_of, [*call.args, *(named.value for named in call.keywords)])]


def name_within(backticked: str) -> str:
    return backticked[1:-1].replace("\\`", "`")


def _backticked(name: str) -> str:
    return "`" + name.replace("`", "\\`") + "`"


@cache
def _aliased(expression: str) -> Code:
    code, aliases = Code("", {}, {}, {}), dict[tuple[str, bool], str]()

    def alias_of(shown: str, meaning: object) -> str:
        key = shown, isinstance(meaning, Reference) and meaning.is_called
        alias = aliases.setdefault(key, f"_alias{len(aliases)}_")
        code.shown[alias] = shown
        if isinstance(meaning, Reference):
            code.references[alias] = meaning
        else:
            code.strings[alias] = meaning
        return alias

    def swapped(token: re.Match[str]) -> str:
        if token["patsy"]:
            name = ast.literal_eval(token["patsy"])
            return alias_of(f"Q({name!r})", Reference(name, is_quoted=True))
        if token["string"]:
            text = ast.literal_eval(token["string"])
            return alias_of(repr(text), text)
        if token["backticked"]:
            return alias_of(token[0], Reference(name_within(token[0]), is_quoted=True))
        if token["name"] and token["name"] not in _RESERVED:
            return alias_of(token[0], Reference(token[0], is_called=bool(token["call"])))
        return token[0].replace(".", "_") if token["keyword"] else token["number"] or token[0]

    try:
        return code._replace(python=_TOKEN.sub(swapped, expression))
    except SyntaxError as error:
        raise InputError(f"A string in {expression} cannot be read: {error.msg}.") from None


def _from_r(python: str) -> ast.expr:
    # A colon within a slice or a dict is Python's.
    python = re.sub(r"\[[^\]]*\]|\{[^}]*\}|(?<![\w.])(-?\d+)\s*:\s*(\d+)(?![\w.])", _range, python)
    python = re.sub(r"\s*%in%\s*(\w+(?:\([^()]*\))?|\[[^\]]*\])", r".isin(\1)", python)
    for operator, word in _R_OPERATORS.items():
        python = re.sub(operator, word, python)
    python = " ".join(python.split())
    tree = ast.parse(python, mode="eval").body
    # Between truth values ^ is Python's exclusive or. Between bare names it may be either.
    if any(
        not isinstance(operand, ast.Name | ast.Compare | ast.BoolOp)
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        for operand in (node.left, node.right)
    ):
        tree = ast.parse(python.replace("^", "**"), mode="eval").body
    elementwise: ast.expr = _Elementwise().visit(tree)
    return elementwise


def _range(span: re.Match[str]) -> str:
    if span[1] is None:
        return span[0]
    first, last = int(span[1]), int(span[2])
    return f"range({first}, {last + 1})" if first <= last else f"range({first}, {last - 1}, -1)"


class _Elementwise(ast.NodeTransformer):
    """Turns `and` and `or`, which no column can take, back into & and |."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        joined: ast.expr = self.visit(node.values[0])
        for value in node.values[1:]:
            joined = ast.BinOp(joined, operator, self.visit(value))
        return joined


def _advice(python: str) -> str:
    if "$" in python:
        return "Write a column's name alone, without its table and the $."
    if "::" in python:
        return "Write a function's name alone, without its package."
    if re.search(r"%[^%\s]*%", python):
        return "Write R's %% as %, its %/% as //, and its %in% as in x.isin([1, 2])."
    return "Check its commas and operators, and put a column's odd name in backticks."
