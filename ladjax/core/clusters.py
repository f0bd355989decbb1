"""Moments when whole clusters of rows are the independent units, and under resampling.

The mean loss per observation is a ratio: the clusters' total loss over their total size. To first
order its error is that of a plain mean of (total - mean * size) / mean size, one value for each
cluster. Those values take the place of the rows, so delta stays per observation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.core.moments import Moments, centred_moments
from ladjax.numerics.arrays import matmul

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


def cluster_moments(table: ClusterTable, weights: Array | None = None) -> ContrastMoments:
    """The moments that stand for the losses, with each cluster counted `weights` times."""
    n, mean, scatter = (
        centred_moments(table.rows) if weights is None else _weighted(table.rows, weights)
    )
    size = mean[-1]
    shift = mean[:-1] / size
    cross = jnp.outer(shift, scatter[-1, :-1])
    scatter = scatter[:-1, :-1] - cross - cross.T + scatter[-1, -1] * jnp.outer(shift, shift)
    return ContrastMoments(Moments(n, table.centre + shift, scatter / size**2), table.reference)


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
    raw = (
        jnp.zeros((columns + 1,) * 2, sums.dtype)
        .at[first, second]
        .set(sums)
        .at[second, first]
        .set(sums)
    )
    n, shift = raw[-1, -1], raw[-1, :-1] / raw[-1, -1]
    return Moments(n, overall + shift, raw[:-1, :-1] - n * jnp.outer(shift, shift))
