"""Let a kernel read part of a large NumPy array where it lies.

JAX copies any array that does not start on a multiple of 64 bytes, and NumPy's seldom do. For a
stack of small matrices the copy takes nearly as long as the moments. So the kernel is given a
slightly longer stretch of the same memory, which does start on one.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from numpy.lib.array_utils import byte_bounds

from ladjax.numerics.arrays import largest_divisor
from ladjax.numerics.device import current_device
from ladjax.support.tracing import pytree, static
from ladjax.support.types import NumpyOrJax, PyTree

_ALIGNMENT, _BLOCK_VALUES = 64, 2**15


@pytree
class AlignedView:
    """An array of this shape begins `skip` values into `window`."""

    window: NumpyOrJax
    skip: np.int32
    shape: tuple[int, ...] = static()


def aligned_view(part: NumpyOrJax) -> AlignedView | NumpyOrJax:
    """A view of a NumPy array that is bound for one CPU device. It is copied only if need be."""
    device = current_device()
    if not isinstance(part, np.ndarray) or not device.is_host or device.count > 1:
        return part
    whole, spare = part.base, _ALIGNMENT // part.itemsize
    if part.flags.c_contiguous and isinstance(whole, np.ndarray) and whole.flags.c_contiguous:
        address, (low, high) = part.ctypes.data, byte_bounds(whole)
        start = address - address % _ALIGNMENT
        if part.flags.aligned and low <= start and start + part.nbytes + _ALIGNMENT <= high:
            window = np.frombuffer(whole, part.dtype, part.size + spare, start - low)
            return AlignedView(window, np.int32((address - start) // part.itemsize), part.shape)
    buffer = np.empty(part.size + 2 * spare, part.dtype)
    window = buffer[-buffer.ctypes.data % _ALIGNMENT // part.itemsize :][: part.size + spare]
    window[: part.size].reshape(part.shape)[...] = part
    return AlignedView(window, np.int32(0), part.shape)


def map_view(function: Callable[[Array], PyTree], view: AlignedView | NumpyOrJax) -> PyTree:
    """Inside a kernel, `jax.vmap` over an `aligned_view`, a cacheful of rows at a time."""
    if not isinstance(view, AlignedView):
        return jax.vmap(function)(jax.numpy.asarray(view))
    row = math.prod(view.shape[1:])
    rows = largest_divisor(view.shape[0], _BLOCK_VALUES // row)

    def on_block(start: Array) -> PyTree:
        block = lax.dynamic_slice(
            view.window, (start,), (rows * row,), allow_negative_indices=False
        )
        return jax.vmap(function)(block.reshape(rows, *view.shape[1:]))

    blocks = lax.map(on_block, view.skip + row * np.arange(0, view.shape[0], rows))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), blocks)
