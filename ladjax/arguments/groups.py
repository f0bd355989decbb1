"""The `groups` argument: which rows depend on each other."""

from typing import Any, NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.grouping import label_codes


class Clusters(NamedTuple):
    """Each row's cluster, numbered from 0, and how many clusters there are."""

    of_row: np.ndarray
    total: int


def check_groups(groups: Any, n: int) -> Clusters | None:
    if groups is None:
        return None
    if isinstance(groups, str):
        raise InputError(
            f"groups must give a label for each row, not the name {groups!r}. Pass that column."
        )
    if (isinstance(groups, list) or getattr(groups, "ndim", 0) == 1) and len(groups) > n:
        raise InputError(
            f"groups has {len(groups):,} labels. Give one label for each of {n:,} rows. If the fit "
            "left rows out, give a pandas Series with the data's index, and they are matched."
        )
    labels, codes = label_codes(groups, n, "groups")
    if len(labels) < 2:
        raise InputError("groups has one label only. At least 2 independent clusters are needed.")
    return Clusters(codes, len(labels))
