"""The regression study. A peer's script can import it without loading JAX."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jax import Array

    from ladjax.models import Glm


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

    def candidates(self) -> list["Glm"]:
        from ladjax import models

        return models.glm_candidates(self.family, range(self.predictors), subsets="all")

    def __call__(self, key: "Array", n: int) -> tuple["Array", "Array"]:
        import jax

        x_key, y_key = jax.random.split(key)
        x = self.mixing @ jax.random.normal(x_key, (self.predictors, n), "float32")
        if self.family == "gaussian":
            return x.T, self.coefficients @ x + jax.random.normal(y_key, (n,), "float32")
        return x.T, self.coefficients @ x > jax.random.logistic(y_key, (n,), "float32")
