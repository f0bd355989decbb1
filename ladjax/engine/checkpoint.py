"""A folder of finished chunks, from which a study resumes."""

import hashlib
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ladjax.engine.job import Arrays
from ladjax.errors import InputError, warn
from ladjax.support.atomic import FilePath
from ladjax.support.checks import listing
from ladjax.support.storage import NewerFormatError, read_archive, write_archive

_MANIFEST = "study.ladjax"
_CHUNK_NAME = re.compile(r"(?P<label>.+)_(?P<start>\d+)_(?P<stop>\d+)\.chunk")


class Checkpoint:
    """Opens or starts a folder for one study.

    Args:
        folder: Created if absent.
        settings: Plain values that a resumed study must repeat exactly.
        probe: Results of the first few replicates, which must repeat to within `probe_tolerance`.
            They stand for the user's code, which cannot be stored.
        probe_tolerance: The absolute difference allowed in each.
        code: Digests of code by the version that made them. Those of another version are ignored.
    """

    def __init__(
        self,
        folder: FilePath,
        settings: dict[str, Any],
        probe: Arrays,
        probe_tolerance: dict[str, float],
        code: dict[str, str],
    ) -> None:
        self.folder = Path(folder).expanduser()
        manifest = read_manifest(self.folder, settings)
        if manifest is None:
            manifest = {
                "id": secrets.token_hex(16),
                "settings": settings,
                "probe": probe,
                "code": code,
            }
            write_archive(self.folder / _MANIFEST, "Study manifest", manifest)
        same_code = all(
            manifest["code"].get(version, found) == found for version, found in code.items()
        )
        if not same_code or not all(
            _agree(manifest["probe"][name], values, probe_tolerance[name.split(":")[0]])
            for name, values in probe.items()
        ):
            raise _another_study(self.folder, "its generator, models or methods give other results")
        self.study_id = manifest["id"]

    def saved_spans(self, label: str, replicates: int) -> list[range]:
        """Spans within `replicates` that have a file and do not overlap, in order."""
        found = (_CHUNK_NAME.fullmatch(path.name) for path in self.folder.iterdir())
        spans = [range(int(m["start"]), int(m["stop"])) for m in found if m and m["label"] == label]
        usable: list[range] = []
        for span in sorted(spans, key=lambda span: (span.start, -span.stop)):
            if span and span.stop <= replicates and (not usable or span.start >= usable[-1].stop):
                usable.append(span)
        return usable

    def read(self, label: str, span: range) -> Arrays | None:
        """A chunk's outputs. If the file is damaged or misplaced it is removed, with a warning."""
        path = self._path(label, span)
        try:
            content = read_archive(path)[1]
            if content.get("chunk") == [self.study_id, label, span.start, span.stop]:
                return dict(content["outputs"])
        except NewerFormatError:
            raise
        except InputError:
            pass
        warn(f"{path} is damaged or belongs elsewhere, so its replicates are computed again.")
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
    changed = [name for name, value in settings.items() if manifest["settings"].get(name) != value]
    if changed:
        raise _another_study(folder, f"it differs in {listing(changed)}")
    return manifest


def digest(arrays: Iterator[Any] | list[Any]) -> str:
    """A hash of arrays' values, shapes and types, taken a piece at a time."""
    running = hashlib.sha256()
    for array in map(np.atleast_1d, arrays):
        running.update(f"{array.dtype.str}{array.shape}".encode())
        step = max(2**20 // max(array[:1].size, 1), 1)
        for start in range(0, len(array), step):
            running.update(array[start : start + step].tobytes())
    return running.hexdigest()


def _agree(saved: np.ndarray, found: np.ndarray, tolerance: float) -> bool:
    return saved.shape == found.shape and np.allclose(
        saved, found, rtol=1e-6, atol=tolerance, equal_nan=True
    )


def _another_study(folder: Path, reason: str) -> InputError:
    return InputError(
        f"{folder} is the checkpoint of another study: {reason}. Repeat that study's arguments to "
        "resume it, or name a new folder."
    )
