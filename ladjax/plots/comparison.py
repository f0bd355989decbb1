"""Pictures of one comparison."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ladjax.errors import InputError
from ladjax.plots.style import (
    COLOURS,
    Axes,
    Figure,
    axes_or_new,
    heat_map,
    label_models,
    legend_above,
    new_figure,
    series_style,
)
from ladjax.results.comparison import Comparison
from ladjax.support.checks import one_of

_MOST_TOLERANCES = 6


def score_path(
    result: Comparison,
    ax: Axes = None,
    *,
    scale: Literal["delta", "tau"] | None = None,
    upto: float | None = None,
) -> Axes:
    """A heat map of every model's score against the tolerance.

    Args:
        result: From `ladjax.compare`.
        ax: Where to draw.
        scale: The default is tau if there is a noise model.
        upto: The largest tolerance, on that scale. The default is a little past the last switch.
    """
    scale = one_of(scale or ("tau" if result.explainable else "delta"), "scale", ("delta", "tau"))
    if scale == "tau" and not result.explainable:
        raise InputError(
            "A plot over tau needs a noise model. Give noise to compare, or use scale='delta'."
        )
    unit = result.explainable if scale == "tau" and result.explainable else 1.0
    if upto is None:
        summary = result.summary(level=0.99)
        last_switch = summary["gap_upper"][result.complexity == result.complexity.min()].min()
        upto = (1.25 * last_switch or summary["gap_upper"].max() or unit) / unit
    grid = np.linspace(0, upto, 400)
    ax = axes_or_new(ax, len(result.names))
    heat_map(ax, grid, result.scores_at(grid * unit), result.names, "SLC score")
    ax.set_xlabel(
        "tolerance τ (share of explainable loss)"
        if scale == "tau"
        else "tolerance δ (loss per observation)"
    )
    return ax


def gaps(result: Comparison, ax: Axes = None, *, delta: ArrayLike | None = None) -> Axes:
    """Each model's posterior gap to the best, with 50% and 95% intervals and a line at each delta.

    `delta` defaults to the result's own, if there are only a few.
    """
    ax, rows = axes_or_new(ax, len(result.names)), np.arange(len(result.names))
    for level, width in ((0.95, 1.2), (0.5, 4)):
        summary = result.summary(level)
        ax.hlines(
            rows, summary["gap_lower"], summary["gap_upper"], color=COLOURS[6], linewidth=width
        )
    ax.plot(summary["gap"], rows, "o", color="white", markeredgecolor=COLOURS[6], markersize=4)
    if delta is not None or len(result.delta) <= _MOST_TOLERANCES:
        for index, value in enumerate(np.atleast_1d(result.delta if delta is None else delta)):
            ax.axvline(
                value, **series_style(index) | {"marker": ""}, label=f"δ = {value:.3g}", zorder=0
            )
        legend_above(ax)
    label_models(ax, result.names)
    ax.set_xlabel("gap to the best model (mean, 50% and 95% intervals)")
    return ax


def scores(result: Comparison, ax: Axes = None, *, delta: ArrayLike | None = None) -> Axes:
    """Each model's score at a few tolerances: by default the result's own, or some of them."""
    chosen: Any = delta
    if delta is None:
        many = len(result.delta) > _MOST_TOLERANCES
        chosen = (
            np.quantile(result.delta, [0.1, 0.4, 0.8], method="nearest") if many else result.delta
        )
    values = result.scores_at(chosen)
    ax = axes_or_new(ax, len(result.names))
    for index, (value, row) in enumerate(zip(np.atleast_1d(chosen), values, strict=True)):
        style = series_style(index)
        place = np.arange(len(row)) + 0.7 * ((index + 0.5) / len(values) - 0.5)
        ax.hlines(place, 0, row, color=style["color"], linewidth=1.5)
        ax.plot(
            row,
            place,
            **style | {"linestyle": ""},
            markersize=5 if len(row) <= 15 else 3,
            label=f"δ = {value:.3g}",
        )
    ax.axvline(0.5, color=COLOURS[7], linewidth=0.6, zorder=0)
    label_models(ax, result.names)
    legend_above(ax)
    ax.set(xlim=(-0.03, 1.03), xlabel="SLC score")
    return ax


def overview(result: Comparison) -> Figure:
    """The gaps, the score path, and the scores if only a few tolerances were asked for."""
    panels = [gaps, score_path, scores][: 2 + (len(result.delta) <= _MOST_TOLERANCES)]
    figure, axes = new_figure(len(panels), len(result.names), width=4.8, sharey=True)
    for panel, ax in zip(panels, axes, strict=True):
        panel(result, ax)  # type: ignore[operator]
    return figure
