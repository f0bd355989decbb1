"""The `groups` argument: which rows depend on each other."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ladjax.arguments.options import Scoring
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


def per_cluster(scoring: Scoring, losses: np.ndarray, clusters: Clusters | None) -> Scoring:
    """`scoring` with its prior, which is stated for observations, restated for clusters.

    The prior then adds as much variance to a mean loss as it would in an independent sample of the
    effective size. Left as it is, it would drown large clusters of nearly independent rows.
    """
    if clusters is None or scoring.scaled_prior:
        return scoring
    prior, worth = scoring.prior, _effective_cluster_size(losses, clusters)
    restated = prior._replace(scale=prior.scale / worth**2, strength=prior.strength / worth)
    return replace(scoring, prior=restated)


def _effective_cluster_size(losses: np.ndarray, clusters: Clusters) -> float:
    """How many independent rows a cluster is worth, for differences between the models."""
    residuals = losses - losses.mean(axis=1, keepdims=True, dtype=np.float64)
    residuals -= residuals.mean(axis=0)
    of_clusters = sum((np.bincount(clusters.of_row, column) ** 2).sum() for column in residuals.T)
    share = np.vdot(residuals, residuals) / of_clusters if of_clusters else 0
    size = len(losses) / clusters.total
    # Rounded, so that another processor gives the same prior and can resume a checkpoint.
    return round(float(np.clip(size * share, 1, size)), 4)
