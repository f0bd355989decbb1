"""A folder of finished chunks, from which a study resumes."""

import re
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ladjax.engine.job import Arrays
from ladjax.errors import InputError, warn
from ladjax.support.checks import listing
from ladjax.support.storage import NewerFormatError, read_archive, write_archive

# A setting that is raised when a result is corrected, so that old chunks and new never mix.
FORMULAS = "formulas"
_MANIFEST = "study.ladjax"
_CHUNK_NAME = re.compile(r"(?P<label>.+)_(?P<start>\d+)_(?P<stop>\d+)\.chunk")


class Description(NamedTuple):
    """What makes two runs the same study. A name that ends in ":label" is about that job alone.

    Attributes:
        settings: Plain values that a resumed study must repeat exactly.
        code: Digests that must repeat too. One that the folder lacks, as when another version of
            JAX made it, is added.
        about: What else it takes to build a result from the chunks. It is not compared.
        hints: Digests whose change is only worth a warning.
    """

    settings: dict[str, Any]
    code: Mapping[str, str] = {}
    about: Mapping[str, Any] = {}
    hints: Mapping[str, str] = {}


class Checkpoint:
    """The folder of one study, and its manifest."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest, self.study_id = folder, manifest, manifest["id"]

    @classmethod
    def to_read(cls, folder: Path) -> "Checkpoint":
        if not (folder / _MANIFEST).is_file():
            raise InputError(f"{folder} is a folder, but not a checkpoint: it has no {_MANIFEST}.")
        return cls(folder, read_archive(folder / _MANIFEST)[1])

    @classmethod
    def to_write(
        cls, folder: Path, study: Description, probe: Arrays, tolerance: dict[str, float]
    ) -> "Checkpoint":
        """Start the folder, or check that it is this study's and record any new jobs.

        `probe` has the first few replicates' results, which must repeat to within `tolerance`.
        """
        saved = read_manifest(folder, study.settings) or {"id": secrets.token_hex(16)}
        code, probed = saved.get("code", {}), saved.get("probe", {})
        if probed and not probed.keys() & probe.keys():
            reason = "it differs in 'n' or 'design', and takes new cells only beside one of its own"
            raise _another_study(folder, reason)
        if any(code.get(name, found) != found for name, found in study.code.items()) or not all(
            _agree(probed.get(name, found), found, tolerance[name.partition(":")[0]])
            for name, found in probe.items()
        ):
            raise _another_study(folder, "its generator, models or methods give other results")
        if any(saved.get("hints", {}).get(name, new) != new for name, new in study.hints.items()):
            warn(
                f"generate has changed since {folder} was begun. Its first replicates are the "
                "same, so the study resumes. If the change affects any that were saved, name a "
                "new folder."
            )
        given = study._asdict() | {"probe": probe}
        manifest = saved | {part: {**given[part], **saved.get(part, {})} for part in given}
        # The order in which the jobs were first run is the order of a loaded result.
        manifest["about"] = {**saved.get("about", {}), **manifest["about"]}
        if any(len(manifest[part]) > len(saved.get(part, {})) for part in given):
            write_archive(folder / _MANIFEST, "Study manifest", manifest)
        return cls(folder, manifest)

    def saved_spans(self, label: str, replicates: int) -> list[range]:
        """Spans within `replicates` that have a file and do not overlap, in order."""
        found = (_CHUNK_NAME.fullmatch(path.name) for path in self.folder.iterdir())
        spans = [range(int(m["start"]), int(m["stop"])) for m in found if m and m["label"] == label]
        usable: list[range] = []
        for span in sorted(spans, key=lambda span: (span.start, -span.stop)):
            if span and span.stop <= replicates and (not usable or span.start >= usable[-1].stop):
                usable.append(span)
        return usable

    def read(self, label: str, span: range, repair: bool = True) -> Arrays | None:
        """A chunk's outputs. A damaged or misplaced file gets a warning; to `repair`, it goes."""
        path = self._path(label, span)
        try:
            content = read_archive(path)[1]
            if content.get("chunk") == [self.study_id, label, span.start, span.stop]:
                return dict(content["outputs"])
        except NewerFormatError:
            raise
        except InputError:
            pass
        fate = "computed again" if repair else "left out"
        warn(f"{path} is damaged or belongs elsewhere, so its replicates are {fate}.")
        if repair:
            path.unlink(missing_ok=True)
        return None

    def write(self, label: str, span: range, outputs: Arrays) -> None:
        content = {"chunk": [self.study_id, label, span.start, span.stop], "outputs": outputs}
        write_archive(self._path(label, span), "Study chunk", content)

    def _path(self, label: str, span: range) -> Path:
        return self.folder / f"{label}_{span.start:010d}_{span.stop:010d}.chunk"


def read_manifest(folder: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The manifest of a study with these settings, or None if the folder is new or empty."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        files = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} as a checkpoint folder: {error.strerror}."
        ) from error
    if not files:
        return None
    if _MANIFEST not in files:
        raise InputError(
            f"{folder} holds other files, and no checkpoint. Name a new or empty folder."
        )
    manifest: dict[str, Any] = read_archive(folder / _MANIFEST)[1]
    saved, changed = manifest["settings"], {}
    for name, value in settings.items():
        # A job that is new to the folder differs from nothing, unless its setting was study-wide.
        subject, is_of_job, _ = name.partition(":")
        if saved.get(name, saved.get(subject, value if is_of_job else None)) != value:
            changed[subject] = True
    if FORMULAS in changed and FORMULAS not in saved and changed.keys() <= {FORMULAS, "prior"}:
        raise InputError(
            f"{folder} is of another study: it differs in 'prior', or was made before results with "
            "groups or a scaled prior were corrected. Name a new folder. ladjax.load still opens "
            "this one."
        )
    if changed:
        raise _another_study(folder, f"it differs in {listing(changed)}")
    return manifest


def _agree(saved: np.ndarray, found: np.ndarray, tolerance: float) -> bool:
    return saved.shape == found.shape and np.allclose(
        saved, found, rtol=1e-6, atol=tolerance, equal_nan=True
    )


def _another_study(folder: Path, reason: str) -> InputError:
    return InputError(
        f"{folder} is the checkpoint of another study: {reason}. Repeat that study's arguments to "
        "resume it, or name a new folder."
    )
