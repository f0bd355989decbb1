"""What a factor learns from the fitted rows, so that it makes the same columns of any others."""

import ast
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import jax.numpy as jnp
import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.data import count_rows, plain_column
from ladjax.models.formula.expressions import Factor
from ladjax.models.formula.functions import FACTOR_MAKERS, Categories
from ladjax.models.formula.levels import Coding, coding_of, levels_of, positions_among, text_caveats
from ladjax.models.formula.values import (
    Context,
    Numbers,
    Table,
    Values,
    absent_column,
    as_values,
    columns_read,
    evaluate,
    is_traced,
)
from ladjax.support.checks import listing
from ladjax.support.types import Integers, NumpyOrJax

# A term that calls one of these on a column has said what a missing value there means.
_ABOUT_MISSING = (
    *("is.na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "ffill", "bfill", "interpolate", "nan_to_num"),
)
_SPREAD_PROBES, _CROWD = 5, 2000


@dataclass
class Coder:
    """A factor, with what it has learned from the data that were fitted.

    Attributes:
        read: Its columns, by alias.
        complete: Those in which a missing value makes the factor missing.
        state: Of its transforms, such as a spline's knots.
        levels: None for a numeric factor.
        codings: By whether the rank is reduced. They differ only if it spans the intercept.
        is_row_wise: Whether a row's values depend on that row and the state alone.
        caveats: Doubts about those data.
    """

    factor: Factor
    context: Context
    read: dict[str, str]
    complete: set[str] = field(default_factory=set)
    state: dict[str, object] = field(default_factory=dict)
    levels: list[Hashable] | None = None
    codings: dict[bool, Coding] = field(default_factory=dict)
    is_row_wise: bool = True
    caveats: list[str] = field(default_factory=list)

    @classmethod
    def learn(cls, factor: Factor, table: Table, context: Context) -> "Coder":
        coder = cls(factor, context, columns_read(factor, table, context))
        given = coder._given(table)
        coder._decide_on_missing(given)
        missing = coder._missing(given)
        given = _at(given, None if missing is None else np.flatnonzero(~missing))
        values = evaluate(factor, given, coder.read, context, coder.state)
        if isinstance(values, Categories):
            coder.caveats += text_caveats(values, factor)
            labels = levels_of(values, factor)
            coder.levels, named = list(labels), list(labels.values())
            coder.codings = {r: coding_of(factor, values, named, r) for r in (False, True)}
        else:
            names = {key: factor.text if key is None else f"{factor.text}[{key}]" for key in values}
            kept = [name for key, name in names.items() if key is None or key != values.spare]
            coder.codings = {False: Coding(list(names.values())), True: Coding(kept)}
        coder.is_row_wise = factor.is_name or coder._keeps_to_each_row(given, values)
        return coder

    @property
    def spans_intercept(self) -> bool:
        return self.levels is not None or self.codings[True].names != self.codings[False].names

    @property
    def has_knots(self) -> bool:
        """Whether a spline or a cut placed its knots by the data."""
        learned = any("knots" in own for own in self.state.values() if isinstance(own, Mapping))
        return learned and "knots" not in self.factor.text

    def columns(self, table: Table) -> dict[tuple[bool, str], NumpyOrJax]:
        """Every column of its codings. A row that lacks a value is NaN in all of them."""
        given = self._given(table)
        missing, rows = self._missing(given), None
        if isinstance(missing, np.ndarray):
            # A complete row stands in, so that no transform meets a missing value.
            rows = np.where(missing, np.argmin(missing), np.arange(len(missing)))
        values = self._evaluate(_at(given, rows))
        if isinstance(values, Categories):
            columns = self._coded(values)
        else:
            by_name = dict(zip(self.codings[False].names, values.values(), strict=True))
            columns = {
                (r, name): by_name[name] for r in self.codings for name in self.codings[r].names
            }
        if missing is None:
            return columns
        where = jnp.where if is_traced(missing) else np.where
        return {key: where(missing, np.nan, column) for key, column in columns.items()}

    def _coded(self, categories: Categories) -> dict[tuple[bool, str], NumpyOrJax]:
        position = positions_among(self.levels or [], categories.values, self.factor)
        columns: dict[tuple[bool, str], NumpyOrJax] = {}
        for reduced, (names, matrix) in self.codings.items():
            # The row after the levels' makes a value that is none of them a failed replicate.
            padded = np.vstack([matrix, np.full(len(names), np.nan)]).T
            rows = (jnp if is_traced(position) else np).asarray(padded)[:, position]
            columns |= {(reduced, name): row for name, row in zip(names, rows, strict=True)}
        return columns

    def _given(self, table: Table) -> dict[str, Values]:
        import pandas as pd

        given: dict[str, Values] = {}
        for name in self.read.values():
            if name not in table:
                raise absent_column(name, table)
            given[name] = table[name] if is_traced(table[name]) else plain_column(table[name])
            if given[name].ndim != 1:
                raise InputError(
                    f"Column {name!r} must hold one number or label for each row, but has the "
                    f"shape {given[name].shape}."
                )
            if _has_long_codes(given[name]) and Factor(name, True) in self._labelling:
                given[name] = pd.Categorical(given[name])
        if len(given) > 1:
            count_rows(list(given.values()))
        return given

    @property
    def _labelling(self) -> list[Factor]:
        """What it takes as labels, and does no arithmetic on."""
        makers = ("C", "interaction", *FACTOR_MAKERS)
        return [argument for maker in makers for argument in self.factor.arguments_of(maker)]

    def _decide_on_missing(self, given: dict[str, Values]) -> None:
        import pandas as pd

        code = self.factor.code
        handled = code.aliases_inside(lambda name: name.endswith(_ABOUT_MISSING))
        passed = code.aliases_inside(lambda name: name.partition(".")[0] in self.context)
        self.complete = set(given) - {name for alias, name in self.read.items() if alias in handled}
        own = {name for alias, name in self.read.items() if alias in passed} & self.complete
        if holed := sorted(name for name in own if pd.isna(given[name]).any()):
            self.complete -= set(holed)
            self.caveats.append(
                f"Values are missing in {listing(holed)}, and {self.factor} gave those rows a "
                'value all the same. If your function does not mean to, give missing="drop".'
            )

    def _missing(self, given: dict[str, Values]) -> NumpyOrJax | None:
        """The rows that lack a value, if there are any."""
        import pandas as pd

        needed = {name: values for name, values in given.items() if name in self.complete}
        if any(map(is_traced, needed.values())):
            # Arithmetic passes a NaN on by itself, but a comparison makes it False.
            compares = any(
                isinstance(node, ast.Compare) for node in ast.walk(self.factor.code.tree)
            )
            return reduce(or_, map(jnp.isnan, needed.values())) if compares else None
        missing = reduce(or_, map(pd.isna, needed.values()), np.False_)
        if not missing.any():
            return None
        if missing.all():
            raise InputError(
                f"{self.factor} is missing in every row, for want of {listing(needed)}."
            )
        return np.asarray(missing)

    def _evaluate(self, given: dict[str, Values]) -> Categories | Numbers:
        values = evaluate(self.factor, given, self.read, self.context, deepcopy(self.state))
        if isinstance(values, Categories) != (self.levels is not None):
            kinds = ("numbers", "categories")[:: 1 if self.levels is None else -1]
            raise InputError(
                f"{self.factor} held {kinds[0]} when fitted, but holds {kinds[1]} here."
            )
        return values

    def _keeps_to_each_row(self, given: dict[str, Values], values: Categories | Numbers) -> bool:
        """Tried on a few rows, alone and in company, where a column's summaries are other ones."""
        if not given:
            return False
        whole = self._as_matrix(values)
        rounding = 1e-6 * np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).max(
            axis=1, keepdims=True
        )
        for rows in _probes(given):
            try:
                few = self._as_matrix(self._evaluate(_at(given, rows)))
            except InputError:
                return False
            expected = whole[:, rows]
            if few.shape != expected.shape or not np.allclose(few, expected, 0, rounding, True):
                return False
        return True

    def _as_matrix(self, values: Categories | Numbers) -> np.ndarray:
        if isinstance(values, Categories):
            return np.array([positions_among(self.levels or [], values.values, self.factor)], float)
        return np.array(list(values.values()))


def _has_long_codes(values: Values) -> bool:
    """Whether it holds whole numbers that would merge with their neighbours as floats."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iu":
        return False
    return max(int(values.max(initial=0)), -int(values.min(initial=0))) > 2**53


def _at(given: dict[str, Values], rows: Integers | None) -> dict[str, Values]:
    """Rows are taken first, since a missing value changes a column's type."""
    return {
        name: as_values(own if rows is None else own[rows], name) for name, own in given.items()
    }


def _probes(given: dict[str, Values]) -> list[np.ndarray]:
    """Rows that are chosen by their values, and so are the same in any order of the table."""
    keys = list(map(_sortable, given.values()))
    # With one column, ties are equal rows, so the quicker sort that is not stable will do.
    order = np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0])
    ends = [end(key[order]) for key in keys for end in (np.argmin, np.argmax)]
    spread = np.linspace(0, len(order) - 1, _SPREAD_PROBES).astype(int)
    chosen = order[np.unique([*ends, *spread])]
    # A crowd of one extreme row moves any quantile, and comes before rows that were ahead of it.
    crowded = [np.append(np.full(_CROWD, row), chosen) for row in order[np.unique(ends)]]
    return [*chosen[:, None], *crowded]


def _sortable(values: Values) -> np.ndarray:
    import pandas as pd

    if values.dtype.kind in "fb":
        return np.nan_to_num(values)
    return np.asarray(pd.Categorical(pd.Series(values).astype(str)).codes)
