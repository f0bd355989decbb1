"""The result so far, from the chunks in a checkpoint folder. Nothing in the folder is changed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ladjax.engine.checkpoint import FORMULAS, Checkpoint
from ladjax.engine.job import Arrays
from ladjax.errors import InputError
from ladjax.fitting.assembly import status_counts
from ladjax.results.caveats import fit_caveats
from ladjax.results.replicates import Replicates
from ladjax.results.study import Study
from ladjax.results.totals import Totals, gather_study
from ladjax.support.limits import MOST_REPLICATES


def load_checkpoint(folder: Path) -> Study | Replicates:
    store = Checkpoint.to_read(folder)
    settings, about = store.manifest["settings"], store.manifest.get("about", {})
    return (_study if settings["kind"] == "simulate" else _replicates)(store, settings, about)


def _chunks(store: Checkpoint, label: str) -> Iterator[tuple[range, Arrays]]:
    for span in store.saved_spans(label, MOST_REPLICATES):
        if (outputs := store.read(label, span, repair=False)) is not None:
            yield span, outputs


def _nothing_yet(store: Checkpoint) -> InputError:
    return InputError(f"{store.folder} has no finished chunk yet. Let the study run for longer.")


def _outdated(settings: dict[str, Any]) -> list[str]:
    if FORMULAS in settings or not (settings.get("groups") or settings["prior"][1]):
        return []
    return [
        "These results were made before a correction for groups and the scaled prior, and may be "
        "too sure. Run the study again in a new folder."
    ]


def _study(store: Checkpoint, settings: dict[str, Any], about: dict[str, Any]) -> Study:
    # Format version 1 has one target for the sample sizes that its settings list.
    cells = {
        f"n={n}": {"levels": {"n": n}, "target": settings["true_losses"]}
        for n in settings.get("n", ())
    } | about
    spans = [span for label in cells for span in store.saved_spans(label, MOST_REPLICATES)]
    totals = {label: Totals(max((span.stop for span in spans), default=0)) for label in cells}
    for label, own in totals.items():
        for span, outputs in _chunks(store, label):
            own.add(span, outputs)
    begun = [label for label in cells if totals[label].finished]
    if not begun:
        raise _nothing_yet(store)
    notes = list(dict.fromkeys(note for label in begun for note in cells[label].get("caveats", ())))
    notes += _outdated(settings)
    return gather_study(
        settings, [cells[one] for one in begun], [totals[one] for one in begun], notes
    )


def _replicates(store: Checkpoint, settings: dict[str, Any], about: dict[str, Any]) -> Replicates:
    chunks = list(_chunks(store, "replicates"))
    if not chunks:
        raise _nothing_yet(store)
    index = np.concatenate([span for span, _ in chunks])
    found = {
        name: np.concatenate([one[name] for _, one in chunks])
        for name in chunks[0][1]
        if all(name in one for _, one in chunks)
    }
    scores = np.where(found["in_range"][:, None, None], found["scores"], np.float64(np.nan))
    # Format version 1 has the grid alone. A sweep with a digest of its noise has a grid of tau.
    grid = np.array(settings["delta"])
    stated = (
        (np.full((index[-1] + 1, len(grid)), np.nan), grid)
        if settings.get("noise")
        else (grid, None)
    )
    delta, tau = (
        values if values is None or values.ndim == 1 else values[index]
        for values in (about.get("delta", stated[0]), about.get("tau", stated[1]))
    )
    caveats = [*about.get("caveats", ()), *_outdated(settings)]
    if "status" in found:
        failed, fell_back = (~found["in_range"]).sum(), found["fell_back"].sum()
        endings = status_counts(found["status"])
        caveats += fit_caveats(settings["names"], endings, failed, fell_back, len(index))
    return Replicates(
        names=settings["names"],
        delta=np.asarray(delta),
        tau=tau,
        scores=scores,
        original_scores=about.get("original_scores"),
        within_factor=found["within_factor"].astype(np.float64),
        mean_loss=found["mean_loss"],
        complexity=np.array(settings["complexity"]),
        n=about.get("n"),
        index=index,
        caveats=caveats,
        **{name: settings[name] for name in ("draws", "covariance", "within", "sampler")},
    )
