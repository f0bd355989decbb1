"""One data set's draws, kept to be scored at any tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ladjax.arguments.tolerances import covering_grid
from ladjax.core import scores
from ladjax.core.factors import Within, complexity_classes
from ladjax.engine.effort import Effort
from ladjax.engine.programs import Program
from ladjax.support.types import PyTree

GRID_BUCKET = 512
_STEPS_ON_A_DRAW = 64

factors_kernel = Program(scores.factors_kernel, static=(4,))
errors_kernel = Program(scores.errors_kernel, static=(4,))
plugin_kernel = Program(scores.plugin_kernel)


class KeptDraws(NamedTuple):
    """One data set's (draws, K) draws of mu, to score at any tolerance. NumPy in, NumPy out.

    `tie_factor` is the within-class factor for "ties", which does not come from the draws.
    """

    mean_draws: np.ndarray
    complexity: np.ndarray
    temperature: float
    within: Within
    tie_factor: np.ndarray | None = None

    def factors(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rule = self.within if self.tie_factor is None else "soft"
        between, within = self._run(factors_kernel, delta, self.temperature, rule)
        return between[: len(delta)], within if self.tie_factor is None else self.tie_factor

    def scores(self, delta: np.ndarray) -> np.ndarray:
        return np.multiply(*self.factors(delta))

    def standard_errors(self, delta: np.ndarray) -> np.ndarray:
        if self.tie_factor is not None:
            between, within = self.factors(delta)
            return np.asarray(within * np.sqrt(between * (1 - between) / len(self.mean_draws)))
        return self._run(errors_kernel, delta, self.temperature, self.within)[: len(delta)]

    def plugin_probabilities(self, delta: np.ndarray) -> np.ndarray:
        return self._run(plugin_kernel, delta)[: len(delta)]

    def gaps_to_best(self) -> np.ndarray:
        """(draws, K): each model's distance from the best model of the same draw."""
        return self.mean_draws - self.mean_draws.min(axis=1, keepdims=True)

    def covering_grid(self, size: int) -> np.ndarray:
        """A grid that covers every switch in these draws."""
        gaps = self.gaps_to_best()
        return covering_grid(gaps.mean(axis=0), gaps.max(axis=0), self.complexity, size)

    def _run(self, kernel: Callable[..., PyTree], delta: np.ndarray, *options: object) -> PyTree:
        """The grid is padded, so that one compilation serves most sizes."""
        padded = np.pad(delta, (0, -len(delta) % GRID_BUCKET), mode="edge")
        with Effort.suited_to(_STEPS_ON_A_DRAW * self.mean_draws.size).applied():
            results = kernel(
                self.mean_draws.T, complexity_classes(self.complexity), padded, *options
            )
        return jax.tree.map(np.array, results)
