"""What a checkpoint records of a study: enough to recognise it, and to report on it."""

import sys
from collections.abc import Hashable

import jax
import numpy as np

from ladjax.engine.checkpoint import Checkpoint, Description
from ladjax.engine.digests import Fingerprinted, source_digest
from ladjax.fitting.model_set import fitters_version
from ladjax.results.totals import CellRecord
from ladjax.simulation.cell import Cell
from ladjax.simulation.runner import Rules
from ladjax.simulation.truth import Truth
from ladjax.support.storage import Content

_PYTHON = f"Python {sys.version_info[:2]}"


def record_cell(
    cell: Cell, complexity: np.ndarray, grid: np.ndarray, own_target: bool, caveats: list[str]
) -> CellRecord:
    if (truth := cell.truth) is None:
        return CellRecord(cell.condition.shown, caveats=caveats)
    return CellRecord(
        cell.condition.shown, truth.target(complexity, grid), own_target, *truth, caveats
    )


def saved_truth(store: Checkpoint | None, cell: Cell, rows: int) -> Truth | None:
    """The estimate from this many rows that the checkpoint holds."""
    saved = store and store.manifest.get("about", {}).get(cell.condition.label)
    if not saved or saved.get("truth_rows") != rows:
        return None
    return Truth._make(CellRecord(**saved)[3:10])


def describe_cells(settings: Content, cells: list[Cell]) -> Description:
    """What is known before any truth is estimated."""
    code, hints, models = {}, {}, dict[Hashable, str]()
    for cell in cells:
        label, generator = cell.condition.label, cell.generator
        traced_by = f"generator, jax {jax.__version__}" if generator.is_compiled else "data"
        code[f"{traced_by}, {label}"] = generator.fingerprint()
        if cell.layout not in models:
            models[cell.layout] = cell.models.fingerprint(generator.shapes, cell.n)
        code[f"models, {fitters_version()}, {label}"] = models[cell.layout]
    if not generator.is_compiled:
        hints[f"generate, {_PYTHON}"] = source_digest(generator.generate)  # type: ignore[union-attr]
    return cells[0].models.described(Description(settings, code, hints=hints))


def describe_study(
    known: Description, cells: list[Cell], rules: dict[Hashable, Rules], records: list[CellRecord]
) -> Description:
    """The same, completed with the truths and the methods."""
    settings, code, hints = dict(known.settings), dict(known.code), dict(known.hints)
    for cell, record in zip(cells, records, strict=True):
        label, own = cell.condition.label, rules[cell.layout].all()
        if record.true_gaps is not None:
            # Rounded, so that an estimate from another processor is the same.
            settings[f"true_gaps:{label}"] = [float(f"{gap:.5g}") for gap in record.true_gaps]
        settings[f"true_losses:{label}"] = None if record.target is None else record.target.tolist()
        functions = (getattr(method.apply, "function", None) for method in own)
        digests = (f.digest for f in functions if isinstance(f, Fingerprinted))
        code[f"methods, jax {jax.__version__}, {label}"] = "".join(digests)
    code["methods"] = repr([m.stated if isinstance(m.stated, str) else m.sources for m in own])
    hints[f"A method or a measure, {_PYTHON}"] = source_digest(
        tuple(m.stated for m in own if m.sources)
    )
    about = {
        cell.condition.label: record._asdict() for cell, record in zip(cells, records, strict=True)
    }
    return known._replace(settings=settings, code=code, about=about, hints=hints)
