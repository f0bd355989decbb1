"""Colours, labels and files, as all the plots share them."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ladjax.errors import InputError
from ladjax.results.display import MOST_TOLERANCES
from ladjax.support.atomic import FilePath, atomic_write
from ladjax.support.checks import whole_number
from ladjax.support.names import short_names
from ladjax.support.report import exact_number

# Okabe and Ito's palette. Markers and dashes repeat what it says, for those who see no colour.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^DvPX*<>h"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_FORMATS = ("png", "svg", "pdf")
_LONGEST_LABEL = 44
_MOST_ROWS = 25
_ROW_INCHES, _MOST_TICKS = 0.19, 5
# Values that span more than this ratio are drawn on a log scale, unless the user chooses.
_WIDEST_LINEAR_RANGE = 60


def require_kind(result: object, kind: type) -> None:
    if not isinstance(result, kind):
        raise InputError(
            f"This plot takes a {kind.__name__}, not a {type(result).__name__}. "
            "Any result's own plot() draws what suits it."
        )


def series_style(index: int, **changes: object) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        **changes,
    }


def dodge(index: int, count: int, width: float = 0.4) -> float:
    """How far to shift one of `count` series, so that they lie side by side within `width`."""
    return width * ((index + 0.5) / count - 0.5)


def as_labels(names: Sequence[object], width: int = _LONGEST_LABEL) -> list[str]:
    """Short and distinct. Matplotlib will not typeset them as mathematics, nor hide them."""
    texts = (text.replace("$", r"\$") for text in short_names(names, width))
    return [f" {text}" if text.startswith("_") else text for text in texts]


def as_text(name: object) -> str:
    text = str(name)
    return as_labels([text if len(text) <= _LONGEST_LABEL else text[:30] + "…"])[0]


def rows_height(rows: int) -> float:
    """The inches that a figure needs to label so many rows."""
    return max(3.4, 1.4 + _ROW_INCHES * rows)


def new_figure(
    columns: int = 1, rows: int = 0, width: float = 6.0, margin: float = 0, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure and its row of axes, tall enough to label `rows`, with a `margin` for labels."""
    import matplotlib.pyplot as plt

    size = width * columns + margin, rows_height(rows)
    figure, axes = plt.subplots(
        1, columns, figsize=size, layout="constrained", squeeze=False, sharey=sharey
    )
    return figure, list(axes[0])


def label_inches(labels: Sequence[str]) -> float:
    return 0.07 * max(map(len, labels), default=0)


def axes_or_new(ax: Axes | None, rows: int = 0, labels: Sequence[str] = ()) -> Axes:
    return new_figure(rows=rows, margin=label_inches(labels))[1][0] if ax is None else ax


def inches_high(ax: Axes) -> float:
    return float(ax.get_window_extent().height / ax.figure.dpi)


class Rows(NamedTuple):
    """The models that get a row, from the top, with their labels, and how many there are in all."""

    models: np.ndarray
    labels: list[str]
    total: int

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        ranking: np.ndarray,
        complexity: np.ndarray,
        top: int | None,
        ax: Axes | None = None,
    ) -> "Rows":
        """The first `top` of `ranking`, by complexity. By default, as many as fit."""
        if top is None:
            top = _MOST_ROWS if ax is None else int(np.clip(inches_high(ax) / 0.14, 10, _MOST_ROWS))
        chosen = np.sort(ranking[: whole_number(top, "top")])
        chosen = chosen[np.argsort(complexity[chosen], kind="stable")]
        labels = as_labels(names)
        return cls(chosen, [labels[k] for k in chosen], len(names))

    def axes(self, ax: Axes | None) -> Axes:
        return axes_or_new(ax, len(self.labels), self.labels)

    def label(self, ax: Axes, what: str = "models") -> None:
        count = len(self.labels)
        is_roomy = count <= 15 and max(map(len, self.labels)) <= 20 and inches_high(ax) > count / 5
        ax.set_yticks(range(count), self.labels, fontsize=10 if is_roomy else 8)
        ax.set_ylim(count - 0.5, -0.5)
        if count < self.total and ax.yaxis.get_tick_params().get("labelleft", True):
            ax.set_ylabel(f"{count} of {self.total:,} {what}", fontsize=9)


def spans_decades(values: ArrayLike) -> bool:
    values = np.asarray(values)
    positive = values[(values > 0) & np.isfinite(values)]
    return bool(positive.size and positive.max() > _WIDEST_LINEAR_RANGE * positive.min())


def set_scale(ax: Axes, which: str, top: float, linear_below: float | None = None) -> None:
    """Plain, well-spaced ticks from 0 to `top`: on a log scale above `linear_below`, if given."""
    axis = getattr(ax, f"{which}axis")
    if linear_below:
        low, high = int(np.floor(np.log10(linear_below))), int(np.floor(np.log10(top)))
        stride = max(-(-(high - low + 1) // _MOST_TICKS), 1)
        getattr(ax, f"set_{which}scale")("symlog", linthresh=10.0**low, linscale=0.9 * stride)
        axis.set_ticks([0, *10.0 ** np.arange(low, max(high, low) + 1, stride)])
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(lambda value, _: exact_number(value))


def say(ax: Axes, message: str) -> Axes:
    """A message in place of axes that would be empty."""
    text, box = textwrap.fill(message, 34), {"facecolor": "white", "edgecolor": "0.7"}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", bbox=box, fontsize=9)
    ax.set_xticks([])
    return ax


def legend_above(ax: Axes, columns: int = 3) -> None:
    """Outside the axes, where it hides no data, and tight enough not to squeeze a narrow panel."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=8,
        columnspacing=0.8,
        handlelength=1.6,
        handletextpad=0.3,
        borderaxespad=0.1,
    )


def legend_beside(ax: Axes, **options: object) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def heat_map(
    ax: Axes, grid: np.ndarray, values: np.ndarray, rows: Rows, label: str | None, log: bool = False
) -> np.ndarray:
    """(deltas, K) values from 0 to 1, over a grid in any order. Returns each tolerance's x.

    A few tolerances get a column each, since nothing is known between them. `label` is the colour
    bar's.
    """
    grid, first, position = np.unique(grid, return_index=True, return_inverse=True)
    if len(grid) <= MOST_TOLERANCES:
        labels = list(map(exact_number, grid))
        grid, edges = np.arange(len(grid)), np.arange(len(grid) + 1) - 0.5
        is_crowded = len(grid) * label_inches(labels) > 2
        ax.set_xticks(grid, labels, rotation=90 if is_crowded else 0)
        ax.vlines(edges[1:-1], -0.5, len(rows.models) - 0.5, "white", linewidth=3, zorder=1.5)
    else:
        edges = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
        set_scale(ax, "x", grid[-1], grid[grid > 0].min() if log else None)
    shown, places = values[first][:, rows.models].T, np.arange(len(rows.models) + 1) - 0.5
    mesh = ax.pcolormesh(edges, places, shown, cmap="Blues", vmin=0, vmax=1, rasterized=True)
    if label is not None:
        ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.02, aspect=20 + len(shown))
    rows.label(ax)
    return np.asarray(grid[position])


def save(figure: Figure | Axes, path: FilePath) -> None:
    """Write a figure, or that of some axes, as PNG, SVG or PDF. `path` is replaced atomically."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name with .png, .svg or .pdf.")
    with atomic_write(path) as file:
        whole = figure.figure.figure
        # Without a layout engine, names beside the axes would be cut off.
        box = None if whole.get_layout_engine() else "tight"
        whole.savefig(file, format=kind, dpi=150, bbox_inches=box)
