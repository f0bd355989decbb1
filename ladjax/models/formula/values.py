"""What one factor is worth in each row of a table of NumPy, pandas or traced JAX columns."""

import ast
import builtins
from collections.abc import Collection, Hashable, Mapping
from functools import cache, partial, reduce
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.data import plain_column
from ladjax.models.formula.expressions import Factor, Reference
from ladjax.models.formula.functions import ADVICE, Categories, ColumnOperators, functions, is_among
from ladjax.support.checks import abbreviate, listing
from ladjax.support.types import Data, NumpyOrJax

if TYPE_CHECKING:
    import pandas as pd

# A user's columns by name, and one of them as `as_values` leaves it.
Table = Mapping[str, object]
Values: TypeAlias = "NumpyOrJax | pd.Categorical"
Context = Mapping[str, object]


class Numbers(dict[Hashable, NumpyOrJax]):
    """Columns by key, which is None if there is only one.

    If together they span the intercept, `spare` is the key of one that can go.
    """

    spare: Hashable | None = None


class Labels(Categories):
    """Text that nobody has declared to be a factor."""


def columns_read(factor: Factor, columns: Collection[str], context: Context) -> dict[str, str]:
    """The factor's columns by alias. Any other name in it must be a function or a constant."""
    read = factor.columns_among(columns)
    for alias, reference in factor.code.references.items():
        if alias in read or (not factor.is_name and _known_prefix(reference, context)):
            continue
        if reference.is_called and "." not in reference.text:
            raise InputError(
                f"{factor} calls {reference.text}, which is not a function of formulas. "
                + ADVICE.get(reference.text, "Compute it as a column, or give it in context.")
            )
        hint = "" if factor.is_name else " Give a module or a function of your own in context."
        raise absent_column(reference.text, columns, hint)
    return read


def absent_column(name: str, columns: Collection[str], hint: str = "") -> InputError:
    alike = [other for other in columns if _letters(other) == _letters(name)]
    if alike:
        hint = f" Write it as {Factor(alike[0], True)}."
    return InputError(
        f"The formula needs the column {name!r}, but the data have {listing(columns)}.{hint}"
    )


def evaluate(
    factor: Factor,
    given: Mapping[str, Values],
    read: Mapping[str, str],
    context: Context,
    state: dict[str, object],
) -> Categories | Numbers:
    """`given` holds the columns that are `read`. `state` is its transforms', and is filled in."""
    values = given[factor.text] if factor.is_name else _run(factor, given, read, context, state)
    if isinstance(values, Categories):
        return values._replace(values=_as_labels(values.values, factor))
    metadata = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    if metadata is not None and metadata.kind.value == "categorical":
        return Categories(_as_labels(values, factor))
    if getattr(values, "ndim", 0) == 2:
        matrix = values if isinstance(values, jax.Array) else np.asarray(values)
        values = dict(enumerate(matrix.T, 1))
    if isinstance(values, Mapping):
        columns = Numbers(
            (key, column.astype(float) if is_traced(column) else np.asarray(column, float))
            for key, column in values.items()
            if not str(key).startswith("__")
        )
        if metadata is not None and metadata.spans_intercept:
            columns.spare = metadata.drop_field
        return columns
    if getattr(values, "ndim", 0) != 1:
        raise InputError(f"{factor} must give a value for each row, not {abbreviate(values)}.")
    values = as_values(values, str(factor))
    if values.dtype == bool:
        return Categories(values, levels=[False, True])
    if not isinstance(values, np.ndarray | jax.Array):
        return Categories(values)
    if values.dtype.kind in "Mm":
        raise InputError(
            f"{factor} holds dates or times. For a trend by day write as.numeric({factor}), or "
            f"for a factor write C({factor})."
        )
    return Numbers({None: values}) if values.dtype.kind == "f" else Labels(values)


def as_values(column: Data, name: str) -> Values:
    """Floats, booleans, dates, a Categorical or objects. Whole numbers would overflow unsaid."""
    import pandas as pd

    if is_traced(column):
        return column if column.dtype == bool else column.astype(float)
    if isinstance(array := plain_column(column), pd.Categorical):
        return array
    if array.ndim != 1 or array.dtype.kind == "c":
        raise InputError(
            f"Column {name!r} must hold one number or label for each row, not {array.dtype} values "
            f"of shape {array.shape}."
        )
    if array.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(array[~pd.isna(array)])
        if kind == "boolean" and not pd.isna(array).any():
            return array.astype(bool)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
            return np.where(pd.isna(array), np.nan, array).astype(float)
    return array.astype(float, copy=False) if array.dtype.kind in "iuf" else array


def is_traced(column: object) -> bool:
    return isinstance(column, jax.core.Tracer)


def _as_labels(column: Data, factor: Factor) -> Values:
    import pandas as pd

    if np.ndim(column) != 1:
        raise InputError(f"{factor} must be given one column, not {abbreviate(column)}.")
    values = as_values(column, str(factor))
    is_dated = isinstance(values, np.ndarray) and values.dtype.kind in "Mm"
    return pd.Categorical(values) if is_dated else values


def _letters(name: str) -> str:
    import unicodedata

    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _known_prefix(reference: Reference, context: Context) -> str | None:
    for prefix in reference.prefixes:
        if prefix in context or (prefix == reference.text and prefix in functions(False)):
            return prefix
        # Otherwise a misspelt column such as T.max would pass for an attribute of a constant.
        if prefix in ("np", "contr") or (reference.is_called and hasattr(builtins, prefix)):
            return prefix
    return None


@cache
def _python(factor: Factor) -> str:
    return ast.unparse(ColumnOperators().visit(factor.code.tree))


def _run(
    factor: Factor,
    given: Mapping[str, Values],
    read: Mapping[str, str],
    context: Context,
    state: dict[str, object],
) -> Data:
    import pandas as pd
    from formulaic.utils.stateful_transforms import stateful_eval

    traced = any(map(is_traced, given.values()))
    known = {**functions(traced), **context}

    def meaning(alias: str, reference: Reference) -> object:
        if alias in read:
            root = given[prefix := read[alias]]
            root = root if is_traced(root) else pd.Series(root)
        else:
            prefix = _known_prefix(reference, context) or ""
            root = known[prefix] if prefix in known else getattr(builtins, prefix)
        attributes = reference.attributes_after(prefix)
        if alias in read and attributes == ["isin"]:
            return partial(is_among, root)
        return reduce(getattr, attributes, root)

    try:
        aliased = {alias: meaning(alias, name) for alias, name in factor.code.references.items()}
        # A value that is not finite is refused later, with its row.
        with np.errstate(all="ignore"):
            return stateful_eval(
                _python(factor), known | aliased | factor.code.strings, None, state, None
            )
    except Exception as error:
        if traced:
            raise InputError(
                f"{factor} cannot be computed in JAX. Compute it in generate, or give a NumPy "
                'generator and generator="numpy".'
            ) from error
        hint = ""
        if "extend beyond" in str(error):
            hint = ' To go beyond them, give it extrapolation="extend".'
        elif isinstance(error, TypeError) and (
            texts := [name for name, values in given.items() if values.dtype.kind in "OU"]
        ):
            hint = f" The column {listing(texts)} holds text or levels, not numbers."
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{factor} cannot be computed: {detail}.{hint}") from error
