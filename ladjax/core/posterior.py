"""The conjugate prior and posterior for the mean and covariance of the loss vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ladjax.core.moments import Moments, merge_moments
from ladjax.support.tracing import require_shape

DEFAULT_STRENGTH = 0.01
DEFAULT_EXTRA_DF = 2


class NormalInverseWishart(NamedTuple):
    """Sigma ~ InverseWishart(scale, df), and mu | Sigma ~ N(mean, Sigma / strength).

    Attributes:
        mean: (K,), the paper's mu.
        strength: How many observations the mean is worth: lambda.
        scale: (K, K) and positive definite: Psi.
        df: Degrees of freedom, above K - 1: nu.
    """

    mean: Array
    strength: Array
    scale: Array
    df: Array


class NormalInverseGamma(NamedTuple):
    """For each k alone, v ~ InverseGamma(shape, scale[k]) and mu | v ~ N(mean[k], v / strength).

    Attributes:
        mean: (K,).
        strength: How many observations the mean is worth: lambda.
        scale: (K,), the paper's b.
        shape: The paper's a.
    """

    mean: Array
    strength: Array
    scale: Array
    shape: Array


class Information(NamedTuple):
    """What dependent rows are worth.

    Attributes:
        df: The degrees of freedom of the estimated variance of their mean.
        units: How many independent rows they are worth, which the temperature counts.
    """

    df: Array
    units: Array


def default_prior(n_models: int, dtype: DTypeLike = float) -> NormalInverseWishart:
    """The paper's prior: mean 0, strength 0.01, identity scale, K + 2 degrees of freedom."""
    return NormalInverseWishart(
        mean=jnp.zeros(n_models, dtype),
        strength=jnp.asarray(DEFAULT_STRENGTH, dtype),
        scale=jnp.eye(n_models, dtype=dtype),
        df=jnp.asarray(n_models + DEFAULT_EXTRA_DF, dtype),
    )


def update_posterior(prior: NormalInverseWishart, moments: Moments) -> NormalInverseWishart:
    """The normal-inverse-Wishart posterior after seeing rows with these moments.

    With lambda_n = lambda + n and d the difference between the sample mean and the prior's,
    mu_n = mu + d n / lambda_n, Psi_n = Psi + scatter + d d' n lambda / lambda_n and
    nu_n = nu + n. That is the merge of two blocks of rows, one of which is the prior.

    Examples:
        >>> import jax.numpy as jnp
        >>> from ladjax import core
        >>> losses = jnp.array([[1.0, 2.0], [3.0, 6.0], [2.0, 1.0]])
        >>> float(core.update_posterior(core.default_prior(2), core.centred_moments(losses)).df)
        7.0
    """
    require_square_scale(prior)
    merged = merge_moments(Moments(prior.strength, prior.mean, prior.scale), moments)
    return NormalInverseWishart(merged.mean, merged.n, merged.scatter, prior.df + moments.n)


def with_fewer_df(posterior: NormalInverseWishart, n: Array, df: Array) -> NormalInverseWishart:
    """The posterior when the scatter of its n rows has only `df` degrees of freedom.

    mu is then t with those, about the same centre. The prior stays per row: it adds as much
    variance as it would to independent rows, and its own df count for as little as a row does.
    """
    size = posterior.mean.size
    rows = jnp.maximum(posterior.df - size - DEFAULT_EXTRA_DF, n)
    return posterior._replace(scale=posterior.scale * (df / n), df=df * (rows / n) + (size - 1))


def diagonal_variant(distribution: NormalInverseWishart) -> NormalInverseGamma:
    """The same marginals with no dependence between models: the paper's diagonal variant.

    It commutes with the update, so `diagonal_variant(update_posterior(prior, moments))` is the
    normal-inverse-gamma posterior under the prior that matches `prior`.
    """
    return NormalInverseGamma(
        mean=distribution.mean,
        strength=distribution.strength,
        scale=jnp.diagonal(distribution.scale) / 2,
        shape=marginal_df(distribution) / 2,
    )


def marginal_df(distribution: NormalInverseWishart) -> Array:
    """Degrees of freedom of the multivariate t that mu follows once Sigma is integrated out."""
    return distribution.df - (distribution.mean.shape[-1] - 1)


def require_square_scale(distribution: NormalInverseWishart | NormalInverseGamma) -> None:
    """A vector of variances in place of the matrix would be broadcast into a wrong answer."""
    if isinstance(distribution, NormalInverseWishart) and jnp.ndim(distribution.scale):
        scale = jnp.asarray(distribution.scale)
        need, fix = "scale must be a square matrix", "Use jnp.diag for a vector of variances."
        require_shape(scale, (len(scale),) * 2, need=need, fix=fix)
