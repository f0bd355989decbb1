"""Match up the rows of pandas objects by their index, without importing pandas."""

from collections.abc import Iterable, Mapping
from typing import Any

from ladjax.errors import InputError, warn
from ladjax.support.checks import listing


def is_frame(source: Any) -> bool:
    """Whether `source` is a data frame, of pandas or of polars."""
    return hasattr(source, "columns") and hasattr(source, "to_numpy")


def first_index(parts: Iterable[Any]) -> Any:
    """The index of the first Series or frame, or None."""
    return next((part.index for part in parts if hasattr(part, "iloc")), None)


def align_by_index(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """Put Series and frames in the row order of the first, or refuse if their rows differ."""
    indexed = {name: column for name, column in columns.items() if hasattr(column, "iloc")}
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


def align_to_rows(rows: Any, values: Any, argument: str, lenient: bool) -> Any:
    """An argument with a value for each row, in the order of these labels if it has its own.

    It may cover more rows, as when a fit dropped some. If `lenient`, one that has other labels
    altogether is taken in its own order, with a warning.
    """
    if rows is None or not hasattr(values, "iloc") or values.index.equals(rows):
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


def _flat(index: Any) -> Any:
    return (
        index.to_flat_index().astype(object)
        if index.nlevels > 1 or index.dtype.kind not in "iuf"
        else index
    )
