"""The figure that a result's `plot` method gives."""

from typing import Any

from ladjax.plots.comparison import overview
from ladjax.plots.replicates import stability
from ladjax.plots.studies import study_overview
from ladjax.plots.style import Figure, save
from ladjax.results.comparison import Comparison
from ladjax.results.replicates import Replicates
from ladjax.support.atomic import FilePath


def draw_overview(result: Any, path: FilePath | None) -> Figure:
    """With a path the figure is saved and closed, so that a loop does not pile them up."""
    import matplotlib.pyplot as plt

    if isinstance(result, Replicates):
        figure = stability(result).figure
    else:
        figure = overview(result) if isinstance(result, Comparison) else study_overview(result)
    if path is not None:
        try:
            save(figure, path)
        finally:
            plt.close(figure)
    return figure
