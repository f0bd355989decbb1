"""Let a kernel read part of a large NumPy array where it lies.

JAX copies any array that does not start on a multiple of 64 bytes, and NumPy's seldom do. For a
stack of small matrices the copy takes nearly as long as the moments. So the kernel is given a
slightly longer stretch of the same memory, which does start on one.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpy.lib.array_utils import byte_bounds

from ladjax.numerics.arrays import largest_divisor, on_cpu
from ladjax.support.tracing import pytree, static

_ALIGNMENT, _BLOCK_VALUES = 64, 2**15


@pytree
class Loan:
    """An array of this shape begins `skip` values into `window`."""

    window: Any
    skip: Any
    shape: tuple[int, ...] = static()


def lend(part: Any) -> Any:
    """`part` as a `Loan`, if it is a NumPy array bound for a CPU. It is copied only if need be."""
    if not isinstance(part, np.ndarray) or not on_cpu():
        return part
    whole, spare = part.base, _ALIGNMENT // part.itemsize
    if part.flags.c_contiguous and isinstance(whole, np.ndarray) and whole.flags.c_contiguous:
        address, (low, high) = part.ctypes.data, byte_bounds(whole)
        start = address - address % _ALIGNMENT
        if part.flags.aligned and low <= start and start + part.nbytes + _ALIGNMENT <= high:
            window = np.frombuffer(whole, part.dtype, part.size + spare, start - low)
            return Loan(window, np.int32((address - start) // part.itemsize), part.shape)
    buffer = np.empty(part.size + 2 * spare, part.dtype)
    window = buffer[-buffer.ctypes.data % _ALIGNMENT // part.itemsize :][: part.size + spare]
    window[: part.size].reshape(part.shape)[...] = part
    return Loan(window, np.int32(0), part.shape)


def map_lent(function: Callable[[Array], Any], loan: Any) -> Any:
    """Inside a kernel, `jax.vmap` over what was given to `lend`, a cacheful of rows at a time."""
    if not isinstance(loan, Loan):
        return jax.vmap(function)(loan)
    row = math.prod(loan.shape[1:])
    rows = largest_divisor(loan.shape[0], _BLOCK_VALUES // row)

    def on_block(start: Array) -> Any:
        block = lax.dynamic_slice(
            loan.window, (start,), (rows * row,), allow_negative_indices=False
        )
        return jax.vmap(function)(block.reshape(rows, *loan.shape[1:]))

    found = lax.map(on_block, loan.skip + row * np.arange(0, loan.shape[0], rows))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), found)
