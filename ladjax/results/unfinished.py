"""The result so far, from the chunks in a checkpoint folder. Nothing in the folder is changed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ladjax.engine.checkpoint import FORMULAS, GROUPS_FORMULAS, Checkpoint
from ladjax.errors import InputError
from ladjax.pipeline.scores import Scored
from ladjax.results.caveats import refit_caveats
from ladjax.results.replicates import Replicates
from ladjax.results.study import Study
from ladjax.results.totals import CellRecord, CellTotals, Totals, gather_study
from ladjax.support.limits import MOST_REPLICATES
from ladjax.support.storage import Content


def load_checkpoint(folder: Path) -> Study | Replicates:
    store = Checkpoint.to_read(folder)
    settings, about = store.manifest["settings"], store.manifest.get("about", {})
    return (_study if settings["kind"] == "simulate" else _replicates)(store, settings, about)


def _chunks(store: Checkpoint, label: str) -> Iterator[tuple[range, Content]]:
    for span in store.saved_spans(label, MOST_REPLICATES):
        if (outputs := store.read(label, span, repair=False)) is not None:
            yield span, outputs


def _nothing_yet(store: Checkpoint) -> InputError:
    return InputError(f"{store.folder} has no finished chunk yet. Let the study run for longer.")


def _outdated(settings: Content) -> list[str]:
    if FORMULAS not in settings and (settings.get("groups") or settings["prior"][1]):
        fault = "for groups and the scaled prior, and may be too sure"
    elif settings.get("groups") and settings[FORMULAS] < GROUPS_FORMULAS:
        fault = "of the temperature with groups, and may select models that lag far behind"
    else:
        return []
    return [
        f"These results were made before a correction {fault}. Run the study again in a new folder."
    ]


def _study(store: Checkpoint, settings: Content, about: Content) -> Study:
    spans = [span for label in about for span in store.saved_spans(label, MOST_REPLICATES)]
    replicates, cells, totals = max((span.stop for span in spans), default=0), [], []
    for label, record in about.items():
        own = CellTotals(replicates)
        for span, outputs in _chunks(store, label):
            own.add(span, Totals(**outputs))
        if own.finished:
            cell = CellRecord(**record)
            cells.append(cell._replace(caveats=[*cell.caveats, *_outdated(settings)]))
            totals.append(own)
    if not cells:
        raise _nothing_yet(store)
    return gather_study(settings, cells, totals)


def _replicates(store: Checkpoint, settings: Content, about: Content) -> Replicates:
    saved = list(_chunks(store, "replicates"))
    if not saved:
        raise _nothing_yet(store)
    index = np.concatenate([span for span, _ in saved])
    by_field = zip(*(Scored(**outputs) for _, outputs in saved), strict=True)
    chunks = Scored._make(
        None if any(part is None for part in parts) else np.concatenate(parts) for parts in by_field
    )
    delta, tau = (
        values if values is None or values.ndim == 1 else values.take(index, axis=0, mode="clip")
        for values in (about["delta"], about["tau"])
    )
    of_refits = refit_caveats(settings["names"], chunks, index)
    return Replicates(
        names=settings["names"],
        delta=np.asarray(delta),
        tau=tau,
        scores=np.where(chunks.in_range[:, None, None], chunks.scores, np.float64(np.nan)),
        original_scores=about.get("original_scores"),
        within_factor=chunks.within_factor.astype(np.float64),
        mean_loss=chunks.mean_loss,
        complexity=np.array(settings["complexity"]),
        n=about.get("n"),
        index=index,
        caveats=[*about.get("caveats", ()), *_outdated(settings), *of_refits],
        **{name: settings[name] for name in ("draws", "covariance", "within", "sampler")},
    )
