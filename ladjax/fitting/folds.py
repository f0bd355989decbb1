"""Which fold each row is in. A seed's results depend on how they are drawn."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.instability import fold_instability
from ladjax.engine.keys import Stream, replicate_key, stream_root
from ladjax.engine.light import light_stage
from ladjax.engine.programs import Fixed, stage
from ladjax.errors import InputError
from ladjax.fitting.grouping import Groups, label_codes
from ladjax.numerics.arrays import map_in_batches, namespace
from ladjax.support.checks import whole_number
from ladjax.support.types import Data, NumpyOrJax


def assign_folds(
    groups: Groups, folds: Data, root: np.ndarray, clusters: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """Each row's fold and their number: the labels given, or an even split of each data set.

    The split keeps any `clusters` whole, which are numbered within each data set.
    """
    n, sizes = len(groups.order), groups.sizes
    if np.ndim(folds):
        distinct, fold = label_codes(folds, n, "folds")
        return fold, whole_number(len(distinct), "The number of distinct folds", 2)
    count, unit = whole_number(folds, "folds", 2), np.empty(n, int)
    if clusters is None:
        unit, order = np.arange(n), groups.order
    else:
        sizes = groups.count_labels(clusters)
        order, firsts = np.arange(sizes.sum()), np.cumsum(sizes) - sizes
        unit[groups.order] = clusters[groups.order] + firsts.repeat(groups.sizes)
    if count > sizes.min():
        kind = "rows" if clusters is None else "groups"
        raise InputError(f"folds is {count}, but a data set has only {sizes.min()} {kind}.")
    group = np.repeat(np.arange(len(sizes)), sizes)
    shuffled = order[np.lexsort((np.random.default_rng(root).random(len(order)), group))]
    fold = np.empty(len(order), int)
    fold[shuffled] = np.arange(len(order)) % count
    return fold[unit], count


def splits_a_cluster(fold: np.ndarray, clusters: np.ndarray) -> bool:
    return len(np.unique(clusters * len(fold) + fold)) > len(np.unique(clusters))


def cluster_totals(values: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Along the last axis, which is by row."""
    if clusters is None:
        return values
    order = np.argsort(clusters, kind="stable")
    starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    return np.add.reduceat(values[..., order], starts, axis=-1)


@stage
def instability_stage(shared: None, rows: tuple[Array, Array | None, Array | None]) -> Array:
    """From (B, K, F, n) losses, with any (B, n) clusters and frequencies of the rows."""

    def of_data_set(row: tuple[Array, Array | None, Array | None]) -> Array:
        losses, clusters, repeats = row
        if repeats is not None:
            losses = jnp.where(repeats[None, None] > 0, losses, 0) * jnp.sqrt(repeats)[None, None]
        if clusters is not None:
            losses = jnp.zeros_like(losses).at[..., clusters].add(losses)
        return fold_instability(losses)

    return map_in_batches(of_data_set, rows, 4 * math.prod(rows[0].shape[1:]))


class Split(NamedTuple):
    """Into `folds`; or else `leave_out` units and the rest; or else one unit at a time."""

    folds: int
    leave_out: int = 0
    repeats: range = range(1)


def study_folds(
    root: np.ndarray,
    index: np.ndarray,
    n: int,
    split: Split,
    is_serial: bool,
    clusters: NumpyOrJax | None = None,
) -> NumpyOrJax:
    """Even splits of the n rows or their clusters, with a row for each replicate and repeat.

    They are at random, or for a series into blocks of consecutive rows. -1 is never held out.
    """
    if not (split.folds or split.leave_out):
        return np.tile(np.arange(n), (len(index), 1)) if clusters is None else clusters
    if is_serial:
        return np.tile(np.arange(n) * split.folds // n, (len(index), 1))
    roots = _roots(tuple(root.tolist()), split)
    rows = np.tile(roots, (len(index), 1)), index.repeat(len(roots))
    # The first n words do not depend on how many are drawn, so nearby n share a program.
    bits = _fold_bits((np.uint32(split.folds), np.empty(1 << n.bit_length(), bool)), rows)
    return _folds_from_bits(Fixed((n, *split[:2])), (bits, clusters))


@lru_cache(maxsize=256)
def _roots(cell_root: tuple[int, int], split: Split) -> np.ndarray:
    """The first repeat of K folds is what every other method gets."""
    root, left = np.array(cell_root, np.uint32), split.leave_out
    return np.array(
        [stream_root(root, Stream.FOLDS, left, r) if left or r else root for r in split.repeats]
    )


@light_stage
def _folds_from_bits(
    sizes: Fixed[tuple[int, int, int]], rows: tuple[np.ndarray, np.ndarray | None]
) -> np.ndarray:
    (n, folds, leave_out), (bits, clusters) = sizes.value, rows
    xp, unit = namespace(bits), np.arange(n, dtype=np.uint64)[None]
    keys = bits[:, :n].astype(np.uint64)
    if clusters is not None:
        clusters = xp.repeat(clusters, len(bits) // len(clusters), axis=0)
        keys = xp.where(unit.astype(int) <= clusters.max(axis=1, keepdims=True), keys, 2**32 - 1)
    # With each unit's number in the low bits, a plain sort does a stable argsort's work far faster.
    rank = xp.sort(keys << 32 | unit).astype(np.uint32)
    fold = (rank % folds).astype(int) if folds else (rank < leave_out).astype(np.int8) - 1
    return fold if clusters is None else xp.take_along_axis(fold, clusters, 1)


@stage
def _fold_bits(shared: tuple[Array, Array], rows: tuple[Array, Array]) -> Array:
    folds, like = shared

    def of_row(root: Array, replicate: Array) -> Array:
        key = jax.random.fold_in(replicate_key(root, replicate), folds)
        return jax.random.bits(key, like.shape, jnp.uint32)

    return jax.vmap(of_row)(*rows)
