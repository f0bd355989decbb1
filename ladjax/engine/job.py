"""A job, and the running of one of its chunks on this process's devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ladjax.engine.devices import device_count, spread

Arrays = dict[str, np.ndarray]
Outputs = dict[str, Any]  # Arrays on any device, with a row for each replicate.


@dataclass(frozen=True, eq=False)
class Job:
    """Work that is the same for every replicate. It must be picklable to run on a cluster.

    Attributes:
        compute: Takes the replicates' indices and their rows of `inputs`, and returns a dict of
            arrays with one row per replicate. It always sees as many rows, to compile once.
        replicates: How many there are.
        chunk_size: Replicates per call.
        inputs: A pytree of arrays with one row per replicate. Only a chunk is read at a time.
        reduce: Condenses a chunk's outputs where they were computed, before they are sent or saved.
        arguments: More for `compute`. Jobs that differ only in these share their compiled code.
        label: Names the job in checkpoint files.
    """

    compute: Callable[..., Outputs]
    replicates: int
    chunk_size: int
    inputs: Any = None
    reduce: Callable[[Arrays], Arrays] | None = None
    arguments: tuple[Any, ...] = ()
    label: str = "replicates"

    def rows(self, span: range) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf[span.start : span.stop]), self.inputs)

    def run(self, span: range, rows: Any) -> Arrays:
        """The outputs of these replicates, given their `rows`."""
        spare = self.chunk_size + -self.chunk_size % device_count() - len(span)

        def padded(values: np.ndarray) -> np.ndarray:
            return (
                np.concatenate([values, np.repeat(values[-1:], spare, axis=0)]) if spare else values
            )

        index = np.arange(span.start, span.stop, dtype=np.uint32)
        with jax.enable_x64(True):
            computed = self.compute(*spread(jax.tree.map(padded, (index, rows))), *self.arguments)
            outputs = {name: np.asarray(values)[: len(span)] for name, values in computed.items()}
        return outputs if self.reduce is None else self.reduce(outputs)


Chunk = tuple[Job, range]
