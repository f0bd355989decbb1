"""The prior as users state it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ladjax.core.posterior import DEFAULT_EXTRA_DF, DEFAULT_STRENGTH, NormalInverseWishart
from ladjax.errors import InputError
from ladjax.support.checks import abbreviate, finite_array, finite_number, positive_number


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """A normal-inverse-Wishart prior on the mean and covariance of the loss vector.

    The defaults are the paper's, which suit losses in nats.

    Attributes:
        mean: One number or (K,): the prior mean of the losses (lower is better).
        strength: How many observations that mean is worth; the paper's lambda.
        scale: A multiple of the identity, a (K,) diagonal, or a (K, K) positive definite matrix.
        df: Degrees of freedom, above K - 1. The default is K + 2.
        scaled: Measure `mean`, `scale` and the default temperature in units of the typical
            difference in loss between models, so that the result does not depend on the losses'
            units. `prior="scaled"` is short for `Prior(scaled=True)`.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> losses = np.random.default_rng(0).normal([2e-6, 1e-6], 1e-6, size=(200, 2))
        >>> prior = ladjax.Prior(scale=1e-12)
        >>> ladjax.compare(losses, complexity=[1, 2], delta=1e-7, prior=prior).selected(1e-7)
        ['model_2']
    """

    mean: ArrayLike = 0.0
    strength: float = DEFAULT_STRENGTH
    scale: ArrayLike = 1.0
    df: float | None = None
    scaled: bool = False


PriorLike = Prior | NormalInverseWishart | str | None


def resolve_prior(prior: Any, n_models: int) -> tuple[NormalInverseWishart, bool]:
    """The checked distribution for K models, and whether it is in the data's units."""
    if prior is None or (isinstance(prior, str) and prior == "scaled"):
        prior = Prior(scaled=prior is not None)
    elif isinstance(prior, NormalInverseWishart):
        prior = Prior(**prior._asdict())
    elif not isinstance(prior, Prior):
        raise InputError(f"prior must be a ladjax.Prior or 'scaled', not {abbreviate(prior)}.")

    mean = finite_array(prior.mean, "The prior's mean")
    if mean.shape not in ((), (n_models,)):
        raise InputError(
            f"The prior's mean has shape {mean.shape}. Give one number, or one for each of the "
            f"{n_models} models."
        )
    df = finite_number(
        n_models + DEFAULT_EXTRA_DF if prior.df is None else prior.df, "The prior's df"
    )
    if df <= n_models - 1:
        raise InputError(
            f"The prior's df is {df:g}, but must be above K - 1 = {n_models - 1}. "
            f"The default is K + 2 = {n_models + DEFAULT_EXTRA_DF}."
        )
    fields: Any = (
        np.full(n_models, mean),
        np.float64(positive_number(prior.strength, "The prior's strength")),
        _scale_matrix(finite_array(prior.scale, "The prior's scale"), n_models),
        np.float64(df),
    )
    return NormalInverseWishart(*fields), bool(prior.scaled)


def _scale_matrix(scale: np.ndarray, n_models: int) -> np.ndarray:
    if scale.shape in ((), (n_models,)):
        if (scale <= 0).any():
            raise InputError(f"The prior's scale must be above zero, not {scale.min():g}.")
        return np.diag(np.full(n_models, scale))
    if scale.shape != (n_models, n_models):
        raise InputError(
            f"The prior's scale has shape {scale.shape}. Give one number, {n_models} variances, "
            f"or a {n_models} by {n_models} matrix."
        )
    if not np.allclose(scale, scale.T, rtol=0, atol=1e-10 * np.abs(scale).max()):
        raise InputError("The prior's scale matrix is not symmetric. Give a covariance matrix.")
    try:
        np.linalg.cholesky(scale)
    except np.linalg.LinAlgError:
        raise InputError(
            "The prior's scale matrix is not positive definite. Add a little to its diagonal."
        ) from None
    return scale
