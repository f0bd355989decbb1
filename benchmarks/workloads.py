"""The inputs that the cases share."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from ladjax import models
from ladjax.studies import sparse_normal

MASKS = np.array([np.isin(range(6), free) for free in sparse_normal.FREE])
N_PARAMS = MASKS.sum(axis=1)
DELTA = np.linspace(0, 1, 101)
DRAWS = 1000


def standard_stack(replicates: int = 2048, n: int = 500) -> np.ndarray:
    """(replicates, n, 7) losses of the sparse normal example: seven models in four classes."""
    rng = np.random.default_rng(0)
    stack = np.empty((replicates, n, len(MASKS)))
    for losses in stack:
        data = rng.normal(sparse_normal.TRUE_MEAN, size=(n, 6))
        fitted = MASKS * data.mean(axis=0)
        losses[:] = ((data**2).sum(axis=1)[:, None] + (fitted**2).sum(axis=1)) / 2 - data @ fitted.T
    return stack


def shared_file(relative: str) -> Path:
    """A file of the public data, which is not part of the repository."""
    path = Path(os.environ.get("LADJAX_SHARED", Path(__file__).parents[2] / "shared")) / relative
    if not path.exists():
        raise FileNotFoundError(
            f"{path} is absent. Set LADJAX_SHARED to the folder of public data."
        )
    return path


@dataclass(frozen=True)
class Regression:
    """A study of all subsets of normal predictors, the first three of which matter."""

    family: str
    predictors: int = 5
    n: int = 500
    correlation: float = 0.0
    replicates: int = 2048
    delta: tuple[float, ...] = (0.005, 0.02, 0.08)

    @property
    def coefficients(self) -> np.ndarray:
        return np.pad([1, -0.5, 0.25], (0, self.predictors - 3))

    @property
    def mixing(self) -> np.ndarray:
        """It makes predictors whose correlation decays with their distance."""
        lags = np.abs(np.subtract.outer(range(self.predictors), range(self.predictors)))
        return np.linalg.cholesky(self.correlation**lags)

    def candidates(self) -> list[models.Glm]:
        return models.glm_candidates(self.family, range(self.predictors), subsets="all")

    def __call__(self, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
        x_key, y_key = jax.random.split(key)
        x = self.mixing @ jax.random.normal(x_key, (self.predictors, n), "float32")
        if self.family == "gaussian":
            return x.T, self.coefficients @ x + jax.random.normal(y_key, (n,), "float32")
        return x.T, self.coefficients @ x > jax.random.logistic(y_key, (n,), "float32")
