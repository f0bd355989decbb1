"""Complexity classes: the sets of models that are equally simple."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.core.arrays import take_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Classes:
    """Each model's class, numbered from the simplest. A class other than 0 may be empty."""

    of_model: Array
    count: int = field(metadata={"static": True})

    def minima(self, values: Array) -> Array:
        """(classes, draws): the least of (K, draws) values in each class."""
        return jax.ops.segment_min(values, self.of_model, self.count, mode="promise_in_bounds")

    def per_model(self, values: Array) -> Array:
        """Repeat one row per class as one row per model."""
        return take_rows(values, self.of_model)


def complexity_classes(complexity: ArrayLike) -> Classes:
    """Group models by complexity. Traced complexities need room for a class per model."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(complexity)):
        traced = jnp.asarray(complexity)
        return Classes(jnp.searchsorted(jnp.sort(traced), traced), traced.size)
    levels, of_model = np.unique(np.asarray(complexity), return_inverse=True)
    return Classes(of_model.astype(np.int32), len(levels))  # type: ignore[arg-type]


def switch_points(class_minima: Array) -> Array:
    """(classes - 1, draws): the least delta at which class c or a simpler one is chosen.

    That is the running minimum, from simple to complex, of each class's gap to the best model.
    The last class is left out, since its switch point is always 0.
    """
    running = lax.cummin(class_minima, axis=0)
    return running[:-1] - running[-1:]
