"""The scaling plot of the manual."""

from pathlib import Path
from typing import Any

from ladjax import plots
from ladjax.plots.style import new_figure, series_style


def draw_scaling(rows: list[dict[str, Any]], path: Path) -> None:
    """Time against each size that was varied, beside the line of proportional growth."""
    series = [row["details"] for row in rows if "sizes" in row["details"]]
    if not series:
        raise SystemExit("The plot needs the scaling case.")
    figure, axes = new_figure(len(series), width=2.9, sharey=True)
    for ax, found in zip(axes, series, strict=True):
        sizes, seconds = found["sizes"], found["times"]
        proportional = [seconds[0] * size / sizes[0] for size in sizes]
        ax.loglog(sizes, proportional, ":", color="0.5", label="proportional")
        ax.loglog(sizes, seconds, **series_style(0), label="ladjax.sweep")
        ax.set_xlabel(found["varied"])
    axes[0].set_ylabel("seconds, warm")
    axes[0].legend(frameon=False)
    plots.save(figure, path)
