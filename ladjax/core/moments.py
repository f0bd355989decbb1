"""Centred moments of a loss matrix: all that the posterior needs of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ladjax.numerics.arrays import as_float
from ladjax.numerics.linalg import gram
from ladjax.support.tracing import require_shape


class Moments(NamedTuple):
    """Sufficient statistics of the rows of an (n, K) matrix.

    Attributes:
        n: The number of rows, or their total weight.
        mean: The mean row, (K,).
        scatter: The sum of outer products of the centred rows, (K, K).
    """

    n: Array
    mean: Array
    scatter: Array


def centred_moments(losses: ArrayLike, weights: ArrayLike | None = None) -> Moments:
    """The mean and scatter of the rows of `losses`, in two passes for accuracy.

    Args:
        losses: (n, K).
        weights: (n,) non-negative frequencies: a row of weight 2 counts as two rows. A row of
            weight 0 is ignored whatever it holds, so blocks can be padded to one shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> moments = core.centred_moments(jnp.array([[1.0, 2.0], [3.0, 6.0]]))
        >>> moments.mean.tolist(), moments.scatter.tolist()
        ([2.0, 4.0], [[2.0, 4.0], [4.0, 8.0]])
    """
    losses = as_float(losses, "losses", ("n", "K"))
    if weights is not None:
        need = f"weights must hold one number for each of {len(losses)} rows"
        require_shape(jnp.asarray(weights), (len(losses),), need=need)
    n, mean, residuals = centre(losses, weights)
    return Moments(n, mean, gram(residuals))


def centre(losses: Array, weights: ArrayLike | None) -> tuple[Array, Array, Array]:
    """The total weight, the mean row, and the centred rows times the roots of their weights."""
    if weights is None:
        mean = losses.mean(axis=0)
        return jnp.asarray(len(losses), losses.dtype), mean, losses - mean[None]
    weights = jnp.asarray(weights, losses.dtype)[:, None]
    losses = jnp.where(weights == 0, 0, losses)
    total = weights.sum()
    mean = (weights * losses).sum(axis=0) / jnp.where(total == 0, 1, total)
    return total, mean, (losses - mean[None]) * jnp.sqrt(weights)


def merge_moments(first: Moments, second: Moments) -> Moments:
    """The moments of two blocks of rows taken together. Either block may be empty."""
    total = first.n + second.n
    share = second.n / jnp.where(total == 0, 1, total)
    shift = second.mean - first.mean
    between_blocks = first.n * share * jnp.outer(shift, shift)
    return Moments(
        total, first.mean + share * shift, first.scatter + second.scatter + between_blocks
    )
