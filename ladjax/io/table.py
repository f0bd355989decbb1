"""The one form that every source of losses is brought to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from ladjax.checks import abbreviate, distinct_names, listing
from ladjax.errors import InputError

_REAL_KINDS = "biuf"


@dataclass(frozen=True, eq=False)
class LossTable:
    """Named losses, (n, K) or a stack of (B, n, K)."""

    names: list[str]
    losses: np.ndarray


def as_loss_table(source: Any, names: Sequence[Any] | None = None, ndim: int = 2) -> LossTable:
    """Name and shape an array, a data frame or a dict of columns. Real arrays are not copied."""
    if isinstance(source, str | PathLike):
        raise InputError(f"losses is the path {source!s}. Open it with ladjax.read_losses first.")
    if _is_frame(source):
        own_names = distinct_names(source.columns)
        source = dict(zip(own_names, (source[column] for column in source.columns), strict=True))
    elif ndim == 3 and isinstance(source, list | tuple) and any(map(_has_names, source)):
        return _renamed(_stack_tables([as_loss_table(item) for item in source]), names)
    if isinstance(source, Mapping):
        return _renamed(_from_columns(source, ndim), names)

    losses = _real_array(source, "losses")
    if losses.ndim != ndim:
        raise InputError(_wrong_shape_message(losses.shape, ndim))
    numbered = [f"model_{number}" for number in range(1, losses.shape[-1] + 1)]
    return _renamed(LossTable(numbered, losses), names)


def _is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "to_numpy")


def _has_names(source: Any) -> bool:
    return _is_frame(source) or isinstance(source, Mapping)


def _renamed(table: LossTable, names: Sequence[Any] | None) -> LossTable:
    if not table.names:
        raise InputError("losses has no columns. Give one column for each model.")
    if names is None:
        return table
    if isinstance(names, str) or len(names) != len(table.names):
        raise InputError(
            f"names must list one name for each of the {len(table.names)} models, "
            f"not {abbreviate(names)}."
        )
    return LossTable(distinct_names(names), table.losses)


def _from_columns(columns: Mapping[Any, Any], ndim: int) -> LossTable:
    names = distinct_names(columns)
    arrays = [
        _real_array(column, f"The losses of model {name!r}")
        for name, column in zip(names, align_by_index(columns).values(), strict=True)
    ]
    for name, array in zip(names, arrays, strict=True):
        if array.ndim != ndim - 1:
            wanted = "(n,)" if ndim == 2 else "(replicates, n)"
            raise InputError(
                f"The losses of model {name!r} have shape {array.shape}, not {wanted}. "
                "Give one loss for each observation, neither summed nor averaged."
            )
        if array.shape != arrays[0].shape:
            raise InputError(
                f"Model {name!r} has losses of shape {array.shape} and {names[0]!r} of shape "
                f"{arrays[0].shape}. Evaluate every model on the same observations."
            )
    return LossTable(names, np.stack(arrays, axis=-1) if arrays else np.empty((0,) * ndim))


def align_by_index(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """Put pandas Series in the row order of the first, or refuse if their rows differ."""
    indexed = {name: column for name, column in columns.items() if hasattr(column, "reindex")}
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


def _stack_tables(tables: list[LossTable]) -> LossTable:
    first = tables[0]
    for replicate, table in enumerate(tables):
        if set(table.names) != set(first.names) or table.losses.shape != first.losses.shape:
            raise InputError(
                f"Replicate {replicate} has models {listing(table.names)} on {len(table.losses)} "
                f"rows, but replicate 0 has {listing(first.names)} on {len(first.losses)}. "
                "A sweep needs one shape; use ladjax.compare on each instead."
            )
    ordered = [table.losses[:, list(map(table.names.index, first.names))] for table in tables]
    return LossTable(first.names, np.stack(ordered))


def _real_array(values: Any, subject: str) -> np.ndarray:
    if np.ma.is_masked(values):
        place = np.argwhere(np.ma.getmaskarray(values))[0].tolist()
        raise InputError(f"{subject}: entry {place} is masked. Remove that row from every model.")
    try:
        array = values if isinstance(values, np.memmap) else np.asarray(values)
    except ValueError:
        raise InputError(
            f"{subject}: the rows differ in length. Give every model a loss for every observation."
        ) from None
    if array.dtype.kind in _REAL_KINDS and array.dtype.isnative and array.dtype.itemsize <= 8:
        return array
    if array.dtype.kind in "OUSMmc":
        for place, value in np.ndenumerate(array):
            if isinstance(value, str | bytes | complex | np.complexfloating) or not _is_real(value):
                raise InputError(
                    f"{subject}: entry {list(place)} is {abbreviate(value)}, not a real number. "
                    "Pass the models' numeric losses and nothing else."
                )
    return array.astype(np.float64)


def _is_real(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return not isinstance(value, np.datetime64 | np.timedelta64)


def _wrong_shape_message(shape: tuple[int, ...], ndim: int) -> str:
    if ndim == 3:
        hint = " Use ladjax.compare for a single matrix." if len(shape) == 2 else ""
        return f"The stack must have shape (replicates, observations, models), not {shape}.{hint}"
    hint = (
        "Use ladjax.sweep for a stack of matrices."
        if len(shape) == 3
        else "Give each observation's loss under each model, neither summed nor averaged."
    )
    return f"losses must have shape (observations, models), not {shape}. {hint}"
