"""Moments when whole clusters of rows are the independent units, and under resampling.

The mean loss per observation is the clusters' total loss over their total size. Its variance comes
from leaving out one cluster at a time, which stays right when they are few or uneven. A row with a
sampling weight, or one that is a total over tokens, is a cluster of that size.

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
from ladjax.core.scaling import median_where
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import gram
from ladjax.support.types import NumpyOrJax, SameArray

# Up to here a table of all pairwise products is small enough to beat a product per replicate.
_MOST_TABULATED_COLUMNS = 24


class RowWeights(NamedTuple):
    """(n,) weights of the rows, and the (n,) counts of the units that they are totals of.

    The sum of their products is the number of observations that the rows stand for.
    """

    weights: NumpyOrJax
    counts: NumpyOrJax


class Strata(NamedTuple):
    """What `core.strata.stratify` finds from the clusters' sizes.

    Attributes:
        of_cluster: (clusters,), numbered from 0.
        sizes: (strata,) total sizes.
        scale: (clusters,), in place of `jackknife_scale`.
        df: In place of `cluster_df`.
    """

    of_cluster: NumpyOrJax
    sizes: NumpyOrJax
    scale: NumpyOrJax
    df: NumpyOrJax


class ClusterTable(NamedTuple):
    """Each cluster's total of the losses less `centre`, in contrast form, and then its size.

    `row_squares` are the (K,) sums of squares of the rows, or None if each is a cluster.
    """

    rows: Array
    centre: Array
    reference: Array
    row_squares: Array | None = None


def cluster_table(
    losses: Array, cluster: Array | None, n_clusters: int, weighting: RowWeights | None = None
) -> ClusterTable:
    """Total (n, K) losses by `cluster`. With None, every row is a cluster of its own."""
    if weighting is None:
        mean = losses.mean(axis=0)
        reference = jnp.argmin(mean)
        rows = jnp.pad(
            to_contrasts(losses - mean[None], reference), ((0, 0), (0, 1)), constant_values=1
        )
    else:
        weights, counts = map(jnp.asarray, weighting)
        mean = matmul(weights, losses) / matmul(weights, counts)
        reference = jnp.argmin(mean)
        centred = to_contrasts(losses - jnp.outer(counts, mean), reference)
        rows = jnp.column_stack([centred, counts]) * weights[:, None]
    centre = to_contrasts(mean, reference)
    if cluster is None:
        return ClusterTable(rows, centre, reference)
    totals = jax.ops.segment_sum(rows, cluster, n_clusters)
    return ClusterTable(totals, centre, reference, (rows[:, :-1] ** 2).sum(axis=0))


def as_single_units(losses: SameArray, weighting: RowWeights, mean: SameArray) -> SameArray:
    """(n, K) rows about the (K,) `mean`, each as far from it as its total is from its due.

    A row without weight is put at the mean. NumPy or JAX.
    """
    xp, (weights, counts) = losses.__array_namespace__(), weighting
    return xp.where(weights[:, None] > 0, losses - (counts[:, None] - 1) * mean[None], mean[None])


def row_moments(table: ClusterTable, weights: Array) -> ContrastMoments:
    """The moments of independent rows, with each counted `weights` times."""
    n, mean, scatter = _weighted(table.rows[:, :-1], weights)
    return ContrastMoments(Moments(n, table.centre + mean, scatter), table.reference)


def cluster_moments(
    table: ClusterTable, weights: Array | None = None, strata: Strata | None = None
) -> tuple[ContrastMoments, Information]:
    """Moments of as many rows, whose mean would be as uncertain if they were independent.

    Each cluster is counted `weights` times. The degrees of freedom depend on the sizes alone.
    A cluster without rows is padding.
    """
    totals, sizes = table.rows[:, :-1], table.rows[:, -1]
    n, weights = sizes.sum(), jnp.ones_like(sizes) if weights is None else weights
    if strata is None:
        weighted_n = matmul(weights, sizes)
        shift = matmul(weights, totals) / weighted_n
        own_mean, scale, df = (
            shift[None],
            jackknife_scale(sizes) * n / weighted_n,
            cluster_df(sizes),
        )
    else:
        stratum, stated = strata.of_cluster, jnp.asarray(strata.sizes)
        sums = jax.ops.segment_sum(table.rows * weights[:, None], stratum, len(stated))
        means = sums[:, :-1] / sums[:, -1:]
        shift, own_mean = matmul(stated, means) / n, means[stratum]
        scale, df = (stated / sums[:, -1])[stratum] * strata.scale, jnp.asarray(strata.df)
    scatter = gram((totals - sizes[:, None] * own_mean) * (jnp.sqrt(weights) * scale)[:, None])
    data = ContrastMoments(Moments(n, table.centre + shift, scatter), table.reference)
    return data, Information(df, _effective_rows(table, jnp.diagonal(scatter)))


def _effective_rows(table: ClusterTable, squares: Array) -> Array:
    """How many independent rows would give the median difference its variance.

    It is no fewer than the clusters are worth, and no more than the rows.
    """
    sizes, others = table.rows[:, -1], jnp.arange(len(squares)) != table.reference
    n, level = sizes.sum(), jnp.abs(table.centre) + jnp.abs(table.centre[table.reference])
    if table.row_squares is None:
        return n
    varies = others & (table.row_squares > n * (64 * jnp.finfo(n.dtype).eps * level) ** 2)
    worth = median_where(table.row_squares / jnp.maximum(squares, table.row_squares), varies)
    return jnp.clip(n * jnp.where(varies.any(), worth, 1), n**2 / (sizes**2).sum(), n)


def jackknife_scale(sizes: SameArray) -> SameArray:
    """What turns each cluster's deviation into its part of the mean's error. NumPy or JAX."""
    count = (sizes > 0).sum()
    return ((count - 1) / count) ** 0.5 / (1 - sizes / sizes.sum())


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
