"""Shao's study of cross-validation in linear regression, with LaD beside his methods.

Reference: Shao (1993), Linear model selection by cross-validation. His design has 40 rows and four
predictors, from Gunst and Mason. It is the data set `Shao` of the R package `bestglm`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import ladjax
from ladjax.methods import CrossValidation, Lad
from ladjax.support.checks import finite_array

__all__ = ["study"]

INTERCEPT = 2.0
SLOPES = ((0, 0, 4, 0), (0, 0, 4, 8), (9, 0, 4, 8), (9, 6, 4, 8))


def study(
    x: ArrayLike, replicates: int = 1000, *, slopes: ArrayLike = SLOPES, **options: Any
) -> "ladjax.Study":
    """How often each method finds the true model, among all the subsets that have the intercept.

    The noise is standard normal. Shao's delete-d rule fits to about n ** 0.75 rows, 2n times.

    Args:
        x: The fixed (n, p) design, without a column of ones.
        replicates: Data sets for each true model.
        slopes: A row of p slopes for each true model. By default they are his four.
        **options: They go to `ladjax.simulate`.
    """
    design, rows = finite_array(x, "x"), np.atleast_2d(finite_array(slopes, "slopes"))
    if design.ndim != 2 or design.shape[1] != rows.shape[1]:
        raise ladjax.InputError(
            f"x has shape {design.shape}, but each true model has {rows.shape[1]} slopes. Give a "
            "column for each slope, and leave out row names and the column of ones."
        )
    n, left_out = len(design), len(design) - int(len(design) ** 0.75)
    methods = {
        "aic": "aic",
        "bic": "bic",
        "leave-one-out": CrossValidation("loo", loss="squared_error"),
        f"delete-{left_out}": CrossValidation(
            leave_out=left_out, repeats=2 * n, loss="squared_error"
        ),
        "lad": Lad(prior="scaled", pick="top"),
    }
    levels = {", ".join(f"{slope:g}" for slope in row): row for row in rows}
    usual: dict[str, Any] = {
        "n": n,
        "design": {"slopes": levels},
        "target": _true_model,
        "delta": 0.1,
    }
    options = usual | {"methods": methods} | options
    return ladjax.simulate(
        partial(_generate, design),
        ladjax.models.glm_candidates("gaussian", range(design.shape[1]), subsets="all"),
        replicates=replicates,
        **options,
    )


def _generate(x: np.ndarray, key: jax.Array, n: int, slopes: np.ndarray) -> tuple[jax.Array, ...]:
    return jnp.asarray(x), INTERCEPT + x @ slopes + jax.random.normal(key, (n,))


def _true_model(slopes: np.ndarray) -> str:
    return ladjax.models.Glm("gaussian", np.flatnonzero(slopes).tolist()).name
