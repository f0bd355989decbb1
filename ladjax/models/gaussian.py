"""What the families with normal errors or multivariate observations share."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.fitting.candidate import weighted_mean
from ladjax.fitting.data import Data, numeric, require_rows
from ladjax.support.tracing import require_shape
from ladjax.support.types import NumpyOrJax

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def normal_loss(residuals: Array, sd: Array | float) -> Array:
    """The negative log density of a centred normal."""
    return HALF_LOG_TWO_PI + jnp.log(sd) + (residuals / sd) ** 2 / 2


def rounding_variance(response: Array, weights: Array) -> Array:
    """The mean squared residual below which a fit to `response` is exact but for rounding."""
    info = jnp.finfo(response.dtype)
    return jnp.maximum((64 * info.eps) ** 2 * weighted_mean(response**2, weights), info.tiny)


def fitted_sd(residuals: Array, response: Array, weights: Array) -> tuple[Array, Array]:
    """The maximum-likelihood error scale, and whether the fit is exact.

    An exact fit gets the scale of rounding error, so that it can be reported with finite losses.
    """
    variance, least = weighted_mean(residuals**2, weights), rounding_variance(response, weights)
    return jnp.sqrt(jnp.maximum(variance, least)), variance <= least


def observation_parts(data: Data, model: str) -> list[NumpyOrJax]:
    """The arrays of an (n,) or (n, d) data set, or of a table's columns."""
    named = data if isinstance(data, Mapping) else {None: data}
    parts = [
        numeric(part, f"Model {model!r}: " + ("data" if name is None else f"column {name!r}"))
        for name, part in named.items()
    ]
    need = f"Model {model!r} takes data of shape (n,) or (n, d)"
    for part in parts:
        require_shape(part, (None,), (None, None), need=need)
    return parts


def dimension_of(data: Data, model: str) -> int:
    return sum(math.prod(part.shape[1:]) for part in observation_parts(data, model))


def observations(data: Data) -> Array:
    """(n, d) floats."""
    return jnp.column_stack(observation_parts(data, "")).astype(float)


def finite_observations(data: Data, model: str) -> np.ndarray:
    """(n, d) floats on the host, checked to be finite."""
    values = np.column_stack(observation_parts(data, model)).astype(np.float64)
    require_rows(values, np.isfinite(values), f"The data for model {model!r}", "finite")
    return values
