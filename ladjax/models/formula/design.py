"""The columns of a set of formulas. Each is computed once, however many models use it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import product
from operator import add, mul
from typing import NamedTuple

from ladjax.errors import InputError
from ladjax.fitting.data import Columns, columns_of, count_rows
from ladjax.models.formula.expressions import Factor
from ladjax.models.formula.factors import Coder
from ladjax.models.formula.limits import MOST_COLUMNS, require_room
from ladjax.models.formula.terms import Statement, Term
from ladjax.models.formula.values import Table
from ladjax.support.checks import abbreviate, listing
from ladjax.support.types import NumpyOrJax


class Part(NamedTuple):
    """One of a factor's own columns. Its name alone could also be another column's."""

    factor: Factor
    is_reduced: bool
    name: str


# A column is a sum of products of parts.
ColumnProducts = tuple[tuple[Part, ...], ...]


@dataclass(eq=False)
class Design:
    """It grows as formulas are added, and then derives their columns from any table."""

    context: dict[str, object] = field(default_factory=dict)
    coders: dict[Factor, Coder] = field(default_factory=dict)
    predictors: dict[str, ColumnProducts] = field(default_factory=dict)
    responses: dict[str, ColumnProducts] = field(default_factory=dict)
    predicting: set[Factor] = field(default_factory=set)

    def __call__(self, source: object, *, response: bool = True) -> Columns:
        table = as_table(source)
        coders = [c for factor, c in self.coders.items() if response or factor in self.predicting]
        wanted = self.predictors | self.responses if response else self.predictors
        if read := [table[name] for c in coders for name in c.read.values() if name in table]:
            require_room(len(read[0]), len(wanted))  # type: ignore[arg-type]
        parts: dict[Part, NumpyOrJax] = {
            Part(coder.factor, *key): column
            for coder in coders
            for key, column in coder.columns(table).items()
        }
        if len(set(map(len, parts.values()))) > 1:
            count_rows(list(parts.values()))
        return Columns(
            (name, reduce(add, (reduce(mul, (parts[part] for part in term)) for term in products)))
            for name, products in wanted.items()
        )

    def learn(self, factors: list[Factor], table: Table, context: Mapping[str, object]) -> None:
        if clash := [
            name
            for name, value in context.items()
            if self.context.setdefault(name, value) is not value
        ]:
            raise InputError(
                f"The formulas' contexts differ in {listing(clash)}. Use distinct names."
            )
        for factor in factors:
            if factor not in self.coders:
                self.coders[factor] = Coder.learn(factor, table, self.context)

    def add_terms(self, statement: Statement, reserved: Collection[str]) -> dict[Term, list[str]]:
        """The names of each term's columns in one formula, without the intercept.

        A name that is `reserved` for another parameter goes in backticks.
        """
        # An interaction spans all of its cells, whatever the other terms are.
        for term in statement.terms:
            cells = math.prod(len(self.coders[factor].codings[False].names) for factor in term)
            _require_few(cells - 1, statement)
        names, by_term = list[str](), dict[Term, list[str]]()
        for term, pieces in self._full_rank(statement).items():
            self.predicting.update(term)
            first = len(names)
            for piece in pieces:
                own = [
                    self._parts(factor, piece.get(factor, False))
                    for factor in term
                    if factor in piece or not self.coders[factor].spans_intercept
                ]
                _require_few(len(names) + math.prod(map(len, own)), statement)
                for parts in product(*reversed(own)):
                    name = ":".join(part.name for part in reversed(parts))
                    names.append(f"`{name}`" if name in reserved else name)
                    self._add(self.predictors, names[-1], (parts[::-1],))
            by_term[term] = names[first:]
        return by_term

    def add_sum(self, factors: tuple[Factor, ...], role: str) -> str:
        """The name of an offset, a response or the trials. A binary response may be a factor."""
        products = []
        for factor in factors:
            levels, parts = self.coders[factor].levels, self._parts(factor, reduced=True)
            is_number = not levels or all(isinstance(level, bool) for level in levels)
            if len(parts) != 1 or not (is_number or role == "binary response"):
                held = f"the levels {listing(levels)}" if levels else "several columns"
                raise InputError(
                    f"The {role} {factor} has {held}. It must be one column of numbers; a "
                    "binomial response may also have two levels."
                )
            products.append((parts[0],))
        name = " + ".join(part.name for (part,) in products)
        self._add(self.predictors if role == "offset" else self.responses, name, tuple(products))
        self.predicting.update(factors if role == "offset" else ())
        return name

    def _parts(self, factor: Factor, reduced: bool) -> list[Part]:
        coder = self.coders[factor]
        is_reduced = reduced and coder.levels is not None
        return [Part(factor, is_reduced, name) for name in coder.codings[reduced].names]

    def _add(self, columns: dict[str, ColumnProducts], name: str, products: ColumnProducts) -> None:
        if (self.predictors.get(name) or self.responses.get(name, products)) != products:
            raise InputError(
                f"Two different columns of the formulas would both be called {name!r}. Rename the "
                "table's column or level that looks like a term."
            )
        columns[name] = products

    def _full_rank(self, statement: Statement) -> dict[Term, list[dict[Factor, bool]]]:
        """For each term, products of its factors that span the intercept, and which lose a column.

        That depends only on the terms with the same numeric factors, so subsets share the work.
        """
        alike: dict[frozenset[Factor], list[Term]] = {}
        for term in ((), *statement.terms) if statement.intercept else statement.terms:
            numeric = frozenset(f for f in term if not self.coders[f].spans_intercept)
            alike.setdefault(numeric, []).append(term)
        coded = {}
        for numeric, terms in alike.items():
            factors = list(dict.fromkeys(f for term in terms for f in term if f not in numeric))
            pattern = tuple(tuple(factors.index(f) for f in t if f not in numeric) for t in terms)
            for term, pieces in zip(terms, _reduced_factors(pattern), strict=True):
                coded[term] = [{factors[i]: reduced for i, reduced in piece} for piece in pieces]
        return {term: coded[term] for term in statement.terms}


def as_table(source: object) -> Table:
    if (table := columns_of(source)) is None:
        raise InputError(
            f"A formula takes a data frame or a dict of columns, not a {type(source).__name__}."
        )
    return table


def _require_few(columns: int, statement: Statement) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{abbreviate(str(statement))} has more than {MOST_COLUMNS:,} columns, which is the "
            "limit. Leave out an interaction, or merge levels."
        )


@cache
def _reduced_factors(terms: tuple[tuple[int, ...], ...]) -> list[list[list[tuple[int, bool]]]]:
    """formulaic's full-rank coding of interactions between numbered categorical factors."""
    import formulaic
    import pandas as pd

    if terms == ((),):
        return [[[]]]
    frame = pd.DataFrame({f"f{i}": pd.Categorical([0, 1]) for term in terms for i in term})
    texts = [":".join(f"f{i}" for i in term) or "1" for term in terms]
    spec = formulaic.Formula(texts, _ordering="none").get_model_matrix(frame).model_spec
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in piece.factors] for piece in row.scoped_terms]
        for row in spec.structure
    ]
