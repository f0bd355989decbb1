"""What a result's `plot` and `report` methods give."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ladjax.plots.comparison import gaps, model_rows, score_path, scores
from ladjax.plots.frontier import terms, terms_in, tradeoff
from ladjax.plots.maps import mapped_models, mapped_observations
from ladjax.plots.page import render_page
from ladjax.plots.replicates import stability
from ladjax.plots.studies import study_overview
from ladjax.plots.style import as_labels, label_inches, new_figure, rows_height, save
from ladjax.results.comparison import Comparison
from ladjax.results.display import Shown
from ladjax.results.model_map import ModelMap
from ladjax.results.replicates import Replicates
from ladjax.results.study import Study
from ladjax.support.atomic import FilePath, atomic_write, writable_path


def draw_overview(result: Shown, path: FilePath | None) -> Figure:
    """With a path the figure is saved and closed, so that a loop does not pile them up."""
    figure = _figure_of(result)
    if path is not None:
        try:
            save(figure, path)
        finally:
            plt.close(figure)
    return figure


def write_report(result: Shown, path: FilePath, settings: Mapping[str, object]) -> None:
    writable_path(path)
    figure = None if isinstance(result, Comparison) else _figure_of(result)
    try:
        page = render_page(result, figure, settings)
    finally:
        if figure is not None:
            plt.close(figure)
    with atomic_write(path) as file:
        file.write(page.encode())


def _figure_of(result: Shown) -> Figure:
    if isinstance(result, Comparison):
        return _comparison_overview(result)
    if isinstance(result, Replicates):
        return stability(result).figure.figure
    if isinstance(result, ModelMap):
        margin = label_inches(as_labels(result.names))
        figure, (left, right) = new_figure(2, 14, width=4.8, margin=margin)
        mapped_models(result, left)
        mapped_observations(result, right)
        return figure
    return study_overview(cast(Study, result))


def _comparison_overview(result: Comparison) -> Figure:
    """Above, the trade-off and any terms. Below, the gaps, the score path and a few scores."""
    rows = model_rows(result, None, None)
    lower: list[Callable[..., Axes]] = [gaps, partial(score_path, scale="delta")]
    if len(result.listed_deltas):
        lower.append(scores)
    heights = 3.6, rows_height(len(rows.labels))
    size = 3.7 * len(lower) + 1.5 + 1.2 * label_inches(rows.labels), sum(heights)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=heights)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    if any(terms_in(result.names)):
        left, right = above.subplots(1, 2, width_ratios=(3, 2))
        terms(result, right, scale="delta")
    else:
        left = above.subplots()
    tradeoff(result, left)
    for panel, ax in zip(lower, below.subplots(1, len(lower), sharey=True), strict=True):
        panel(result, ax, top=len(rows.labels))
    return figure
