"""Complexity classes: the sets of models that are equally simple."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.core.arrays import lesser, stack_rows, take_rows

_MOST_UNROLLED_MODELS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Classes:
    """Each model's class, numbered from the simplest. A class other than 0 may be empty."""

    of_model: Array
    count: int = field(metadata={"static": True})

    def switch_points(self, draws: Array) -> Array:
        """(classes - 1, draws): the least delta at which class c or a simpler one is chosen.

        That is the running minimum, from simple to complex, of each class's gap to the best model.
        The last class is left out, since its switch point is always 0.
        """
        running = lax.cummin(self._minima(draws), axis=0)
        return running[:-1] - running[-1:]

    def excess(self, draws: Array) -> Array:
        """Each contender's distance from the best of its class, from (K, draws) draws."""
        return draws - self.per_model(self._minima(draws))

    @property
    def contenders(self) -> "np.ndarray | slice":
        """The models that `excess` has a row for. Any other is alone in its class."""
        return slice(None)

    def per_model(self, values: Array) -> Array:
        """Repeat one row per class as one row per model."""
        return take_rows(values, self.of_model)

    def _minima(self, draws: Array) -> Array:
        return jax.ops.segment_min(draws, self.of_model, self.count, mode="promise_in_bounds")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnrolledClasses(Classes):
    """With the members compiled in, the minima fuse into their uses and cost a quarter as much."""

    members: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    def switch_points(self, draws: Array) -> Array:
        running = list(accumulate(self._least(draws), lesser))
        return stack_rows(running[:-1]) - running[-1][None] if self.count > 1 else draws[:0]

    def excess(self, draws: Array) -> Array:
        pairs = zip(self.members, self._least(draws), strict=True)
        rows = [draws[k] - least for models, least in pairs if len(models) > 1 for k in models]
        return stack_rows(rows) if rows else draws[:0]

    @property
    def contenders(self) -> np.ndarray:
        return np.array([k for models in self.members if len(models) > 1 for k in models], int)

    def _least(self, draws: Array) -> list[Array]:
        return [reduce(lesser, (draws[k] for k in models)) for models in self.members]


def complexity_classes(complexity: ArrayLike, *, unroll: bool = False) -> Classes:
    """Group models by complexity. Traced complexities need room for a class per model.

    `unroll` is for many replicates of a few models, which repay a compilation for each grouping.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(complexity)):
        traced = jnp.asarray(complexity)
        return Classes(jnp.searchsorted(jnp.sort(traced), traced), traced.size)
    levels, inverse = np.unique(np.asarray(complexity), return_inverse=True)
    of_model: Any = inverse.astype(np.int32)
    if not unroll or inverse.size > _MOST_UNROLLED_MODELS:
        return Classes(of_model, len(levels))
    members = (np.flatnonzero(inverse == level).tolist() for level in range(len(levels)))
    return UnrolledClasses(of_model, len(levels), tuple(map(tuple, members)))
