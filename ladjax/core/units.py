"""Algorithm 1, steps 2 and 5, and the temperature: what is on the scale of one row's loss."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ladjax.numerics.arrays import as_float
from ladjax.support.tracing import require_shape

TEMPERATURE_EXPONENT = 0.45

Values = TypeVar("Values", Array, np.ndarray, float)


def overfitting_bias(n_params: Values, n: Values | float) -> Values:
    """d / (2n): how far a fitted model's mean loss falls below its best expected loss."""
    return n_params / (2 * n)


def bias_correct(losses: ArrayLike, n_params: ArrayLike) -> Array:
    """Add `n_params[k] / (2n)` to column k of (n, K) in-sample negative log-likelihoods.

    Examples:
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> core.bias_correct(jnp.zeros((2, 2)), jnp.array([1, 4])).tolist()
        [[0.25, 1.0], [0.25, 1.0]]
    """
    losses = as_float(losses, "losses", ("n", "K"))
    counts = jnp.asarray(n_params, losses.dtype)
    need = f"n_params must hold one count for each of {losses.shape[1]} models"
    require_shape(counts, losses.shape[1:], (), (1,), need=need)
    return losses + overfitting_bias(counts, len(losses))[None]


def default_temperature(n: ArrayLike) -> Array:
    """The paper's n ** 0.45, which grows more slowly than the posterior's precision, sqrt(n)."""
    return as_float(n, "n") ** TEMPERATURE_EXPONENT


def tau_to_delta(tau: Values, noise_loss: Values | float, best_loss: Values | float) -> Values:
    """delta = tau * (noise loss - best loss): give up the share tau of what can be explained."""
    return tau * (noise_loss - best_loss)


def delta_to_tau(delta: Values, noise_loss: Values | float, best_loss: Values | float) -> Values:
    """The inverse of `tau_to_delta`."""
    return delta / (noise_loss - best_loss)
