"""The data of a curve, and the two ends of tau's scale: a constant mean, and one at each x."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.candidate import Baseline, weighted_mean
from ladjax.fitting.data import Columns, Data, numeric, own_columns, require_rows
from ladjax.models.gaussian import fitted_sd, normal_loss
from ladjax.support.tracing import require_shape
from ladjax.support.types import PyTree

SD = "residual_sd"


def curve_data(data: Data, model: str) -> tuple[PyTree, np.ndarray]:
    """`(x, y)`, from a pair, a table with those names, or a table of two columns."""
    data = own_columns(data)
    if isinstance(data, Mapping) and {"x", "y"} <= set(data):
        data = data["x"], data["y"]
    elif isinstance(data, Columns):
        data = tuple(data.values())
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError(
            f"Model {model!r} takes its data as a tuple (x, y), or as a table of two columns."
        )
    x, y = data
    subject = f"Model {model!r}: y"
    require_shape(numeric(y, subject), (None,), need=f"{subject} must have shape (n,)")
    return x if isinstance(x, Mapping | tuple) else numeric(x, f"Model {model!r}: x"), y


def check_curve_data(data: Data, model: str) -> None:
    for name, part in zip("xy", curve_data(data, model), strict=True):
        for values in jax.tree.leaves(part):
            require_rows(values, np.isfinite(values), f"For model {model!r}, {name}", "finite")


def float_curve_data(data: Data) -> tuple[PyTree, Array]:
    """`(x, y)` in floating point, since powers of integers overflow without a word."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), curve_data(data, ""))


def _constant_mean(data: Data, weights: Array) -> Array:
    y = float_curve_data(data)[1]
    residuals = y - weighted_mean(y, weights)
    return normal_loss(residuals, fitted_sd(residuals, y, weights)[0])


def _mean_at_each_x(data: Data, weights: Array) -> Array:
    """Infinite with under two rows per distinct x on average, where it would interpolate."""
    x, y = float_curve_data(data)
    level = jnp.searchsorted(jnp.sort(x), x)
    counts = jax.ops.segment_sum(weights, level, len(x))
    residuals = y - (jax.ops.segment_sum(weights * y, level, len(x)) / counts)[level]
    sd, exact = fitted_sd(residuals, y, weights)
    replicated = (weights.sum() >= 2 * (counts > 0).sum()) & ~exact
    return jnp.where(replicated, weighted_mean(normal_loss(residuals, sd), weights), jnp.inf)


CONSTANT_MEAN = Baseline("constant mean", _constant_mean)
MEAN_AT_EACH_X = Baseline("mean at each x", _mean_at_each_x)
