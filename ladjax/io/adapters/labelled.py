"""Observations on several axes, perhaps with names and coordinates, as rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from ladjax.errors import InputError
from ladjax.support.checks import listing

if TYPE_CHECKING:
    import pandas as pd
    from xarray import DataArray

Pointwise: TypeAlias = "np.ndarray | DataArray"


def has_axis_names(values: object) -> TypeGuard[DataArray]:
    return hasattr(values, "dims") and hasattr(values, "to_series")


def in_one_layout(arrays: Mapping[str, Pointwise]) -> dict[str, Pointwise]:
    """Each model's array, such that `as_rows` lists the same observations for all.

    Axes go by name where the models name them alike, and otherwise by position.
    """
    shaped = {name: array for name, array in arrays.items() if np.ndim(array) > 1}
    named = [array for array in shaped.values() if has_axis_names(array)]
    if named and len(named) == len(arrays) and len({frozenset(array.dims) for array in named}) == 1:
        return {
            name: array.transpose(*named[0].dims) for name, array in zip(arrays, named, strict=True)
        }
    places: dict[Hashable, int] = {}
    moved = any(
        places.setdefault(dim, i) != i for array in named for i, dim in enumerate(array.dims)
    )
    labels: dict[Hashable, pd.Index] = {}
    indexes = (item for array in named for item in array.indexes.items())
    if relabelled := [dim for dim, own in indexes if not labels.setdefault(dim, own).equals(own)]:
        raise InputError(
            f"The models' coordinates along {relabelled[0]!r} differ, and their other dimensions "
            "have different names. Name the dimensions alike, so that the rows can be matched."
        )
    if moved or len({np.squeeze(np.asarray(array)).shape for array in shaped.values()}) > 1:
        layouts = (
            f"{name}: {dict(array.sizes) if has_axis_names(array) else array.shape}"
            for name, array in shaped.items()
        )
        raise InputError(
            f"The models' observations lie on different axes ({listing(layouts)}). Give every "
            "model the same observations, with the same dimension names."
        )
    return {name: np.asarray(array) if shaped else array for name, array in arrays.items()}


def as_rows(values: Pointwise) -> tuple[np.ndarray, pd.Index | None]:
    """A vector, and its labels or None."""
    labels = values.to_series().index if has_axis_names(values) and values.ndim else None
    return np.ravel(values), labels


def observed_beside(source: object, variable: Hashable, values: Pointwise) -> np.ndarray | None:
    """The observed data behind a variable's pointwise `values`, as `as_rows` lists those."""
    observed = getattr(getattr(source, "observed_data", None), "data_vars", {})
    if variable not in observed or observed[variable].size != np.size(values):
        return None
    response = observed[variable]
    if has_axis_names(values) and set(response.dims) == set(values.dims):
        response = response.transpose(*values.dims)
    return np.ravel(response)
