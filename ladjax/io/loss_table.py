"""The one form that every source of losses is brought to, and a walk through its rows."""

import mmap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, SupportsFloat, cast

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.support.alignment import align_by_index, first_index, is_frame
from ladjax.support.checks import abbreviate, distinct_names, listing
from ladjax.support.limits import MOST_MODELS, too_many_models

if TYPE_CHECKING:
    import pandas as pd

# In the attrs of a frame from a file whose names say "log-likelihood": the sign of its total.
LOG_LIKELIHOOD_SIGN = "log_likelihood_sign"
# Likewise if they say "accuracy": that name, and the models with the least and the greatest mean.
SCORE_NAMED = "score_named"
# Likewise if it came from a folder: its models, in an order that the user did not choose.
FOLDER_ORDER = "folder_order"
# In the attrs of a frame from `read_losses`: the index level that has each of `ROW_ROLES`, and
# what else it knows of the fields of a `LossTable`.
ROLES, SIGNED, UNIT, NOTES = "row_roles", "loss_signed", "loss_unit", "loss_notes"
NUMERIC_ROLES = "sample_weight", "counts"
ROW_ROLES = "groups", "strata", *NUMERIC_ROLES
_REAL_KINDS = "biuf"

BOUNDED_UNITS = "Brier score", "error rate"


@dataclass(frozen=True, eq=False)
class LossTable:
    """Named losses, and whatever else their source knows. Pass it to `ladjax.compare`.

    Attributes:
        names: The K models.
        losses: (n, K), or a stack of (B, n, K).
        n_params: (K,) parameter counts, which are the default complexities.
        effective_params: (K,) counts for the bias correction, if they differ from `n_params`.
        held_out: The losses are out of sample, and must not be corrected.
        signed: Lower is known to be better, so that `log_likelihood=True` would be a mistake.
        noise: The mean loss of the family's noise model.
        floor: The mean loss of the family's flexible model.
        integration_error: (K,) numerical errors of the mean losses, if they are not exact.
        caveats: Doubts that the source has already warned about.
        rows: The rows' labels as a pandas index, by which `groups` and `noise` are matched.
        response: What the models predict, by row, if the source has it.
        notes: What the source did that is routine, but worth knowing.
        unit: What the losses are, such as "nats" or "squared error", if that is known. Any but nats
            makes the default prior "scaled".
        groups: The rows' clusters, which are the default `groups`.
        complexity: (K,) default complexities, if they differ from `n_params`.
        discrete: Whether the models give probabilities and not densities, if that is known and
            they agree.
        sample_weight: The default `sample_weight`.
        counts: The default `counts`.
        strata: The default `strata`.
        assumes_independence: The source's bias correction or folds took the rows as independent.
        instability: (K, K) covariance that fits to folds or clusters add to the mean losses'.
        terms: Each regression's terms, and None for other models.
        searched: The positions of the models that are sizes in a search, whose `terms` are those
            found on all the rows.
        is_refittable: `ladjax.fit` used these rows, so their weights and groups belong there.
        lacks: Which of `groups`, `sample_weight`, `counts` and `strata` the fitted rows had, but
            are not known for these.
    """

    names: list[str]
    losses: np.ndarray
    n_params: np.ndarray | None = None
    effective_params: np.ndarray | None = None
    held_out: bool = False
    signed: bool = False
    noise: float | None = None
    floor: float | None = None
    integration_error: np.ndarray | None = None
    caveats: tuple[str, ...] = ()
    rows: "pd.Index | None" = None
    response: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    unit: str | None = None
    groups: np.ndarray | None = None
    complexity: np.ndarray | None = None
    discrete: bool | None = None
    sample_weight: np.ndarray | None = None
    counts: np.ndarray | None = None
    strata: np.ndarray | None = None
    assumes_independence: bool = False
    instability: np.ndarray | None = None
    terms: list[tuple[str, ...] | None] | None = None
    searched: tuple[int, ...] = ()
    is_refittable: bool = False
    lacks: tuple[str, ...] = ()


def as_loss_table(
    source: object, names: Sequence[object] | None = None, ndim: int = 2
) -> LossTable:
    """Name and shape an array, a data frame or a dict of columns. Real arrays are not copied."""
    if isinstance(source, str | PathLike):
        raise InputError(f"losses is the path {source!s}. Open it with ladjax.read_losses first.")
    if isinstance(source, LossTable):
        table = as_loss_table(source.losses, source.names if names is None else names, ndim)
        return replace(source, names=table.names, losses=table.losses)
    if is_frame(source):
        if len(source.columns) > MOST_MODELS:
            raise too_many_models(len(source.columns))
        own_names = distinct_names(source.columns)
        if _is_one_real_block(source):
            table = LossTable(own_names, source.to_numpy(), rows=source.index)
        else:
            columns = zip(own_names, (source[column] for column in source.columns), strict=True)
            table = _from_columns(dict(columns), ndim)
        return _renamed(_as_it_was_read(table, getattr(source, "attrs", {})), names)
    if ndim == 3 and isinstance(source, list | tuple) and any(map(_has_names, source)):
        return _renamed(_stack_tables([as_loss_table(item) for item in source]), names)
    if isinstance(source, Mapping):
        attrs = getattr(next(iter(source.values()), None), "attrs", {})
        return _renamed(_as_it_was_read(_from_columns(source, ndim), attrs), names)

    losses = _real_array(source, "losses")
    if losses.ndim != ndim:
        raise InputError(_wrong_shape_message(losses.shape, ndim))
    return _renamed(LossTable(numbered_names(losses.shape[-1]), losses), names)


def numbered_names(count: int) -> list[str]:
    """model_1, model_2 and so on."""
    if count > MOST_MODELS:
        raise too_many_models(count)
    return [f"model_{number}" for number in range(1, count + 1)]


def _as_it_was_read(table: LossTable, attrs: Mapping[str, Any]) -> LossTable:
    """With what `read_losses` noted. The user may since have chosen rows or dropped levels."""
    by_row: dict[str, Any] = {}
    for role, level in attrs.get(ROLES, {}).items():
        if table.rows is not None and level in table.rows.names:
            values = table.rows.get_level_values(level)
            if role != "strata" or values.nunique() > 1:
                by_row[role] = values.to_numpy(float if role in NUMERIC_ROLES else None)
        elif role != "strata":
            warn(
                f"The losses were read with {level!r} as their {role}, but their index has lost "
                f"that level. Keep the index, or pass the values as an array, with {role}."
            )
    notes = tuple(attrs.get(NOTES, ()))
    if "strata" in by_row:
        notes += (f"Each {attrs[ROLES]['strata']!r} counts equally, whatever its number of rows.",)
    signed, unit = attrs.get(SIGNED, False), attrs.get(UNIT)
    return replace(table, signed=signed, unit=unit, notes=notes, **by_row)


def warn_of_unnamed_sizes(source: object, *sizes: object) -> None:
    """A folder lists "1.4b" before "70m", which is not how people list their sizes."""
    names = getattr(source, "attrs", {}).get(FOLDER_ORDER) if is_frame(source) else None
    is_by_position = any(own is not None and not hasattr(own, "keys") for own in sizes)
    if is_by_position and names and names == list(source.columns):  # type: ignore[attr-defined]
        warn(
            f"The sizes were matched by position to the models in the folder's order: "
            f"{listing(names)}. To be sure of the match, give a dict by name, or --models."
        )


def _is_one_real_block(frame: "pd.DataFrame") -> bool:
    """Such a frame gives its values without a copy, which keeps a mapped file mapped."""
    return hasattr(frame, "iloc") and set(map(str, frame.dtypes)) in ({"float32"}, {"float64"})


def _has_names(source: object) -> bool:
    return is_frame(source) or isinstance(source, Mapping)


def _renamed(table: LossTable, names: Sequence[object] | None) -> LossTable:
    if not table.names:
        raise InputError("losses has no columns. Give one column for each model.")
    if names is None:
        return table
    if isinstance(names, str) or len(names) != len(table.names):
        raise InputError(
            f"names must list one name for each of the {len(table.names)} models, "
            f"not {abbreviate(names)}."
        )
    return replace(table, names=distinct_names(names))


def _from_columns(columns: Mapping[str, object], ndim: int) -> LossTable:
    if len(columns) > MOST_MODELS:
        raise too_many_models(len(columns))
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
    losses = np.stack(arrays, axis=-1) if arrays else np.empty((0,) * ndim)
    return LossTable(names, losses, rows=first_index(columns.values()) if ndim == 2 else None)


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
    for role in ROW_ROLES:
        if not all(np.array_equal(getattr(first, role), getattr(own, role)) for own in tables):
            raise InputError(
                f"The replicates were read with different {role}. A sweep needs the same in each; "
                "use ladjax.compare on each instead."
            )
    known = {name: getattr(first, name) for name in ("rows", "signed", "unit", *ROW_ROLES)}
    return LossTable(first.names, np.stack(ordered), **known)


def _real_array(values: object, subject: str) -> np.ndarray:
    if np.ma.is_masked(values):
        place = np.argwhere(np.ma.getmaskarray(cast(np.ndarray, values)))[0].tolist()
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


def _is_real(value: object) -> bool:
    try:
        float(cast(SupportsFloat, value))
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


def row_blocks(array: np.ndarray, rows: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each block's first index and its rows.

    Pages of a mapped file are given back as they are passed. They would otherwise count against
    the process's memory, and a batch queue may end a job for that.
    """
    mapping = _shared_mapping(array)
    for start in range(0, len(array), rows):
        yield start, array[start : start + rows]
        if mapping is not None:
            mapping.madvise(mmap.MADV_DONTNEED)


def _shared_mapping(array: object) -> mmap.mmap | None:
    """The file mapping behind `array`, unless it is copy-on-write and so may hold changes."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array.base if array.mode != "c" and hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None
