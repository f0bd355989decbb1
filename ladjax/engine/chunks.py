"""Split a job into chunks, and get each from a checkpoint, a thread or a cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np

from ladjax.engine.checkpoint import Checkpoint
from ladjax.engine.cluster import Client, map_on_cluster
from ladjax.engine.job import Chunk, Job, Record
from ladjax.engine.progress import progress_bar
from ladjax.engine.threads import map_on_threads
from ladjax.numerics.device import CPU

# The programs of this many jobs fit in the table together.
_JOBS_IN_TURN = 8


@dataclass(frozen=True)
class Execution:
    """Where a job runs and what it leaves behind. None of it changes the result.

    `check` sees each new chunk's replicates and outputs before they are saved, and may raise.
    `threads` overrides the device's number.
    """

    progress: bool | None = None
    client: "Client | None" = None
    checkpoint: Checkpoint | None = None
    check: Callable[[range, Record], None] | None = None
    threads: int | None = None


def run_chunks(jobs: Sequence[Job], execution: Execution) -> Iterator[tuple[Chunk, Record]]:
    """Yield each chunk with its outputs, saved ones first, with few in memory at once."""
    # After one large block is freed, glibc keeps such memory and need not map each chunk's anew.
    np.empty(CPU.chunk_bytes - 2**20, np.uint8)
    store, pending = execution.checkpoint, []
    with progress_bar(sum(job.replicates for job in jobs), "replicates", execution.progress) as bar:
        for job in jobs:
            done = []
            for span in store.saved_spans(job.label, job.replicates) if store else ():
                if store and (outputs := store.read(job.label, span)) is not None:
                    done.append(span)
                    bar.update(len(span))
                    yield (job, span), job.record(**outputs)
            pending.append(_chunks_between(job, done))

        # The jobs take turns, so that they compile side by side and an early result covers all.
        teams = (
            pending[start : start + _JOBS_IN_TURN] for start in range(0, len(jobs), _JOBS_IN_TURN)
        )
        turns = (
            chunk for team in teams for chunks in zip_longest(*team) for chunk in chunks if chunk
        )
        with closing(compute_chunks(turns, execution.client, execution.threads)) as chunks:
            for (job, span), outputs in chunks:
                if execution.check:
                    execution.check(span, outputs)
                if store:
                    store.write(job.label, span, outputs)
                bar.update(len(span))
                yield (job, span), outputs


def _chunks_between(job: Job, done: list[range]) -> Iterator[Chunk]:
    for before, after in pairwise([range(0), *done, range(job.replicates, job.replicates)]):
        for start in range(before.stop, after.start, job.chunk_size):
            yield job, range(start, min(start + job.chunk_size, after.start))


def compute_chunks(
    chunks: Iterable[Chunk], client: "Client | None", threads: int | None = None
) -> Generator[tuple[Chunk, Record], None, None]:
    """A generator of each chunk and its outputs. Closing it cancels the chunks not yet begun.

    A chunk that did not fit in memory comes as several.
    """
    if client is None:
        done = map_on_threads(
            lambda chunk: chunk[0].run(chunk[1], chunk[0].rows(chunk[1])), chunks, threads
        )
    else:
        done = map_on_cluster(client, chunks)
    with closing(done):
        for (job, _), parts in done:
            yield from (((job, span), record) for span, record in parts)


def collect(job: Job, execution: Execution) -> Record:
    """Run a job and return its record of all replicates, with float32 widened as it is copied."""
    collected: dict[str, np.ndarray] = {}
    for (_, span), record in run_chunks([job], execution):
        for name, values in record._asdict().items():
            if values is None:
                continue
            if name not in collected:
                dtype = np.float64 if values.dtype == np.float32 else values.dtype
                collected[name] = np.zeros((job.replicates, *values.shape[1:]), dtype)
            collected[name][span.start : span.stop] = values
    return job.record(**collected)
