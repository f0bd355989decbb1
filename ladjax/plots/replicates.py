"""Pictures of sweeps and bootstraps."""

import numpy as np

from ladjax.plots.style import (
    COLOURS,
    Axes,
    axes_or_new,
    heat_map,
    legend_above,
)
from ladjax.results.replicates import Replicates


def stability(result: Replicates, ax: Axes = None, *, threshold: float = 0.5) -> Axes:
    """A heat map of how often each model is selected. Marks show a bootstrap's original choice."""
    by_delta = result.delta.ndim == 1 or result.tau is None
    grid = np.asarray(result.delta if by_delta else result.tau)
    ax = axes_or_new(ax, len(result.names))
    heat_map(
        ax, grid, result.frequency(threshold), result.names, "share of replicates that select it"
    )
    if result.original_scores is not None:
        rows, models = np.nonzero(result.original_scores > threshold)
        style = {"color": COLOURS[1], "markeredgecolor": "black", "markeredgewidth": 0.3}
        size = 2.5 if len(grid) > 20 else 7
        ax.plot(
            grid[rows],
            models,
            "o",
            **style,
            markersize=size,
            clip_on=False,
            label="selected in the original data",
        )
        legend_above(ax)
    ax.set_xlabel("tolerance δ (loss per observation)" if by_delta else "tolerance τ")
    return ax
