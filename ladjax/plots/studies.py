"""Pictures of simulation studies."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ladjax.errors import InputError
from ladjax.plots.style import (
    Rows,
    as_labels,
    axes_or_new,
    dodge,
    heat_map,
    label_inches,
    legend_beside,
    new_figure,
    require_kind,
    say,
    series_style,
)
from ladjax.results.display import spaced_rows
from ladjax.results.study import Study, level_text
from ladjax.support.checks import listing, one_of

_MOST_PANELS, _MOST_MARKED_CELLS, _MOST_MODELS = 4, 48, 8
_SYMBOLS = {"delta": "δ", "tau": "τ"}
_QUANTITIES = {
    "brier": "Brier loss",
    "exact": "share exactly right",
    "size": "models selected",
    "frequency": "share selected",
    "coverage": "coverage of 95% intervals",
}


def brier(study: Study, ax: Axes | None = None, *, delta: float | None = None) -> Axes:
    """Each method's mean Brier loss against n, with one standard error, at one of the deltas."""
    require_kind(study, Study)
    if study.brier is None or study.brier_se is None:
        raise InputError("There is no Brier loss without the truth. Give true_losses to simulate.")
    if study.factors:
        raise InputError("This study has factors besides n. Draw it with ladjax.plots.design.")
    scale, grid = study.tolerances
    (rows,) = np.nonzero(np.isclose(grid, grid[0] if delta is None else delta, atol=0))
    if not rows.size:
        raise InputError(f"The study has no {scale} of {delta}. It has {listing(grid)}.")
    is_own, methods, order = ax is None, as_labels(study.methods), np.argsort(study.n)
    ax = axes_or_new(ax, len(methods), methods)
    if np.isnan(study.brier).all():
        return say(ax, "Every replicate failed. The study's failures() lists them.")
    for index, method in enumerate(methods):
        place = np.arange(len(order)) + dodge(index, len(study.methods))
        mean, error = (values[order, index, rows[0]] for values in (study.brier, study.brier_se))
        ax.errorbar(
            place, mean, error, **series_style(index), linewidth=1, markersize=5, label=method
        )
    every = slice(None, None, -(-len(order) // 5))
    ax.set_xticks(range(len(order))[every], [f"{n:,}" for n in study.n[order][every]])
    ax.set(
        xlabel="n",
        ylabel="Brier loss (lower is better)",
        title=f"{_SYMBOLS[scale]} = {grid[rows[0]]:.3g}" if study.has_tolerance else "",
    )
    ax.set_xlim(-0.5, len(order) - 0.5)
    if is_own:
        legend_beside(ax)
    return ax


def study_overview(study: Study) -> Figure:
    """The whole design; or Brier loss against n; or without the truth, the last n's selections."""
    grid = study.tolerances[1]
    if study.factors:
        return design(study, of="size" if study.brier is None else "brier")
    if study.brier is None:
        return _selections(study)
    rows, margin = (
        spaced_rows(len(grid), _MOST_PANELS),
        label_inches(as_labels(study.methods)) + 0.8,
    )
    figure, axes = new_figure(len(rows), len(study.methods), 3.8, margin, sharey=True)
    for row, ax in zip(rows, axes, strict=True):
        brier(study, ax, delta=grid[row]).label_outer()
    legend_beside(axes[-1])
    return figure


def _selections(study: Study) -> Figure:
    (scale, grid), last = study.tolerances, study.frequency[study.n.argmax()]
    ranking = np.argsort(-np.nan_to_num(last).max(axis=(0, 1)), kind="stable")
    rows = Rows.of(study.names, ranking, study.complexity, None)
    figure, axes = new_figure(
        len(last), len(rows.labels), 4, label_inches(rows.labels), sharey=True
    )
    for method, frequency, ax in zip(as_labels(study.methods, 24), last, axes, strict=True):
        heat_map(ax, grid, frequency, rows, "share selected")
        ax.set(title=f"{method}, n = {study.n.max():,}", xlabel=f"tolerance {_SYMBOLS[scale]}")
    return figure


def design(study: Study, *, of: str = "brier", model: str | None = None) -> Figure:
    """A whole design in one figure, with a panel for each of up to four tolerances.

    The cells run from left to right as nested loops, with n innermost, and the rows below give
    their levels. Bars are one standard error.

    Args:
        study: A result of `ladjax.simulate`.
        of: As in `Study.to_frame`, or "coverage" of LaD's intervals, or a selection "frequency".
        model: Whose coverage or frequency. By default they are of the eight models covered worst,
            and of each cell's target models on average.
    """
    import matplotlib.pyplot as plt

    require_kind(study, Study)
    (mean, error, labels), (scale, grid) = _series(study, of, model), study.tolerances
    has_tolerance = study.has_tolerance and of not in ("coverage", *study.measures)
    levels = study.factors | {"n": study.n.tolist()}
    varying = {name: column for name, column in levels.items() if len(set(column)) > 1} or levels
    order = np.lexsort([_ranks(column) for column in reversed(varying.values())])
    outer = [[column[cell] for column in list(varying.values())[:-1]] for cell in order]
    runs = [list(run) for _, run in groupby(range(len(order)), outer.__getitem__)]
    rows = spaced_rows(len(grid) if has_tolerance else 1, _MOST_PANELS)
    heights = [2.2] * len(rows) + [0.3 * len(varying)]
    figure, axes = plt.subplots(
        len(heights),
        figsize=(min(max(7, 3.5 + 0.45 * len(order)), 20), sum(heights) + 0.7),
        height_ratios=heights,
        sharex=True,
        layout="constrained",
    )
    for row, ax in zip(rows, axes, strict=False):
        for index, method in enumerate(as_labels(labels, 24)):
            style = series_style(index, markersize=4 if len(order) <= _MOST_MARKED_CELLS else 0)
            series = np.arange(len(order)), mean[order, index, row], error[order, index, row]
            # A gap after each run keeps the lines from joining cells that differ in outer factors.
            x, y, bar = (np.concatenate([[*part[run], np.nan] for run in runs]) for part in series)
            x += dodge(index, len(labels))
            ax.errorbar(x, y, bar, **style, linewidth=1, label=method)
        for run in runs[1:]:
            ax.axvline(run[0] - 0.5, color="0.85", linewidth=0.8, zorder=0)
        if of == "coverage":
            ax.axhline(0.95, color="0.5", linewidth=0.8, linestyle=":")
        title = f"{_SYMBOLS[scale]} = {grid[row]:.3g}" if has_tolerance else ""
        if of == "frequency":
            title = f"{as_labels([model or 'the target'], 40)[0]}   {title}".strip()
        if np.isnan(mean[:, :, row]).all():
            ax.text(0.5, 0.5, "Not defined in any replicate", ha="center", transform=ax.transAxes)
        ax.set(ylabel=_QUANTITIES.get(of) or as_labels([of], 28)[0], title=title, xticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    _draw_levels(axes[-1], {name: [column[c] for c in order] for name, column in varying.items()})
    return figure


def _series(study: Study, of: str, model: str | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """(cells, series, deltas) means and errors, and the series' names."""
    if of in study.measures or of in study.choice_measures or of not in ("coverage", "frequency"):
        if model is not None:
            raise InputError('model goes with of="coverage" or of="frequency". Leave it out.')
        return *study.estimates(of), [of] if of in study.measures else study.methods
    named = None if model is None else [study.names.index(one_of(model, "model", study.names))]
    if of == "coverage":
        if study.coverage is None or study.coverage_se is None:
            raise InputError("Coverage needs true_losses, and LaD among the study's methods.")
        shown = named or np.sort(np.argsort(study.coverage.min(axis=0))[:_MOST_MODELS]).tolist()
        names = [study.names[k] for k in shown]
        return study.coverage[:, shown, None], study.coverage_se[:, shown, None], names
    if named is None and study.target is None:
        raise InputError("This study has no target. Give model, to say whose frequency to draw.")
    wanted = np.asarray(study.target) if named is None else np.arange(len(study.names)) == named[0]
    share = np.broadcast_to(wanted / wanted.sum(-1, keepdims=True), study.frequency[:, 0].shape)
    # The mean of several errors bounds the error of the mean.
    mean, error = ((own * share[:, None]).sum(-1) for own in (study.frequency, study.frequency_se))
    return mean, error, study.methods


def _ranks(levels: list[object]) -> list[float]:
    """Numbers in ascending order, and other levels in the order given."""
    numbers = [level for level in levels if isinstance(level, int | float)]
    return numbers if len(numbers) == len(levels) else list(map(levels.index, levels))


def _draw_levels(ax: Axes, levels: dict[str, list[object]]) -> None:
    """A row for each factor, innermost first, with a box for each run of one level."""
    columns = list(levels.values())
    count = len(columns[0])
    # About how many characters fit in the width of one cell.
    room = 13 * (ax.figure.figure.get_figwidth() - 2.5) / count
    for depth in range(len(columns)):
        keys = list(zip(*columns[: depth + 1], strict=True))
        row, distinct = len(columns) - 1 - depth, list(dict.fromkeys(columns[depth]))
        texts = as_labels(list(map(level_text, distinct)), 24)
        for key, run in groupby(range(count), keys.__getitem__):
            cells, text = list(run), texts[distinct.index(key[-1])]
            shade = str(0.95 - 0.3 * distinct.index(key[-1]) / len(distinct))
            ax.barh(row, len(cells), 0.9, cells[0] - 0.5, color=shade, edgecolor="white")
            if len(text) <= room * len(cells) or cells[0] == 0:
                ax.text(
                    float(np.mean(cells)),
                    row,
                    text,
                    ha="center",
                    va="center",
                    fontsize=8,
                    clip_on=True,
                )
    ax.set_yticks(range(len(levels)), as_labels(list(reversed(levels)), 24))
    ax.set(xlim=(-0.5, count - 0.5), ylim=(len(levels) - 0.5, -0.5), frame_on=False)
    ax.tick_params(length=0)
