"""Users' data as a pytree of NumPy arrays with one row per observation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import jax
import numpy as np

from ladjax.errors import InputError
from ladjax.support.alignment import align_by_index, is_frame, name_rows
from ladjax.support.checks import abbreviate, distinct_names
from ladjax.support.types import Data, NumpyOrJax

if TYPE_CHECKING:
    import pandas as pd

# The key under which a table holds the columns that formulas derive from it.
DERIVED = "(derived)"
_RAGGED = "The data's rows differ in length. Pass several arrays as a tuple."


class Derive(Protocol):
    """From a table to more columns."""

    def __call__(self, source: Data, *, response: bool = True) -> "Columns": ...


@jax.tree_util.register_pytree_node_class
class Columns(dict[str, Data]):
    """A table's columns by name. Unlike a dict, it keeps their order when JAX traces it."""

    def tree_flatten(self) -> tuple[list[Data], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Data]) -> "Columns":
        return cls(zip(names, values, strict=True))


@jax.tree_util.register_static
@dataclass(frozen=True)
class NotNumeric:
    """Stands for a column of text or dates, which is an error only if a model uses it."""

    example: str = field(compare=False)


class RowError(InputError):
    """A refusal of the row at a position. A caller that knows the rows' labels can reword it."""

    def __init__(self, before: str, position: int, after: str) -> None:
        super().__init__(before, position, after)
        self.position = position

    def naming(self, labels: "pd.Index | None") -> str:
        before, position, after = self.args
        return f"{before} {name_rows(np.array([position]), labels)}{after}"

    def __str__(self) -> str:
        return self.naming(None)


def as_data(source: Data) -> Data:
    """Frames and dicts become `Columns`, tuples stay tuples, and all else becomes an array."""
    data = _convert(source)
    if isinstance(data, NotNumeric):
        raise InputError(f"data must be numeric, but holds {data.example}.")
    count_rows(data)
    return data


def columns_of(source: Data) -> dict[str, Data] | None:
    """A frame's or a dict's columns as they are, in one row order. None for other data."""
    if is_frame(source):
        names = distinct_names(source.columns, "column")
        return dict(zip(names, (source[column] for column in source.columns), strict=True))
    if hasattr(source, "column_names") and hasattr(source, "columns"):  # A table of Arrow.
        return dict(zip(distinct_names(source.column_names, "column"), source.columns, strict=True))
    if isinstance(source, Mapping):
        aligned = align_by_index(source)
        return dict(zip(distinct_names(aligned, "column"), aligned.values(), strict=True))
    return None


def plain_column(column: Data) -> "np.ndarray | pd.Categorical":
    """Any library's column, with its missing values and the order of its levels."""
    if type(column) is np.ndarray:
        return column
    import pandas as pd

    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    if (kind := type(dtype).__name__) in ("Enum", "Categorical"):
        # Of polars, where only an Enum has an order of its own.
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), levels)
    if isinstance(dtype, pd.ArrowDtype):
        column = pd.array(column).__arrow_array__()
    if hasattr(getattr(column, "type", None), "index_type"):  # A dictionary of Arrow.
        return pd.Categorical(column.to_pandas())
    if np.ma.is_masked(column):
        return np.where(
            column.mask, np.nan, column.data.astype(float if column.dtype.kind in "iuf" else object)
        )
    try:
        array = np.asarray(column)
    except ValueError:
        raise InputError(_RAGGED) from None
    # Among text, NumPy would turn a NaN into the word "nan".
    return np.asarray(column, object) if array.dtype.kind == "U" and dtype is None else array


def with_derived(source: Data, derive: Derive | None, response: bool = True) -> Data:
    """The table with the columns derived from it, if there are any."""
    if derive is None:
        return source
    derived = derive(source, response=response)
    return Columns(columns_of(source) or {}, **{DERIVED: derived})


def own_columns(data: Data) -> Data:
    """The data without any derived columns."""
    if isinstance(data, Mapping) and DERIVED in data:
        return Columns((name, column) for name, column in data.items() if name != DERIVED)
    return data


def count_rows(data: Data) -> int:
    """The number of observations, which every array must agree on."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise InputError(
            "Every array in the data needs one row for each observation, but their shapes are "
            f"{abbreviate(shapes)}."
        )
    return shapes[0][0]


def numeric(values: Data, subject: str) -> NumpyOrJax:
    """`values`, if they are one numeric array."""
    if isinstance(values, NotNumeric):
        raise InputError(
            f"{subject} is not numeric: it holds {values.example}. Encode it as numbers, for "
            "example with pandas.get_dummies, or state a regression as a ladjax.models.Formula."
        )
    if not hasattr(values, "shape"):
        raise InputError(f"{subject} must be one array, not a {type(values).__name__}.")
    return values


def require_rows(values: np.ndarray, valid: np.ndarray, subject: str, requirement: str) -> None:
    """Name the first row of `values` that is not `valid`."""
    if not valid.all():
        place = np.unravel_index(np.argmin(valid), valid.shape)
        raise RowError(
            f"{subject} must be {requirement}, but",
            int(place[0]),
            f" holds {values[place]:g}. Correct that row, or remove it for every model.",
        )


def _convert(source: Data) -> Data:
    # A study converts many thousands of small data sets, nearly all of these two kinds.
    if type(source) is np.ndarray and source.dtype == np.float64:
        return source
    if type(source) is tuple and source and all(type(part) is np.ndarray for part in source):
        return tuple(map(_convert, source))
    if (columns := columns_of(source)) is not None:
        return Columns(zip(columns, map(_convert, columns.values()), strict=True))
    if isinstance(source, NotNumeric):
        return source
    if isinstance(source, tuple) and not all(map(np.isscalar, source)):
        parts = map(
            _convert, align_by_index({f"data[{i}]": p for i, p in enumerate(source)}).values()
        )
        return type(source)(*parts) if hasattr(source, "_fields") else tuple(parts)
    return _convert_array(source)


def _convert_array(source: Data) -> np.ndarray | NotNumeric:
    if hasattr(source, "tocsr"):
        return NotNumeric("a sparse matrix")
    if np.ma.is_masked(source):
        return np.ma.filled(source.astype(np.float64), np.nan)
    try:
        array = np.asarray(source)
    except ValueError:
        raise InputError(_RAGGED) from None
    if array.dtype.kind in "biu":
        return array
    if array.dtype.kind == "f":
        return array.astype(np.float64, copy=False)
    for value in array.flat:
        if array.dtype.kind != "O" or not isinstance(
            value, int | float | np.integer | np.floating | np.bool_
        ):
            return NotNumeric(abbreviate(value.item() if isinstance(value, np.generic) else value))
    return array.astype(np.float64)
