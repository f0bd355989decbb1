"""A posterior, read as estimates of the differences between models and their covariance."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ladjax.core.confidence import confidence_set, gap_bounds, simultaneous_margins

# The critical value gets as many draws as this much work allows.
_PAIR_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2**26, 2**10, 2**16
_margins = jax.jit(simultaneous_margins, static_argnames="draws")
_bounds, _set = jax.jit(gap_bounds), jax.jit(confidence_set)


class Differences(NamedTuple):
    """(K,) gaps to the best, and the (K, K) scale and the df of their t. NumPy in, NumPy out."""

    gaps: np.ndarray
    scale: np.ndarray
    df: float
    fitting_variance: np.ndarray

    @classmethod
    def of(cls, result: Any) -> "Differences":
        """From a `Comparison` of any format version."""
        _, strength, scale, df = result.posterior
        best, df = result.mean_loss.argmin(), float(df) - len(scale) + 1
        own = np.diagonal(scale)
        variances = np.delete(own + own[best] - 2 * scale[best], best)
        if (variances < 1e-12 * own[best]).any() and len(result.mean_draws) > 2:
            # A huge shared noise has left the matrix no digits for these, but the draws have them.
            draws = result.mean_draws - result.mean_draws[:, [best]]
            scale = np.cov(draws.T) * max(df - 2, 1) / df
        else:
            scale = scale / (strength * df)
        if result.n_groups and result.checks is None:
            # Format version 1 gave clusters the degrees of freedom of as many rows.
            scale, df = scale * df / (result.n_groups - 1), result.n_groups - 1.0
        counts = np.zeros(len(scale)) if result.n_params is None else result.n_params
        gaps = result.mean_loss - result.mean_loss[best]
        return cls(gaps, scale, df, counts / (2 * result.n**2))

    def errors_from(self, model: int) -> np.ndarray:
        """(K,) standard errors of the differences from one model."""
        own = np.diagonal(self.scale)
        return np.sqrt(np.maximum(own + own[model] - 2 * self.scale[model], 0))

    def margins(self, level: float) -> np.ndarray:
        row = self.scale[self.gaps.argmin()]
        values, vectors = np.linalg.eigh(self.scale - row - row[:, None] + row[self.gaps.argmin()])
        factor = vectors * np.sqrt(np.maximum(values, 0))
        draws = int(np.clip(_PAIR_DRAWS // len(row) ** 2, _FEWEST_DRAWS, _MOST_DRAWS))
        with jax.enable_x64(True):
            return np.array(_margins(factor, self.df, self.fitting_variance, level, draws=draws))

    def bounds(self, margins: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_bounds(self.gaps, margins))

    def plausible(self, margins: np.ndarray, complexity: np.ndarray, delta: float) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_set(self.gaps, margins, complexity, np.array([delta])))[0]
