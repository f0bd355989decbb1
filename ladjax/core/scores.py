"""The output of Algorithm 2: smooth LaD criterion (SLC) scores, and what is derived like them.

Reference: Choi, Spencer and Miller, Robust model selection using likelihood as data.
"""

from functools import partial
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ladjax.core.factors import (
    Classes,
    FromDraws,
    Ranking,
    between_factor,
    complexity_classes,
    mean_when_chosen,
    plugin_probability,
    rank_draws,
    within_factor,
    within_weights,
)
from ladjax.numerics.arrays import as_float
from ladjax.numerics.histogram import Grid, sort_grid
from ladjax.support.checks import one_of
from ladjax.support.tracing import require_shape


class Factors(NamedTuple):
    """The two factors whose product is the SLC score.

    Attributes:
        between: (deltas, K), the probability that the model's complexity is the least among
            delta-optimal models.
        within: (K,), how close the model is to the best of its own complexity, from 0 to 1.
    """

    between: Array
    within: Array


def slc_scores(
    mean_draws: ArrayLike,
    complexity: ArrayLike,
    delta: ArrayLike,
    temperature: ArrayLike,
    *,
    within: FromDraws = "soft",
) -> Array:
    """The SLC score of each model at each tolerance.

    score[d, k] = P(least complexity within delta[d] of the minimum = complexity[k])
    * E exp(-temperature * (mu[k] - least mu of that complexity)). Scores do not sum to one.

    Only the second factor can be differentiated. The first counts draws, so JAX gives it a gradient
    of zero, in `delta` as well, although the probability that it estimates does vary.

    Args:
        mean_draws: (draws, K) posterior draws of the expected losses. Only differences within a
            row matter, so subtract a common level before rounding to float32.
        complexity: (K,) reals in any order, with ties.
        delta: (deltas,) non-negative tolerances in any order. A scalar gives one row.
        temperature: The paper uses n ** 0.45.
        within: "hard" replaces the exponential by the indicator of the class's best model, with
            exact ties split evenly. Static under `jax.jit`; every other argument may be traced.
            For "ties", multiply the between-class factor of `slc_factors` by `tie_factor`.

    Returns:
        (deltas, K) in the dtype of `mean_draws`. NaN if a draw is NaN, or at a negative delta.

    Examples:
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> draws = jnp.array([[1.25, 1.0], [1.75, 1.0]])
        >>> core.slc_scores(draws, jnp.array([1, 2]), jnp.array([0.0, 0.5, 1.0]), 10.0).tolist()
        [[0.0, 1.0], [0.5, 0.5], [1.0, 0.0]]
    """
    factors = slc_factors(mean_draws, complexity, delta, temperature, within=within)
    return factors.between * factors.within[None]


def slc_factors(
    mean_draws: ArrayLike,
    complexity: ArrayLike,
    delta: ArrayLike,
    temperature: ArrayLike,
    *,
    within: FromDraws = "soft",
) -> Factors:
    """The between-class and within-class factors apart. Arguments as for `slc_scores`."""
    return factors_kernel(*_checked(mean_draws, complexity, delta, temperature, within))


def slc_standard_errors(
    mean_draws: ArrayLike,
    complexity: ArrayLike,
    delta: ArrayLike,
    temperature: ArrayLike,
    *,
    within: FromDraws = "soft",
) -> Array:
    """(deltas, K) Monte Carlo standard errors of `slc_scores`, for independent draws.

    They come from the delta method, and allow for the two factors sharing their draws.
    """
    return errors_kernel(*_checked(mean_draws, complexity, delta, temperature, within))


def plugin_probabilities(mean_draws: ArrayLike, complexity: ArrayLike, delta: ArrayLike) -> Array:
    """(deltas, K): the posterior probability that a model is the best of the simplest class.

    Unlike the SLC score these sum to one, so they divide at random among tied models.
    """
    return plugin_kernel(*_checked(mean_draws, complexity, delta, 1.0, "hard")[:3])


def target_set(
    mean: ArrayLike, complexity: ArrayLike, delta: ArrayLike, *, atol: float = 0.0
) -> Array:
    """(deltas, K) booleans: the best minimal-complexity delta-optimal models of a known mean.

    Args:
        mean: (K,) true expected losses.
        complexity: (K,).
        delta: (deltas,) or a scalar.
        atol: Means within this of each other, or of the tolerance, count as equal. Use it when
            ties hold on paper but not after rounding.

    Examples:
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> mean = jnp.array([0.5, 0.25, 0.25, 0.0])
        >>> core.target_set(mean, jnp.array([1, 2, 2, 3]), 0.3).tolist()
        [[False, True, True, False]]
    """
    mean = as_float(mean, "mean", ("K",))
    complexity = _one_each(as_float(complexity, "complexity"), len(mean))[None]
    optimal = (mean - mean.min())[None] <= jnp.atleast_1d(jnp.asarray(delta))[:, None] + atol
    simplest = complexity == jnp.where(optimal, complexity, jnp.inf).min(axis=1, keepdims=True)
    best = jnp.where(simplest, mean[None], jnp.inf).min(axis=1, keepdims=True)
    return simplest & (mean[None] - best <= atol)


@partial(jax.jit, static_argnames="within")
def factors_kernel(
    draws: Array, classes: Classes, delta: Array, temperature: Array, within: FromDraws
) -> Factors:
    ranking, grid, undefined = _ranked(draws, classes, delta)
    between = jnp.where(undefined, jnp.nan, between_factor(ranking, classes, grid))
    return Factors(between, within_factor(ranking, classes, temperature, within))


@partial(jax.jit, static_argnames="within")
def errors_kernel(
    draws: Array, classes: Classes, delta: Array, temperature: Array, within: FromDraws
) -> Array:
    ranking, grid, undefined = _ranked(draws, classes, delta)
    between = between_factor(ranking, classes, grid)
    weights = within_weights(ranking, classes, temperature, within)
    mean_weight = weights.mean(axis=1)[None]
    covariance = mean_when_chosen(ranking, classes, grid, weights - mean_weight.T)
    variance = (
        mean_weight**2 * between * (1 - between)
        + between**2 * weights.var(axis=1)[None]
        + 2 * between * mean_weight * covariance
    )
    return jnp.where(undefined, jnp.nan, jnp.sqrt(jnp.maximum(variance, 0) / draws.shape[1]))


@jax.jit
def plugin_kernel(draws: Array, classes: Classes, delta: Array) -> Array:
    ranking, grid, undefined = _ranked(draws, classes, delta)
    return jnp.where(undefined, jnp.nan, plugin_probability(ranking, classes, grid))


def _ranked(draws: Array, classes: Classes, delta: Array) -> tuple[Ranking, Grid, Array]:
    """The ranking of (K, draws) draws, the grid, and (deltas, 1) flags of meaningless results."""
    grid = sort_grid(delta)
    undefined = (jnp.isnan(draws).any() | ~(delta >= 0))[:, None]
    return rank_draws(draws, classes, grid, jnp.ones((), draws.dtype), exact=True), grid, undefined


def _checked(
    mean_draws: ArrayLike,
    complexity: ArrayLike,
    delta: ArrayLike,
    temperature: ArrayLike,
    within: FromDraws,
) -> tuple[Array, Classes, Array, Array, FromDraws]:
    mean_draws = as_float(mean_draws, "mean_draws", ("draws", "K"))
    classes = complexity_classes(complexity)
    _one_each(classes.of_model, mean_draws.shape[1])
    one_of(within, "within", get_args(FromDraws))
    dtype = mean_draws.dtype
    delta = as_float(jnp.atleast_1d(jnp.asarray(delta, dtype)), "delta", ("deltas",))
    return mean_draws.T, classes, delta, jnp.asarray(temperature, dtype), within


def _one_each(values: Array, n_models: int) -> Array:
    require_shape(
        values, (n_models,), need=f"complexity needs one value for each of {n_models} models"
    )
    return values
