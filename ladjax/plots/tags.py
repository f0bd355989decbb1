"""Name a plot's points by letters and a key, since lines to the names would pass for data."""

from collections.abc import Collection, Sequence
from string import ascii_uppercase

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation

from ladjax.plots.style import inches_high

_MOST_NAMED, _LINE_INCHES = 14, 0.17
# In points: the side of a tag, and where it may stand from its point, the best places first.
_SIDE = 10
_DIRECTIONS = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1.3), (1.3, 0), (-1.3, 0)])
_OFFSETS = np.concatenate([distance * _DIRECTIONS for distance in (8, 13, 19)])


def name_points(
    ax: Axes, points: np.ndarray, labels: Sequence[str], bold: Collection[int] = ()
) -> None:
    """Name (m, 2) points, in the order given for as many as there is room."""
    points = points[: int(np.clip(inches_high(ax) / _LINE_INCHES, 1, _MOST_NAMED))]
    tags = {}
    for line, index in enumerate(np.argsort(points[:, 0], kind="stable").tolist()):
        letter, weight = ascii_uppercase[line], "bold" if index in bold else "normal"
        for text, indent, side in ((f"{letter}:", 17, "right"), (labels[index], 20, "left")):
            ax.annotate(
                text,
                (1, 1),
                (indent, -72 * _LINE_INCHES * line - 9),
                xycoords="axes fraction",
                textcoords="offset points",
                ha=side,
                fontsize=8,
                fontweight=weight,
            )
        tags[index] = ax.annotate(
            letter,
            points[index],
            _OFFSETS[0],
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=7.5,
            fontweight=weight,
            bbox={"boxstyle": "square,pad=0.1", "color": "white", "alpha": 0.75},
            in_layout=False,
            zorder=4,
        )
    ax.add_artist(_Placer(ax, [tags[index] for index in sorted(tags)]))


class _Placer(Artist):
    """It moves the tags apart just before they are drawn, when the layout has sized the axes.

    A tag that finds no free place is hidden, so the most important come first.
    """

    def __init__(self, ax: Axes, tags: list[Annotation]) -> None:
        super().__init__()
        self.ax, self.tags = ax, tags
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        per_point = self.ax.figure.dpi / 72
        anchors = self.ax.transData.transform([tag.xy for tag in self.tags]) / per_point
        low, high = self.ax.bbox.get_points() / per_point
        taken = np.empty((0, 2))
        for tag, anchor in zip(self.tags, anchors, strict=True):
            places = anchor + _OFFSETS
            is_free = ((places > low + _SIDE / 2) & (places < high - _SIDE / 2)).all(axis=1)
            is_free &= (np.abs(places[:, None] - taken).max(axis=2) >= _SIDE).all(axis=1)
            distances = np.linalg.norm(places[:, None] - anchors, axis=2).min(axis=1)
            is_nearest_to_own = distances > np.linalg.norm(_OFFSETS, axis=1) - 1
            best = (is_free * (1 + is_nearest_to_own + (distances > 0.7 * _SIDE))).argmax()
            tag.set_visible(bool(is_free[best]))
            tag.xyann = tuple(_OFFSETS[best])
            if is_free[best]:
                taken = np.vstack([taken, places[best]])
