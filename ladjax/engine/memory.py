"""How many replicates go in a chunk, and what happens if they do not fit after all."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ladjax.numerics.device import Device, current_device
from ladjax.support.checks import whole_number
from ladjax.support.limits import require_memory

Part = TypeVar("Part")

_NOTHING_FITS = (
    "One data set alone does not fit in the device's memory. Use fewer rows, models, restarts or "
    "draws, or a CPU: set JAX_PLATFORMS=cpu."
)


class Footprint(NamedTuple):
    """Roughly the bytes of one replicate.

    Attributes:
        by_chunk: What is held for a whole chunk on any device.
        by_block: Data, fits and methods. A CPU holds those for a few replicates at a time.
    """

    by_chunk: int
    by_block: int = 0

    def on(self, device: Device) -> int:
        return self.by_chunk + self.by_block if device.in_lockstep else self.by_chunk


def choose_chunk_size(
    requested: int | None, replicates: int, footprint: Footprint, worker: Device | None = None
) -> int:
    """The requested size, or a power of two that suits the device, so that few shapes compile.

    `worker` is the device of a cluster's workers.
    """
    device = worker or current_device()
    if requested is not None:
        size = min(whole_number(requested, "chunk_size"), replicates)
        if device.is_host and worker is None:
            # The estimate is generous, and only a chunk that is sure not to fit is refused.
            request = f"A chunk of {size:,} replicates"
            require_memory(size * footprint.by_chunk / 8, request, "Lower chunk_size.")
        return size
    budget = device.cluster_chunk_bytes if worker else device.chunk_bytes
    affordable = max(budget // footprint.on(device), 1)
    needed = -(-replicates // device.count)
    return device.count * min(1 << (affordable.bit_length() - 1), 1 << (needed - 1).bit_length())


def even_chunks(members: np.ndarray, bytes_each: int, devices: int = 1) -> np.ndarray:
    """One chunk a row, for this many devices to share. Repeats of the last member fill the last."""
    affordable = max(current_device().chunk_bytes // bytes_each, 1)
    count = -(-len(members) // (devices << (affordable.bit_length() - 1)))
    return np.pad(members, (0, -len(members) % (count * devices)), mode="edge").reshape(count, -1)


class Allowance:
    """The largest size that has not run out of memory. A job's chunks share it."""

    def __init__(self) -> None:
        self.size: int | None = None

    def in_parts(self, run: Callable[[int, int, int], Part], count: int, size: int) -> list[Part]:
        """`run(start, stop, size)` over `count` rows. A failure to allocate halves `size`."""
        parts, start = [], 0
        while start < count:
            size = min(size, self.size or size)
            try:
                parts.append(run(start, min(start + size, count), size))
                start += size
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                if size <= current_device().count:
                    error.add_note(_NOTHING_FITS)
                    raise
                self.size = min(self.size or size, -(-size // 2))
        return parts


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    signs = "resource_exhausted", "out of memory", "out_of_memory", "alloc_failed"
    return isinstance(error, MemoryError) or any(sign in text for sign in signs)
