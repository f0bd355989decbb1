"""A job, and the running of one of its chunks on this process's devices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import numpy as np

from ladjax.engine.effort import Effort
from ladjax.engine.memory import Allowance
from ladjax.engine.programs import compiling_ahead
from ladjax.numerics.arrays import largest_divisor, namespace
from ladjax.numerics.device import current_device
from ladjax.support.types import NumpyOrJax, PyTree

Record: TypeAlias = PyTree  # A named tuple of arrays, any of which may be None.
Rows = TypeVar("Rows")

# What one step hands to the next stays in a CPU's cache, and in memory that is already mapped.
_BLOCK_BYTES = 16 * 2**20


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
        reduce: Takes a chunk's record, still on the device, and how many of its rows are not
            repeats. What it returns is sent and saved in the record's place.
        arguments: More for `compute`.
        label: Names the job in checkpoint files.
        effort: With which its programs are compiled.
        is_pure: `compute` calls nothing of the user's in plain Python, so it can be rehearsed.
    """

    compute: Callable[..., Record]
    replicates: int
    chunk_size: int
    record: Callable[..., Record]
    inputs: PyTree = None
    reduce: Callable[[Record, int], Record] | None = None
    arguments: tuple[object, ...] = ()
    label: str = "replicates"
    effort: Effort = Effort.FULL
    is_pure: bool = False
    allowance: Allowance = field(default_factory=Allowance)

    def rows(self, span: range) -> PyTree:
        return _sliced(self.inputs, span.start, span.stop)

    def run(self, span: range, rows: PyTree) -> list[tuple[range, Record]]:
        """The record of these replicates, given their `rows`: in parts, if memory runs out."""

        def run_part(start: int, stop: int, size: int) -> tuple[range, Record]:
            part = span[start:stop]
            work = partial(self._record, part, _sliced(rows, start, stop), size)
            can_rehearse = self.is_pure and part.start and current_device().is_host
            return part, compiling_ahead(work) if can_rehearse else work()

        with self.effort.applied():
            return self.allowance.in_parts(run_part, len(span), self.chunk_size)

    def _record(self, span: range, rows: PyTree, size: int) -> Record:
        spare = size + -size % current_device().count - len(span)

        def padded(values: NumpyOrJax) -> NumpyOrJax:
            xp = namespace(values)
            return xp.concatenate([values, xp.repeat(values[-1:], spare, 0)]) if spare else values

        index = np.arange(span.start, span.stop, dtype=np.uint32)
        record = self.compute(*jax.tree.map(padded, (index, rows)), *self.arguments)
        if self.reduce is not None:
            return self.reduce(record, len(span))
        return jax.tree.map(lambda values: np.asarray(values)[: len(span)], record)


def _sliced(rows: PyTree, start: int, stop: int) -> PyTree:
    """What is on a device stays there."""

    def part(leaf: NumpyOrJax) -> NumpyOrJax:
        if isinstance(leaf, jax.Array):
            return jax.lax.dynamic_slice_in_dim(leaf, start, stop - start)
        return np.asarray(leaf[start:stop])

    return jax.tree.map(part, rows)


Chunk = tuple[Job, range]


def count_distinct(index: np.ndarray) -> int:
    """How many of a chunk's indices come before the repeats of the last."""
    return int(index[-1] - index[0]) + 1


def in_blocks(function: Callable[[np.ndarray], Rows], index: np.ndarray, bytes_each: int) -> Rows:
    """The rows that `function` gives for a chunk's indices, on a CPU a block at a time."""
    device = current_device()
    if device.in_lockstep:
        return function(index)
    size = device.count * largest_divisor(len(index) // device.count, _BLOCK_BYTES // bytes_each)
    blocks = [
        function(index[start : start + size]) for start in range(0, count_distinct(index), size)
    ]
    if size == len(index):
        return blocks[0]
    blocks += blocks[-1:] * (len(index) // size - len(blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
