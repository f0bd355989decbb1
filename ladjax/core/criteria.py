"""The criteria that LaD is compared with, and the loss by which they are judged."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.units import Values
from ladjax.numerics.arrays import namespace

Criterion = TypeVar("Criterion", Array, np.ndarray)


def aic(mean_loss: Values, n_params: Values, n: int) -> Values:
    """Akaike's criterion, 2 n loss + 2 d, from uncorrected mean negative log-likelihoods."""
    return 2 * n * mean_loss + 2 * n_params


def bic(mean_loss: Values, n_params: Values, n: int) -> Values:
    """The Bayesian information criterion, 2 n loss + d log n, for a static n."""
    return 2 * n * mean_loss + math.log(n) * n_params


def aicc(mean_loss: Criterion, n_params: Criterion, n: int) -> Criterion:
    """AIC with Hurvich and Tsai's term for small samples. Infinite unless n exceeds d + 1.

    If that rules out every model on the last axis, it is NaN.
    """
    xp, spare = namespace(mean_loss), n - n_params - 1
    term = 2 * n_params * (n_params + 1) / xp.where(spare > 0, spare, 1)
    ruled_out = xp.where((spare > 0).any(axis=-1, keepdims=True), np.inf, np.nan)
    return xp.where(spare > 0, aic(mean_loss, n_params, n) + term, ruled_out)


def hannan_quinn(mean_loss: Values, n_params: Values, n: int) -> Values:
    return 2 * n * mean_loss + 2 * math.log(math.log(n)) * n_params


def mallows_cp(mean_loss: Criterion, n_params: Criterion, n: int) -> Criterion:
    """Of normal regressions on the last axis. The largest model gives the error variance."""
    xp, coefficients = namespace(mean_loss), n_params - 1
    is_largest = n_params == n_params.max(axis=-1, keepdims=True)
    largest = xp.where(is_largest, mean_loss, np.inf).min(axis=-1, keepdims=True)
    spare = n - coefficients.max(axis=-1, keepdims=True)
    # The ratio of two residual sums of squares follows from the losses at the fitted variances.
    cp = xp.exp(2 * (mean_loss - largest)) * spare + 2 * coefficients - n
    return xp.where(spare > 0, cp, np.nan)


def akaike_weights(criterion: Criterion) -> Criterion:
    likelihood = namespace(criterion).exp((criterion.min(axis=-1, keepdims=True) - criterion) / 2)
    return likelihood / likelihood.sum(axis=-1, keepdims=True)


def lowest(criterion: Criterion) -> Criterion:
    """Weights that choose the least value on the last axis. Exact ties share the choice evenly."""
    is_least = criterion == criterion.min(axis=-1, keepdims=True)
    return is_least / is_least.sum(axis=-1, keepdims=True)


def top_choice(weights: Criterion) -> Criterion:
    """The greatest weight on the last axis, shared by ties. NaN where none is above 0."""
    greatest = weights.max(axis=-1, keepdims=True)
    is_top = weights == greatest
    return is_top / namespace(weights).where(greatest > 0, is_top.sum(-1, keepdims=True), np.nan)


def simplest_within(mean: Criterion, error: Criterion, complexity: Criterion) -> Criterion:
    """Weights that choose the simplest model within `error` of the best, or the best of several."""
    xp = namespace(mean)
    is_close = mean <= mean.min(axis=-1, keepdims=True) + error
    least = xp.where(is_close, complexity, np.inf).min(axis=-1, keepdims=True)
    weights = lowest(xp.where(is_close & (complexity == least), mean, np.inf))
    return xp.where(is_close.any(axis=-1, keepdims=True), weights, np.nan)


def one_standard_error(
    losses: Array, bias: Array, complexity: Array, cluster: Array | None = None
) -> Array:
    """(K,) weights that choose the simplest model within one standard error of the best.

    As in Breiman et al. (1984), the standard error is that of the best model's mean loss. Its
    units are the rows, or each row's `cluster`, numbered from 0.
    """
    n, mean = len(losses), losses.mean(axis=0) + bias
    best, units = losses[:, jnp.argmin(mean)], n if cluster is None else cluster.max() + 1
    totals = best - best.mean()
    if cluster is not None:
        totals = jax.ops.segment_sum(totals, cluster, n)
    error = jnp.sqrt((totals**2).sum() * units / (units - 1)) / n
    return simplest_within(mean, error, jnp.asarray(complexity))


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
