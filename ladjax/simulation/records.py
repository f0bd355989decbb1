"""What a checkpoint records of a study: enough to recognise it, and to report on it."""

import sys
from typing import Any

import jax
import numpy as np

from ladjax.engine.checkpoint import Description
from ladjax.engine.digests import digest, source_digest
from ladjax.pipeline.refitting import fitters_version
from ladjax.simulation.design import Cell
from ladjax.simulation.generators import JaxGenerator
from ladjax.simulation.methods import is_built_in
from ladjax.simulation.preparation import layout
from ladjax.simulation.trials import Contest
from ladjax.simulation.truth import Truth


def record_cell(
    cell: Cell, truth: Truth | None, complexity: np.ndarray, grid: np.ndarray, own_target: bool
) -> dict[str, Any]:
    """What `gather_study` needs to know of a cell."""
    if truth is None:
        return {"levels": cell.shown, "target": None}
    return {
        "levels": cell.shown,
        "target": truth.target(complexity, grid),
        "own_target": own_target,
        "true_losses": truth.losses,
        "true_gaps": truth.gaps,
        "true_gaps_se": truth.errors,
        "tied": truth.tied,
    }


def describe_study(
    settings: dict[str, Any],
    cells: list[Cell],
    records: list[dict[str, Any]],
    contest: Contest,
    caveats: list[str],
) -> Description:
    built_in = [getattr(m, "__name__", repr(m)) for m in contest.methods.values() if is_built_in(m)]
    settings = settings | {"has_truth:": records[0]["target"] is not None}
    code, hints, models = {"built-in methods": repr(built_in)}, {}, {}
    parts = zip(cells, records, contest.generators, contest.trials, strict=True)
    for cell, record, source, work in parts:
        if (target := record["target"]) is not None:
            # Rounded, so that an estimate from another processor is the same.
            gaps = [float(f"{gap:.5g}") for gap in record["true_gaps"]]
            settings[f"true_gaps:{cell.label}"] = gaps
        settings[f"true_losses:{cell.label}"] = None if target is None else target.tolist()
        traced_by = f"jax {jax.__version__}, {cell.label}"
        if isinstance(source, JaxGenerator):
            code[traced_by] = source.program.version_1_digest
            code[f"generator, {traced_by}"] = source.program.digest + digest(
                [list(map(float, source.traced.values()))]
            )
        else:
            hints[f"generator, Python {sys.version_info[:2]}"] = source_digest(source.generate)
        code[f"rules, {traced_by}"] = work.rules.version
        if (alike := layout(source.shapes)) not in models:
            models[alike] = work.refitter.fingerprint(source.shapes)
        code[f"models, {fitters_version()}, {cell.label}"] = models[alike]
    about = {
        cell.label: record | {"caveats": caveats}
        for cell, record in zip(cells, records, strict=True)
    }
    return Description(settings, code, about, hints)
