"""Moments when whole clusters of rows are the independent units, and under resampling.

The mean loss per observation is the clusters' total loss over their total size. Its variance comes
from leaving out one cluster at a time, which stays right when they are few or uneven.

Reference: Bell and McCaffrey (2002), Bias reduction in standard errors for linear regression with
multi-stage samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.core.moments import Moments, centred_moments
from ladjax.core.posterior import Information
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import gram
from ladjax.support.types import SameArray

# Up to here a table of all pairwise products is small enough to beat a product per replicate.
_MOST_TABULATED_COLUMNS = 24


class ClusterTable(NamedTuple):
    """Each cluster's total of the losses less `centre`, in contrast form, and then its size."""

    rows: Array
    centre: Array
    reference: Array


def cluster_table(losses: Array, cluster: Array | None, n_clusters: int) -> ClusterTable:
    """Total (n, K) losses by `cluster`. With None, every row is a cluster of its own."""
    mean = losses.mean(axis=0)
    reference = jnp.argmin(mean)
    rows = jnp.pad(
        to_contrasts(losses - mean[None], reference), ((0, 0), (0, 1)), constant_values=1
    )
    if cluster is not None:
        rows = jax.ops.segment_sum(rows, cluster, n_clusters)
    return ClusterTable(rows, to_contrasts(mean, reference), reference)


def row_moments(table: ClusterTable, weights: Array) -> ContrastMoments:
    """The moments of independent rows, with each counted `weights` times."""
    n, mean, scatter = _weighted(table.rows[:, :-1], weights)
    return ContrastMoments(Moments(n, table.centre + mean, scatter), table.reference)


def cluster_moments(
    table: ClusterTable, weights: Array | None = None
) -> tuple[ContrastMoments, Information]:
    """Moments of as many rows, whose mean would be as uncertain if they were independent.

    Each cluster is counted `weights` times. The degrees of freedom depend on the sizes alone.
    A cluster without rows is padding.
    """
    totals, sizes = table.rows[:, :-1], table.rows[:, -1]
    count, n = (sizes > 0).sum(), sizes.sum()
    weights = jnp.ones_like(sizes) if weights is None else weights
    share, weighted_n = sizes / n, matmul(weights, sizes)
    shift = matmul(weights, totals) / weighted_n
    scale = jnp.sqrt(weights * (count - 1) / count) * n / (weighted_n * (1 - share))
    scatter = gram((totals - jnp.outer(sizes, shift)) * scale[:, None])
    data = ContrastMoments(Moments(n, table.centre + shift, scatter), table.reference)
    return data, Information(cluster_df(sizes), jnp.asarray(count, sizes.dtype))


def cluster_df(sizes: SameArray) -> SameArray:
    """One less than the number of clusters if they are even, and otherwise fewer. NumPy or JAX."""
    share = sizes / sizes.sum()
    leverage = share**2 / (1 - share)
    return 1 / ((share**2).sum() + leverage.sum() ** 2 - (leverage**2).sum())


def _weighted(rows: Array, weights: Array) -> Moments:
    """Under a vmap over `weights` alone, this is one large matrix product for all replicates."""
    columns = rows.shape[1]
    if columns > _MOST_TABULATED_COLUMNS:
        return centred_moments(rows, weights)
    # The rows are centred on their unweighted mean, so raw second moments cancel little.
    overall = rows.mean(axis=0)
    padded = jnp.pad((rows - overall[None]).T, ((0, 1), (0, 0)), constant_values=1)
    first, second = jnp.triu_indices(columns + 1)
    sums = matmul(padded[first] * padded[second], weights)
    upper = jnp.zeros((columns + 1,) * 2, sums.dtype).at[first, second].set(sums)
    raw = upper.at[second, first].set(sums)
    n, shift = raw[-1, -1], raw[-1, :-1] / raw[-1, -1]
    return Moments(n, overall + shift, raw[:-1, :-1] - n * jnp.outer(shift, shift))
