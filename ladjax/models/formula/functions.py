"""The functions and operators that a formula's expressions can use: formulaic's, and R's."""

import ast
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, partial, reduce
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ladjax.models.formula import bases
from ladjax.support.types import NumpyOrJax

if TYPE_CHECKING:
    import pandas as pd

# A column inside an expression. It is a Series unless JAX is tracing it.
Column: TypeAlias = "pd.Series | NumpyOrJax"

_ELEMENTWISE = (
    *("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt"),
    *("sin", "cos", "tan", "tanh", "asin", "acos", "atan", "floor", "sign"),
)
_CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None}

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
    from 1.
    """

    values: Column
    contrasts: object = None
    levels: Iterable[Hashable] | None = None
    labels: Sequence[Hashable] | None = None
    reference: str | int | None = None


@cache
def functions(is_traced: bool) -> dict[str, object]:
    """By the names that a formula calls them."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    module = jnp if is_traced else np
    stateful = {"bs": bases.b_spline, "ns": bases.natural_spline, "poly": bases.polynomial}
    stateful |= {"cut": _cut, "as.numeric": _as_numeric}
    summaries = {"mean": module.mean, "median": module.median, "sd": partial(module.std, ddof=1)}
    return {
        **TRANSFORMS,
        **{name: partial(_counting, getattr(module, name)) for name in _ELEMENTWISE},
        **{name: stateful_transform(function) for name, function in stateful.items()},
        **{name: stateful_transform(bases.cubic(TRANSFORMS[name])) for name in ("cc", "cr", "cs")},
        **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered", "as.character"), _factor),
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
        "as.integer": lambda x: module.trunc(x.astype(float)),
        "as.logical": _truth,
        **{f"_{kind.__name__}": function for kind, function in _OPERATORS.items()},
    }


class ColumnOperators(ast.NodeTransformer):
    """Calls ours where Python's operators would treat truth values otherwise than R's."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return self._called(node, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return self._called(node, node.operand)

    def _called(self, node: ast.BinOp | ast.UnaryOp, *operands: ast.expr) -> ast.expr:
        if type(node.op) not in _OPERATORS:
            return node
        return ast.Call(ast.Name(f"_{type(node.op).__name__}"), list(operands), [])


def _is_boolean(values: object) -> bool:
    return getattr(values, "dtype", None) == np.dtype(bool)


def _truth(values: Column) -> Column:
    return values != 0 if getattr(getattr(values, "dtype", None), "kind", "") == "f" else values


def _counting(apply: Callable[..., Column], *operands: Column) -> Column:
    """On truth values NumPy's sum is an "or", and its functions have only three digits."""
    if all(map(_is_boolean, operands)):
        return apply(*(operand.astype(float) for operand in operands))
    return apply(*operands)


_OPERATORS: dict[type, Callable[..., Column]] = {
    ast.Add: partial(_counting, operator.add),
    ast.Sub: partial(_counting, operator.sub),
    ast.USub: partial(_counting, operator.neg),
    ast.BitAnd: lambda left, right: _truth(left) & _truth(right),
    ast.BitOr: lambda left, right: _truth(left) | _truth(right),
    ast.BitXor: lambda a, b: a ^ b if _is_boolean(a) and _is_boolean(b) else a**b,
    ast.Not: lambda values: values == 0,
}


def _summary(summarise: Callable[[Column], Column], x: Column, na_rm: bool = False) -> Column:
    """No missing value comes this far, so there is none to remove."""
    return summarise(x)


def _fold(combine: Callable[[Column, Column], Column], *columns: Column) -> Column:
    return reduce(combine, columns)


def _log(module: ModuleType, x: Column, base: float | None = None) -> Column:
    return module.log(x) if base is None else module.log(x) / np.log(base)


def _with_contrasts(
    data: Column, contrasts: object = None, levels: Iterable[Hashable] | None = None
) -> Categories:
    own = data if isinstance(data, Categories) else Categories(data)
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

    cells = zip(*(pd.Series(_factor(column).values) for column in columns), strict=True)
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
    labels: Sequence[str] | None = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, ArrayLike],
) -> "pd.Categorical":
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
    pattern = "({:.6g},{:.6g}]" if right else "[{:.6g},{:.6g})"
    return pd.Categorical.from_codes(codes, labels or list(map(pattern.format, edges, edges[1:])))


def _as_numeric(x: Column, *, _state: dict[str, list[Hashable]]) -> Column:
    """As in R, a factor gives its levels' positions from 1, and a date its days since 1970."""
    import pandas as pd

    values = _factor(x).values
    if values.dtype.kind in "Mm" and not isinstance(x, Categories):
        elapsed = values - pd.Timestamp(0) if values.dtype.kind == "M" else values
        return elapsed / pd.Timedelta(days=1)
    if "levels" not in _state:
        is_factor = isinstance(x, Categories) or isinstance(values.dtype, pd.CategoricalDtype)
        stated = _factor(x).levels
        found = pd.Categorical(values).categories if is_factor else ()
        _state["levels"] = list(found if stated is None else stated)
    if not _state["levels"]:
        return values.astype(float)
    positions = pd.Index(_state["levels"]).get_indexer(values)
    return np.where(positions < 0, np.nan, positions + 1)


def plain_level(level: Hashable) -> Hashable:
    """Whole numbers were made floats for their arithmetic."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def level_text(level: Hashable) -> str:
    return str(plain_level(level))
