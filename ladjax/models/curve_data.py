"""The data of a curve."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.candidate import Data
from ladjax.fitting.data import Columns, numeric, require_rows

SD = "residual_sd"


def curve_data(data: Data, model: str) -> tuple[Any, Any]:
    """`(x, y)`, from a pair, a table with those names, or a table of two columns."""
    if isinstance(data, Mapping) and {"x", "y"} <= set(data):
        data = data["x"], data["y"]
    elif isinstance(data, Columns):
        data = tuple(data.values())
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError(
            f"Model {model!r} takes its data as a tuple (x, y), or as a table of two columns."
        )
    x, y = data
    if len(numeric(y, f"Model {model!r}: y").shape) != 1:
        raise InputError(f"Model {model!r}: y must have shape (n,), not {y.shape}.")
    return x if isinstance(x, Mapping | tuple) else numeric(x, f"Model {model!r}: x"), y


def check_curve_data(data: Data, model: str) -> None:
    for name, part in zip("xy", curve_data(data, model), strict=True):
        for values in jax.tree.leaves(part):
            require_rows(values, np.isfinite(values), f"For model {model!r}, {name}", "finite")


def float_curve_data(data: Data) -> tuple[Any, Array]:
    """`(x, y)` in floating point, since powers of integers overflow without a word."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), curve_data(data, ""))
