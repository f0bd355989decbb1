"""Split a job into chunks, and get each from a checkpoint, a thread or a cluster."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ladjax.engine.checkpoint import Checkpoint
from ladjax.engine.cluster import map_on_cluster
from ladjax.engine.devices import device_count
from ladjax.engine.job import Arrays, Job
from ladjax.engine.progress import progress_bar
from ladjax.engine.threads import map_on_threads
from ladjax.numerics.arrays import on_cpu
from ladjax.support.checks import whole_number

# On a CPU, chunks are fastest when they are large enough to hide the dispatch and no larger.
_CPU_CHUNK_BYTES = 32 * 2**20
_CLUSTER_CHUNK_BYTES = 128 * 2**20
_ACCELERATOR_CHUNK_BYTES = 2**30


@dataclass(frozen=True)
class Execution:
    """Where a job runs and what it leaves behind. None of it changes the result."""

    progress: bool | None = None
    client: Any = None
    checkpoint: Checkpoint | None = None


def choose_chunk_size(
    requested: int | None, replicates: int, bytes_per_replicate: int, on_cluster: bool = False
) -> int:
    """The requested size, or a power of two that suits the device, so that few shapes compile."""
    if requested is not None:
        return min(whole_number(requested, "chunk_size"), replicates)
    budget = _CLUSTER_CHUNK_BYTES if on_cluster else _CPU_CHUNK_BYTES
    if not on_cpu():
        budget = _ACCELERATOR_CHUNK_BYTES
    affordable = max(device_count() * budget // bytes_per_replicate, 1)
    return min(1 << (affordable.bit_length() - 1), 1 << (replicates - 1).bit_length())


def run_chunks(job: Job, execution: Execution) -> Iterator[tuple[range, Arrays]]:
    """Yield each chunk's replicates and outputs, saved ones first, with few in memory at once."""
    store, done = execution.checkpoint, [range(0)]
    with progress_bar(job.replicates, job.label, execution.progress) as bar:
        for span in store.saved_spans(job.label, job.replicates) if store else ():
            if store and (outputs := store.read(job.label, span)) is not None:
                done.append(span)
                bar.update(len(span))
                yield span, outputs

        gaps = pairwise([*done, range(job.replicates, job.replicates)])
        spans = (
            range(start, min(start + job.chunk_size, after.start))
            for before, after in gaps
            for start in range(before.stop, after.start, job.chunk_size)
        )
        with closing(compute_chunks(job, spans, execution.client)) as chunks:
            for span, outputs in chunks:
                if store:
                    store.write(job.label, span, outputs)
                bar.update(len(span))
                yield span, outputs


def compute_chunks(job: Job, spans: Iterable[range], client: Any) -> Any:
    """A generator of each span and its outputs. Closing it cancels the chunks not yet begun."""
    if client is None:
        return map_on_threads(lambda span: job.run(span, job.rows(span)), spans)
    return map_on_cluster(client, job, spans)


def collect(job: Job, execution: Execution) -> Arrays:
    """Run a job and return its outputs for all replicates, with float32 widened as it is copied."""
    collected: Arrays = {}
    for span, outputs in run_chunks(job, execution):
        for name, values in outputs.items():
            if name not in collected:
                dtype = np.float64 if values.dtype == np.float32 else values.dtype
                collected[name] = np.empty((job.replicates, *values.shape[1:]), dtype)
            collected[name][span.start : span.stop] = values
    return collected
