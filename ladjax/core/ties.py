"""A within-class factor from a prior that gives exact ties a chance. It is not in the paper.

A posterior with a density never believes in a tie, so the paper softens its minimum with a
temperature. Here each difference between classmates is either 0, or normal with the information of
one observation. That needs neither a temperature nor draws, and has no units.

Reference: Kass and Wasserman (1995), A reference Bayesian test for nested hypotheses.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from ladjax.numerics.arrays import as_float
from ladjax.support.tracing import require_shape

PRIOR_ODDS_OF_A_TIE = 0.1


def tie_factor(
    mean: ArrayLike,
    covariance: ArrayLike,
    complexity: ArrayLike,
    n: ArrayLike,
    df: ArrayLike = math.inf,
) -> Array:
    """(K,): the least probability, over a model's classmates, that it is no worse than that one.

    Let z be its lag behind the classmate in standard errors, and h = n / (n + 1). The odds of a tie
    are 0.1 sqrt(n + 1) exp(-h z^2 / 2). Without a tie it is the better with probability
    Phi(-z sqrt(h)). A model with no classmate gets 1.

    Args:
        mean: (K,) estimates of the expected losses.
        covariance: (K, K) of those estimates, up to what they all share.
        complexity: (K,) reals in any order, with ties.
        n: How many independent observations they are worth.
        df: The degrees of freedom of the covariance. z is a t, and is put on the normal's scale.

    Examples:
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> mean, covariance = jnp.array([1.0, 1.001, 1.1, 2.0]), 1e-5 * jnp.eye(4)
        >>> factor = core.tie_factor(mean, covariance, jnp.array([1, 1, 1, 2]), 10_000)
        >>> [round(value, 2) for value in factor.tolist()]
        [0.96, 0.95, 0.0, 1.0]
    """
    mean = as_float(mean, "mean", ("K",))
    size, dtype = len(mean), mean.dtype
    covariance, levels = jnp.asarray(covariance, dtype), jnp.asarray(complexity)
    require_shape(covariance, (size, size), need=f"covariance must be {size} by {size}")
    require_shape(levels, (size,), need=f"complexity needs one value for each of {size} models")
    n, df = jnp.asarray(n, dtype), jnp.minimum(jnp.asarray(df, dtype), 1e12)

    own, lag = jnp.diagonal(covariance), mean[:, None] - mean[None]
    variance = jnp.maximum(own[:, None] + own[None] - 2 * covariance, jnp.finfo(dtype).tiny)
    squared = n / (n + 1) * df * jnp.log1p(lag**2 / variance / df)
    tied = jax.nn.sigmoid(math.log(PRIOR_ODDS_OF_A_TIE) + (jnp.log1p(n) - squared) / 2)
    no_worse = tied + (1 - tied) * ndtr(-jnp.sign(lag) * jnp.sqrt(squared))
    are_classmates = (levels[:, None] == levels[None]) & ~jnp.eye(size, dtype=bool)
    return jnp.where(are_classmates, no_worse, 1).min(axis=1)
