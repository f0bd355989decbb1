"""The values of one factor, from a table of NumPy, pandas or traced JAX columns."""

import ast
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ladjax.errors import InputError
from ladjax.models.formula.terms import Factor
from ladjax.support.checks import abbreviate, listing
from ladjax.support.report import counted
from ladjax.support.types import NumpyOrJax

if TYPE_CHECKING:
    import pandas as pd

# A user's columns by name, and one of them as `_as_column` leaves it.
Table = Mapping[str, object]
Values: TypeAlias = "NumpyOrJax | pd.Categorical"

MOST_COLUMNS = 2000
_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "sin", "cos", "tanh")


class _Categories(NamedTuple):
    """Stands in for formulaic's `C`, which cannot hold traced values."""

    values: Values
    contrasts: object = None
    levels: Iterable[Hashable] | None = None


class Coding(NamedTuple):
    """The names of a factor's columns, and if it is categorical, their (levels, columns) values."""

    names: list[str]
    matrix: np.ndarray = np.empty((0, 0))


@dataclass
class Coder:
    """A factor, with what it has learned from the data that were fitted.

    Attributes:
        state: Of its transforms, such as a spline's knots.
        levels: None for a numeric factor.
        codings: By whether the rank is reduced.
        is_row_wise: Whether a row's values depend on that row and the state alone.
    """

    factor: Factor
    context: Mapping[str, object]
    state: dict[str, object] = field(default_factory=dict)
    levels: list[Hashable] | None = None
    codings: dict[bool, Coding] = field(default_factory=dict)
    is_row_wise: bool = True

    @classmethod
    def learn(cls, factor: Factor, table: Table, context: Mapping[str, object]) -> "Coder":
        coder = cls(factor, context)
        values = coder._evaluate(table, coder.state)
        if isinstance(values, _Categories):
            coder.levels = _levels(values, factor)
            coder.codings = {r: _coding(factor, values, coder.levels, r) for r in (False, True)}
        else:
            names = [factor.text] if None in values else [f"{factor.text}[{key}]" for key in values]
            coder.codings = dict.fromkeys((False, True), Coding(names))
        coder.is_row_wise = factor.is_name or coder._keeps_to_each_row(table)
        return coder

    @property
    def has_knots(self) -> bool:
        """Whether a spline placed its knots by the data."""
        learned = any("knots" in own for own in self.state.values() if isinstance(own, Mapping))
        return learned and "knots" not in self.factor.text

    def _keeps_to_each_row(self, table: Table) -> bool:
        """Tried on a few rows alone, where any mean or median of a column comes out otherwise."""
        read = {name: table[name] for name in self.factor.code[1].values() if name in table}
        if any(isinstance(values, jax.core.Tracer) for values in read.values()):
            return True
        whole = self.columns(read)
        for count in (1, 2, 50):
            try:
                few = self.columns({k: _as_column(v, k)[:count] for k, v in read.items()})
            except InputError:
                return False
            if not all(_agree(few[name], whole[name], count) for name in whole):
                return False
        return True

    def columns(self, table: Table) -> dict[str, NumpyOrJax]:
        """Every column of its codings."""
        values = self._evaluate(table, deepcopy(self.state))
        if isinstance(values, _Categories) != (self.levels is not None):
            kinds = ("numbers", "categories")[:: 1 if self.levels is None else -1]
            raise InputError(
                f"{self.factor} held {kinds[0]} when fitted, but holds {kinds[1]} here."
            )
        if not isinstance(values, _Categories):
            return dict(zip(self.codings[False].names, values.values(), strict=True))
        position = self._positions(values.values)
        columns: dict[str, NumpyOrJax] = {}
        for names, matrix in self.codings.values():
            # The row after the levels' makes a value that is none of them a failed replicate.
            padded = np.vstack([matrix, np.full(len(names), np.nan)]).T
            rows = (jnp if isinstance(position, jax.Array) else np).asarray(padded)[:, position]
            columns |= dict(zip(names, rows, strict=True))
        return columns

    def _positions(self, values: Values) -> NumpyOrJax:
        import pandas as pd

        levels = self.levels or []
        if isinstance(values, jax.Array):
            matches = values[None] == np.array(levels)[:, None]
            return jnp.where(matches.any(axis=0), matches.argmax(axis=0), len(levels))
        codes, distinct = pd.factorize(values)
        known = {level: position for position, level in enumerate(levels)}
        if unknown := [_plain(level) for level in distinct if level not in known]:
            raise InputError(
                f"{self.factor} has the level {listing(unknown)}, which is not among "
                f"{listing(levels)}. A model cannot score a level that it was not fitted to: leave "
                "out those rows, or in a study list every level, as in C(site, levels=[1, 2, 3])."
            )
        return np.array([*(known[level] for level in distinct), len(levels)])[codes]

    def _evaluate(
        self, table: Table, state: dict[str, object]
    ) -> _Categories | dict[Hashable, NumpyOrJax]:
        """Categories, or numeric columns by key, which is None if there is only one."""
        code, names = self.factor.code
        is_traced = any(isinstance(table.get(name), jax.core.Tracer) for name in names.values())
        known = {**_functions(is_traced), **self.context}
        require_columns(self.factor, table, self.context)
        given = {
            alias: _as_column(table[name], name) for alias, name in names.items() if name in table
        }
        values = (
            next(iter(given.values()))
            if self.factor.is_name
            else self._run(code, known, given, state)
        )
        if isinstance(values, _Categories):
            return values
        values = getattr(values, "__wrapped__", values)
        if getattr(values, "ndim", 0) == 2:
            values = {key + 1: values[:, key] for key in range(values.shape[1])}
        if isinstance(values, Mapping):
            return {
                k: np.asarray(v, float) for k, v in values.items() if not str(k).startswith("__")
            }
        if getattr(values, "ndim", 0) != 1:
            raise InputError(
                f"{self.factor} must give a value for each row, not {abbreviate(values)}."
            )
        values = values if isinstance(values, jax.Array) else _as_column(values, str(self.factor))
        if values.dtype == bool:
            return _Categories(values, levels=[False, True])
        if isinstance(values, jax.Array):
            return {None: values.astype(float)}
        if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
            _refuse_spoilt_numbers(values, self.factor)
            return _Categories(values)
        return {None: np.asarray(values, float)}

    def _run(
        self,
        code: str,
        known: dict[str, object],
        given: dict[str, Values],
        state: dict[str, object],
    ) -> Any:
        import pandas as pd
        from formulaic.utils.stateful_transforms import stateful_eval

        # A column may share its name with a function that the same expression calls.
        code = _apart_from_functions(code, tuple(given))
        variables = {
            f"_{name}": values if isinstance(values, jax.Array) else pd.Series(values)
            for name, values in given.items()
        }
        try:
            # A value that is not finite is refused later, with its row.
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                return stateful_eval(code, known | variables, None, state, None)
        except Exception as error:
            if any(isinstance(values, jax.core.Tracer) for values in given.values()):
                raise InputError(
                    f"{self.factor} cannot be computed in JAX. Compute it in generate, or give a "
                    'NumPy generator and generator="numpy".'
                ) from error
            hint = " Write a power as x**2." if "^" in code else ""
            if isinstance(error, NameError):
                hint += " Give your own functions in context."
            if "bound" in str(error):
                hint += ' To go beyond them, give it extrapolation="extend".'
            detail = " ".join(str(error).split())[:200].rstrip(".")
            raise InputError(f"{self.factor} cannot be computed: {detail}.{hint}") from error


def _agree(few: NumpyOrJax, whole: NumpyOrJax, count: int) -> bool:
    rounding = 1e-6 * np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).max()
    return len(few) == len(whole[:count]) and np.allclose(few, whole[:count], 0, rounding, True)


def require_columns(
    factor: Factor, columns: Collection[str], context: Mapping[str, object]
) -> None:
    known = () if factor.is_name else {*_functions(False), *context}
    if absent := [n for n in factor.code[1].values() if n not in known and n not in columns]:
        hint = "" if factor.is_name else " Give a module or a function of your own in context."
        raise InputError(
            f"The formula needs the column {listing(absent)}, but the data have "
            f"{listing(columns)}. Put a name that has spaces or dots in backticks.{hint}"
        )


@cache
def _functions(is_traced: bool) -> dict[str, object]:
    from formulaic.transforms import TRANSFORMS

    module = jnp if is_traced else np
    own = {name: getattr(module, name) for name in _FUNCTIONS}
    return {**TRANSFORMS, **own, "np": module, "C": _Categories, "factor": _Categories, "abs": abs}


@cache
def _apart_from_functions(code: str, variables: tuple[str, ...]) -> str:
    tree = ast.parse(code, mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in variables and id(node) not in called:
            node.id = f"_{node.id}"
    return ast.unparse(tree)


def _as_column(values: Any, name: str) -> Values:
    """Floats, booleans, a pandas Categorical or objects. Whole numbers would overflow unsaid."""
    import pandas as pd

    if isinstance(values, jax.core.Tracer):
        return values if values.dtype == bool else values.astype(float)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(values)
    array = (
        np.ma.filled(values.astype(float), np.nan)
        if np.ma.is_masked(values)
        else np.asarray(values)
    )
    if array.ndim != 1 or array.dtype.kind in "Mmc":
        raise InputError(
            f"Column {name!r} must hold one number or label for each row, not {array.dtype} values "
            f"of shape {array.shape}. Convert dates to numbers or to labels."
        )
    if array.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(array[~pd.isna(array)])
        if kind == "boolean" and not pd.isna(array).any():
            return array.astype(bool)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
            return np.where(pd.isna(array), np.nan, array).astype(float)
    return array.astype(float, copy=False) if array.dtype.kind in "iuf" else array


def _refuse_spoilt_numbers(values: Values, factor: Factor) -> None:
    """Numbers that were read as text would become a factor with a level for each value."""
    import pandas as pd

    if isinstance(values, pd.Categorical):
        return
    texts = pd.Series(pd.unique(values[~pd.isna(values)])).astype(str)
    is_number = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").notna()
    if is_number.mean() > 0.5:
        odd = f", among them {listing(texts[~is_number])}" if not is_number.all() else ""
        raise InputError(
            f"{factor} holds numbers as text{odd}. Convert it to numbers, or for a factor write "
            f"C({factor})."
        )


def _levels(categories: _Categories, factor: Factor) -> list[Hashable]:
    """As stated; or else those that occur, in a Categorical's own order or sorted."""
    import pandas as pd

    if categories.levels is not None:
        return list(dict.fromkeys(map(_plain, categories.levels)))
    distinct = pd.Categorical(categories.values).remove_unused_categories().categories
    if not 2 <= len(distinct) <= min(MOST_COLUMNS, len(categories.values) - 1):
        raise InputError(
            f"{factor} has {counted(len(distinct), 'level')} in {len(categories.values):,} "
            f"rows. A factor needs from 2 to {MOST_COLUMNS:,}, and fewer than the rows. Leave it "
            "out, or merge levels."
        )
    return list(map(_plain, distinct))


def _coding(
    factor: Factor, categories: _Categories, levels: list[Hashable], reduced: bool
) -> Coding:
    import pandas as pd
    from formulaic.transforms import encode_contrasts

    try:
        coded = encode_contrasts(
            pd.Series(levels),
            categories.contrasts,
            levels=levels,
            reduced_rank=reduced,
            output="pandas",
        )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{factor} has the levels {listing(levels)}, and its contrasts do not fit them: {error}"
        ) from error
    pattern = coded.__formulaic_metadata__.get_format()
    names = [pattern.format(name=factor.text, field=column) for column in coded.columns]
    return Coding(names, np.asarray(coded, float))


def _plain(level: Hashable) -> Hashable:
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level
