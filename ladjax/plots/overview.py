"""What a result's `plot` and `report` methods give."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from typing import Any

from ladjax.plots.comparison import gaps, model_rows, score_path, scores
from ladjax.plots.frontier import terms, terms_in, tradeoff
from ladjax.plots.maps import mapped_models, mapped_observations
from ladjax.plots.page import render_page
from ladjax.plots.replicates import stability
from ladjax.plots.studies import study_overview
from ladjax.plots.style import Figure, as_labels, label_inches, new_figure, rows_height, save
from ladjax.results.comparison import Comparison
from ladjax.results.model_map import ModelMap
from ladjax.results.replicates import Replicates
from ladjax.support.atomic import FilePath, atomic_write, writable_path


def draw_overview(result: Any, path: FilePath | None) -> Figure:
    """With a path the figure is saved and closed, so that a loop does not pile them up."""
    if path is None:
        return _figure_of(result)
    with _closing(_figure_of(result)) as figure:
        save(figure, path)
    return figure


def write_report(result: Any, path: FilePath, settings: Mapping[str, Any]) -> None:
    writable_path(path)
    with _closing(_figure_of(result)) as figure:
        figure.savefig(image := BytesIO(), format="png", dpi=130)
    with atomic_write(path) as file:
        file.write(render_page(result, image.getvalue(), settings).encode())


@contextmanager
def _closing(figure: Figure) -> Iterator[Figure]:
    import matplotlib.pyplot as plt

    try:
        yield figure
    finally:
        plt.close(figure)


def _figure_of(result: Any) -> Figure:
    if isinstance(result, Comparison):
        return _comparison_overview(result)
    if isinstance(result, Replicates):
        return stability(result).figure
    if isinstance(result, ModelMap):
        margin = label_inches(as_labels(result.names))
        figure, (left, right) = new_figure(2, 14, width=4.8, margin=margin)
        mapped_models(result, left)
        mapped_observations(result, right)
        return figure
    return study_overview(result)


def _comparison_overview(result: Comparison) -> Figure:
    """Above, the trade-off and any terms. Below, the gaps, the score path and a few scores."""
    import matplotlib.pyplot as plt

    rows = model_rows(result, None, None)
    lower: list[Callable[..., Any]] = [gaps, partial(score_path, scale="delta"), scores]
    lower = lower[: 2 + bool(len(result._asked))]
    heights = 3.6, rows_height(len(rows.labels))
    size = 3.7 * len(lower) + 1.5 + 1.2 * label_inches(rows.labels), sum(heights)
    figure: Figure = plt.figure(figsize=size, layout="constrained")
    above, below = map(figure.add_subfigure, figure.add_gridspec(2, height_ratios=heights))
    if any(terms_in(result.names)):
        left, right = above.subplots(1, 2, width_ratios=(3, 2))
        terms(result, right, scale="delta")
    else:
        left = above.subplots()
    tradeoff(result, left)
    for panel, ax in zip(lower, below.subplots(1, len(lower), sharey=True), strict=True):
        panel(result, ax, top=len(rows.labels))
    return figure
