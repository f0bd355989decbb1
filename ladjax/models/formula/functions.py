"""The functions and operators that a formula's expressions can use: formulaic's, and R's."""

import ast
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ladjax.models.formula import bases
from ladjax.models.formula.limits import MOST_COLUMNS
from ladjax.support.checks import listing
from ladjax.support.types import NumpyOrJax

if TYPE_CHECKING:
    import pandas as pd

# A column inside an expression. It is a Series unless JAX is tracing it.
Column: TypeAlias = "pd.Series | NumpyOrJax"

_ELEMENTWISE = (
    *("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt"),
    *("sin", "cos", "tan", "tanh", "asin", "acos", "atan", "floor", "sign"),
)
FACTOR_MAKERS = ("factor", "as.factor", "ordered", "as.ordered")
_CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None}
_TRUTHS = {"T": True, "TRUE": True, "True": True, "true": True}
_TRUTHS |= {"F": False, "FALSE": False, "False": False, "false": False}

_SMOOTH = "For a smooth curve with a fixed number of parameters, write ns(x, df=4)."
_CLUSTERS = "For clusters of rows, leave it out and give groups when you compare the models."
_SURVIVAL = "For survival times, write the likelihood as a ladjax.models.Custom or External."
# What to do about the functions of R's packages that are not fitted here.
ADVICE = {
    **dict.fromkeys(("s", "te", "ti", "lo", "rcs", "pspline"), _SMOOTH),
    **dict.fromkeys(("Error", "cluster", "frailty"), _CLUSTERS),
    **dict.fromkeys(("Surv", "strata"), _SURVIVAL),
    "offset": "Write an offset as a term of its own, as in y ~ x + offset(log(exposure)).",
    "trials": "For a binomial count, write cbind(successes, failures) or give trials.",
    "cbind": "It can only be a binomial model's whole response.",
}


class Categories(NamedTuple):
    """Stands in for formulaic's `C`, which cannot hold traced values.

    `labels` rename the levels. `reference` is the one to put first, by its text or by its position
    from 1. `is_text` marks R's as.character, whose numbers are its values and not their positions.
    """

    values: Column
    contrasts: object = None
    levels: Iterable[Hashable] | None = None
    labels: Sequence[Hashable] | None = None
    reference: str | int | None = None
    is_text: bool = False


@cache
def functions(is_traced: bool) -> dict[str, object]:
    """By the names that a formula calls them."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    module = jnp if is_traced else np
    stateful = {"bs": bases.b_spline, "ns": bases.natural_spline, "poly": bases.polynomial}
    stateful |= {"cut": _cut, "as.numeric": _as_numeric, "as.integer": _as_integer}
    summaries = {"mean": module.mean, "median": module.median, "sd": partial(module.std, ddof=1)}
    return {
        **TRANSFORMS,
        **{name: partial(_counting, getattr(module, name)) for name in _ELEMENTWISE},
        **{name: stateful_transform(function) for name, function in stateful.items()},
        **{name: stateful_transform(bases.cubic(TRANSFORMS[name])) for name in ("cc", "cr", "cs")},
        **dict.fromkeys(FACTOR_MAKERS, _factor),
        "as.character": lambda x: Categories(_labels(x), is_text=True),
        **_CONSTANTS,
        **{kind.__name__: kind for kind in (bool, int, float, str)},
        **{"np": module, "pi": np.pi, "Inf": np.inf, "abs": abs, "ceiling": module.ceil},
        **{
            "C": _with_contrasts,
            "relevel": _relevel,
            "interaction": _interaction,
            "hashed": _hashed,
        },
        **{name: partial(_summary, summary) for name, summary in summaries.items()},
        "round": lambda x, digits=0: round(x, digits),
        **{"pmin": partial(_fold, module.minimum), "pmax": partial(_fold, module.maximum)},
        "c": lambda *items: [part for item in items for part in np.ravel(item).tolist()],
        "log": partial(_log, module),
        "exp10": lambda x: 10.0**x,
        "ifelse": lambda test, yes, no: module.where(_truth(test), yes, no),
        "is.na": lambda x: jnp.isnan(x) if is_traced else x.isna(),
        "as.logical": _truth,
        "_isin": is_among,
        **{f"_{kind.__name__}": function for kind, function in _OPERATORS.items()},
    }


class ColumnOperators(ast.NodeTransformer):
    """Calls ours where Python's operators would treat truth values or factors unlike R's."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return self._called(node, node.op, node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        is_chained = len(node.ops) > 1
        return node if is_chained else self._called(node, node.ops[0], node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and not node.keywords:
            return ast.Call(ast.Name("_isin"), [node.func.value, *node.args], [])
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return self._called(node, node.op, node.operand)

    def _called(self, node: ast.expr, op: ast.AST, *operands: ast.expr) -> ast.expr:
        if type(op) not in _OPERATORS:
            return node
        return ast.Call(ast.Name(f"_{type(op).__name__}"), list(operands), [])


def _is_boolean(values: object) -> bool:
    return getattr(values, "dtype", None) == np.dtype(bool)


def _truth(values: Column) -> Column:
    """A file's TRUE and FALSE may come as text, all of which Python would take for true."""
    import pandas as pd

    values = _labels(values)
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind not in ("O", "U"):
        return values != 0 if kind == "f" else values
    codes, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    if odd := [text for text in distinct if isinstance(text, str) and text not in _TRUTHS]:
        raise ValueError(f"{odd[0]!r} is neither TRUE nor FALSE. Compare it, as in x == {odd[0]!r}")
    return pd.Series(np.array([_TRUTHS.get(value, value) for value in distinct], bool)[codes])


def _counting(apply: Callable[..., Column], *operands: Column) -> Column:
    """On truth values NumPy's sum is an "or", and its functions have only three digits."""
    if all(map(_is_boolean, operands)):
        return apply(*(operand.astype(float) for operand in operands))
    return apply(*operands)


def _labels(x: Column) -> Column:
    """What a factor shows in each row. Anything else stays as it is."""
    import pandas as pd

    if not isinstance(x, Categories):
        return x
    if x.labels is None:
        return x.values
    return pd.Series(x.values).map(dict(zip(_levels(x), x.labels, strict=True)))


def _levels(x: Categories) -> list[Hashable]:
    import pandas as pd

    found = pd.Categorical(x.values).remove_unused_categories().categories
    return list(found if x.levels is None else x.levels)


def _like(value: Column, column: Column) -> Column:
    """R compares a number with text by its spelling, where Python would find no row equal."""
    dtype = getattr(column, "dtype", None)
    kind = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    if kind is None or not isinstance(value, str | int | float):
        return value
    if isinstance(value, str) and kind.kind in "biuf":
        with suppress(ValueError):
            return _TRUTHS[value] if value in _TRUTHS else float(value)
    elif kind.kind in "OU" and not isinstance(value, str) and not (column == value).any():
        spellings = (text for text, truth in _TRUTHS.items() if truth is value)
        return next((text for text in spellings if np.any(column == text)), level_text(value))
    return value


def _compare(holds: Callable[[Column, Column], Column], left: Column, right: Column) -> Column:
    left, right = _labels(left), _labels(right)
    return holds(_like(left, right), _like(right, left))


def is_among(x: Column, listed: Iterable[Hashable] | str | float) -> Column:
    x = _labels(x)
    values = [listed] if isinstance(listed, str | int | float) else listed
    if isinstance(x, Array):
        return jnp.isin(x, np.array([_like(value, x) for value in values]))
    import pandas as pd

    # A long list is taken as it is, since each value is tried against the whole column.
    is_short = isinstance(values, list | range) and len(values) <= MOST_COLUMNS
    return pd.Series(x).isin([_like(value, x) for value in values] if is_short else values)


_OPERATORS: dict[type, Callable[..., Column]] = {
    ast.Add: partial(_counting, operator.add),
    ast.Sub: partial(_counting, operator.sub),
    ast.USub: partial(_counting, operator.neg),
    ast.BitAnd: lambda left, right: _truth(left) & _truth(right),
    ast.BitOr: lambda left, right: _truth(left) | _truth(right),
    ast.BitXor: lambda a, b: a ^ b if _is_boolean(a) and _is_boolean(b) else a**b,
    ast.Not: lambda values: _truth(values) == 0,
    ast.Eq: partial(_compare, operator.eq),
    ast.NotEq: partial(_compare, operator.ne),
}


def _summary(summarise: Callable[[Column], Column], x: Column, *, na_rm: bool = False) -> Column:
    """No missing value comes this far, so there is none to remove."""
    return summarise(x)


def _fold(combine: Callable[[Column, Column], Column], *columns: Column) -> Column:
    return reduce(combine, columns)


def _log(module: ModuleType, x: Column, base: float | None = None) -> Column:
    return module.log(x) if base is None else module.log(x) / np.log(base)


def _with_contrasts(
    data: Column, contrasts: object = None, levels: Iterable[Hashable] | None = None
) -> Categories:
    own = data._replace(is_text=False) if isinstance(data, Categories) else Categories(data)
    own = own if contrasts is None else own._replace(contrasts=contrasts)
    return own if levels is None else own._replace(levels=levels)


def _factor(
    x: Column,
    levels: Iterable[Hashable] | None = None,
    labels: Sequence[Hashable] | None = None,
    ordered: bool = False,
    *,
    contrasts: object = None,
) -> Categories:
    """An order changes R's contrasts, but not the fit. Contrasts may come second, as for `C`."""
    is_flat = isinstance(levels, Iterable) and all(map(np.isscalar, islice(levels, 1)))
    if levels is not None and (not is_flat or isinstance(levels, dict)):
        contrasts, levels = levels, None
    own = _with_contrasts(x, contrasts, levels)
    return own if labels is None else own._replace(labels=labels)


def _relevel(x: Column, ref: str | int) -> Categories:
    return _factor(x)._replace(reference=ref)


def _interaction(*columns: Column) -> Categories:
    import pandas as pd

    cells = zip(*(pd.Series(_labels(column)) for column in columns), strict=True)
    return Categories(pd.Series([".".join(map(level_text, cell)) for cell in cells]))


def _hashed(
    data: Column, levels: int, contrasts: object = None, *, spans_intercept: bool = True
) -> Categories:
    """A factor like any other, so its buckets always span the intercept."""
    from formulaic.transforms import hashed

    buckets = hashed(list(map(level_text, data)), levels).__wrapped__
    return Categories(buckets, contrasts, range(levels))


def _cut(
    x: Column,
    breaks: int | Sequence[float],
    labels: Sequence[str] | Literal[False] | None = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, ArrayLike],
) -> "pd.Categorical | np.ndarray":
    import pandas as pd

    if isinstance(breaks, int) and "knots" not in _state:
        bases.require_width(x, breaks)
        _state["knots"] = pd.cut(x, breaks, right, retbins=True)[1]
    edges = np.sort(np.asarray(_state.get("knots", breaks), float))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        end = 0 if right else -1
        codes[np.asarray(x) == edges[end]] = range(len(edges) - 1)[end]
    if (outside := (codes < 0) | (codes >= len(edges) - 1)).any():
        raise ValueError(
            f"{np.asarray(x)[outside][0]:g} is outside its intervals. Give breaks that cover every "
            "value, as c(-Inf, 0, Inf) does"
        )
    if labels is False:
        return np.asarray(codes + 1)
    pattern = "({:.6g},{:.6g}]" if right else "[{:.6g},{:.6g})"
    return pd.Categorical.from_codes(codes, labels or list(map(pattern.format, edges, edges[1:])))


def _as_numeric(x: Column, *, _state: dict[str, list[Hashable]]) -> Column:
    """As in R, a factor gives its levels' positions from 1, and a date its days since 1970."""
    import pandas as pd

    if isinstance(x, Categories) and x.is_text:
        return x.values.astype(float)
    values = _factor(x).values
    if values.dtype.kind in "Mm" and not isinstance(x, Categories):
        elapsed = values - pd.Timestamp(0) if values.dtype.kind == "M" else values
        return elapsed / pd.Timedelta(days=1)
    if "levels" not in _state:
        if isinstance(x, Categories):
            _state["levels"] = list(reference_first(x, _levels(x)))
        else:
            _state["levels"] = list(getattr(values.dtype, "categories", ()))
    if not _state["levels"]:
        return values.astype(float)
    positions = pd.Index(_state["levels"]).get_indexer(values)
    return np.where(positions < 0, np.nan, positions + 1)


def _as_integer(x: Column, *, _state: dict[str, list[Hashable]]) -> Column:
    numbers = _as_numeric(x, _state=_state)
    return (jnp if isinstance(numbers, Array) else np).trunc(numbers)


def reference_first(factor: Categories, levels: list[Hashable]) -> dict[Hashable, Hashable]:
    """Each level with its label. A ValueError's text completes "The factor has ..."."""
    labels = levels if factor.labels is None else list(factor.labels)
    if not len(levels) == len(labels) == len(set(labels)):
        raise ValueError(f"the levels {listing(levels)}. Give each its own label")
    labelled = list(zip(levels, labels, strict=True))
    if (reference := factor.reference) is not None:
        is_text = isinstance(reference, str)
        known = [level_text(label) if is_text else place for place, label in enumerate(labels, 1)]
        if reference not in known:
            shown = listing(map(level_text, labels))
            raise ValueError(f"the levels {shown}. Give one of them as ref, in quotes")
        labelled.insert(0, labelled.pop(known.index(reference)))
    return dict(labelled)


def plain_level(level: Hashable) -> Hashable:
    """Whole numbers were made floats for their arithmetic."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def level_text(level: Hashable) -> str:
    return str(plain_level(level))
