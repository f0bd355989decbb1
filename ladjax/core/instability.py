"""The variance that fitting adds to a mean loss, and that the spread of the losses does not show.

Each row helps to fit the other folds, so the mean of held-out losses varies more than their spread
shows, and most where the fits differ from fold to fold. A model fitted to a few clusters follows
them, so their in-sample totals vary too little. Both remedies are empirical.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ladjax.core.contrasts import ContrastMoments, to_contrasts
from ladjax.numerics.arrays import fusion_barrier, namespace
from ladjax.numerics.linalg import gram
from ladjax.support.types import SameArray

# Stands for a loss that is not finite. Its square is still a number, and the cap does the rest.
_FAR = 1e100


def fold_instability(losses: SameArray, folds: float | None = None) -> SameArray:
    """The (K, K) covariance that the mean losses lack. NumPy or JAX.

    `losses` is (K, F, units): each unit's part of the mean loss, under each of F fits. The result
    is the sum over units of their covariance across the fits, times `folds` - 1.
    """
    xp, (count, fits, _) = namespace(losses), losses.shape
    losses = xp.where(xp.abs(losses) < _FAR, losses, _FAR)

    def mean() -> SameArray:
        return sum(losses[:, fit, None] for fit in range(fits)) / fits  # type: ignore[return-value]

    spread = (losses - (fusion_barrier(mean) if xp is jnp else mean())).reshape(count, -1)
    products = gram(spread, axis=1) if xp is jnp else spread @ spread.T
    return products * (((folds or fits) - 1) / fits)


def cluster_instability(bias: SameArray, n_params: SameArray) -> SameArray:
    """The (..., K, K) covariance that fits to clusters add, from (..., K) biases. NumPy or JAX.

    A fit's optimism is about its bias times a chi-square over its `n_params` degrees of freedom.
    That variance is doubled, since the clusters' totals are shrunk by the fit as well.
    """
    xp = namespace(bias, n_params)
    variance = 4 * bias**2 / xp.maximum(n_params, 1)
    return xp.where(xp.eye(bias.shape[-1], dtype=bool), variance[..., None], 0)


def unstable_scatter(data: ContrastMoments, instability: ArrayLike) -> Array:
    """The scatter with `instability` added, but at most doubled for each gap to the reference."""
    scatter, reference = data.moments.scatter, data.reference
    added = to_contrasts(to_contrasts(jnp.asarray(instability), reference), reference, axis=0)
    added *= data.moments.n**2
    own, extra = jnp.diagonal(scatter), jnp.diagonal(added)
    kept = jnp.sqrt(jnp.minimum(own, extra) / jnp.where(extra > 0, extra, 1) * (extra > 0))
    return scatter + added * jnp.outer(kept, kept)
