"""Algorithm 2: the two factors of the SLC score, at every tolerance in one pass over the draws.

Draws are laid out as (K, ..., draws), with any axes of replicates in the middle. Every step is then
an operation on whole rows, one for each model or class.
"""

from functools import reduce
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ladjax.numerics.arrays import MOST_UNROLLED_ROWS, lesser, row_sums, stack_rows, take_rows
from ladjax.numerics.histogram import Grid, cumulative_totals, locate
from ladjax.support.tracing import pytree, static

# The within-class factors that come from the draws, and all of them.
FromDraws = Literal["soft", "hard"]
Within = Literal[FromDraws, "ties"]


@pytree
class Classes:
    """The sets of models that are equally simple, numbered from the simplest.

    Attributes:
        of_model: (K,), each model's class. A class other than 0 may be empty.
        count: How many classes there are.
        members: The models of each class, if they are compiled in.
    """

    of_model: Any
    count: int = static()
    members: tuple[tuple[int, ...], ...] | None = static()

    def minima(self, draws: Array) -> Array:
        """The least draw of each class. Compiled in, it fuses and takes half the time."""
        if self.members is None:
            return jax.ops.segment_min(draws, self.of_model, self.count, mode="promise_in_bounds")
        return stack_rows([reduce(lesser, (draws[k] for k in models)) for models in self.members])

    def excess(self, draws: Array, minima: Array) -> Array:
        """Each contender's distance from the best of its class."""
        if self.members is None:
            return draws - take_rows(minima, self.of_model)
        shared = ((level, models) for level, models in enumerate(self.members) if len(models) > 1)
        rows = [draws[k] - minima[level] for level, models in shared for k in models]
        return stack_rows(rows) if rows else draws[:0]

    @property
    def contenders(self) -> np.ndarray:
        """The models that may have a classmate."""
        if self.members is None:
            return np.arange(self.of_model.size)
        return np.array([k for models in self.members if len(models) > 1 for k in models], int)


def complexity_classes(complexity: ArrayLike, *, unroll: bool = False) -> Classes:
    """Group models by complexity. Traced complexities need room for a class per model.

    `unroll` is for many replicates of a few models, which repay a compilation for each grouping.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(complexity)):
        traced = jnp.asarray(complexity)
        return Classes(jnp.searchsorted(jnp.sort(traced), traced), traced.size, None)
    levels, of_model = np.unique(np.asarray(complexity), return_inverse=True)
    members = (tuple(np.flatnonzero(of_model == level).tolist()) for level in range(len(levels)))
    unroll &= of_model.size <= MOST_UNROLLED_ROWS
    return Classes(of_model.astype(np.int32), len(levels), tuple(members) if unroll else None)


class Ranking(NamedTuple):
    """What each draw says, whatever the tolerance.

    Attributes:
        bins: (classes - 1, ..., draws), the place in the grid of each class's switch point.
        excess: (contenders, ..., draws), each one's distance from the best of its class.
    """

    bins: Array
    excess: Array


def rank_draws(
    draws: Array, classes: Classes, grid: Grid, delta_unit: Array, *, exact: bool
) -> Ranking:
    """Steps 1 and 2, for each draw. A grid point g stands for the tolerance g * `delta_unit`.

    A class or a simpler one is chosen once delta reaches its switch point: the least gap to the
    best model among all those classes. The last class's is always 0, and is left out.
    """
    minima = classes.minima(draws)
    few = len(minima) <= MOST_UNROLLED_ROWS
    running = stack_rows(list(accumulate(minima, lesser))) if few else lax.cummin(minima, axis=0)
    switch_points = (running[:-1] - running[-1:]) / delta_unit[None, ..., None]
    return Ranking(locate(grid, switch_points, exact=exact), classes.excess(draws, minima))


def between_factor(ranking: Ranking, classes: Classes, grid: Grid) -> Array:
    """The paper's p, (deltas, K, ...): the share of draws in which a model's class is chosen."""
    draws = ranking.bins.shape[-1]
    counts = jnp.diff(cumulative_totals(grid, ranking.bins), axis=1, prepend=0, append=draws)
    return (
        jax.vmap(take_rows, (0, None))(counts, classes.of_model).astype(ranking.excess.dtype)
        / draws
    )


def within_weights(
    ranking: Ranking, classes: Classes, temperature: Array, within: FromDraws
) -> Array:
    """For each draw, exp(-temperature * excess), or a unit split among a class's best."""
    if within == "soft":
        return jnp.exp(-temperature[None, ..., None] * ranking.excess)
    is_best = (ranking.excess == 0).astype(ranking.excess.dtype)
    of_row = classes.of_model[classes.contenders]
    return is_best / take_rows(jax.ops.segment_sum(is_best, of_row, classes.count), of_row)


def within_factor(
    ranking: Ranking, classes: Classes, temperature: Array, within: FromDraws
) -> Array:
    """The paper's r, (K, ...): the mean weight, which is 1 for a model alone in its class."""
    weights = within_weights(ranking, classes, temperature, within)
    means = row_sums(weights) / weights.shape[-1]
    alone = jnp.ones((classes.of_model.size, *means.shape[1:]), means.dtype)
    return alone.at[classes.contenders].set(means)


def plugin_probability(ranking: Ranking, classes: Classes, grid: Grid) -> Array:
    """(deltas, K, ...): the share of draws in which a model is the best of the chosen class."""
    is_best = within_weights(ranking, classes, jnp.zeros(()), "hard")
    alone = jnp.ones((classes.of_model.size, *is_best.shape[1:]), is_best.dtype)
    return mean_when_chosen(ranking, classes, grid, alone.at[classes.contenders].set(is_best))


def mean_when_chosen(ranking: Ranking, classes: Classes, grid: Grid, values: Array) -> Array:
    """(deltas, K, ...): the mean of `values[k]` times the indicator that k's class is chosen."""
    never = jnp.full((1, *ranking.bins.shape[1:]), grid.ascending.size, ranking.bins.dtype)
    bins = jnp.concatenate([never, ranking.bins, jnp.zeros_like(never)])
    own_or_simpler = cumulative_totals(grid, take_rows(bins[1:], classes.of_model), values)
    simpler = cumulative_totals(grid, take_rows(bins[:-1], classes.of_model), values)
    return (own_or_simpler - simpler) / values.shape[-1]
