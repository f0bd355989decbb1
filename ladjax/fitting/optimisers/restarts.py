"""Run one fit from many starts."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import largest_divisor, on_cpu

Result = TypeVar("Result")

# A batch of restarts waits for its slowest member, so on a CPU it should just fill the cache.
_CPU_BATCH_VALUES = 2**16
_ACCELERATOR_BATCH_VALUES = 2**27


def map_restarts(
    function: Callable[[Array, Array], Result], key: Array, restarts: int, values: int
) -> Result:
    """`function(key, index)` for each restart, stacked. `values` is the size of one restart."""
    budget = _CPU_BATCH_VALUES if on_cpu() else _ACCELERATOR_BATCH_VALUES
    batch = largest_divisor(restarts, budget // values)
    arguments = jax.random.split(key, restarts), jnp.arange(restarts)
    return lax.map(lambda pair: function(*pair), arguments, batch_size=batch if batch > 1 else None)


def best_restart(results: Result, value: Array, converged: Array, slack: Array | float) -> Result:
    """The result of least `value`. Among those within `slack` of it, the first that converged.

    So the user's own start wins over a relabelled copy of the same optimum.
    """
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    tied = value <= value.min() + slack
    winner = jnp.argmax(tied * (1 + converged))
    return jax.tree.map(lambda leaf: leaf[winner], results)
