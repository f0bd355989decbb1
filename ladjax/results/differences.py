"""A posterior, read as estimates of the differences between models and their covariance."""

from typing import NamedTuple

import jax
import numpy as np

from ladjax.core.confidence import confidence_set, gap_bounds, simultaneous_margins
from ladjax.core.planning import growth_needed
from ladjax.core.posterior import NormalInverseWishart
from ladjax.engine.programs import Program
from ladjax.errors import InputError

# The critical value gets as many draws as this much work allows.
_PAIR_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2**26, 2**10, 2**16
_margins = Program(simultaneous_margins, static=(4,))
_bounds, _set, _growth = Program(gap_bounds), Program(confidence_set), Program(growth_needed)


class Differences(NamedTuple):
    """(K,) gaps to the best, and the (K, K) scale and the df of their t. NumPy in, NumPy out."""

    gaps: np.ndarray
    scale: np.ndarray
    df: float
    fitting_variance: np.ndarray

    @classmethod
    def of(
        cls,
        posterior: NormalInverseWishart,
        mean_loss: np.ndarray,
        mean_draws: np.ndarray,
        n_params: np.ndarray | None,
        n: float,
        fewer_df: float | None,
    ) -> "Differences":
        """`fewer_df` replaces the degrees of freedom of a posterior that has too many."""
        _, strength, scale, total_df = map(np.asarray, posterior)
        best, df = mean_loss.argmin(), float(total_df) - len(scale) + 1
        own = np.diagonal(scale)
        variances = np.delete(own + own[best] - 2 * scale[best], best)
        if (variances < 1e-12 * own[best]).any() and len(mean_draws) > 2:
            # A huge shared noise has left the matrix no digits for these, but the draws have them.
            draws = mean_draws - mean_draws[:, [best]]
            scale = np.cov(draws.T) * max(df - 2, 1) / df
        else:
            scale = scale / (strength * df)
        if fewer_df:
            scale, df = scale * df / fewer_df, fewer_df
        counts = np.zeros(len(scale)) if n_params is None else n_params
        gaps = mean_loss - mean_loss[best]
        return cls(gaps, scale, df, counts / (2 * n**2))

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
            return np.array(_margins(factor, self.df, self.fitting_variance, level, draws))

    def bounds(self, margins: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_bounds(self.gaps, margins))

    def growth(self, complexity: np.ndarray, delta: float, margin: float, power: float) -> float:
        with jax.enable_x64(True):
            growth = float(
                _growth(self.gaps, self.scale, self.df, complexity, delta, margin, power)
            )
        if not np.isfinite(growth):
            raise InputError("No number of rows is enough. Give a lower power or a wider margin.")
        return growth

    def plausible(self, margins: np.ndarray, complexity: np.ndarray, delta: float) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_set(self.gaps, margins, complexity, np.array([delta])))[0]
