"""Observations on several axes, perhaps with names and coordinates, as rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ladjax.errors import InputError
from ladjax.support.checks import listing


def has_axis_names(values: Any) -> bool:
    return hasattr(values, "dims") and hasattr(values, "to_series")


def in_one_layout(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Each model's array, such that `as_rows` lists the same observations for all.

    Axes go by name where the models name them alike, and otherwise by position.
    """
    shaped = {name: one for name, one in arrays.items() if np.ndim(one) > 1}
    named = [one for one in shaped.values() if has_axis_names(one)]
    if named and len(named) == len(arrays) and len({frozenset(one.dims) for one in named}) == 1:
        return {name: one.transpose(*named[0].dims) for name, one in arrays.items()}
    places: dict[Any, int] = {}
    moved = any(places.setdefault(dim, i) != i for one in named for i, dim in enumerate(one.dims))
    labels: dict[Any, Any] = {}
    indexes = (item for one in named for item in one.indexes.items())
    if relabelled := [dim for dim, own in indexes if not labels.setdefault(dim, own).equals(own)]:
        raise InputError(
            f"The models' coordinates along {relabelled[0]!r} differ, and their other dimensions "
            "have different names. Name the dimensions alike, so that the rows can be matched."
        )
    if moved or len({np.squeeze(np.asarray(one)).shape for one in shaped.values()}) > 1:
        layouts = (
            f"{name}: {dict(one.sizes) if has_axis_names(one) else one.shape}"
            for name, one in shaped.items()
        )
        raise InputError(
            f"The models' observations lie on different axes ({listing(layouts)}). Give every "
            "model the same observations, with the same dimension names."
        )
    return {name: np.asarray(one) if shaped else one for name, one in arrays.items()}


def as_rows(values: Any) -> tuple[np.ndarray, Any]:
    """A vector, and its labels or None."""
    labels = values.to_series().index if has_axis_names(values) and values.ndim else None
    return np.ravel(values), labels


def observed_beside(source: Any, variable: Any, values: Any) -> np.ndarray | None:
    """The observed data behind a variable's pointwise `values`, as `as_rows` lists those."""
    observed = getattr(getattr(source, "observed_data", None), "data_vars", {})
    if variable not in observed or observed[variable].size != np.size(values):
        return None
    response = observed[variable]
    if has_axis_names(values) and set(response.dims) == set(values.dims):
        response = response.transpose(*values.dims)
    return np.ravel(response)
