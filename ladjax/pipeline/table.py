"""The summary of one table of any length, read once and in constant memory."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.losses import check_row_count
from ladjax.arguments.request import Request
from ladjax.core.contrasts import ContrastMoments, contrast_moments
from ladjax.core.moments import Moments, merge_moments
from ladjax.core.scaling import largest_deviations
from ladjax.core.serial import serial_moments
from ladjax.core.units import overfitting_bias
from ladjax.engine.programs import Program
from ladjax.io.loss_table import row_blocks
from ladjax.numerics.device import current_device
from ladjax.pipeline.moments import LossSummary, RowDependence
from ladjax.pipeline.row_sample import RowSample
from ladjax.pipeline.weighted_table import weighted_moments

_BLOCK_VALUES = 2**20
_FEWEST_BLOCK_ROWS = 1024
_FEWEST_MODELS_ON_HOST, _HOST_BLOCK_ROWS = 256, 2048

_serial_moments = Program(serial_moments)


def summarise_table(request: Request) -> tuple[LossSummary, RowSample]:
    """The summary of the one data set that `compare` takes, and a sample of its rows."""
    losses, sign = request.table.losses, request.sign
    rows = RowDependence.of(request.scoring, request.sampling)
    row_sample = RowSample(losses.shape[1], sign, rows.serial, stays=request.blocks is None)
    parts, information = row_sample.watch(request.blocks or [losses]), None
    if request.sampling is None:
        data = stream_moments(parts, request.n or None, losses.shape[1], sign)
    else:
        data, information = weighted_moments(parts, request.sampling, sign)
    check_row_count(row_sample.n)
    data = jax.device_get(data)
    if rows.weighting is not None:
        (_, mean, _), reference = data
        level = np.where(np.arange(len(mean)) == reference, 0, mean[reference])
        row_sample.weigh(rows.weighting, mean + level)
    if rows.serial:
        data, information = _serial_moments(data, row_sample.run_sums(int(data.reference)))
    summary = LossSummary(
        data, overfitting_bias(request.correction, row_sample.n), None, information
    )
    if rows.scaled_prior:
        largest = largest_deviations(row_sample.notable_rows()[1], data.reference)
        summary = jax.device_get(summary)._replace(largest=largest)
    return summary, row_sample


def stream_moments(
    parts: Iterable[np.ndarray], n: int | None, n_models: int, sign: float
) -> ContrastMoments:
    """Contrast moments of `sign` times the rows of `parts`. Call it under `jax.enable_x64`.

    The rows are copied into blocks of one shape, a power of two, so that data sets of most lengths
    share a compilation. `n` is their total number, if it is known.
    """
    if n_models >= _FEWEST_MODELS_ON_HOST and current_device().is_host:
        return _moments_on_host(parts, n_models, sign)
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


def _moments_on_host(parts: Iterable[np.ndarray], n_models: int, sign: float) -> ContrastMoments:
    """The same with the symmetric product that XLA lacks, which is half the work.

    It is SciPy's, as JAX's Cholesky factor is. The threads of NumPy's own BLAS would spin on after
    it, and slow that factor tenfold.
    """
    from scipy.linalg.blas import dsyrk

    n, mean, reference = 0, np.zeros(n_models), 0
    upper = np.zeros((n_models, n_models), order="F")
    buffer = np.empty((_HOST_BLOCK_ROWS + 1, n_models))
    for _, part in (block for whole in parts for block in row_blocks(whole, len(buffer) - 1)):
        if not len(part):
            continue
        if not n:
            reference = int(np.argmin(sign * part.sum(axis=0, dtype=np.float64)))
        rows = buffer[: len(part) + 1]
        np.subtract(part, part[:, reference, None], out=rows[1:], dtype=np.float64)
        rows[1:, reference] = part[:, reference]
        own_mean, share = rows[1:].mean(axis=0), len(part) / (n + len(part))
        rows[1:] -= own_mean
        # The scatter between this block and those before it, as one more row.
        rows[0] = np.sqrt(n * share) * (own_mean - mean)
        upper = dsyrk(1.0, rows.T, 1.0, upper, overwrite_c=True)
        n, mean = n + len(part), mean + share * (own_mean - mean)
    scatter = np.where(np.tri(n_models, dtype=bool), upper.T, upper)
    return ContrastMoments._make(
        (Moments._make((np.float64(n), sign * mean, scatter)), np.int64(reference))
    )


@Program
def add_block(total: ContrastMoments, block: Array, used_rows: Array) -> ContrastMoments:
    """Merge in the first `used_rows` of a zero-padded block. The first block sets the reference."""
    reference = jnp.where(total.moments.n == 0, jnp.argmin(block.sum(axis=0)), total.reference)
    added = contrast_moments(block, jnp.arange(len(block)) < used_rows, reference)
    return ContrastMoments(merge_moments(total.moments, added.moments), reference)
