"""The `groups` of a study: which of a replicate's rows belong together."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ladjax.arguments.groups import check_groups
from ladjax.engine.light import light_stage
from ladjax.errors import InputError
from ladjax.fitting.data import columns_of, own_columns
from ladjax.fitting.grouping import label_codes
from ladjax.fitting.stacks import DataSets
from ladjax.numerics.arrays import namespace
from ladjax.simulation.design import Condition
from ladjax.support.checks import listing
from ladjax.support.types import Data, Integers


class Clusters(NamedTuple):
    """(B, n) clusters, numbered from 0 in each replicate, and the most that any replicate has."""

    of_row: Integers
    most: int


def cell_groups(groups: Data, condition: Condition, shapes: Data) -> str | Integers | None:
    """The name of a generated column, or the (n,) clusters of every replicate."""
    if not isinstance(groups, str):
        clusters = check_groups(groups(condition.n) if callable(groups) else groups, condition.n)
        return None if clusters is None else clusters.of_row
    columns = own_columns(shapes) if isinstance(shapes, Mapping) else {}
    if groups not in columns or len(getattr(columns[groups], "shape", [1])) != 1:
        has = f"the columns {listing(columns)}" if columns else "no named columns"
        raise InputError(
            f"groups names the column {groups!r}, but generate gives {has}. Return a dict or a "
            "data frame with one label for each row there, or give groups as those labels."
        )
    return groups


def clusters_in(column: str, data: DataSets) -> Clusters:
    """From the user's own form of the data if that is at hand, since the labels may be text."""
    count, n = data.weights.shape
    if not data.sources:
        of_row, most = _numbered(None, data.arrays[column])
        return Clusters(of_row, int(np.asarray(most).max()))
    labels = (label_codes((columns_of(own) or {})[column], n, "groups") for own in data.sources)
    codes = np.array([own for _, own in labels])
    return Clusters(np.pad(codes, ((0, count - len(codes)), (0, 0)), "edge"), int(codes.max()) + 1)


@light_stage
def _numbered(shared: None, labels: np.ndarray) -> tuple[Integers, Integers]:
    """In order of first appearance, as `label_codes` does. With a missing label, all are -1."""
    xp, row = namespace(labels), np.arange(labels.shape[1])[None]
    order = xp.argsort(labels, axis=1, stable=True)
    ascending = xp.take_along_axis(labels, order, 1)
    is_first = (row == 0) | (ascending != xp.roll(ascending, 1, axis=1))
    start = xp.maximum.accumulate(xp.where(is_first, row, 0), axis=1)
    first_row = xp.take_along_axis(xp.take_along_axis(order, start, 1), xp.argsort(order, 1), 1)
    codes = xp.take_along_axis((first_row == row).cumsum(axis=1) - 1, first_row, 1)
    codes = xp.where(xp.isnan(labels).any(axis=1, keepdims=True), -1, codes)
    return codes, xp.maximum(codes.max(), 0)[None] + 1
