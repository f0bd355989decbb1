"""Array operations that are faster or more exact than JAX's own."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from ladjax.numerics.device import current_device, jax_setting
from ladjax.support.tracing import require_shape
from ladjax.support.types import PyTree

# Up to this many rows, code for each row is quicker to run than a loop, and not slow to compile.
MOST_UNROLLED_ROWS = 16
_CACHED_VALUES = 2**19


def as_float(values: ArrayLike, name: str, axes: tuple[str, ...] | None = None) -> Array:
    """`values` as a floating array, checked to have the named axes. Floats keep their dtype."""
    array = jnp.asarray(values)
    if axes is not None:
        need = f"{name} must have shape ({', '.join(axes)})"
        require_shape(array, (None,) * len(axes), need=need, fix="Use jax.vmap for a batch.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is JAX's, and otherwise `numpy`, for code that runs in both."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def fusion_barrier(step: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`step(*arguments)`, computed once and stored.

    On a CPU, XLA fuses a cheap-looking step into each of its readers, and may then run it a hundred
    times over. A conditional is the one barrier that it keeps, and this one survives `jax.vmap`.
    """
    if not current_device().has_own_kernels or jax_setting("jax_disable_jit"):
        return step(*arguments)
    traced = jax.jit(lambda: step(*arguments))
    never = partial(jax.tree.map, jnp.zeros_like, traced.eval_shape())
    return lax.cond(lax.optimization_barrier(np.True_), traced, never)


def map_rows(
    function: Callable[..., PyTree], *arguments: PyTree, size: int, out_axis: int = 0
) -> PyTree:
    """`jax.vmap`, skipped for a batch of one: a batched loop is slower to compile and to run."""
    if size > 1:
        return jax.vmap(function, out_axes=out_axis, axis_size=size)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jnp.expand_dims(jnp.asarray(leaf), out_axis), result)


def map_in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, values_each: int) -> PyTree:
    """`jax.vmap`, in batches that fit a CPU's cache. On a GPU the whole chunk is one batch."""
    count = len(jax.tree.leaves(rows)[0])
    batch = largest_divisor(count, _CACHED_VALUES // values_each)
    if batch == count or current_device().in_lockstep:
        return map_rows(function, rows, size=count)
    if batch == 1:
        return lax.map(function, rows)
    # The batching of lax.map itself fails on a result of size 0.
    batches = jax.tree.map(lambda leaf: leaf.reshape(count // batch, batch, *leaf.shape[1:]), rows)
    results = lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), results)


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Under `jax.vmap`, a CPU runs it on each member of the batch in turn, and a GPU on all."""
    return function if current_device().in_lockstep else sequential_vmap(function)


def largest_divisor(count: int, most: int) -> int:
    """A batch size that divides `count`, and so leaves no remainder to compile separately."""
    return max(size for size in range(1, max(min(most, count), 1) + 1) if count % size == 0)


def row_sums(values: Array) -> Array:
    """Sums along the last axis. On a CPU, a matrix product is several times faster at it."""
    return matmul(values, jnp.ones(values.shape[-1], values.dtype))


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs do not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def take_rows(array: Array, index: Array | np.ndarray) -> Array:
    """`array[index]` for an index known to be in range. Bounds checks would stop vectorisation."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def lesser(first: Array, second: Array) -> Array:
    """The minimum of values that are not NaN. On a CPU, `jnp.minimum` is several times slower."""
    return jnp.where(first < second, first, second)


def stack_rows(rows: Sequence[Array]) -> Array:
    """`jnp.stack` of a few arrays, as a selection, which XLA fuses into what comes next."""
    stacked = jnp.broadcast_to(rows[0], (len(rows), *rows[0].shape))
    position = lax.broadcasted_iota(jnp.int32, stacked.shape, 0)
    for index, row in enumerate(rows[1:], 1):
        stacked = jnp.where(position == index, row[None], stacked)
    return stacked


def running_sums(values: Array) -> Array:
    """Cumulative sums down the first axis. On a CPU, a loop over rows is ten times faster."""
    if not current_device().has_own_kernels:
        return lax.cumsum(values)
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(values[0]), values)[1]
