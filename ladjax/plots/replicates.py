"""Pictures of sweeps, bootstraps and simulation studies."""

import numpy as np

from ladjax.errors import InputError
from ladjax.plots.style import (
    COLOURS,
    Axes,
    Figure,
    as_text,
    axes_or_new,
    heat_map,
    legend_above,
    new_figure,
    series_style,
)
from ladjax.results.replicates import Replicates
from ladjax.results.study import Study
from ladjax.support.checks import listing

_MOST_PANELS = 4


def stability(result: Replicates, ax: Axes = None, *, threshold: float = 0.5) -> Axes:
    """A heat map of how often each model is selected. Marks show a bootstrap's original choice."""
    by_delta = result.delta.ndim == 1 or result.tau is None
    grid = np.asarray(result.delta if by_delta else result.tau)
    ax = axes_or_new(ax, len(result.names))
    heat_map(
        ax, grid, result.frequency(threshold), result.names, "share of replicates that select it"
    )
    if result.original_scores is not None:
        rows, models = np.nonzero(result.original_scores > threshold)
        style = {"color": COLOURS[1], "markeredgecolor": "black", "markeredgewidth": 0.3}
        size = 2.5 if len(grid) > 20 else 7
        ax.plot(
            grid[rows],
            models,
            "o",
            **style,
            markersize=size,
            clip_on=False,
            label="selected in the original data",
        )
        legend_above(ax)
    ax.set_xlabel("tolerance δ (loss per observation)" if by_delta else "tolerance τ")
    return ax


def brier(study: Study, ax: Axes = None, *, delta: float | None = None) -> Axes:
    """Each method's mean Brier loss against n, with one standard error, at one of the deltas."""
    if study.brier is None or study.brier_se is None:
        raise InputError("There is no Brier loss without the truth. Give true_losses to simulate.")
    (rows,) = np.nonzero(
        np.isclose(study.delta, study.delta[0] if delta is None else delta, atol=0)
    )
    if not rows.size:
        raise InputError(f"The study has no delta of {delta}. It has {listing(study.delta)}.")
    is_own, ax, order = ax is None, axes_or_new(ax), np.argsort(study.n)
    for index, method in enumerate(study.methods):
        place = np.arange(len(order)) + 0.4 * ((index + 0.5) / len(study.methods) - 0.5)
        mean, error = (values[order, index, rows[0]] for values in (study.brier, study.brier_se))
        ax.errorbar(
            place,
            mean,
            error,
            **series_style(index),
            linewidth=1,
            markersize=5,
            label=as_text(method),
        )
    ax.set_xticks(range(len(order)), [f"{n:,}" for n in study.n[order]])
    ax.set(
        xlabel="n", ylabel="Brier loss (lower is better)", title=f"δ = {study.delta[rows[0]]:.3g}"
    )
    ax.set_xlim(-0.5, len(order) - 0.5)
    if is_own:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def study_overview(study: Study) -> Figure:
    """Brier loss at a few tolerances; without the truth, the selections at the largest n."""
    if study.brier is None:
        figure, axes = new_figure(len(study.methods), len(study.names), width=4, sharey=True)
        for method, frequency, ax in zip(
            study.methods, study.frequency[study.n.argmax()], axes, strict=True
        ):
            heat_map(ax, study.delta, frequency, study.names, "share selected")
            ax.set(title=f"{as_text(method)}, n = {study.n.max():,}", xlabel="tolerance δ")
        return figure
    rows = np.unique(np.linspace(0, len(study.delta) - 1, _MOST_PANELS).round().astype(int))
    figure, axes = new_figure(len(rows), width=3.8 + 1.6 / len(rows), sharey=True)
    for row, ax in zip(rows, axes, strict=True):
        brier(study, ax, delta=study.delta[row]).label_outer()
    axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
