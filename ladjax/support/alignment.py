"""Match up the rows of pandas objects by their index, without importing pandas."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.support.checks import listing

if TYPE_CHECKING:
    import pandas as pd

Name = TypeVar("Name")
Values = TypeVar("Values")


def is_frame(source: object) -> TypeGuard["pd.DataFrame"]:
    """Whether `source` is a data frame, of pandas or of polars."""
    return hasattr(source, "columns") and hasattr(source, "to_numpy")


def _is_indexed(source: object) -> TypeGuard["pd.Series | pd.DataFrame"]:
    return hasattr(source, "iloc")


def first_index(parts: Iterable[object]) -> "pd.Index | None":
    """The index of the first Series or frame, or None."""
    return next((part.index for part in parts if _is_indexed(part)), None)


def align_by_index(columns: Mapping[Name, Values]) -> dict[Name, Values]:
    """Put Series and frames in the row order of the first, or refuse if their rows differ."""
    indexed = {name: column for name, column in columns.items() if _is_indexed(column)}
    aligned = dict(columns)
    if not indexed:
        return aligned
    first_name, first = next(iter(indexed.items()))
    for name, column in indexed.items():
        if column.index.equals(first.index):
            continue
        unmatched = _flat(first.index).symmetric_difference(_flat(column.index), sort=False)
        if len(unmatched):
            raise InputError(
                f"{first_name!r} and {name!r} cover different observations: only one of them has "
                f"the index labels {listing(unmatched)}. Evaluate both on the same rows."
            )
        if len(indexed) < len(columns) or not (first.index.is_unique and column.index.is_unique):
            raise InputError(
                f"{first_name!r} and {name!r} list their rows in different orders, and repeated or "
                "missing index labels prevent aligning them. Give every column a unique index."
            )
        aligned[name] = column.reindex(first.index)
    return aligned


def align_to_rows(rows: "pd.Index | None", values: Values, argument: str, lenient: bool) -> Values:
    """An argument with a value for each row, in the order of these labels if it has its own.

    It may cover more rows, as when a fit dropped some. If `lenient`, one that has other labels
    altogether is taken in its own order, with a warning.
    """
    if rows is None or not _is_indexed(values) or values.index.equals(rows):
        return values
    covers = _flat(rows).isin(_flat(values.index)).all()
    if covers and values.index.is_unique and len(values) > len(rows):
        return values.loc[rows]
    if lenient and len(values) == len(rows) and not (covers and rows.is_unique):
        warn(
            f"The index of {argument} does not match the labels of the losses' rows, so it was "
            "taken in its own order. If that is right, pass it as an array."
        )
        return values
    return align_by_index({"losses": rows.to_series(), argument: values})[argument]


def _flat(index: "pd.Index") -> "pd.Index":
    return (
        index.to_flat_index().astype(object)
        if index.nlevels > 1 or index.dtype.kind not in "iuf"
        else index
    )


def stacked_rows(parts: Sequence[Any], renumber: bool = False) -> Any:
    """A copy of each part's rows in turn, in the form and with the categories of the last."""
    last = parts[-1]
    if isinstance(last, tuple) and not all(map(np.isscalar, last)):
        items = [stacked_rows(alike, renumber) for alike in zip(*parts, strict=True)]
        return type(last)(*items) if hasattr(last, "_fields") else tuple(items)
    if isinstance(last, Mapping):
        return {name: stacked_rows([part[name] for part in parts], renumber) for name in last}
    if hasattr(last, "tocsr"):
        from scipy import sparse

        return sparse.vstack(parts, "csr")
    if hasattr(last, "vstack"):  # polars
        return reduce(type(last).vstack, parts)
    if not hasattr(last, "iloc") and not hasattr(last, "categories"):
        return np.ma.concatenate(parts) if np.ma.isMaskedArray(last) else np.concatenate(parts)
    import pandas as pd

    if isinstance(last, pd.Categorical):
        return stacked_rows(list(map(pd.Series, parts))).array
    parts = [pd.DataFrame(part) if isinstance(part, Mapping) else part for part in parts]
    rows = pd.concat(parts, ignore_index=renumber)
    if rows.ndim == 2:
        for name, before, after in zip(last, last.dtypes, rows.dtypes[last.columns], strict=True):
            if isinstance(before, pd.CategoricalDtype) and after != before:
                rows[name] = stacked_rows([part[name] for part in parts]).array
    elif isinstance(last.dtype, pd.CategoricalDtype) and rows.isin(last.cat.categories).all():
        return rows.astype(last.dtype)
    return rows
