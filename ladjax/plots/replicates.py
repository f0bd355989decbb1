"""Pictures of sweeps and bootstraps."""

import numpy as np
from matplotlib.axes import Axes

from ladjax.plots.style import COLOURS, Rows, heat_map, legend_above, require_kind, say
from ladjax.results.replicates import Replicates


def stability(
    result: Replicates,
    ax: Axes | None = None,
    *,
    threshold: float = 0.5,
    top: int | None = None,
    log: bool = False,
) -> Axes:
    """A heat map of how often each model is selected. Marks show a bootstrap's original choice.

    `top` is how many models to show, the most often selected first; `log` is for the tolerances.
    """
    require_kind(result, Replicates)
    by_delta = result.delta.ndim == 1 or result.tau is None
    grid = np.asarray(result.delta if by_delta else result.tau)
    frequency = result.frequency(threshold)
    merit = np.nan_to_num(frequency.max(axis=0))
    if (original := result.original_scores) is not None:
        merit[original.argmax(axis=1)] += 1
    rows = Rows.of(result.names, np.argsort(-merit, kind="stable"), result.complexity, top, ax)
    ax = rows.axes(ax)
    if not np.nan_to_num(frequency).any():
        rows.label(ax)
        return say(
            ax,
            f"No model has a score above {threshold:g} in any replicate. "
            "Try a lower threshold, or other tolerances.",
        )
    x = heat_map(ax, grid, frequency, rows, "share of replicates that select it", log)
    if original is not None:
        tolerances, places = np.nonzero(original[:, rows.models] > threshold)
        ax.plot(
            x[tolerances],
            places,
            "o",
            color=COLOURS[1],
            markeredgecolor="black",
            markeredgewidth=0.3,
            markersize=2.5 if len(grid) > 20 else 7,
            clip_on=False,
            in_layout=False,
            label="selected in the original data",
        )
        legend_above(ax)
    ax.set_xlabel("tolerance δ" if by_delta else "tolerance τ")
    return ax
