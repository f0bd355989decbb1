"""Columns that describe the rows: clusters, strata, weights and counts.

They become levels of the frame's index, and so follow their rows through any sort or selection.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.loss_table import NUMERIC_ROLES, ROLES
from ladjax.io.tables.raw_table import RawTable

# The position of the column that has each role.
RoleColumns = Mapping[str, int]

_FEWEST_ROWS_FOR_A_SLOPE = 30


def role_level(table: RawTable, role: str, column: int) -> pd.Index:
    """That column's checked values, under its name."""
    name = table.names[column] or role
    if role not in NUMERIC_ROLES:
        return pd.Index(table.labels(column), name=name)
    values = table.numbers(column)
    if (negative := values < 0).any():
        row = int(negative.argmax())
        raise InputError(
            f"{table.place(row, column)}: {values[row]:g} is negative, but {role} must be zero "
            "or more. Correct it, or delete the row."
        )
    return pd.Index(values, name=name)


def add_roles(frame: pd.DataFrame, levels: Mapping[str, pd.Index]) -> None:
    """Append each level that the index lacks, and note its role."""
    if not levels:
        return
    present = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    added = {level.name: level for level in levels.values() if level.name not in frame.index.names}
    if added:
        frame.index = pd.MultiIndex.from_arrays([*present, *added.values()])
    frame.attrs[ROLES] = {role: level.name for role, level in levels.items()}
    if "counts" in levels:
        _warn_of_means(frame.iloc[:, 0].to_numpy(), levels["counts"])


def describe_roles(frame: pd.DataFrame) -> str:
    """A sentence for the account, or nothing."""
    uses = [f"{name!r} as {role}" for role, name in frame.attrs.get(ROLES, {}).items()]
    return f" Took {', '.join(uses)}." if uses else ""


def _warn_of_means(losses: np.ndarray, counts: pd.Index) -> None:
    """Totals grow in proportion to their counts."""
    usable = (losses != 0) & (counts > 0)
    if usable.sum() < _FEWEST_ROWS_FOR_A_SLOPE:
        return
    size, total = np.log(counts.to_numpy()[usable]), np.log(np.abs(losses[usable]))
    if size.std() < 0.1 or not total.std():
        return
    slope = np.cov(size, total, bias=True)[0, 1] / size.var()
    if slope + 3 * total.std() / size.std() / usable.sum() ** 0.5 < 0.25:
        warn(
            f"The losses do not grow with {counts.name!r}, so they may be means already, and not "
            "totals. If so, give that column as the sample weight, and not as the counts."
        )
