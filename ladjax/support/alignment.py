"""Match up the rows of pandas objects by their index, without importing pandas."""

from collections.abc import Mapping
from typing import Any

from ladjax.errors import InputError
from ladjax.support.checks import listing


def is_frame(source: Any) -> bool:
    """Whether `source` is a data frame, of pandas or of polars."""
    return hasattr(source, "columns") and hasattr(source, "to_numpy")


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
        unmatched = first.index.symmetric_difference(column.index, sort=False)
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
