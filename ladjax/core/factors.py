"""The two factors of the SLC score, from draws laid out as (K, draws).

With models first and draws last, every step runs on contiguous vectors.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.arrays import take_rows
from ladjax.core.classes import Classes
from ladjax.core.grid import Grid, cumulative_totals, locate

Within = Literal["soft", "hard"]


class Ranking(NamedTuple):
    """What each draw says, whatever the tolerance.

    Attributes:
        bins: (classes - 1, draws), each switch point's place in the grid.
        excess: (contenders, draws), each one's distance from the best of its class.
    """

    bins: Array
    excess: Array


def rank_draws(
    draws: Array, classes: Classes, grid: Grid, delta_unit: Array | float = 1.0, *, exact: bool
) -> Ranking:
    """Rank draws of mu. A grid point g stands for the tolerance g * `delta_unit`."""
    bins = locate(grid, classes.switch_points(draws) / delta_unit, exact=exact)
    return Ranking(bins, classes.excess(draws))


def between_factor(ranking: Ranking, classes: Classes, grid: Grid) -> Array:
    """(deltas, ..., K): the share of draws in which a model's class is the one chosen.

    The ranking may have leading axes of replicates, which then share one scatter.
    """
    draws = ranking.bins.shape[-1]
    counts = jnp.diff(cumulative_totals(grid, ranking.bins), prepend=0, append=draws)
    return classes.per_model(counts.T).T.astype(ranking.excess.dtype) / draws


def within_weights(ranking: Ranking, classes: Classes, temperature: Array, within: Within) -> Array:
    """(contenders, draws): exp(-temperature * excess), or a unit split among a class's best."""
    if within == "soft":
        return jnp.exp(-temperature * ranking.excess)
    is_best = (ranking.excess == 0).astype(ranking.excess.dtype)
    of_row = classes.of_model[classes.contenders]
    return is_best / take_rows(jax.ops.segment_sum(is_best, of_row, classes.count), of_row)


def within_factor(ranking: Ranking, classes: Classes, temperature: Array, within: Within) -> Array:
    """(K,) means of the weights, which are 1 for a model that is alone in its class."""
    means = within_weights(ranking, classes, temperature, within).mean(axis=1)
    return jnp.ones(classes.of_model.size, means.dtype).at[classes.contenders].set(means)


def mean_when_chosen(ranking: Ranking, classes: Classes, grid: Grid, values: Array) -> Array:
    """(deltas, K): the mean of `values[k]` times the indicator that k's class is chosen."""
    beyond_grid = grid.ascending.size
    bins = jnp.pad(ranking.bins, ((1, 1), (0, 0)), constant_values=((beyond_grid, 0), (0, 0)))
    own_or_simpler = cumulative_totals(grid, classes.per_model(bins[1:]), values)
    simpler = cumulative_totals(grid, classes.per_model(bins[:-1]), values)
    return (own_or_simpler - simpler) / values.shape[1]
