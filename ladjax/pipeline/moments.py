"""Where the moments come from: one table, a stack of tables, or one table resampled."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.losses import check_row_count
from ladjax.arguments.request import Request
from ladjax.core.clusters import ClusterTable, cluster_moments, cluster_table
from ladjax.core.contrasts import (
    ContrastMoments,
    contrast_moments,
    moments_from_sums,
    one_pass_sums,
)
from ladjax.core.moments import Moments, merge_moments
from ladjax.core.units import overfitting_bias
from ladjax.engine.devices import stage
from ladjax.engine.job import Outputs
from ladjax.engine.keys import Stream, stream_root
from ladjax.engine.lending import lend, map_lent
from ladjax.io.loss_table import row_blocks
from ladjax.numerics.arrays import on_cpu
from ladjax.numerics.philox import multiply_high, replicate_bits, to_uniform
from ladjax.support.tracing import pytree, static

_BLOCK_VALUES = 2**20
_FEWEST_BLOCK_ROWS = 1024
_FEWEST_MODELS_ON_HOST = 256


class Evidence(NamedTuple):
    """All that the pipeline needs of one data set.

    Attributes:
        data: The moments of its losses.
        bias: (K,) corrections to their means.
        delta_unit: The tolerance that a grid point of 1 stands for, if it is not 1.
    """

    data: ContrastMoments
    bias: Any
    delta_unit: Array | None = None


def table_evidence(request: Request) -> tuple[Evidence, int]:
    """The evidence of the one data set that `compare` takes, and its number of rows."""
    losses, sign, n = request.table.losses, request.sign, request.n
    if request.clusters is not None:
        data = _clustered_moments(np.multiply(losses, sign, dtype=np.float64), *request.clusters)
    else:
        data = stream_moments(request.blocks or [losses], n or None, losses.shape[1], sign)
        check_row_count(n := int(data.moments.n))
    return Evidence(data, overfitting_bias(request.correction, n)), n


def stream_moments(
    parts: Iterable[np.ndarray], n: int | None, n_models: int, sign: float
) -> ContrastMoments:
    """Contrast moments of `sign` times the rows of `parts`. Call it under `jax.enable_x64`.

    The rows are copied into blocks of one shape, a power of two, so that data sets of most lengths
    share a compilation. `n` is their total number, if it is known.
    """
    if n_models >= _FEWEST_MODELS_ON_HOST and on_cpu():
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
    """The same in NumPy, whose BLAS has the symmetric product that XLA lacks: half the work."""
    n, mean, scatter, reference = 0, np.zeros(n_models), np.zeros((n_models, n_models)), 0
    buffer = np.empty((2 * _FEWEST_BLOCK_ROWS + 1, n_models))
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
        scatter += rows.T @ rows
        n, mean = n + len(part), mean + share * (own_mean - mean)
    return ContrastMoments._make(
        (Moments._make((np.float64(n), sign * mean, scatter)), np.int64(reference))
    )


@jax.jit
def add_block(total: ContrastMoments, block: Array, used_rows: Array) -> ContrastMoments:
    """Merge in the first `used_rows` of a zero-padded block. The first block sets the reference."""
    reference = jnp.where(total.moments.n == 0, jnp.argmin(block.sum(axis=0)), total.reference)
    added = contrast_moments(block, jnp.arange(len(block)) < used_rows, reference)
    return ContrastMoments(merge_moments(total.moments, added.moments), reference)


@partial(jax.jit, static_argnums=2)
def _clustered_moments(losses: Array, cluster: Array, n_clusters: int) -> ContrastMoments:
    return cluster_moments(cluster_table(losses, cluster, n_clusters))


def stack_evidence(
    sign: float, bias: np.ndarray, rows: tuple[Array, tuple[Any, Any]]
) -> tuple[Evidence, Outputs]:
    """The evidence of each matrix in a chunk: from one pass, or from two if that was inexact."""
    index, (losses, delta_unit) = rows
    chunk = index, lend(losses)
    data, biases, inexact = stack_stage(Reading(sign, bias, one_pass=True), chunk)
    if np.asarray(inexact).any():
        data = stack_stage(Reading(sign, bias, one_pass=False), chunk)[0]
    return Evidence(data, biases, delta_unit), {}


@pytree
class Reading:
    """How to read a stack."""

    sign: Any
    bias: Any
    one_pass: bool = static()


@stage
def stack_stage(reading: Reading, rows: tuple[Array, Any]) -> tuple[ContrastMoments, Array, Any]:
    """Each matrix's moments, its bias, and whether the moments are inexact."""
    index, stack = rows
    read = one_pass_sums if reading.one_pass else contrast_moments
    found = map_lent(lambda losses: read(reading.sign * losses.astype(jnp.float64)), stack)
    data, inexact = jax.vmap(moments_from_sums)(*found) if reading.one_pass else (found, None)
    return data, jnp.tile(reading.bias, (len(index), 1)), inexact


@pytree
class Resampler:
    """Draws a weight for each independent unit: a row, or a cluster of rows."""

    root: Any
    cluster: Any
    n_units: int = static()
    weights: str = static()

    @classmethod
    def of(cls, request: Request, weights: str) -> "Resampler":
        cluster, n_units = request.clusters or (None, request.n)
        return cls(stream_root(request.words, Stream.RESAMPLING), cluster, n_units, weights)

    def __call__(self, index: Array) -> Array:
        """(units,) weights that sum to the number of units."""
        bits = replicate_bits(self.root, index, self.n_units).ravel()[: self.n_units]
        if self.weights == "bayesian":
            exponential = -jnp.log(to_uniform(bits)).astype(jnp.float64)
            return exponential / exponential.mean()
        chosen = multiply_high(bits, self.n_units)
        counts = jnp.zeros(self.n_units, jnp.int32).at[chosen].add(1, mode="promise_in_bounds")
        return counts.astype(jnp.float64)


@jax.jit
def tabulate(losses: Array, resampler: Resampler) -> ClusterTable:
    return cluster_table(losses, resampler.cluster, resampler.n_units)


@stage
def resample_stage(
    shared: tuple[Resampler, ClusterTable, Array], rows: tuple[Array, None]
) -> tuple[Evidence, Outputs]:
    """The evidence of each resample in a chunk."""
    resampler, table, bias = shared
    return jax.vmap(lambda one: Evidence(cluster_moments(table, resampler(one)), bias))(rows[0]), {}
