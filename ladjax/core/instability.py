"""The variance that cross-validated losses hide when they are taken for independent rows.

Each row helps to fit the other folds, so the mean of held-out losses varies more than their spread
shows, and most where the fits differ from fold to fold. This remedy is empirical.
"""

import jax.numpy as jnp
from jax import Array

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.numerics.arrays import matmul, namespace
from ladjax.support.types import SameArray

# Stands for a loss that is not finite. Its square is still a number, and the cap does the rest.
_FAR = 1e100


def fold_instability(losses: SameArray, folds: float | None = None) -> SameArray:
    """(K, K) scatter to add, from (K, F, units) losses of every unit under each of F fits.

    It is the sum over units of their covariance across the fits, times `folds` - 1. NumPy or JAX.
    """
    xp, (count, fits, _) = namespace(losses), losses.shape
    losses = xp.where(xp.abs(losses) < _FAR, losses, _FAR)
    spread = (losses - sum(losses[:, fit, None] for fit in range(fits)) / fits).reshape(count, -1)
    products = matmul(spread, spread.T) if xp is jnp else spread @ spread.T
    return products * (((folds or fits) - 1) / fits)


def unstable_scatter(data: ContrastMoments, instability: Array) -> Array:
    """The scatter with `instability` added, but at most doubled for each gap to the reference."""
    scatter, reference = data.moments.scatter, data.reference
    added = to_contrasts(to_contrasts(instability, reference), reference, axis=0)
    own, extra = jnp.diagonal(scatter), jnp.diagonal(added)
    kept = jnp.sqrt(jnp.minimum(own, extra) / jnp.where(extra > 0, extra, 1) * (extra > 0))
    return scatter + added * jnp.outer(kept, kept)
