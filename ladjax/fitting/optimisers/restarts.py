"""Run one fit from many starts."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import largest_divisor
from ladjax.numerics.device import current_device

Result = TypeVar("Result")


def map_restarts(
    function: Callable[[Array, Array], Result], key: Array, restarts: int, values: int
) -> Result:
    """`function(key, index)` for each restart, stacked. `values` is the size of one restart."""
    batch = restart_batch(restarts, values)
    arguments = jax.random.split(key, restarts), jnp.arange(restarts)
    return lax.map(lambda pair: function(*pair), arguments, batch_size=batch if batch > 1 else None)


def restart_batch(restarts: int, values: int) -> int:
    """How many restarts of this size the device runs together."""
    return largest_divisor(restarts, current_device().restart_values // max(values, 1))


def best_restart(results: Result, value: Array, converged: Array, slack: Array | float) -> Result:
    """The result of least `value`. Among those within `slack` of it, the first that converged.

    So the user's own start wins over a relabelled copy of the same optimum.
    """
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    tied = value <= value.min() + slack
    winner = jnp.argmax(tied * (1 + converged))
    return jax.tree.map(lambda leaf: leaf[winner], results)
