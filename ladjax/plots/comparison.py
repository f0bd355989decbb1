"""Pictures of one comparison that give each model a row."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ladjax.arguments.tolerances import check_grid
from ladjax.errors import InputError
from ladjax.plots.style import (
    COLOURS,
    Rows,
    dodge,
    heat_map,
    legend_above,
    require_kind,
    say,
    series_style,
    set_scale,
    spans_decades,
)
from ladjax.results.comparison import Comparison
from ladjax.support.checks import one_of, positive_number
from ladjax.support.report import counted, exact_number

Scale = Literal["delta", "tau"] | None

_SCALE_LABELS = {
    "delta": "tolerance δ (loss per {per})",
    "tau": "tolerance τ (share of explainable loss)",
}


def score_path(
    result: Comparison,
    ax: Axes | None = None,
    *,
    scale: Scale = None,
    upto: float | None = None,
    top: int | None = None,
    log: bool | None = None,
) -> Axes:
    """A heat map of the models' scores against the tolerance, with the simplest model at the top.

    Args:
        result: From `ladjax.compare`.
        ax: Where to draw.
        scale: The default is tau if there is a noise model.
        upto: The largest tolerance, on that scale. The default is a little past the last switch.
        top: How many models to show, the contenders first. By default up to 25, if they fit.
        log: Whether the scale is logarithmic away from 0. By default it is if the range needs it.
    """
    require_kind(result, Comparison)
    rows = model_rows(result, top, ax)
    axis = ToleranceAxis(result, scale, upto, log)
    heat_map(ax := rows.axes(ax), axis.grid, axis.scores, rows, "SLC score")
    return axis.label(ax)


def gaps(
    result: Comparison,
    ax: Axes | None = None,
    *,
    delta: ArrayLike | None = None,
    top: int | None = None,
    log: bool | None = None,
) -> Axes:
    """Each model's posterior gap to the best, with 50% and 95% intervals and a line at each delta.

    `delta` defaults to the result's own, if there are only a few. `top` and `log` are as for
    `score_path`. The gaps are those of `Comparison.summary`, so even the least may be above 0.
    """
    require_kind(result, Comparison)
    marked = marked_tolerances(result, delta)
    rows = model_rows(result, top, ax, marked)
    ax, places = rows.axes(ax), np.arange(len(rows.models))
    rows.label(ax)
    if not result.summary()["gap"].any():
        return say(ax, "There are no gaps: one model, or several with the same losses.")
    for level, width in ((0.5, 4), (0.95, 1.2)):
        summary = result.summary(level).iloc[rows.models]
        ax.hlines(places, summary["gap_lower"], summary["gap_upper"], COLOURS[6], linewidth=width)
    ax.plot(summary["gap"], places, "o", color="white", markeredgecolor=COLOURS[6], markersize=4)
    draw_tolerances(ax, "x", marked, summary["gap_upper"].to_numpy(), log)
    ax.set_xlabel("gap to the best (50% and 95% intervals)")
    return ax


def scores(
    result: Comparison,
    ax: Axes | None = None,
    *,
    delta: ArrayLike | None = None,
    top: int | None = None,
) -> Axes:
    """Each model's score at a few tolerances: by default the result's own, or some of them.

    A hollow marker is a selected model with almost no chance of being within that tolerance. `top`
    is as for `score_path`.
    """
    require_kind(result, Comparison)
    if not len(chosen := marked_tolerances(result, delta)):
        chosen = np.quantile(result.delta, [0.1, 0.4, 0.8], method="nearest")
    rows = model_rows(result, top, ax, chosen)
    ax, hollow = rows.axes(ax), []
    for index, (value, row) in enumerate(zip(chosen, result.scores_at(chosen), strict=True)):
        style = series_style(index + 1, linestyle="", markersize=4 if len(row) > 15 else 5)
        place = np.arange(len(rows.models)) + dodge(index, len(chosen), 0.7)
        ax.hlines(place, 0, row[rows.models], color=style["color"], linewidth=1.5)
        ax.plot(row[rows.models], place, **style, label=f"δ = {exact_number(value)}")
        if (outside := result.standings.outsiders(value, row)[rows.models]).any():
            hollow.append((row[rows.models][outside], place[outside], style))
    for x, y, style in hollow:
        ax.plot(x, y, **style, markerfacecolor="white")
    ax.axvline(0.5, color=COLOURS[7], linewidth=0.6, zorder=0)
    rows.label(ax)
    legend_above(ax)
    label = "SLC score (hollow: not within δ)" if hollow else "SLC score"
    if absent := np.setdiff1d(selected_at(result, chosen), rows.models).size:
        label += f"\nnot shown: {counted(absent, 'selected model')}"
    ax.set(xlim=(-0.03, 1.03), xlabel=label)
    return ax


def model_rows(
    result: Comparison, top: int | None, ax: Axes | None, marked: np.ndarray | None = None
) -> Rows:
    """The same rows in every panel, so that panels can share an axis, unless a choice is absent."""
    ranking = result.standings.contenders(result.listed_deltas)
    rows = Rows.of(result.names, ranking, result.complexity, top, ax)
    if marked is None or np.isin(chosen_at(result, marked), rows.models).all():
        return rows
    return Rows.of(result.names, result.standings.contenders(marked), result.complexity, top, ax)


def leaders_at(result: Comparison, delta: np.ndarray) -> np.ndarray:
    return result.scores_at(delta).argmax(axis=1) if len(delta) else np.zeros(0, int)


def selected_at(result: Comparison, delta: np.ndarray) -> np.ndarray:
    """The models that are selected at any of these tolerances."""
    if not len(delta):
        return np.zeros(0, int)
    return np.flatnonzero((result.scores_at(delta) > 0.5).any(axis=0))


def chosen_at(result: Comparison, delta: np.ndarray) -> np.ndarray:
    return np.union1d(leaders_at(result, delta), selected_at(result, delta))


def marked_tolerances(result: Comparison, delta: ArrayLike | None) -> np.ndarray:
    return result.listed_deltas if delta is None else check_grid(delta, "delta")


def draw_tolerances(
    ax: Axes, which: str, marked: np.ndarray, upper: np.ndarray, log: bool | None
) -> None:
    """A line at each tolerance, on an axis of gaps whose intervals end at `upper`."""
    draw_line = ax.axvline if which == "x" else ax.axhline
    for index, value in enumerate(marked):
        style = series_style(index + 1, marker="", linewidth=1.2, zorder=0)
        draw_line(value, **style, label=f"δ = {exact_number(value)}")
    if len(marked):
        legend_above(ax)
    scale_gaps(ax, which, marked, upper, log)


def scale_gaps(
    ax: Axes, which: str, marked: np.ndarray, upper: np.ndarray, log: bool | None
) -> None:
    # The best model's own gap may be as small as chance makes it, and need not be resolved.
    others = np.sort(upper)[len(upper) > 1 :]
    sizes = np.array([size for size in (*others, *marked) if size > 0] or [upper.max()])
    is_log, top = spans_decades(sizes) if log is None else log, sizes.max()
    set_scale(ax, which, top, sizes.min() if is_log else None)
    low = -0.15 * 10 ** np.floor(np.log10(sizes.min())) if is_log else -0.03 * top
    getattr(ax, f"set_{which}lim")(low, top * (1.5 if is_log else 1.05))


class ToleranceAxis:
    """A grid of tolerances that shows every change of lead, on either scale, and its scores."""

    def __init__(
        self, result: Comparison, scale: Scale, upto: float | None, log: bool | None
    ) -> None:
        self.scale = one_of(
            scale or ("tau" if result.explainable else "delta"), "scale", list(_SCALE_LABELS)
        )
        if self.scale == "tau" and not result.explainable:
            raise InputError(
                "A plot over tau needs a noise model. Give noise to compare, or use scale='delta'."
            )
        unit = result.explainable if self.scale == "tau" and result.explainable else 1.0
        switches = np.array([lead.start for lead in result.standings.leads[1:]]) / unit
        if upto is None:
            upper = result.summary(level=0.99)["gap_upper"]
            last_switch = upper[result.complexity == result.complexity.min()].min()
            upto = (1.25 * last_switch or upper.max() or unit) / unit
            log = spans_decades([*switches, upto]) if log is None else log
        self.upto = positive_number(upto, "upto")
        self.linear_below = switches.min(initial=self.upto / 10) if log else None
        self.grid = np.linspace(0, self.upto, 400)
        if self.linear_below:
            bend = 10 ** np.floor(np.log10(self.linear_below))
            self.grid = np.r_[
                np.linspace(0, bend, 40, endpoint=False), np.geomspace(bend, self.upto, 360)
            ]
        self.scores = result.scores_at(self.grid * unit)
        self.title = _SCALE_LABELS[self.scale].format(per=result.standings.per)

    def label(self, ax: Axes) -> Axes:
        set_scale(ax, "x", self.upto, self.linear_below)
        ax.set_xlim(0, self.upto)
        ax.set_xlabel(self.title)
        return ax
