"""What one data set's posterior draws say at any tolerance. NumPy in, NumPy out."""

from typing import Any

import jax
import numpy as np

from ladjax.core.classes import complexity_classes
from ladjax.core.factors import Within
from ladjax.core.scores import Summary, summarise_draws
from ladjax.selection.tolerances import covering_grid

GRID_BUCKET = 512


def summarise(
    mean_draws: np.ndarray,
    complexity: np.ndarray,
    delta: np.ndarray,
    temperature: float,
    within: Within,
) -> Any:
    """The core's `Summary`, with the grid padded so that one compilation serves most sizes."""
    size = len(delta)
    padded = np.pad(delta, (0, -size % GRID_BUCKET), mode="edge")
    classes = complexity_classes(complexity)
    with jax.enable_x64(True):
        summary = summarise_draws(mean_draws, classes, padded, np.float64(temperature), within)
    between, within_factor, mcse, plugin = map(np.array, summary)
    fields: Any = between[:size], within_factor, mcse[:size], plugin[:size]
    return Summary(*fields)


def gaps_to_best(mean_draws: np.ndarray) -> np.ndarray:
    """(draws, K): each model's distance from the best model of the same draw."""
    return mean_draws - mean_draws.min(axis=1, keepdims=True)


def grid_for_draws(mean_draws: np.ndarray, complexity: np.ndarray, size: int) -> np.ndarray:
    """A grid that covers every switch in these draws."""
    gaps = gaps_to_best(mean_draws)
    return covering_grid(gaps.mean(axis=0), gaps.max(axis=0), complexity, size)
