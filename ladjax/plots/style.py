"""Colours, labels and files, as all the plots share them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ladjax.errors import InputError
from ladjax.support.atomic import FilePath, atomic_write
from ladjax.support.report import visible

Axes = Any
Figure = Any

# Okabe and Ito's palette. Markers and dashes repeat what it says, for those who see no colour.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^DvPX*<>h"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_FORMATS = ("png", "svg", "pdf")
_LONGEST_LABEL = 40
_MOST_LABELS = 60


def series_style(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }


def as_text(name: Any) -> str:
    """A label that Matplotlib will not typeset as mathematics, nor hide from a legend."""
    text = visible(str(name))
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL // 2] + "…" + text[1 - _LONGEST_LABEL // 2 :]
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def new_figure(
    columns: int = 1, models: int = 0, width: float = 6.0, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its row of axes, tall enough to label `models` rows."""
    import matplotlib.pyplot as plt

    height = max(3.4, 1.4 + 0.19 * min(models, _MOST_LABELS))
    figure, axes = plt.subplots(
        1,
        columns,
        figsize=(width * columns, height),
        layout="constrained",
        squeeze=False,
        **options,
    )
    return figure, axes[0]


def axes_or_new(ax: Axes, models: int = 0) -> Axes:
    return new_figure(models=models)[1][0] if ax is None else ax


def label_models(ax: Axes, names: Sequence[str]) -> None:
    """A row for each model, with the first at the top."""
    rows = range(0, len(names), -(-len(names) // _MOST_LABELS))
    ax.set_yticks(
        rows, [as_text(names[row]) for row in rows], fontsize=10 if len(names) <= 15 else 8
    )
    ax.set_ylim(len(names) - 0.5, -0.5)


def legend_above(ax: Axes) -> None:
    """Outside the axes, where it hides no data, and tight enough not to squeeze a narrow panel."""
    spacing = {
        "columnspacing": 0.8,
        "handlelength": 1.6,
        "handletextpad": 0.3,
        "borderaxespad": 0.1,
    }
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=8, **spacing
    )


def heat_map(
    ax: Axes, grid: np.ndarray, values: np.ndarray, names: Sequence[str], label: str
) -> None:
    """(deltas, K) values from 0 to 1, over a grid in any order."""
    grid, first = np.unique(grid, return_index=True)
    edges = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    if len(grid) == 1:
        edges = grid + np.array([-0.5, 0.5]) * (grid or 1)
        ax.set_xticks(grid)
    rows = np.arange(len(names) + 1) - 0.5
    mesh = ax.pcolormesh(
        edges, rows, values[first].T, cmap="Blues", vmin=0, vmax=1, rasterized=True
    )
    slimness = 20 + min(len(names), _MOST_LABELS)
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.02, aspect=slimness)
    label_models(ax, names)


def save(figure: Figure, path: FilePath) -> None:
    """Write a figure, or that of some axes, as PNG, SVG or PDF. `path` is replaced atomically."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name with .png, .svg or .pdf.")
    with atomic_write(path) as file:
        figure.figure.savefig(file, format=kind, dpi=150)
