"""The columns of a set of formulas. Each is computed once, however many models use it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import product
from operator import add, mul

from ladjax.errors import InputError
from ladjax.fitting.data import Columns, columns_of
from ladjax.models.formula.factors import MOST_COLUMNS, Coder, Table
from ladjax.models.formula.terms import Factor, Statement, Term
from ladjax.support.checks import listing
from ladjax.support.types import NumpyOrJax

# A column is a sum of products of the factors' own columns, which go by name.
ColumnProducts = tuple[tuple[str, ...], ...]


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
        parts: dict[str, NumpyOrJax] = {}
        for factor, coder in self.coders.items():
            if response or factor in self.predicting:
                parts |= coder.columns(table)
        wanted = self.predictors | self.responses if response else self.predictors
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

    def add_terms(self, statement: Statement) -> list[str]:
        """The names of one formula's columns, without the intercept."""
        names: list[str] = []
        for term, pieces in self._full_rank(statement).items():
            self.predicting.update(term)
            for piece in pieces:
                own = [
                    self.coders[f].codings[piece.get(f, False)].names
                    for f in term
                    if f in piece or not self._is_categorical(f)
                ]
                if len(names) + math.prod(map(len, own)) > MOST_COLUMNS:
                    raise InputError(
                        f"{statement} has more than {MOST_COLUMNS:,} columns, which is the limit. "
                        "Leave out an interaction, or merge levels."
                    )
                for parts in product(*reversed(own)):
                    names.append(":".join(reversed(parts)))
                    self.predictors[names[-1]] = (parts[::-1],)
        return names

    def add_sum(self, factors: tuple[Factor, ...], role: str) -> str:
        """The name of an offset, a response or the trials. A binary response may be a factor."""
        parts = []
        for factor in factors:
            coder = self.coders[factor]
            names = coder.codings[True].names
            is_number = not coder.levels or all(isinstance(level, bool) for level in coder.levels)
            if len(names) > 1 or not (is_number or role == "binary response"):
                held = f"the levels {listing(coder.levels)}" if coder.levels else "several columns"
                raise InputError(
                    f"The {role} {factor} has {held}. It must be one column of numbers; a "
                    "binomial response may also have two levels."
                )
            parts.append((names[0],))
        name = " + ".join(part for (part,) in parts)
        (self.predictors if role == "offset" else self.responses)[name] = tuple(parts)
        self.predicting.update(factors if role == "offset" else ())
        return name

    def _is_categorical(self, factor: Factor) -> bool:
        return self.coders[factor].levels is not None

    def _full_rank(self, statement: Statement) -> dict[Term, list[dict[Factor, bool]]]:
        """For each term, products of its categorical factors, and which of those lose a level.

        That depends only on the terms with the same numeric factors, so subsets share the work.
        """
        alike: dict[frozenset[Factor], list[Term]] = {}
        for term in ((), *statement.terms) if statement.intercept else statement.terms:
            numeric = frozenset(f for f in term if not self._is_categorical(f))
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
