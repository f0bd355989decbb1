"""What one data set's posterior draws say at any tolerance. NumPy in, NumPy out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ladjax.core.classes import complexity_classes
from ladjax.core.factors import Within
from ladjax.core.scores import errors_kernel, factors_kernel, plugin_kernel
from ladjax.selection.tolerances import covering_grid

GRID_BUCKET = 512


class Draws(NamedTuple):
    """(draws, K) draws of mu, and how to score them."""

    mean_draws: Any
    complexity: np.ndarray
    temperature: float
    within: Within

    def factors(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        between, within = self._run(factors_kernel, delta)
        return between[: len(delta)], within

    def scores(self, delta: np.ndarray) -> np.ndarray:
        return np.multiply(*self.factors(delta))

    def standard_errors(self, delta: np.ndarray) -> np.ndarray:
        return self._run(errors_kernel, delta)[: len(delta)]

    def plugin_probabilities(self, delta: np.ndarray) -> np.ndarray:
        return self._replace(within="hard")._run(plugin_kernel, delta)[: len(delta)]

    def _run(self, kernel: Callable[..., Any], delta: np.ndarray) -> Any:
        """The grid is padded, so that one compilation serves most sizes."""
        padded = np.pad(delta, (0, -len(delta) % GRID_BUCKET), mode="edge")
        classes, temperature = complexity_classes(self.complexity), np.float64(self.temperature)
        with jax.enable_x64(True):
            found = kernel(self.mean_draws.T, classes, padded, temperature, self.within)
        return jax.tree.map(np.array, found)


def gaps_to_best(mean_draws: np.ndarray) -> np.ndarray:
    """(draws, K): each model's distance from the best model of the same draw."""
    return mean_draws - mean_draws.min(axis=1, keepdims=True)


def grid_for_draws(mean_draws: np.ndarray, complexity: np.ndarray, size: int) -> np.ndarray:
    """A grid that covers every switch in these draws."""
    gaps = gaps_to_best(mean_draws)
    return covering_grid(gaps.mean(axis=0), gaps.max(axis=0), complexity, size)
