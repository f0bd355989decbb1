"""A folder of finished chunks, from which a study resumes."""

import re
import secrets
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ladjax.engine.job import Record
from ladjax.errors import InputError, warn
from ladjax.support.checks import listing
from ladjax.support.storage import Content, NewerFormatError, read_archive, write_archive

# A setting that is raised when a result is corrected, so that old chunks and new never mix.
FORMULAS = "formulas"
# Its value for a study with groups, since their temperature counts effective rows.
GROUPS_FORMULAS = 3
_MANIFEST = "study.ladjax"
_CHUNK_NAME = re.compile(r"(?P<label>.+)_(?P<start>\d+)_(?P<stop>\d+)\.chunk")


class Description(NamedTuple):
    """What makes two runs the same study. A name that ends in a job's label is about that job.

    Attributes:
        settings: Plain values that a resumed study must repeat exactly.
        code: Digests that must repeat too. One that the folder lacks, as when another version of
            JAX made it, is added.
        about: What else it takes to build a result from the chunks. It is not compared.
        hints: Digests whose change is only worth a warning. Each name starts with its subject.
        is_compiled: For each model, whether `code` covers it.
    """

    settings: Content
    code: Mapping[str, str] = {}
    about: Content = {}  # noqa: RUF012
    hints: Mapping[str, str] = {}
    is_compiled: Sequence[bool] = ()


class Checkpoint:
    """The folder of one study, and its manifest."""

    def __init__(self, folder: Path, manifest: Content) -> None:
        self.folder, self.manifest, self.study_id = folder, manifest, manifest["id"]

    @classmethod
    def to_read(cls, folder: Path) -> "Checkpoint":
        if not (folder / _MANIFEST).is_file():
            raise InputError(f"{folder} is a folder, but not a checkpoint: it has no {_MANIFEST}.")
        return cls(folder, read_archive(folder / _MANIFEST)[1])

    @classmethod
    def to_write(cls, folder: Path) -> "Checkpoint":
        """The folder's checkpoint, or a new one if it is empty. Nothing is written yet."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            files = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a checkpoint folder: {error.strerror}."
            ) from error
        if files and _MANIFEST not in files:
            raise InputError(
                f"{folder} holds other files, and no checkpoint. Name a new or empty folder."
            )
        return cls.to_read(folder) if files else cls(folder, {"id": secrets.token_hex(16)})

    def require_same(self, study: Description) -> None:
        """Refuse another study's folder. A job that is new to the folder differs from nothing."""
        if (saved := self.manifest.get("settings")) is None:
            return
        changed = {
            name.partition(":")[0]: True
            for name, value in study.settings.items()
            if saved.get(name, value if ":" in name else None) != value
        }
        if FORMULAS in changed and FORMULAS not in saved and changed.keys() <= {FORMULAS, "prior"}:
            raise InputError(
                f"{self.folder} is of another study: it differs in 'prior', or was made before "
                "results with groups or a scaled prior were corrected. Name a new folder. "
                "ladjax.load still opens this one."
            )
        # The correction of refits also moves the settings that are computed from the first fit.
        if FORMULAS in changed and changed.keys() <= {FORMULAS, "delta", "instability"}:
            raise InputError(
                f"{self.folder} was made before results with groups were corrected. Name a new "
                "folder. ladjax.load still opens this one."
            )
        if changed:
            raise self.refusal(f"it differs in {listing(changed)}")
        probed = {name.partition(":")[2] for name in self.manifest.get("probe", {})}
        labels = {name.rpartition(", ")[2] for name in study.code}
        if probed and labels and not probed & labels:
            raise self.refusal(
                "it differs in 'n' or 'design', and takes new cells only beside one of its own"
            )
        code = self.manifest.get("code", {})
        if any(code.get(name, digest) != digest for name, digest in study.code.items()):
            raise self.refusal()

    def has_code_of(self, study: Description, label: str) -> bool:
        """Whether the folder had every digest of this job, so that its code is surely the same."""
        code = self.manifest.get("code", {})
        return all(name in code for name in study.code if name.endswith(label))

    def refusal(
        self, reason: str = "its generator, models or methods give other results"
    ) -> InputError:
        return InputError(
            f"{self.folder} is the checkpoint of another study: {reason}. Repeat that study's "
            "arguments to resume it, or name a new folder."
        )

    def record(self, study: Description, probe: Content) -> None:
        """Start the folder, or add any new jobs. `probe` has the first replicates' results."""
        saved = self.manifest
        for name, hint in study.hints.items():
            if saved.get("hints", {}).get(name, hint) != hint:
                warn(
                    f"{name.partition(', Python')[0]} has changed since {self.folder} was begun. "
                    "The first replicates are the same, so the study resumes. If the change "
                    "affects any that were saved, name a new folder."
                )
        given = {part: getattr(study, part) for part in ("settings", "code", "hints")} | {
            "probe": probe
        }
        self.manifest = saved | {part: {**given[part], **saved.get(part, {})} for part in given}
        # The order in which the jobs were first run is the order of a loaded result.
        self.manifest["about"] = saved.get("about", {}) | study.about
        if any(len(self.manifest[part]) > len(saved.get(part, {})) for part in (*given, "about")):
            write_archive(self.folder / _MANIFEST, "Study manifest", self.manifest)

    def saved_spans(self, label: str, replicates: int) -> list[range]:
        """Spans within `replicates` that have a file and do not overlap, in order."""
        usable: list[range] = []
        for span in sorted(self._spans.get(label, ()), key=lambda span: (span.start, -span.stop)):
            if span and span.stop <= replicates and (not usable or span.start >= usable[-1].stop):
                usable.append(span)
        return usable

    @cached_property
    def _spans(self) -> dict[str, list[range]]:
        """From one listing, however many jobs there are."""
        spans: dict[str, list[range]] = {}
        for path in self.folder.iterdir():
            if name := _CHUNK_NAME.fullmatch(path.name):
                span = range(int(name["start"]), int(name["stop"]))
                spans.setdefault(name["label"], []).append(span)
        return spans

    def read(self, label: str, span: range, repair: bool = True) -> Content | None:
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

    def write(self, label: str, span: range, record: Record) -> None:
        outputs = {name: value for name, value in record._asdict().items() if value is not None}
        content = {"chunk": [self.study_id, label, span.start, span.stop], "outputs": outputs}
        write_archive(self._path(label, span), "Study chunk", content)

    def _path(self, label: str, span: range) -> Path:
        return self.folder / f"{label}_{span.start:010d}_{span.stop:010d}.chunk"
