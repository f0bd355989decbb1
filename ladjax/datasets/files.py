"""Find a data file in the user's folder or cache, or download it, and check what it holds."""

import hashlib
import io
import os
import sys
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Literal

import platformdirs

from ladjax.errors import InputError
from ladjax.support.atomic import atomic_write

# The authors' repository at one commit, so that the files cannot change.
BASE_URL = (
    "https://raw.githubusercontent.com/jwchoi-lab/likelihood_as_data/"
    "8117e4c5074fc8b4c91948a670db334a868a5915/"
)
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class DataFile:
    """A file at `path` under `BASE_URL`, whose `credit` is shown when it is downloaded."""

    path: str
    checksum: str
    credit: str
    algorithm: Literal["sha256", "git blob"] = "sha256"

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def url(self) -> str:
        return BASE_URL + self.path

    def matches(self, content: bytes) -> bool:
        if self.algorithm == "sha256":
            return hashlib.sha256(content).hexdigest() == self.checksum
        blob = b"blob %d\0" % len(content) + content
        return hashlib.sha1(blob, usedforsecurity=False).hexdigest() == self.checksum


def in_user_folder(name: str) -> Path | None:
    """The file of this name in `LADJAX_DATA`, or in a folder just below it."""
    if not (folder := _user_folder()):
        return None
    places = folder / name, *sorted(folder.glob(f"*/{name}"))
    return next(filter(Path.is_file, places), None)


def fetch(file: DataFile) -> Path:
    """The path of a copy that matches the checksum."""
    if folder := _user_folder():
        if not (path := in_user_folder(file.name)):
            raise InputError(
                f"LADJAX_DATA is set, but {folder} has no {file.name}. Save {file.url} there, or "
                "unset LADJAX_DATA to have it downloaded."
            )
        if not file.matches(path.read_bytes()):
            raise InputError(f"{path} does not match its checksum. Replace it with {file.url}.")
        return path
    path = platformdirs.user_cache_path("ladjax") / "data" / file.name
    if not (path.is_file() and file.matches(path.read_bytes())):
        _download(file, path)
    return path


def _user_folder() -> Path | None:
    return Path(folder).expanduser() if (folder := os.environ.get("LADJAX_DATA")) else None


def _download(file: DataFile, path: Path) -> None:
    import pooch

    print(f"Downloading {file.name} to {path.parent}. Data: {file.credit}.", file=sys.stderr)
    by_hand = (
        f"Save {file.url} as {path}, or put it in a folder and set LADJAX_DATA to that folder."
    )
    received = io.BytesIO()
    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(file.url, received, None)
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = getattr(getattr(error, "response", None), "reason", None) or type(error).__name__
        raise InputError(f"Cannot download {file.name} ({reason}). {by_hand}") from error
    if not file.matches(received.getvalue()):
        raise InputError(f"The download of {file.name} does not match its checksum. {by_hand}")
    with atomic_write(path) as target:
        target.write(received.getvalue())
