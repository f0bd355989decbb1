"""Run chunks on a Dask cluster. Dask does the scheduling, and reruns the work of a lost worker."""

import pickle
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING, TypeAlias

import jax

from ladjax.engine.job import Chunk, Record
from ladjax.errors import InputError
from ladjax.numerics.device import Device, current_device
from ladjax.support.checks import abbreviate, import_extra
from ladjax.support.types import PyTree

if TYPE_CHECKING:
    import distributed

Client: TypeAlias = "distributed.Client"
Future: TypeAlias = "distributed.Future[PyTree]"

_CHUNKS_PER_THREAD = 3
_UNPACKING = threading.Lock()


@contextmanager
def connected(client: "Client | str | None") -> Iterator["Client | None"]:
    """None, the caller's client, or a connection to a scheduler's address for the time being."""
    if isinstance(client, str):
        distributed = import_extra("distributed", "dask", "Running on a cluster")
        try:
            connection = distributed.Client(client, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {client!r}. Check the address, and that it "
                "is running."
            ) from error
        with connection:
            yield connection
    elif client is not None and not hasattr(client, "nthreads"):
        raise InputError(
            f"client must be a dask.distributed.Client or an address, not {abbreviate(client)}."
        )
    else:
        yield client


def device_of_workers(client: Client) -> Device:
    """That with the least memory among the workers there are, or else the first to arrive."""
    asked = [
        client.submit(current_device, workers=worker, allow_other_workers=bool(worker), pure=False)
        for worker in client.nthreads() or [None]
    ]
    devices: list[Device] = [future.result() for future in asked]
    return min(devices, key=lambda device: device.count * device.cluster_chunk_bytes)


def map_on_cluster(
    client: Client, chunks: Iterable[Chunk]
) -> Generator[tuple[Chunk, list[tuple[range, Record]]], None, None]:
    """Yield each chunk's outputs, in order, with a few chunks per worker thread under way."""
    import cloudpickle

    sent: dict[int, tuple[object, Future]] = {}

    def packed(owner: object, part: object) -> Future:
        # A task, unlike scattered data, can be remade if the workers that hold it are lost.
        if id(owner) not in sent:
            sent[id(owner)] = owner, client.submit(bytes, cloudpickle.dumps(part), pure=False)
        return sent[id(owner)][1]

    running: deque[tuple[Chunk, Future]] = deque()
    window = _window(client)
    try:
        for count, (job, span) in enumerate(chunks, 1):
            rest = replace(job, compute=None, inputs=None)  # type: ignore[arg-type]
            parts = (
                packed(job.compute, job.compute),
                packed(job, rest),
                span,
                jax.device_get(job.rows(span)),
            )
            running.append(((job, span), client.submit(_run_packed, *parts, pure=False)))
            if count % window == 0:
                window = _window(client)
            while len(running) >= window:
                oldest, future = running.popleft()
                yield oldest, future.result()
        while running:
            oldest, future = running.popleft()
            yield oldest, future.result()
    finally:
        for _, future in running:
            future.release()


def _window(client: Client) -> int:
    """Asked again as the job goes, since a batch queue delivers its workers over time."""
    return _CHUNKS_PER_THREAD * max(sum(client.nthreads().values()), 2)


def _run_packed(
    compute: bytes, rest: bytes, span: range, rows: PyTree
) -> list[tuple[range, Record]]:
    # Without 64-bit types, the JAX arrays in users' functions would be rounded as they are read.
    with _UNPACKING, jax.enable_x64(True):
        job = replace(_unpack(rest), compute=_unpack(compute))
        turn = _turns_on(current_device())
    with turn:
        return job.run(span, rows)


@cache
def _turns_on(device: Device) -> AbstractContextManager[object]:
    """A worker has a thread for each core, but a GPU has room for only a few chunks."""
    return nullcontext() if device.is_host else threading.Semaphore(device.threads)


@lru_cache(maxsize=32)
def _unpack(part: bytes) -> PyTree:
    """Once per worker: a fresh copy of a function compiles afresh, and a job learns what fits."""
    return pickle.loads(part)
