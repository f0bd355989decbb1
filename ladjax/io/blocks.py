"""Walk through a large array without keeping it in memory."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np


def row_blocks(array: np.ndarray, rows: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each block's first index and its rows.

    Pages of a mapped file are given back as they are passed. They would otherwise count against
    the process's memory, and a batch queue may end a job for that.
    """
    mapping = _shared_mapping(array)
    for start in range(0, len(array), rows):
        yield start, array[start : start + rows]
        if mapping is not None:
            mapping.madvise(mmap.MADV_DONTNEED)


def _shared_mapping(array: Any) -> mmap.mmap | None:
    """The file mapping behind `array`, unless it is copy-on-write and so may hold changes."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array.base if array.mode != "c" and hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None
