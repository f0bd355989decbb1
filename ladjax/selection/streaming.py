"""Moments of a loss matrix of any length, in constant memory."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.contrasts import ContrastMoments, contrast_moments
from ladjax.core.moments import Moments, merge_moments

_BLOCK_VALUES = 2**20
_FEWEST_BLOCK_ROWS = 1024


def stream_moments(losses: np.ndarray, sign: float) -> ContrastMoments:
    """Contrast moments of `sign * losses`. Call it under `jax.enable_x64`.

    Blocks are padded to a power of two, so that data sets of most lengths share a compilation.
    """
    n, n_models = losses.shape
    most_rows = 1 << (max(_BLOCK_VALUES // n_models, 1).bit_length() - 1)
    rows = max(min(most_rows, 1 << (n - 1).bit_length()), _FEWEST_BLOCK_ROWS)
    empty = Moments._make(np.zeros(shape) for shape in ((), n_models, (n_models, n_models)))
    total = ContrastMoments._make((empty, np.int64(0)))
    for start in range(0, n, rows):
        part = losses[start : start + rows]
        block = np.zeros((rows, n_models))
        np.multiply(part, sign, out=block[: len(part)])
        # Waiting for the previous block keeps the queue, and so the memory, from growing.
        total = add_block(jax.block_until_ready(total), block, len(part))
    return total


@jax.jit
def add_block(total: ContrastMoments, block: Array, used_rows: Array) -> ContrastMoments:
    """Merge in the first `used_rows` of a zero-padded block. The first block sets the reference."""
    reference = jnp.where(total.moments.n == 0, jnp.argmin(block.sum(axis=0)), total.reference)
    added = contrast_moments(block, jnp.arange(len(block)) < used_rows, reference)
    return ContrastMoments(merge_moments(total.moments, added.moments), reference)
