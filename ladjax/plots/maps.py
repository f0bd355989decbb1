"""Pictures of a model map."""

import numpy as np
from matplotlib.axes import Axes

from ladjax.plots.style import (
    COLOURS,
    as_labels,
    axes_or_new,
    require_kind,
    say,
    series_style,
    set_scale,
)
from ladjax.plots.tags import name_points
from ladjax.results.model_map import ModelMap
from ladjax.support.report import counted

_SAME = "The models have the same losses, so there is nothing to map."
_MOST_DRAWN = 20_000


def mapped_models(found: ModelMap, ax: Axes | None = None) -> Axes:
    """The models, marked by cluster. The best clusters are named by their representatives."""
    require_kind(found, ModelMap)
    labels, sizes = as_labels(found.names, 32), np.bincount(found.clusters)
    named = [k for k in map(found.names.index, found.representatives) if not found.far_out[k]]
    counts = [f" ({size:,} models)" if size > 1 else "" for size in sizes[found.clusters[named]]]
    texts = [labels[k] + count for k, count in zip(named, counts, strict=True)]
    ax = axes_or_new(ax, labels=texts)
    if not found.explained.any():
        return say(ax, _SAME)
    for cluster in range(min(len(sizes), 15))[::-1]:
        members = ~found.far_out & (np.minimum(found.clusters, 14) == cluster)
        style = series_style(cluster, linestyle="", markersize=5)
        style |= {"color": "0.8", "marker": "."} if cluster == 14 else {}
        ax.plot(*found.models[members].T, **style, alpha=0.8)
    far = counted(found.far_out.sum(), "far-out model")
    _label_axes(ax, found, f"models, without {far}" if found.far_out.any() else "models")
    name_points(ax, found.models[named], texts)
    return ax


def mapped_observations(found: ModelMap, ax: Axes | None = None) -> Axes:
    """The observations, each towards the models that it favours. The most telling are named."""
    require_kind(found, ModelMap)
    ax, telling = axes_or_new(ax), found.telling()
    if not found.explained.any():
        return say(ax, _SAME)
    drawn = found.observations[found.telling(_MOST_DRAWN)]
    ax.plot(*drawn.T, ".", color="0.5", markersize=3, alpha=0.5, rasterized=True)
    ax.plot(*found.observations[telling].T, "o", color=COLOURS[3], markersize=4)
    some = f", the outermost {_MOST_DRAWN:,}" if len(drawn) < len(found.observations) else ""
    _label_axes(ax, found, f"observations{some}")
    name_points(ax, found.observations[telling], [f"row {row}" for row in telling])
    return ax


def _label_axes(ax: Axes, model_map: ModelMap, title: str) -> None:
    first, second = model_map.explained
    ax.set(xlabel=f"first axis ({first:.0%})", ylabel=f"second axis ({second:.0%})")
    ax.set_title(title, fontsize=9)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for which in "xy":
        set_scale(ax, which, 1)
