"""The two factors of the SLC score, from draws laid out as (K, draws).

With models first and draws last, every step runs on contiguous vectors. Replicates may go on an
axis in between: `jax.vmap` would put that axis first, and pay for transposes.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.classes import Classes, switch_points
from ladjax.core.grid import Grid, cumulative_totals, locate

Within = Literal["soft", "hard"]


class Ranking(NamedTuple):
    """What each draw says, whatever the tolerance.

    Attributes:
        bins: (classes - 1, draws), each switch point's place in the grid.
        excess: (K, draws), each model's distance from the best of its class.
    """

    bins: Array
    excess: Array


def rank_draws(
    draws: Array, classes: Classes, grid: Grid, delta_unit: Array | float = 1.0, *, exact: bool
) -> Ranking:
    """Rank draws of mu. A grid point g stands for the tolerance g * `delta_unit`."""
    minima = classes.minima(draws)
    bins = locate(grid, switch_points(minima) / delta_unit, exact=exact)
    return Ranking(bins, draws - classes.per_model(minima))


def class_probabilities(ranking: Ranking, grid: Grid) -> Array:
    """(classes, deltas): the share of draws in which each class is the simplest delta-optimal."""
    draws = ranking.bins.shape[-1]
    at_most = cumulative_totals(grid, ranking.bins)
    return jnp.diff(at_most, axis=0, prepend=0, append=draws).astype(ranking.excess.dtype) / draws


def within_weights(ranking: Ranking, classes: Classes, temperature: Array, within: Within) -> Array:
    """(K, draws): exp(-temperature * excess), or for "hard" a unit split among the class's best."""
    if within == "soft":
        return jnp.exp(-temperature * ranking.excess)
    is_best = (ranking.excess == 0).astype(ranking.excess.dtype)
    return is_best / classes.per_model(
        jax.ops.segment_sum(is_best, classes.of_model, classes.count)
    )


def mean_when_chosen(ranking: Ranking, classes: Classes, grid: Grid, values: Array) -> Array:
    """(K, deltas): the mean of `values[k]` times the indicator that k's class is chosen."""
    beyond_grid = grid.ascending.size
    bins = jnp.pad(ranking.bins, ((1, 1), (0, 0)), constant_values=((beyond_grid, 0), (0, 0)))
    own_or_simpler = cumulative_totals(grid, classes.per_model(bins[1:]), values)
    simpler = cumulative_totals(grid, classes.per_model(bins[:-1]), values)
    return (own_or_simpler - simpler) / values.shape[1]
