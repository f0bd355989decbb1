"""The criteria that LaD is compared with, and the loss by which they are judged."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.units import Values

Criterion = TypeVar("Criterion", Array, np.ndarray)


def aic(mean_loss: Values, n_params: Values, n: int) -> Values:
    """Akaike's criterion, 2 n loss + 2 d, from uncorrected mean negative log-likelihoods."""
    return 2 * n * mean_loss + 2 * n_params


def bic(mean_loss: Values, n_params: Values, n: int) -> Values:
    """The Bayesian information criterion, 2 n loss + d log n, for a static n."""
    return 2 * n * mean_loss + math.log(n) * n_params


def lowest(criterion: Criterion) -> Criterion:
    """Weights that choose the least value on the last axis. Exact ties share the choice evenly."""
    is_least = criterion == criterion.min(axis=-1, keepdims=True)
    return is_least / is_least.sum(axis=-1, keepdims=True)


def one_standard_error(losses: Array, bias: Array, complexity: Array) -> Array:
    """(K,) weights that choose the simplest model within one standard error of the best.

    As in Breiman et al. (1984), the standard error is that of the best model's mean loss. Among
    equally simple models the best is chosen.
    """
    mean = losses.mean(axis=0) + bias
    close = mean <= mean.min() + losses[:, jnp.argmin(mean)].std(ddof=1) / math.sqrt(len(losses))
    simplest = close & (complexity == jnp.where(close, complexity, jnp.inf).min())
    return lowest(jnp.where(simplest, mean, jnp.inf))


def sparse_normal_posterior(
    sample_mean: Array, free: Array, n: int, alpha: float = math.inf, precision: float = 0.01
) -> Array:
    """(K,) coarsened posterior probabilities of N(mean, I) models, equally likely beforehand.

    Args:
        sample_mean: (d,).
        free: (K, d) booleans; the other coordinates of a model's mean are 0.
        n: The number of observations.
        alpha: The likelihood is raised to alpha / (alpha + n). Infinity gives plain Bayes.
        precision: Of the centred normal prior on each free coordinate.
    """
    count = n / (1 + n / alpha)
    shrinkage = precision / (precision + count)
    if_zero = -count / 2 * sample_mean**2
    if_free = jnp.log(shrinkage) / 2 + shrinkage * if_zero
    return jax.nn.softmax(jnp.where(free, if_free[None], if_zero[None]).sum(axis=1))


def brier_loss(scores: Values, target: Values) -> Values:
    """The sum over models, on the last axis, of (score - 1 if in the target set else 0) squared."""
    return ((scores - target) ** 2).sum(axis=-1)  # type: ignore[attr-defined]
