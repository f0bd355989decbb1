"""Pictures of population structure."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ladjax.errors import InputError
from ladjax.fitting.fits import Fits
from ladjax.models import Admixture
from ladjax.plots.style import COLOURS, as_labels, as_text, axes_or_new, require_kind, say
from ladjax.support.checks import listing

if TYPE_CHECKING:
    import pandas as pd

_MORE_COLOURS = ("#F0E442", "#332288", "#882255", "#44AA99")


def ancestry(
    fits: Fits, model: str, ax: Axes | None = None, *, populations: Sequence[Hashable] | None = None
) -> Axes:
    """The bar plot of each individual's ancestry proportions under one `Admixture` model.

    Individuals are grouped by `populations` if given, and sorted by their main ancestry.
    """
    require_kind(fits, Fits)
    candidates = {c.name: c for c in fits.candidates or () if isinstance(c, Admixture)}
    if model not in candidates:
        raise InputError(
            f"{model!r} is not among the admixture models fitted here: [{listing(candidates)}]."
        )
    shares = candidates[model].ancestry(fits.params[model], fits.data)
    if populations is not None and len(populations) != len(shares):
        raise InputError(
            f"populations must have a label for each of the {len(shares):,} individuals."
        )
    labels = [""] * len(shares) if populations is None else list(populations)
    position = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    group = np.array([position[label] for label in labels])
    shares = shares[np.lexsort((-shares.max(axis=1), shares.argmax(axis=1), group))]

    ax, edges = axes_or_new(ax), np.arange(len(shares) + 1)
    palette = COLOURS[:6] + _MORE_COLOURS + COLOURS[6:]
    for index, top in reversed(list(enumerate(shares.cumsum(axis=1).T))):
        ax.stairs(top, edges, fill=True, color=palette[index % len(palette)], rasterized=True)
    if populations is not None:
        sizes = np.bincount(group)
        ax.vlines(sizes.cumsum()[:-1], 0, 1, color="black", linewidth=0.8)
        _label_populations(ax, sizes, as_labels(list(position), 16))
    ax.set(
        xlim=(0, len(shares)),
        ylim=(0, 1),
        xlabel="individuals",
        ylabel=f"ancestry, {as_text(model)}",
    )
    return ax


def _label_populations(ax: Axes, sizes: np.ndarray, labels: list[str]) -> None:
    """Upright if they do not fit side by side, and then only those that have room."""
    centres, inch = sizes.cumsum() - sizes / 2, sizes.sum() * ax.figure.dpi / ax.bbox.width
    fits = (0.075 * inch * np.array(list(map(len, labels))) <= sizes).all()
    kept: list[int] = []
    for index in np.argsort(-sizes, kind="stable"):
        if fits or (np.abs(centres[kept] - centres[index]) >= 0.15 * inch).all():
            kept.append(index)
    ax.set_xticks(centres[kept], [labels[k] for k in kept], fontsize=8, rotation=0 if fits else 90)


def evanno(table: "pd.DataFrame", ax: Axes | None = None, *, column: str = "delta_k") -> Axes:
    """One column of `ladjax.evanno`'s table against k: "delta_k", "mean" or "first_difference"."""
    labels = {"delta_k": "ΔK", "mean": "mean Ln P(D), with its sd", "first_difference": "L'(k)"}
    if column not in labels:
        raise InputError(f"column must be one of {listing(labels)}, not {column!r}.")
    if column not in getattr(table, "columns", ()):
        raise InputError("Give the table that ladjax.evanno returns.")
    ax = axes_or_new(ax)
    if not np.isfinite(table[column]).any():
        return say(ax, "This needs several runs at each of three or more consecutive k.")
    errors = table["sd"] if column == "mean" else None
    ax.errorbar(table.index, table[column], errors, marker="o", color=COLOURS[0])
    ax.set(xticks=table.index[:: -(-len(table) // 15)], xlabel="k", ylabel=labels[column])
    return ax
