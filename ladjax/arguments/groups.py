"""The `groups` argument: which rows depend on each other."""

from typing import Any, NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.grouping import label_codes
from ladjax.support.alignment import align_by_index


class Clusters(NamedTuple):
    """Each row's cluster, numbered from 0, and how many clusters there are."""

    of_row: np.ndarray
    total: int


def check_groups(groups: Any, losses: Any, n: int) -> Clusters | None:
    """The clusters. A Series is matched by its index to `losses`, if that has one."""
    if groups is None:
        return None
    if isinstance(groups, str):
        raise InputError(
            f"groups must give a label for each row, not the name {groups!r}. Pass that column."
        )
    indexed = next(iter(losses.values())) if isinstance(losses, dict) else losses
    labels, codes = label_codes(
        align_by_index({"losses": indexed, "groups": groups})["groups"], n, "groups"
    )
    if len(labels) < 2:
        raise InputError("groups has one label only. At least 2 independent clusters are needed.")
    return Clusters(codes, len(labels))
