"""Moments of a loss matrix of any length, in constant memory."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.checks import listing
from ladjax.core.clusters import cluster_moments, cluster_table
from ladjax.core.contrasts import ContrastMoments, contrast_moments
from ladjax.core.moments import Moments, merge_moments
from ladjax.errors import InputError
from ladjax.io.blocks import row_blocks
from ladjax.io.table import LossTable, as_loss_table
from ladjax.selection.screening import check_finite

_BLOCK_VALUES = 2**20
_FEWEST_BLOCK_ROWS = 1024


def stream_moments(
    parts: Iterable[np.ndarray], n: int | None, n_models: int, sign: float
) -> ContrastMoments:
    """Contrast moments of `sign` times the rows of `parts`. Call it under `jax.enable_x64`.

    The rows are copied into blocks of one shape, a power of two, so that data sets of most lengths
    share a compilation. `n` is their total number, if it is known.
    """
    rows = 1 << (max(_BLOCK_VALUES // n_models, 1).bit_length() - 1)
    rows = max(rows if n is None else min(rows, 1 << (n - 1).bit_length()), _FEWEST_BLOCK_ROWS)
    empty = Moments._make(np.zeros(shape) for shape in ((), n_models, (n_models, n_models)))
    total = ContrastMoments._make((empty, np.int64(0)))
    # Two buffers take turns: one is filled while the other is read, and no fresh memory is touched.
    (block, spare), used = np.zeros((2, rows, n_models)), 0
    for part in (piece for whole in parts for _, piece in row_blocks(whole, rows)):
        while len(part):
            taken, part = part[: rows - used], part[rows - used :]
            np.multiply(taken, sign, out=block[used : used + len(taken)], dtype=np.float64)
            used += len(taken)
            if used == rows:
                # The spare buffer is free once the previous block is done.
                total = add_block(jax.block_until_ready(total), block, used)
                block, spare, used = spare, block, 0
    block[used:] = 0
    return add_block(total, block, used) if used else total


@jax.jit
def add_block(total: ContrastMoments, block: Array, used_rows: Array) -> ContrastMoments:
    """Merge in the first `used_rows` of a zero-padded block. The first block sets the reference."""
    reference = jnp.where(total.moments.n == 0, jnp.argmin(block.sum(axis=0)), total.reference)
    added = contrast_moments(block, jnp.arange(len(block)) < used_rows, reference)
    return ContrastMoments(merge_moments(total.moments, added.moments), reference)


@partial(jax.jit, static_argnums=2)
def clustered_moments(losses: Array, cluster: Array, n_clusters: int) -> ContrastMoments:
    return cluster_moments(cluster_table(losses, cluster, n_clusters))


def checked_blocks(first: LossTable, later: Iterator[Any]) -> Iterator[np.ndarray]:
    """The blocks of an iterator, each checked as it arrives and with its columns in one order."""
    check_finite(first.losses, first.names)
    yield first.losses
    start = len(first.losses)
    for block in later:
        table = as_loss_table(block)
        if set(table.names) != set(first.names):
            raise InputError(
                f"The block at row {start:,} has the models {listing(table.names)}, but the first "
                f"has {listing(first.names)}. Give every block the same columns."
            )
        losses = table.losses
        if table.names != first.names:
            losses = losses[:, list(map(table.names.index, first.names))]
        check_finite(losses, first.names, start)
        yield losses
        start += len(losses)
