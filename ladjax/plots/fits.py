"""Fitted curves and densities over the data."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes

from ladjax.errors import InputError
from ladjax.fitting.fits import Fits
from ladjax.models import Curve
from ladjax.models.curve.data import curve_data
from ladjax.plots.style import as_labels, axes_or_new, legend_beside, require_kind, series_style
from ladjax.support.checks import listing, whole_number


def fitted(
    fits: Fits, ax: Axes | None = None, *, models: Sequence[str] | None = None, top: int = 12
) -> Axes:
    """Curves over the points that they were fitted to, or densities over a histogram.

    Args:
        fits: Of curves in one variable, or of densities in one dimension.
        ax: Where to draw.
        models: The names of those to draw. The default is all, or the `top` of least loss.
        top: See `models`.
    """
    require_kind(fits, Fits)
    best = np.sort(np.argsort(fits.losses.mean(axis=0))[: whole_number(top, "top")])
    names = [fits.names[k] for k in best]
    if models is not None:
        names = [models] if isinstance(models, str) else list(models)
    if unknown := [name for name in names if name not in fits.names]:
        raise InputError(f"There is no model {listing(unknown)}. There are {listing(fits.names)}.")
    are_curves = fits.candidates is not None and isinstance(fits.candidates[0], Curve)
    x, y = curve_data(fits.data, names[0]) if are_curves else (fits.data, None)
    leaves = jax.tree.leaves(x)
    if len(leaves) != 1 or leaves[0].size != len(leaves[0]):
        raise InputError(
            "Only curves and densities in one variable can be drawn, and not after loading "
            "from a file."
        )
    values = leaves[0].ravel()
    grid = np.linspace(values.min(), values.max(), 500)
    predicted = fits.predict(jax.tree.map(lambda leaf: grid.reshape(-1, *leaf.shape[1:]), x))

    labels = as_labels(fits.names)
    ax = axes_or_new(ax, labels=labels)
    if y is None:
        ax.hist(
            values, bins=int(np.clip(2 * np.sqrt(len(values)), 10, 120)), density=True, color="0.85"
        )
        ax.set(xlabel="value", ylabel="density")
    else:
        ax.plot(values, y, "o", color="0.55", markersize=3, alpha=0.7)
        ax.set(xlabel="x", ylabel="y")
    for index, k in enumerate(map(fits.names.index, names)):
        style = series_style(index, marker="", linewidth=1.4)
        ax.plot(grid, predicted[:, k], **style, label=labels[k])
    if y is not None and (reach := np.ptp(y)):
        # One wild curve must not flatten the data.
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, y.min() - reach), min(high, y.max() + reach))
    is_cut = models is None and len(names) < len(labels)
    title = f"best {len(names)} of {len(labels):,}" if is_cut else None
    legend_beside(ax, fontsize=8, title=title, ncols=-(-len(names) // 17))
    return ax
