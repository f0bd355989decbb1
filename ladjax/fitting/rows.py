"""From the data as the user gave them to the rows that are fitted."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.candidate import ROW_COLUMNS, Candidate, Shared
from ladjax.fitting.data import Derive, RowError, as_data, columns_of, plain_column
from ladjax.io.joining import compare_responses
from ladjax.support.alignment import (
    align_by_index,
    align_to_rows,
    check_for_reset,
    first_index,
    is_frame,
)
from ladjax.support.checks import listing, one_of
from ladjax.support.report import counted
from ladjax.support.types import Data

if TYPE_CHECKING:
    import pandas as pd

Missing = Literal["refuse", "drop"]


class Observations(NamedTuple):
    """The user's data, their pandas index if any, and labels in the order of their rows."""

    source: Data
    row_labels: "pd.Index | None"
    labels: list[Data]
    notes: tuple[str, ...] = ()


def split_labels(source: Data, read: Collection[str] = (), **labels: Data) -> Observations:
    """Each label is a value for every row, or the name of a column.

    That column then leaves the data, unless it is among those that the models `read`.
    """
    named = {argument: value for argument, value in labels.items() if isinstance(value, str)}
    if named:
        if not is_frame(source) and not isinstance(source, Mapping):
            source = columns_of(source) or source
        names = list(source if isinstance(source, Mapping) else getattr(source, "columns", []))
        for argument, value in named.items():
            if value not in names:
                raise InputError(
                    f"{argument} is {value!r}, but the data's columns are [{listing(names)}]. "
                    "Name one of them, or give a value for each row."
                )
            labels[argument] = source[value]
        others = [name for name in names if name in read or name not in named.values()]
        source = source[others] if is_frame(source) else {name: source[name] for name in others}
    parts: Iterable[Data] = source if isinstance(source, tuple) else [source]
    if isinstance(source, Mapping):
        parts = source.values()
    elif isinstance(source, tuple):
        # (X, y) is scikit-learn's form, in which labels count for nothing.
        check_for_reset({f"data[{i}]": part for i, part in enumerate(source)}, True)
    rows = first_index(parts)
    aligned = [align_to_rows(rows, value, name, lenient=False) for name, value in labels.items()]
    return Observations(source, rows, aligned)


def bind(
    models: list[Candidate], source: Data, row_columns: Mapping[str, str] | None = None
) -> list[Candidate]:
    """The models as they apply to this data set. `row_columns` describe its rows, by argument."""
    shared: Shared = {ROW_COLUMNS: row_columns or {}}
    return [model.bound_to(source, shared) for model in models]


def data_caveats(models: list[Candidate]) -> list[str]:
    """The doubts that came up as the models were bound, each once."""
    return list(dict.fromkeys(text for model in models for text in model.data_caveats))


def redundant_params(models: list[Candidate], *tables: Data) -> np.ndarray:
    """For each model, how many parameters these data sets together cannot determine."""
    shared: Shared = {}
    # The largest usually come last, and settle it for the models within them.
    return np.array([model.redundant_params(tables, shared) for model in models[::-1]])[::-1]


def derivation(models: list[Candidate]) -> Derive | None:
    """What computes the derived columns, which models that were bound together share."""
    return next((model.derive for model in models if model.derive is not None), None)


def variables_read(models: list[Candidate]) -> Collection[str] | None:
    """The columns that any of the models reads. None for all."""
    each = [model.variables() for model in models]
    return None if None in each else {name for names in each for name in names or ()}


def common_response(models: list[Candidate], data: Data, source: Data) -> Data:
    """What the models predict, if they say. Models of different responses are refused."""
    observed = {
        model.name: model.observed(source if model.functions() else data) for model in models
    }
    responses = {
        name: np.asarray(values) for name, values in observed.items() if values is not None
    }
    compare_responses(responses, own_losses=False)
    return next(iter(responses.values()), None)


def common_unit(models: list[Candidate]) -> str | None:
    """What the losses are, if that is known and is not nats. Different units are refused."""
    units = {model.unit: model.name for model in models if model.unit is not None}
    if len(units) > 1:
        (first, name), (second, other), *_ = units.items()
        raise InputError(
            f"The losses of model {name!r} are in {first}, and those of {other!r} in {second}. "
            "Give every model the same loss."
        )
    return next((unit for unit in units if unit != "nats"), None)


def usable_rows(given: Observations, models: list[Candidate], missing: Missing) -> Observations:
    if one_of(missing, "missing", get_args(Missing)) == "refuse":
        return given
    return _without_missing(given, models)


@contextmanager
def naming_rows(labels: "pd.Index | None") -> Iterator[None]:
    """Make the refusal of a row name it as the user knows it."""
    try:
        yield
    except RowError as error:
        raise InputError(error.naming(labels)) from None


@contextmanager
def advice_on_missing(given: Observations, models: list[Candidate]) -> Iterator[None]:
    """The same, with the remedy if missing values may be the cause."""
    try:
        yield
    except InputError as error:
        message, absent = str(error), {}
        # A table that lacks a column has been refused for that.
        with suppress(InputError):
            absent = _missing_values(given.source, models)
        if isinstance(error, RowError):
            message = error.naming(given.row_labels)
            absent = absent if any(rows[error.position] for rows in absent.values()) else {}
        elif not absent:
            raise
        if absent:
            message += (
                f" Values are missing in {listing(absent)}: to leave out those rows, give "
                'missing="drop", or --missing drop.'
            )
        raise InputError(message) from None


def _missing_values(source: Data, models: list[Candidate]) -> dict[str, np.ndarray]:
    """For each column that is read and has missing values, which rows."""
    import pandas as pd

    if (columns := columns_of(source)) is not None:
        read = {name for model in models for name in model.columns_among(columns)}
        parts = {name: part for name, part in columns.items() if name in read}
    elif isinstance(source, tuple) and not all(map(np.isscalar, source)):
        by_part = (_missing_values(part, models) for part in _aligned(source))
        return {
            f"data[{position}]" if name == "data" else name: rows
            for position, absent in enumerate(by_part)
            for name, rows in absent.items()
        }
    else:
        parts = {"data": source}
    absent: dict[str, np.ndarray] = {
        name: np.atleast_1d(pd.isna(plain_column(part))) for name, part in parts.items()
    }
    return {
        name: np.asarray(a.reshape(len(a), -1).any(axis=1)) for name, a in absent.items() if a.any()
    }


def _without_missing(given: Observations, models: list[Candidate]) -> Observations:
    """Leave out the rows that lack a value in any column that is read, and say so."""
    import pandas as pd

    if not (absent := _missing_values(given.source, models)):
        return given
    n = len(next(iter(absent.values())))
    if isinstance(given.source, Mapping | tuple):
        as_data(given.source)  # Refuses columns of unequal length.
    kept = np.flatnonzero(~np.any(list(absent.values()), axis=0))
    where = ", ".join(f"{rows.sum():,} in {name!r}" for name, rows in absent.items())
    if len(kept) < 2:
        raise InputError(
            f"Only {len(kept)} of {n:,} rows are complete; the missing values are {where}. Leave "
            "out the models that use the emptiest columns."
        )
    note = (
        f"Left out for every model: {counted(n - len(kept), 'row')} of {n:,}, for missing values "
        f"({where})."
    )
    labels = [
        take_rows(label, kept) if np.shape(label) == (n,) else label for label in given.labels
    ]
    index = pd.RangeIndex(n) if given.row_labels is None else given.row_labels
    return Observations(take_rows(given.source, kept), index[kept], labels, (note,))


def _aligned(parts: tuple[Data, ...]) -> list[Data]:
    return list(align_by_index({f"data[{i}]": part for i, part in enumerate(parts)}).values())


def take_rows(source: Data, rows: np.ndarray) -> Data:
    """A copy of some rows, in the form of the data."""
    if hasattr(source, "iloc"):
        return source.take(rows)
    if hasattr(source, "tocsr"):
        return source.tocsr()[rows]
    library = type(source).__module__.partition(".")[0]
    if library in ("polars", "pyarrow"):
        return source[rows] if library == "polars" else source.take(rows)
    if (columns := columns_of(source)) is not None:
        return {name: take_rows(column, rows) for name, column in columns.items()}
    if isinstance(source, tuple) and not all(map(np.isscalar, source)):
        parts = [take_rows(part, rows) for part in _aligned(source)]
        return type(source)(*parts) if hasattr(source, "_fields") else tuple(parts)
    if isinstance(source, list | tuple):
        return [source[row] for row in rows]
    # A pandas Categorical keeps its type under indexing, as an array does.
    return source[rows] if hasattr(source, "take") else np.asarray(source)[rows]


def copy_of(source: Data) -> Data:
    """The data in the same form, which a function may change without harm."""
    if isinstance(source, np.ndarray):
        return source.copy()
    if isinstance(source, tuple):
        # A study copies twice for every fit, so arrays are spared a call.
        parts = [part.copy() if type(part) is np.ndarray else copy_of(part) for part in source]
        return tuple(parts) if type(source) is tuple else type(source)(*parts)
    if isinstance(source, Mapping):
        return {name: copy_of(column) for name, column in source.items()}
    return source.copy() if hasattr(source, "copy") else copy(source)
