"""The printed summary of a comparison."""

from typing import TYPE_CHECKING

import numpy as np

from ladjax.report import Column, Report, Table, counted, formatted, resolving_format

if TYPE_CHECKING:
    import pandas as pd

    from ladjax.selection.comparison import Comparison
    from ladjax.selection.replicates import Replicates

MOST_MODELS = 25
MOST_TOLERANCES = 8
_MOST_NAMES_IN_A_CELL = 4

SCORE_NOTE = (
    "A score near 1 marks a best model of the simplest kind that is within delta of the best. "
    "Scores do not sum to one: tied models all tend to 1. Lower loss is better."
)


def comparison_report(result: "Comparison") -> Report:
    path = result.path()
    selected = {name for names in path["selected"] for name in names[:_MOST_NAMES_IN_A_CELL]}
    ever_selected = np.array([name in selected for name in result.names])
    shown = np.sort(np.lexsort((result.mean_loss, ~ever_selected))[:MOST_MODELS])
    tables = [_path_table(path), _model_table(result, shown)]
    notes = [SCORE_NOTE]
    if len(result.delta) <= MOST_TOLERANCES:
        tables.insert(1, _score_table(result, shown))
        if (np.abs(result.scores - 0.5) < 2 * result.mcse).any():
            notes.append("A score is within Monte Carlo error of 0.5. More draws would settle it.")
    if len(shown) < len(result.names):
        notes.append(
            f"Showing {len(shown)} of {len(result.names):,} models: the selected, then the best. "
            "summary() and to_frame() have them all."
        )
    groups = f" in {result.n_groups:,} groups" if result.n_groups else ""
    title = (
        f"LaD comparison of {counted(len(result.names), 'model')} on "
        f"{counted(result.n, 'observation')}{groups} "
        f"({describe_draws(len(result.mean_draws), result)})"
    )
    return Report(title, tables, notes, result.caveats)


def describe_draws(draws: int, result: "Comparison | Replicates") -> str:
    """The number of draws, and whichever options are not the defaults."""
    parts = [counted(draws, "Sobol draw" if result.sampler == "sobol" else "posterior draw")]
    parts += ["diagonal covariance"] * (result.covariance == "diagonal")
    parts += ["hard minimum"] * (result.within == "hard")
    return ", ".join(parts)


def spaced_rows(count: int) -> np.ndarray:
    """A few evenly spaced positions in a grid of tolerances."""
    return np.unique(np.linspace(0, count - 1, MOST_TOLERANCES).round().astype(int))


def _path_table(path: "pd.DataFrame") -> Table:
    def ranges(scale: str) -> Column:
        bounds = zip(path[f"{scale}_from"], path[f"{scale}_to"], strict=True)
        cells = [
            f"{start:.3g} to {stop:.3g}" if np.isfinite(stop) else f"{start:.3g} and above"
            for start, stop in bounds
        ]
        return Column(scale, cells, numeric=False)

    def choice(names: list[str], leader: str) -> str:
        spare = len(names) - _MOST_NAMES_IN_A_CELL
        listed = ", ".join(names[:_MOST_NAMES_IN_A_CELL]) + (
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


def _score_table(result: "Comparison", shown: np.ndarray) -> Table:
    columns = [Column("model", [result.names[k] for k in shown], numeric=False)]
    for row, delta in enumerate(result.delta):
        heading = f"{delta:.3g}" + ("" if result.tau is None else f" ({result.tau[row]:.3g})")
        columns.append(Column(heading, formatted(result.scores[row, shown], ".3f")))
    scale = "delta" if result.tau is None else "delta (tau)"
    title = f"Scores at each {scale}, with Monte Carlo errors up to {result.mcse.max():.3f}"
    return Table(title, columns)


def _model_table(result: "Comparison", shown: np.ndarray) -> Table:
    summary = result.summary()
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
    corrected = ", bias-corrected" if result.bias.any() else ""
    return Table(f"Gap to the best model, in loss per observation{corrected}", columns)
