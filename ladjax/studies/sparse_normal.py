"""The paper's sparse normal example: seven models for the mean of a normal in six dimensions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ladjax
from ladjax.support.checks import whole_number

__all__ = ["brier", "candidates", "example", "generate", "true_losses"]

TRUE_MEAN = (1.0, 1.0, 0.5, 0.5, 0.4, 0.0)
FREE = ((0, 3), (0, 1), (0, 1, 4), (0, 1, 3), (0, 1, 2), (0, 1, 2, 3, 4), (0, 1, 2, 3, 4, 5))
DELTA = (0.75, 0.26, 0.05)
SAMPLE_SIZES = (50, 500, 5000)
METHODS = (
    "lad_soft",
    "lad_hard",
    "lad_diag",
    "coarsened_10",
    "coarsened_100",
    "bayes",
    "aic",
    "bic",
)


def candidates() -> list["ladjax.models.SparseNormal"]:
    """The seven models, named model_1 to model_7 in the order of the paper's table."""
    return [ladjax.models.SparseNormal(free, name=f"model_{k}") for k, free in enumerate(FREE, 1)]


def generate(key: jax.Array, n: int) -> jax.Array:
    """(n, 6) observations. The covariance is the identity."""
    # XLA vectorises normals only along the last axis, and the product keeps the transpose out of
    # their loop. Together that makes this five times faster than drawing (n, 6).
    noise = jax.random.normal(key, (len(TRUE_MEAN), n), jnp.float32)
    root = jnp.eye(len(TRUE_MEAN), dtype=noise.dtype)
    return jnp.matmul(root, noise, precision="highest").T + jnp.array([TRUE_MEAN])


def true_losses() -> np.ndarray:
    """Each model's least Kullback-Leibler divergence from the truth."""
    return np.array([np.sum(np.delete(TRUE_MEAN, free) ** 2) / 2 for free in FREE])


def brier(replicates: int = 1000, **options: Any) -> "ladjax.Study":
    """The paper's comparison of eight methods by Brier loss. `options` go to `ladjax.simulate`."""
    options = {"n": SAMPLE_SIZES, "delta": DELTA, "methods": METHODS} | options
    return ladjax.simulate(
        generate, candidates(), replicates=replicates, true_losses=true_losses(), **options
    )


def example(n: int = 5000, seed: int = 0) -> "ladjax.Comparison":
    """Simulate one data set, fit the seven models and score them at the paper's tolerances."""
    data = np.random.default_rng(whole_number(seed, "seed", 0)).normal(TRUE_MEAN, size=(n, 6))
    return ladjax.compare(ladjax.fit(candidates(), data), delta=DELTA, seed=seed)
