"""How results are shown: the parts of their printed reports, and their figures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ladjax.arguments.options import Sampler
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.support.atomic import FilePath
from ladjax.support.report import (
    Column,
    Reported,
    Table,
    counted,
    formatted,
    resolving_format,
)
from ladjax.support.storage import Saved

if TYPE_CHECKING:
    import pandas as pd

MOST_MODELS = 25
MOST_TOLERANCES = 8
MOST_NAMES_IN_A_CELL = 4

SCORE_NOTE = (
    "A score near 1 marks a best model of the simplest kind that is within delta of the best. "
    "Scores do not sum to one: tied models all tend to 1. Lower loss is better."
)


class Shown(Reported, Saved):
    """A result that can be printed, saved and drawn."""

    def plot(self, path: FilePath | None = None) -> Any:
        """The result's main figure, from Matplotlib. It is written to `path` if one is given."""
        # Plots import the results, so this import has to wait.
        from ladjax.plots.overview import draw_overview

        return draw_overview(self, path)


def describe_draws(draws: int, sampler: Sampler, covariance: Covariance, within: Within) -> str:
    """The number of draws, and whichever options are not the defaults."""
    parts = [counted(draws, f"{'posterior' if sampler == 'random' else sampler.title()} draw")]
    parts += ["diagonal covariance"] * (covariance == "diagonal")
    parts += ["hard minimum"] * (within == "hard")
    return ", ".join(parts)


def spaced_rows(count: int) -> np.ndarray:
    """A few evenly spaced positions in a grid of tolerances."""
    return np.unique(np.linspace(0, count - 1, MOST_TOLERANCES).round().astype(int))


def path_table(path: "pd.DataFrame") -> Table:
    def ranges(scale: str) -> Column:
        bounds = zip(path[f"{scale}_from"], path[f"{scale}_to"], strict=True)
        cells = [
            f"{start:.3g} to {stop:.3g}" if np.isfinite(stop) else f"{start:.3g} and above"
            for start, stop in bounds
        ]
        return Column(scale, cells, numeric=False)

    def choice(names: list[str], leader: str) -> str:
        spare = len(names) - MOST_NAMES_IN_A_CELL
        listed = ", ".join(names[:MOST_NAMES_IN_A_CELL]) + (
            f" and {spare} more" if spare > 0 else ""
        )
        return listed if names else f"(undecided; {leader} leads)"

    choices = list(map(choice, path["selected"], path["leader"]))
    columns = [ranges(scale) for scale in ("delta", "tau") if f"{scale}_from" in path]
    columns += [
        Column("selected", choices, numeric=False),
        Column("peak score", formatted(path["peak_score"], ".2f")),
    ]
    return Table("Selection by tolerance (score above 0.5)", columns)


def score_table(
    names: list[str], delta: np.ndarray, tau: np.ndarray | None, scores: np.ndarray, error: float
) -> Table:
    columns = [Column("model", names, numeric=False)]
    for row, value in enumerate(delta):
        heading = f"{value:.3g}" + ("" if tau is None else f" ({tau[row]:.3g})")
        columns.append(Column(heading, formatted(scores[row], ".3f")))
    scale = "delta" if tau is None else "delta (tau)"
    return Table(f"Scores at each {scale}, with Monte Carlo errors up to {error:.3f}", columns)


def gap_table(summary: "pd.DataFrame", shown: np.ndarray, corrected: bool) -> Table:
    spec = resolving_format(float(np.median(summary["gap_upper"])))
    rows = summary.iloc[shown]
    bounds = zip(rows["gap_lower"], rows["gap_upper"], strict=True)
    columns = [
        Column("model", list(rows.index), numeric=False),
        Column("complexity", formatted(rows["complexity"], "g")),
        Column("mean loss", formatted(rows["mean_loss"], spec)),
        Column("gap", formatted(rows["gap"], spec)),
        Column("95% interval", [f"{lower:{spec}} to {upper:{spec}}" for lower, upper in bounds]),
    ]
    for criterion in ("aic", "bic"):
        if criterion in summary:
            excess = rows[criterion] - summary[criterion].min()
            columns.append(Column(f"{criterion.upper()} gap", formatted(excess, ".1f")))
    title = "Gap to the best model, in loss per observation" + ", bias-corrected" * corrected
    return Table(title, columns)
