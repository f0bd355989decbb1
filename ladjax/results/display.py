"""How results are shown: the parts of their printed reports, and their figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ladjax.arguments.options import Sampler
from ladjax.core.factors import Within
from ladjax.core.student import Covariance
from ladjax.results.answer import Standings, score_text
from ladjax.support.atomic import FilePath
from ladjax.support.report import (
    Column,
    Reported,
    Table,
    counted,
    exact_number,
    formatted,
    number,
)
from ladjax.support.storage import Saved

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_MODELS = 25
MOST_TOLERANCES = 8
NAME_WIDTH = 38
_MOST_NAMES_IN_A_CELL = 3
_MARK = "; * has almost no chance of being within delta"

SCORE_NOTE = (
    "A score near 1 marks a best model of the simplest kind that is within delta of the best. "
    "Scores do not sum to one: tied models all tend to 1. Lower loss is better."
)


class Shown(Reported, Saved):
    """A result that can be printed, saved and drawn."""

    def plot(self, path: FilePath | None = None) -> "Figure":
        """The result's main figure, from Matplotlib. It is written to `path` if one is given."""
        # Plots import the results, so this import has to wait.
        from ladjax.plots.overview import draw_overview

        return draw_overview(self, path)

    def report(self, path: FilePath, *, settings: Mapping[str, object] | None = None) -> None:
        """Write one self-contained HTML page: the result, its figures, and how it was made.

        A comparison's page has its diagnostics, and a slider over delta that its answer and its
        figures follow.

        Args:
            path: It is replaced atomically.
            settings: More to list among the settings, such as the name of the data file.
        """
        from ladjax.plots.overview import write_report

        write_report(self, path, settings or {})


def describe_draws(draws: int, sampler: Sampler, covariance: Covariance, within: Within) -> str:
    """The number of draws, and whichever options are not the defaults."""
    parts = [counted(draws, f"{'posterior' if sampler == 'random' else sampler.title()} draw")]
    if covariance == "diagonal":
        parts.append("diagonal covariance")
    if within == "hard":
        parts.append("hard minimum")
    if within == "ties":
        parts.append("prior with ties")
    return ", ".join(parts)


def spaced_rows(count: int, most: int = MOST_TOLERANCES) -> np.ndarray:
    """A few evenly spaced positions in a grid of tolerances."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def first_few(labels: Sequence[str]) -> str:
    """Names for one cell of a table, with a count of any that it leaves out."""
    shown = labels[:_MOST_NAMES_IN_A_CELL]
    spare = f" and {len(labels) - len(shown):,} more" if len(labels) > len(shown) else ""
    mark = "; " if any("," in label or " " in label for label in shown) else ", "
    return mark.join(shown) + spare


def path_table(
    path: "pd.DataFrame", labels: dict[str, str], least_gap: dict[str, float], has_flickers: bool
) -> Table:
    def ranges(scale: str) -> Column:
        bounds = zip(path[f"{scale}_from"], path[f"{scale}_to"], strict=True)
        cells = [
            f"{number(start)} to {number(stop)}"
            if np.isfinite(stop)
            else f"{number(start)} and above"
            for start, stop in bounds
        ]
        return Column(scale, cells, numeric=False)

    def choice(names: list[str], leader: str, start: float) -> str:
        names = sorted(names, key=lambda name: least_gap[name] > start)
        marked = [f"{labels[n]}*" if least_gap[n] > start else labels[n] for n in names]
        return first_few(marked) or f"(undecided; {labels[leader]} leads)"

    choices = list(map(choice, path["selected"], path["leader"], path["delta_from"]))
    columns = [ranges(scale) for scale in ("delta", "tau") if f"{scale}_from" in path]
    columns += [
        Column("peak score", list(map(score_text, path["peak_score"]))),
        Column("selected", choices, numeric=False),
    ]
    marked = any(f"{label}*" in cell for label in labels.values() for cell in choices)
    mark = f"{_MARK}, in part or all of that range" if marked else ""
    roughly = ", except close to a boundary" if has_flickers else ""
    return Table(f"Selection by tolerance (score above 0.5{roughly}{mark})", columns)


def score_table(
    names: list[str],
    scores: np.ndarray,
    outside: np.ndarray,
    delta: np.ndarray,
    tau: np.ndarray | None,
    error: float,
) -> Table:
    columns = [Column("model", names, numeric=False)]
    for row, value in enumerate(delta):
        heading = exact_number(value) + ("" if tau is None else f" ({exact_number(tau[row])})")
        pairs = zip(formatted(scores[row], ".3f"), outside[row], strict=True)
        columns.append(Column(heading, [f"*{score}" if out else score for score, out in pairs]))
    scale, mark = "delta" if tau is None else "delta (tau)", _MARK if outside.any() else ""
    return Table(
        f"Scores at each {scale}, with Monte Carlo errors up to {error:.3f}{mark}", columns
    )


def gap_table(
    summary: "pd.DataFrame", shown: np.ndarray, standings: Standings, corrected: bool
) -> Table:
    rows = summary.iloc[shown]
    bounds = zip(rows["gap_lower"], rows["gap_upper"], strict=True)
    columns = [
        Column("model", list(rows.index), numeric=False),
        Column("complexity", list(map(exact_number, rows["complexity"]))),
        Column("gap", list(map(number, rows["gap"]))),
        Column("95% interval", [f"{number(lower)} to {number(upper)}" for lower, upper in bounds]),
    ]
    for criterion, heading in (("aic", "AIC"), ("aicc", "AICc"), ("bic", "BIC")):
        if criterion in summary:
            excess = rows[criterion] - summary[criterion].min()
            cells = [f"{gap:.1f}" if gap < 1e5 else number(gap) for gap in excess]
            columns.append(Column(f"{heading} gap", cells))
    title = f"Gap to the best model, in {standings.unit or 'loss'} per {standings.per}"
    return Table(f"{title}, bias-corrected" if corrected else title, columns)
