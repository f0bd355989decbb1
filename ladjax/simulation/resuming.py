"""What a checkpoint records of a study: enough to recognise it, and to report on it."""

import re
import sys
from collections.abc import Hashable, Mapping
from functools import partial

import jax
import numpy as np

from ladjax.arguments.prior import Prior
from ladjax.engine.checkpoint import FORMULAS, GROUPS_FORMULAS, Checkpoint, Description
from ladjax.engine.digests import Fingerprinted, digest, source_digest
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.model_set import fitters_version
from ladjax.results.totals import CellRecord
from ladjax.simulation.cell import Cell
from ladjax.simulation.runner import Rules
from ladjax.simulation.truth import Truth
from ladjax.support.storage import Content, versions
from ladjax.support.types import PyTree

_PYTHON = f"Python {sys.version_info[:2]}"
_MOST_LISTED = 1000
# The result has the replicates as they were run, and the rest do not change it.
_SHOWN_OR_IRRELEVANT = "replicates", "chunk_size", "progress", "client", "checkpoint"


def record_cell(cell: Cell, own_target: bool, **about: PyTree) -> CellRecord:
    return CellRecord(cell.condition.shown, cell.target, own_target, *(cell.truth or ()), **about)


def in_words(arguments: Content, rules: Rules, seed_state: np.ndarray) -> dict[str, str]:
    """Every argument of `simulate` that bears on the result, and the versions."""
    stated = {name: method.stated for name, method in rules.methods.items()}
    given = {name: value for name, value in arguments.items() if name not in _SHOWN_OR_IRRELEVANT}
    given |= {"methods": stated}
    if not isinstance(given["seed"], int | np.integer):
        given["seed"] = f"a key with the data {seed_state.tolist()}"
    return {name: _as_typed(value) for name, value in given.items()} | versions()


def _as_typed(value: object) -> str:
    """Code goes by its name, and a model by its class and plain attributes."""
    if isinstance(value, partial):
        named = (f"{name}={_as_typed(own)}" for name, own in value.keywords.items())
        return f"partial({', '.join([*map(_as_typed, (value.func, *value.args)), *named])})"
    if callable(value):
        return str(getattr(value, "__qualname__", type(value).__name__))
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_as_typed(own)}" for key, own in value.items()) + "}"
    if isinstance(value, Candidate):
        public = {
            name: own
            for name, own in getattr(value, "__dict__", {}).items()
            if not name.startswith("_")
        }
        return type(value).__name__ + _as_typed({k: v for k, v in public.items() if v is not None})
    if isinstance(value, Prior):
        return f"Prior{_as_typed(vars(value))}"
    if isinstance(value, np.ndarray | jax.Array):
        is_short = value.size <= _MOST_LISTED and isinstance(value.dtype, np.dtype)
        return str(value.tolist()) if is_short else f"an array of shape {value.shape}"
    if isinstance(value, list | tuple):
        more = f", and {len(value) - _MOST_LISTED:,} more" if len(value) > _MOST_LISTED else ""
        return f"[{', '.join(map(_as_typed, value[:_MOST_LISTED]))}{more}]"
    return re.sub(r" at 0x[0-9a-f]+", "", str(value))[: 20 * _MOST_LISTED]


def saved_truth(store: Checkpoint | None, cell: Cell, rows: int) -> Truth | None:
    """The estimate from this many rows that the checkpoint holds."""
    saved = store and store.manifest.get("about", {}).get(cell.condition.label)
    if not saved or saved.get("truth_rows") != rows:
        return None
    return Truth._make(CellRecord(**saved)[3:10])


def describe_cells(settings: Content, cells: list[Cell]) -> Description:
    """What is known before any truth is estimated."""
    code, hints, models = {}, {}, dict[Hashable, str]()
    settings = settings | ({FORMULAS: GROUPS_FORMULAS} if settings.get("groups") else {})
    for cell in cells:
        label, generator = cell.condition.label, cell.generator
        if isinstance(cell.groups, np.ndarray):
            settings[f"groups:{label}"] = digest([cell.groups])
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
        if cell.truth is None and record.target is not None:
            settings[f"target:{label}"] = record.target.tolist()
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
