"""A job, and the running of one of its chunks on this process's devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import numpy as np

from ladjax.engine.devices import device_count
from ladjax.engine.effort import Effort
from ladjax.numerics.arrays import largest_divisor, on_cpu
from ladjax.support.types import PyTree

Record: TypeAlias = PyTree  # A named tuple of arrays, any of which may be None.
Rows = TypeVar("Rows")

# What one step hands to the next stays in a CPU's cache, and in memory that is already mapped.
_CPU_BLOCK_BYTES, _ACCELERATOR_BLOCK_BYTES = 16 * 2**20, 2**30


@dataclass(frozen=True, eq=False)
class Job:
    """Work that is the same for every replicate. It must be picklable to run on a cluster.

    Attributes:
        compute: Takes the replicates' indices and their rows of `inputs`, and returns a record with
            one row per replicate. To compile once it always sees as many rows, so the last
            replicate may be repeated.
        replicates: How many there are.
        chunk_size: Replicates per call.
        record: The type of a chunk's result.
        inputs: A pytree of arrays with one row per replicate. Only a chunk is read at a time.
        reduce: Condenses a chunk's record where it was computed, before it is sent or saved.
        arguments: More for `compute`.
        label: Names the job in checkpoint files.
        effort: With which its programs are compiled.
    """

    compute: Callable[..., Record]
    replicates: int
    chunk_size: int
    record: Callable[..., Record]
    inputs: PyTree = None
    reduce: Callable[[Record], Record] | None = None
    arguments: tuple[object, ...] = ()
    label: str = "replicates"
    effort: Effort = Effort.FULL

    def rows(self, span: range) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf[span.start : span.stop]), self.inputs)

    def run(self, span: range, rows: PyTree) -> Record:
        """The record of these replicates, given their `rows`."""
        spare = self.chunk_size + -self.chunk_size % device_count() - len(span)

        def padded(values: np.ndarray) -> np.ndarray:
            return (
                np.concatenate([values, np.repeat(values[-1:], spare, axis=0)]) if spare else values
            )

        index = np.arange(span.start, span.stop, dtype=np.uint32)
        with self.effort.applied():
            computed = self.compute(*jax.tree.map(padded, (index, rows)), *self.arguments)
            record = jax.tree.map(lambda values: np.asarray(values)[: len(span)], computed)
        return record if self.reduce is None else self.reduce(record)


Chunk = tuple[Job, range]


def count_distinct(index: np.ndarray) -> int:
    """How many of a chunk's indices come before the repeats of the last."""
    return int(index[-1] - index[0]) + 1


def block_size(chunk_size: int, bytes_each: int) -> int:
    """Equal parts of a chunk, which the devices can share."""
    budget = _CPU_BLOCK_BYTES if on_cpu() else _ACCELERATOR_BLOCK_BYTES
    return device_count() * largest_divisor(-(-chunk_size // device_count()), budget // bytes_each)


def in_blocks(function: Callable[[np.ndarray], Rows], index: np.ndarray, bytes_each: int) -> Rows:
    """The rows that `function` gives for a chunk's indices, computed a block at a time."""
    size = block_size(len(index), bytes_each)
    blocks = [
        function(index[start : start + size]) for start in range(0, count_distinct(index), size)
    ]
    if size == len(index):
        return blocks[0]
    blocks += blocks[-1:] * (len(index) // size - len(blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
