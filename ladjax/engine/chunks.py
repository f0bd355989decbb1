"""Split replicates into chunks of one shape, and run them on every core."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from ladjax.checks import whole_number
from ladjax.engine.progress import progress_bar
from ladjax.engine.threads import map_on_threads

Arrays = dict[str, np.ndarray]

# On a CPU, chunks are fastest when they are large enough to hide the dispatch and no larger.
_CPU_CHUNK_BYTES = 16 * 2**20
_ACCELERATOR_CHUNK_BYTES = 2**30


@dataclass(frozen=True)
class Job:
    """Work that is the same for every replicate.

    Attributes:
        compute: Takes the replicates' indices and their rows of `inputs`, and returns a dict of
            arrays with one row per replicate. It always sees `chunk_size` rows, to compile once.
        replicates: How many there are.
        chunk_size: Replicates per call.
        inputs: A pytree of arrays with one row per replicate. Only a chunk is read at a time.
        label: What the progress bar counts.
    """

    compute: Callable[[jax.Array, Any], dict[str, jax.Array]]
    replicates: int
    chunk_size: int
    inputs: Any = None
    label: str = "replicates"


def choose_chunk_size(requested: int | None, replicates: int, bytes_per_replicate: int) -> int:
    """The requested size, or a power of two that suits the device, so that few shapes compile."""
    if requested is not None:
        return min(whole_number(requested, "chunk_size"), replicates)
    budget = _CPU_CHUNK_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_BYTES
    affordable = max(budget // bytes_per_replicate, 1)
    return min(1 << (affordable.bit_length() - 1), 1 << (replicates - 1).bit_length())


def run_chunks(job: Job, progress: bool | None = None) -> Iterator[tuple[range, Arrays]]:
    """Yield each chunk's replicates and outputs, in order, with a few chunks in memory at most."""
    spans = (
        range(start, min(start + job.chunk_size, job.replicates))
        for start in range(0, job.replicates, job.chunk_size)
    )
    with progress_bar(job.replicates, job.label, progress) as bar:
        for span, outputs in map_on_threads(partial(_run_chunk, job), spans):
            bar.update(len(span))
            yield span, outputs


def collect(job: Job, progress: bool | None = None) -> Arrays:
    """Run a job and return its outputs for all replicates."""
    collected: Arrays = {}
    for span, outputs in run_chunks(job, progress):
        for name, values in outputs.items():
            if name not in collected:
                collected[name] = np.empty((job.replicates, *values.shape[1:]), values.dtype)
            collected[name][span.start : span.stop] = values
    return collected


def _run_chunk(job: Job, span: range) -> Arrays:
    def padded(rows: np.ndarray) -> np.ndarray:
        spare = job.chunk_size - len(rows)
        return np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    index = np.arange(span.start, span.stop, dtype=np.uint32)
    inputs = jax.tree.map(lambda leaf: np.asarray(leaf[span.start : span.stop]), job.inputs)
    outputs = job.compute(*jax.tree.map(padded, (index, inputs)))
    return {name: np.asarray(values)[: len(span)] for name, values in outputs.items()}
