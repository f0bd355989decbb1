"""The response distributions of `Glm`, with their links."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, logit, ndtr, ndtri

from ladjax.errors import InputError
from ladjax.fitting.candidate import weighted_mean
from ladjax.models.gaussian import fitted_sd, normal_loss
from ladjax.models.glm import dispersed
from ladjax.numerics.logarithm import log
from ladjax.support.checks import one_of, positive_number

# The first link of each family is its default.
LINKS = {
    "gaussian": ("identity",),
    "bernoulli": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
    "binomial": ("logit", "probit", "cloglog"),
    "gamma": ("log", "inverse"),
    "student_t": ("identity",),
}
INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda predictor: predictor,
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
    "probit": ndtr,
    "cloglog": lambda predictor: -jnp.expm1(-jnp.exp(predictor)),
    "inverse": lambda predictor: 1 / predictor,
}


def _keep(predictor: Array, y: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
    return dispersion, jnp.zeros_like(dispersion)


def _never(dispersion: Array, *data: Array) -> Array:
    return jnp.zeros_like(dispersion, bool)


class Family(NamedTuple):
    """A response distribution and its link. Dispersions are handled as logarithms.

    Attributes:
        loss: From the linear predictor, y and the dispersion to negative log-likelihoods. With
            trials, y is (2, n): the successes and the failures.
        intercept: From y, the offset and the weights to a starting intercept.
        valid: Which responses are possible.
        requirement: The same in words.
        dispersions: Their names among the parameters. One is held as a scalar, two as a vector.
        n_fitted: How many of those are fitted.
        start: From the starting predictor, y and the weights to a dispersion.
        refit: From the predictor, y, the weights and a dispersion to a better one and the gain.
        on_bound: From a dispersion to whether it has reached the end of its range.
        bound_means: What that says about the data.
        is_exact: From a dispersion, y and the weights to whether it is rounding error.
        diverging_step: A last Newton step longer than this shows an optimum at infinity. At a
            finite one it is near 1e-6.
        safe_curvature: For a loss that is not convex, as in `Objective`.
        starts_in_float32: Whether the first Newton steps are worth taking in float32.
    """

    loss: Callable[[Array, Array, Array], Array]
    intercept: Callable[[Array, Array, Array], Array]
    valid: Callable[[np.ndarray], np.ndarray]
    requirement: str
    dispersions: tuple[str, ...] = ()
    n_fitted: int = 0
    start: Callable[[Array, Array, Array], Array] = lambda *data: jnp.zeros(())
    refit: Callable[[Array, Array, Array, Array], tuple[Array, Array]] = _keep
    on_bound: Callable[[Array], Array] = _never
    bound_means: str = ""
    is_exact: Callable[[Array, Array, Array], Array] = _never
    diverging_step: float = math.inf
    safe_curvature: Callable[[Array, Array, Array], Array] | None = None
    starts_in_float32: bool = False


class Distribution(NamedTuple):
    """A family as it is stated. Unlike its functions, this compares equal after pickling."""

    name: str
    link: str
    df: float | None = None

    @classmethod
    def checked(cls, name: Any, link: Any, df: Any) -> "Distribution":
        links = LINKS[one_of(name, "family", list(LINKS))]
        link = links[0] if link is None else one_of(link, f"The link of a {name} model", links)
        if df is not None and name != "student_t":
            raise InputError(f"df belongs to the family 'student_t'. Leave it out for {name!r}.")
        return cls(name, link, None if df is None else positive_number(df, "df"))

    @property
    def is_discrete(self) -> bool:
        return self.name in ("bernoulli", "binomial", "poisson", "negative_binomial")

    @property
    def family(self) -> Family:
        return _family(*self)

    def __str__(self) -> str:
        link = "" if self.link == LINKS[self.name][0] else f" {self.link}"
        return self.name + link + ("" if self.df is None else f" df={self.df:g}")


@cache
def _family(name: str, link: str, df: float | None) -> Family:
    if name in ("bernoulli", "binomial"):
        return _binary(link, with_trials=name == "binomial")
    if name == "gamma":
        return _gamma(link)
    return _student(df) if name == "student_t" else _FIXED_LINK[name]


def _binary(link: str, with_trials: bool) -> Family:
    loss, quantile, diverging_step = _BINARY_LINKS[link]

    def of_counts(predictor: Array, y: Array, dispersion: Array) -> Array:
        ways = gammaln(y.sum(axis=0) + 1) - gammaln(y + 1).sum(axis=0)
        success, failure = (loss(predictor, outcome, dispersion) for outcome in (1, 0))
        return y[0] * success + y[1] * failure - ways

    def intercept(y: Array, offset: Array, weights: Array) -> Array:
        share = weighted_mean(y[0] / y.sum(axis=0) if with_trials else y, weights)
        return quantile(jnp.clip(share, 0.01, 0.99)) - weighted_mean(offset, weights)

    return Family(
        of_counts if with_trials else loss,
        intercept,
        _is_count if with_trials else lambda y: (y == 0) | (y == 1),
        "a count" if with_trials else "0 or 1",
        diverging_step=diverging_step,
        starts_in_float32=link == "logit" and not with_trials,
    )


def _logistic_loss(log_odds: Array, y: Any, dispersion: Array) -> Array:
    """A softplus whose first two derivatives reuse its one exponential."""
    against = (1 - 2 * y) * log_odds
    return jnp.where(against > 0, against, 0) + log(
        1 + jnp.exp(jnp.where(against > 0, -against, against))
    )


def _cloglog_loss(log_hazard: Array, y: Array | int, dispersion: Array) -> Array:
    """Each branch stays within the range where its derivatives keep their digits."""
    hazard = jnp.exp(jnp.minimum(log_hazard, 600))
    moderate = jnp.exp(jnp.clip(log_hazard, -20, 6))
    success = jnp.where(log_hazard < -20, hazard / 2 - log_hazard, -jnp.log(-jnp.expm1(-moderate)))
    return jnp.where(y > 0, success, hazard)


# The loss, the quantile function, and the diverging step, which is shorter along a lighter tail.
_BINARY_LINKS: dict[str, tuple[Callable[..., Array], Callable[[Array], Array], float]] = {
    "logit": (_logistic_loss, logit, 0.25),
    "probit": (lambda x, y, _: -log_ndtr((2 * y - 1) * x), ndtri, 0.05),
    "cloglog": (_cloglog_loss, lambda share: jnp.log(-jnp.log1p(-share)), 0.01),
}


def _gamma(link: str) -> Family:
    def log_mean(predictor: Array) -> Array:
        return predictor if link == "log" else -jnp.log(predictor)

    def intercept(y: Array, offset: Array, weights: Array) -> Array:
        if link == "log":
            return jnp.log(weighted_mean(y * jnp.exp(-offset), weights))
        return 1 / weighted_mean(y, weights) - offset.min()

    return Family(
        lambda predictor, y, shape: dispersed.gamma_loss(log_mean(predictor), y, shape),
        intercept,
        lambda y: np.isfinite(y) & (y > 0),
        "above zero",
        ("shape",),
        n_fitted=1,
        refit=lambda predictor, *rest: dispersed.refit_gamma(log_mean(predictor), *rest),
        is_exact=lambda log_shape, *data: log_shape >= dispersed.EXACT_GAMMA_LOG_SHAPE,
    )


def _student(df: float | None) -> Family:
    free = dispersed.LEAST_LOG_DF, dispersed.NORMAL_LIKE_LOG_DF
    least, most = free if df is None else (math.log(df),) * 2

    def start(mean: Array, y: Array, weights: Array) -> Array:
        scale = jnp.log(weighted_mean(jnp.abs(y - mean), weights))
        return jnp.array(
            [jnp.maximum(scale, dispersed.least_log_scale(y, weights)), math.log(df or 4)]
        )

    return Family(
        dispersed.student_loss,
        _mean_intercept,
        np.isfinite,
        "finite",
        ("residual_scale", "residual_df"),
        n_fitted=2 if df is None else 1,
        start=start,
        refit=partial(dispersed.refit_student, (least, most)),
        on_bound=lambda d: ((d <= least) | (d >= most)) & jnp.array([False, df is None]),
        bound_means=(
            "At 1e9 the tails are no heavier than a normal's, and the 'gaussian' family fits as "
            "well. At 0.5 they are too heavy to estimate: check the largest residuals, or give df."
        ),
        is_exact=lambda d, y, weights: d[0] <= dispersed.least_log_scale(y, weights) + 3,
        safe_curvature=dispersed.student_weights,
    )


def _refit_sd(predictor: Array, y: Array, weights: Array, log_sd: Array) -> tuple[Array, Array]:
    return jnp.log(fitted_sd(y - predictor, y, weights)[0]), jnp.zeros_like(log_sd)


def _mean_intercept(y: Array, offset: Array, weights: Array) -> Array:
    return weighted_mean(y - offset, weights)


def _log_intercept(y: Array, offset: Array, weights: Array) -> Array:
    return jnp.log((weighted_mean(y, weights) + 0.01) / weighted_mean(jnp.exp(offset), weights))


def _is_count(y: np.ndarray) -> np.ndarray:
    return np.isfinite(y) & (y >= 0) & (y == np.floor(y))


_FIXED_LINK = {
    "gaussian": Family(
        lambda mean, y, log_sd: normal_loss(y - mean, jnp.exp(log_sd)),
        _mean_intercept,
        np.isfinite,
        "finite",
        ("residual_sd",),
        n_fitted=1,
        refit=_refit_sd,
    ),
    "poisson": Family(
        lambda log_mean, y, _: jnp.exp(log_mean) - y * log_mean + gammaln(y + 1),
        _log_intercept,
        _is_count,
        "a count",
        diverging_step=0.25,
        starts_in_float32=True,
    ),
    "negative_binomial": Family(
        dispersed.negative_binomial_loss,
        _log_intercept,
        _is_count,
        "a count",
        ("shape",),
        n_fitted=1,
        refit=dispersed.refit_negative_binomial,
        on_bound=lambda log_shape: log_shape > dispersed.POISSON_LIKE_LOG_SHAPE,
        bound_means="The counts are not overdispersed, so the 'poisson' family fits as well.",
        diverging_step=0.25,
    ),
}
