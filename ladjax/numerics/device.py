"""Every choice that differs between a CPU and a GPU, as one value.

It lies below the engine because the kernels read it too, as they are traced.
"""

import os
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import jax

_MOST_THREADS = 16
# Two chunks are under way at once, and the rest is left for the user's arrays and for bad guesses.
_CHUNKS_IN_MEMORY = 8


@dataclass(frozen=True)
class Device:
    """How work is laid out on the devices in use. The fields that compare are compiled in.

    Attributes:
        is_host: NumPy reads its arrays where they lie, so light steps are not worth compiling.
        in_lockstep: All of a chunk's replicates, models and factorisations advance together.
            Otherwise they go a cacheful at a time.
        has_own_kernels: Use this package's stand-ins for what XLA does slowly on a CPU.
        restart_values: How many numbers a batch of restarts may hold.
        chunk_bytes: The memory of a chunk, on each device.
        cluster_chunk_bytes: The same on a Dask worker, where each chunk costs more to send.
        threads: How many chunks are under way at once.
        count: How many such devices share a chunk.
    """

    name: str
    is_host: bool
    in_lockstep: bool
    has_own_kernels: bool
    restart_values: int
    chunk_bytes: int = field(compare=False, repr=False)
    cluster_chunk_bytes: int = field(compare=False, repr=False)
    threads: int = field(compare=False, repr=False)
    count: int = field(compare=False, repr=False, default=1)

    def with_memory(self, total_bytes: int) -> "Device":
        budget = total_bytes // _CHUNKS_IN_MEMORY
        return replace(self, chunk_bytes=budget, cluster_chunk_bytes=budget)


_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

CPU = Device(
    "CPU",
    is_host=True,
    in_lockstep=False,
    has_own_kernels=True,
    # A batch of restarts waits for its slowest member, so it should just fill the cache.
    restart_values=2**16,
    # Chunks are fastest when they are large enough to hide the dispatch and no larger.
    chunk_bytes=32 * 2**20,
    cluster_chunk_bytes=128 * 2**20,
    # One more than the cores, since a thread spends part of its time copying and dispatching.
    threads=min(_CORES + 1, _MOST_THREADS),
)
GPU = Device(
    "GPU",
    is_host=False,
    in_lockstep=True,
    has_own_kernels=False,
    restart_values=2**25,
    # For a device that does not say how much memory it has.
    chunk_bytes=2**30,
    cluster_chunk_bytes=2**30,
    # While the host reads one chunk's result, the next is already queued on the device.
    threads=2,
)

# Tests set it, to give one kind of device the other's choices.
forced: Device | None = None


def jax_setting(name: str) -> Any:
    """Its value on this thread. `jax.config.values` would read every setting."""
    return getattr(jax.config, name)


def current_device() -> Device:
    """For new work on this thread: all the local devices, or that of `jax.default_device` alone."""
    default = jax_setting("jax_default_device")
    platform = getattr(default, "platform", default) or jax.default_backend()
    device = _sized_for(platform, default) if forced is None else forced
    count = jax.local_device_count() if default is None else 1
    return device if count == 1 else replace(device, count=count)


@cache
def _sized_for(platform: str, default: jax.Device | str | None) -> Device:
    if platform == "cpu":
        return CPU
    devices = jax.local_devices() if isinstance(default, str | None) else [default]
    limit = min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)
    return GPU.with_memory(limit) if limit else GPU
