"""Array helpers shared by the core."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.errors import InputError


def as_float(values: ArrayLike, name: str, axes: tuple[str, ...] | None = None) -> Array:
    """`values` as a floating array, checked to have the named axes. Floats keep their dtype."""
    array = jnp.asarray(values)
    if axes is not None and array.ndim != len(axes):
        raise InputError(
            f"{name} must have shape ({', '.join(axes)}), not {array.shape}. "
            "Use jax.vmap for a batch."
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs do not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def take_rows(array: Array, index: Array) -> Array:
    """`array[index]` for an index known to be in range. Bounds checks would stop vectorisation."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def lesser(first: Array, second: Array) -> Array:
    """The minimum of values that are not NaN. On a CPU, `jnp.minimum` is several times slower."""
    return jnp.where(first < second, first, second)


def stack_rows(rows: Sequence[Array]) -> Array:
    """`jnp.stack` of a few vectors, as a selection, which XLA fuses into what comes next."""
    position, stacked = jnp.arange(len(rows))[:, None], rows[0][None]
    for index, row in enumerate(rows[1:], 1):
        stacked = jnp.where(position == index, row[None], stacked)
    return stacked


def running_sums(values: Array) -> Array:
    """Cumulative sums down the first axis. On a CPU, a loop over rows is ten times faster."""

    def by_loop(values: Array) -> Array:
        return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(values[0]), values)[1]

    return lax.platform_dependent(values, cpu=by_loop, default=lax.cumsum)


def with_rounding_margin(matrix: Array) -> Array:
    """Raise the diagonal by its own rounding error, so that a Cholesky factor exists.

    A positive definite matrix can be indefinite as stored, as when two models share one
    enormous loss.
    """
    size = matrix.shape[-1]
    margin = 64 * size * jnp.finfo(matrix.dtype).eps
    return matrix * (1 + margin * jnp.eye(size, dtype=matrix.dtype))
