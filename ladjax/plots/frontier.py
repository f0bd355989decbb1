"""What simplicity costs: gaps against complexity, and the terms that are given up."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ladjax.errors import InputError
from ladjax.plots.comparison import (
    Scale,
    ToleranceAxis,
    draw_tolerances,
    leaders_at,
    marked_tolerances,
    selected_at,
)
from ladjax.plots.style import (
    COLOURS,
    Rows,
    as_labels,
    axes_or_new,
    heat_map,
    label_inches,
    legend_above,
    require_kind,
    say,
    set_scale,
    spans_decades,
)
from ladjax.plots.tags import name_points
from ladjax.results.comparison import Comparison
from ladjax.support.checks import listing, whole_number
from ladjax.support.names import split_sum
from ladjax.support.report import exact_number

_MOST_TICKED_LEVELS = 12
_NOT_TERMS = ("", "0", "1", "intercept", "(no intercept)")


def tradeoff(
    result: Comparison,
    ax: Axes | None = None,
    *,
    delta: ArrayLike | None = None,
    top: int | None = None,
    log: bool | None = None,
) -> Axes:
    """Every model's gap to the best against its complexity, with 95% intervals.

    The frontier joins the models that beat all that are as simple. Rings mark the models selected
    at a tolerance that has a line. Letters refer to the names beside the plot, where the leaders'
    are in bold. Models of equal complexity fan out a little to the right of it.

    Args:
        result: From `ladjax.compare`.
        ax: Where to draw.
        delta: Where to draw lines. The default is the result's own, if there are only a few.
        top: The most models to name. By default, as much of the frontier as fits.
        log: As for `score_path`.
    """
    require_kind(result, Comparison)
    standings, marked = result.standings, marked_tolerances(result, delta)
    gap, lower, upper = result.summary()[["gap", "gap_lower", "gap_upper"]].to_numpy().T
    frontier, leaders = standings.frontier(), leaders_at(result, marked)
    ranking, selected = standings.contenders(marked), selected_at(result, marked)
    named = ranking[np.isin(ranking, [*frontier, *leaders, *selected])]
    named = named if top is None else named[: whole_number(top, "top")]
    labels = np.array(as_labels(result.names), object)[named]
    ax = axes_or_new(ax, labels=labels)
    if not upper.any():
        return say(ax, "There is no trade-off: one model, or several with the same losses.")

    x = place_complexities(ax, result.complexity, gap)
    rest, faint = np.setdiff1d(np.arange(len(x)), frontier), float(np.clip(40 / len(x), 0.25, 1))
    ax.vlines(x[rest], lower[rest], upper[rest], color="0.7", linewidth=0.8, alpha=faint)
    ax.plot(x[rest], gap[rest], "o", color="0.55", markersize=2.5, alpha=faint)
    ax.vlines(x[frontier], lower[frontier], upper[frontier], color=COLOURS[0], zorder=3)
    ax.plot(x[frontier], gap[frontier], "o-", color=COLOURS[0], markersize=4, zorder=3)
    draw_tolerances(ax, "y", marked, gaps_to_resolve(upper, frontier), log)
    if len(selected):
        ax.plot(x[selected], gap[selected], "ko", fillstyle="none", markersize=9, label="selected")
        legend_above(ax, columns=4)
    ax.set(xlabel="complexity", ylabel="gap to the best (95% interval)")
    points = np.column_stack([x[named], gap[named]])
    name_points(ax, points, list(labels), np.flatnonzero(np.isin(named, leaders)))
    return ax


def gaps_to_resolve(upper: np.ndarray, frontier: np.ndarray) -> np.ndarray:
    """Of the intervals' upper ends, only the frontier's and the scale of the others matter."""
    return upper[[*frontier, np.argsort(upper)[len(upper) // 2], upper.argmax()]]


def place_complexities(ax: Axes, complexity: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Set up the horizontal axis, and return each model's place on it."""
    levels = np.unique(complexity)
    is_log = spans_decades(levels) and levels[-1] > 5 * np.median(levels)
    x = _spread(complexity, gap, is_log)
    if is_log:
        set_scale(ax, "x", levels[-1], levels[levels > 0][0])
    scale = ax.xaxis.get_transform()
    low, high = scale.transform(np.array([x.min(), x.max()]))
    margin = 0.05 * (high - low or 1)
    ax.set_xlim(*scale.inverted().transform(np.array([low - margin, high + margin])))
    _tick_complexities(ax, levels, is_log)
    return x


def _tick_complexities(ax: Axes, levels: np.ndarray, is_log: bool) -> None:
    """A few levels get their own ticks, so that no fan reads as a complexity that no model has."""
    widest = label_inches(list(map(exact_number, levels))) + 0.25
    if len(levels) <= _MOST_TICKED_LEVELS:
        inches = ax.transData.transform(np.column_stack([levels, levels]))[:, 0] / ax.figure.dpi
        kept = [0]
        for index, place in enumerate(inches):
            # The layout may yet narrow the axes, to make room for the names.
            if place - inches[kept[-1]] > 1.5 * widest:
                kept.append(index)
        ax.set_xticks(levels[kept])
    elif not is_log:
        bins = 7 if widest < 0.6 else 4
        cast(MaxNLocator, ax.xaxis.get_major_locator()).set_params(
            nbins=bins, integer=not (levels % 1).any()
        )
    ax.xaxis.set_major_formatter(lambda value, _: exact_number(value))


def _spread(complexity: np.ndarray, gap: np.ndarray, is_log: bool) -> np.ndarray:
    """Each class fans out to the right of its best model, so that its intervals can be seen."""
    levels, of_model, sizes = np.unique(complexity, return_inverse=True, return_counts=True)
    room = np.diff(levels, append=2 * levels[-1] - levels[-2]) if len(levels) > 1 else np.ones(1)
    room = np.minimum(room, np.maximum(levels, 1) if is_log else np.ptp(levels) / 3 or 1)
    rank = np.lexsort((gap, of_model)).argsort() - (sizes.cumsum() - sizes)[of_model]
    return np.asarray(complexity + 0.4 * room[of_model] * rank / np.maximum(sizes, 4)[of_model])


def terms(
    result: Comparison,
    ax: Axes | None = None,
    *,
    of: Mapping[str, Iterable[str]] | None = None,
    scale: Scale = None,
    upto: float | None = None,
    top: int | None = None,
    log: bool | None = None,
) -> Axes:
    """Which terms the leading model holds at each tolerance, with the last to be given up on top.

    Args:
        result: Of subsets of terms.
        ax: Where to draw.
        of: Each model's terms, by its name. By default they are read from names such as
            "y ~ a + b" or "poisson: a + b".
        scale, upto, top, log: As for `score_path`.
    """
    require_kind(result, Comparison)
    if of is not None and (absent := [name for name in result.names if name not in of]):
        raise InputError(f"of lacks the models {listing(absent)}. Give the terms of every model.")
    given = terms_in(result.names) if of is None else [of[name] for name in result.names]
    held = [split_sum(own)[1] if isinstance(own, str) else list(own) for own in given]
    if not any(held):
        return say(axes_or_new(ax), "The models' names list no terms. Give them in of=.")
    axis = ToleranceAxis(result, scale, upto, log)
    every, holds = terms_of_leaders(held, axis.scores)
    ranking = np.argsort(-holds.sum(axis=0), kind="stable")
    rows = Rows.of(every, ranking, ranking.argsort(), top, ax)
    heat_map(ax := rows.axes(ax), axis.grid, 0.75 * holds, rows, None)
    ax.hlines(np.arange(1, len(rows.models)) - 0.5, 0, axis.upto, color="white", linewidth=2)
    rows.label(ax, "terms")
    ax.set_title("terms in the leading model", fontsize=9)
    return axis.label(ax)


def terms_of_leaders(held: list[list[str]], scores: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Every term, and (deltas, terms) whether the leader at each tolerance holds it."""
    every = list(dict.fromkeys(term for own in held for term in own))
    return every, np.array([[term in held[k] for term in every] for k in scores.argmax(axis=1)])


def terms_in(names: list[str]) -> list[list[str]]:
    """Each name's terms; or none at all, unless the names are sums that share some."""
    sums = (split_sum(name.removesuffix("(no intercept)"))[1] for name in names)
    held = [[term for term in own if term not in _NOT_TERMS] for own in sums]
    every = [term for own in held for term in own]
    is_sums = max(map(len, held)) > 1 and len(set(every)) < len(every)
    return held if is_sums else [[] for _ in names]
