"""Find the logs, and tell from their paths which model, task and seed each is of."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ladjax.errors import InputError
from ladjax.io.content import Source
from ladjax.io.tables.logs.harness import task_and_time
from ladjax.support.alignment import is_frame
from ladjax.support.checks import distinct_names
from ladjax.support.report import counted

if TYPE_CHECKING:
    import pandas as pd

OneLog: TypeAlias = "Source | pd.DataFrame"
Logs: TypeAlias = "OneLog | Sequence[OneLog] | Mapping[str, OneLog | Sequence[OneLog]]"

_COMPRESSED = r"(\.(gz|bz2|xz))?$"
# A folder's logs are its files of the first of these kinds that it has.
_KINDS = [
    re.compile(rf"(?i)\.({suffixes}){_COMPRESSED}")
    for suffixes in ("jsonl|ndjson", "csv|tsv|parquet", "json")
]
_SUFFIX = re.compile(rf"(?i)\.[a-z]{{2,7}}{_COMPRESSED}")
_SEED = re.compile(r"(?i)(?:^|[ _.,-])(?:seed|rep|repeat)[ _=-]?\d+(?![a-z\d])")


class Log(NamedTuple):
    """One file or frame, and what its place says. Its own columns have the last word.

    Attributes:
        source: What to open.
        path: None unless it is a file.
        model: None if its place does not tell.
        is_model_stated: The user named the model.
        topic: Its name less any seed. That is its task if a model has logs on several topics.
        task: The task, if its name is known to give it.
        run: What sets it apart from repeats of the same evaluation, such as "seed1".
    """

    source: Any
    path: Path | None
    model: str | None
    is_model_stated: bool
    topic: str
    task: str | None
    run: str


def is_folder(logs: object) -> bool:
    return isinstance(logs, str | os.PathLike) and logs != "" and Path(logs).expanduser().is_dir()


def is_several(logs: object) -> bool:
    is_one = isinstance(logs, str | bytes) or hasattr(logs, "read") or hasattr(logs, "shape")
    return is_folder(logs) or (hasattr(logs, "__iter__") and not is_one and not is_frame(logs))


def find_logs(logs: Logs, set_aside: list[str]) -> list[Log]:
    """In the order given, and within a folder by name."""
    if isinstance(logs, Mapping):
        found = [
            log._replace(model=name, is_model_stated=True)
            for name, own in zip(distinct_names(logs), logs.values(), strict=True)
            for log in _named(_listed(own, set_aside))
        ]
    else:
        found = _named(_listed(logs, set_aside))
    if not found:
        raise InputError("There are no logs to read. Give a file or a folder for each model.")
    seen: set[Path] = set()
    for path in (log.path.resolve() for log in found if log.path):
        if path in seen:
            raise InputError(f"{path} is among the logs twice. List it once.")
        seen.add(path)
    return found


def _listed(logs: Any, set_aside: list[str]) -> list[Any]:
    if not is_several(logs):
        return [logs]
    if is_folder(logs):
        return _in_folder(Path(logs).expanduser(), set_aside)
    if not (listed := [one for part in logs for one in _listed(part, set_aside)]):
        raise InputError("A list of logs is empty. Check the pattern or folder that it came from.")
    return listed


def _in_folder(folder: Path, set_aside: list[str]) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.")

    files, visited = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        is_new = (place := Path(parent).resolve()) not in visited
        visited.add(place)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        files += [Path(parent, name) for name in names if is_new and not name.startswith(".")]
    # Digits sort as numbers, so that step_200 comes before step_1000.
    files.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    for kind in _KINDS:
        if logs := [path for path in files if kind.search(path.name)]:
            if len(logs) < len(files):
                set_aside.append(f"{counted(len(files) - len(logs), 'other file')} in {folder}")
            return logs
    raise InputError(
        f"The folder {folder} holds no .jsonl, .csv, .tsv, .parquet or .json file. Name the files "
        "themselves."
    )


def _named(sources: list[Any]) -> list[Log]:
    """A model is named by its folder, or by its file if the folders do not tell models apart."""
    paths = [_path_of(source) for source in sources]
    # Links are not followed, since the user knows a model by the name that they gave.
    places = {path: Path(os.path.normpath(path.absolute())) for path in paths if path}
    folders = {
        path: tuple(filter(None, map(_without_seed, place.parent.parts)))
        for path, place in places.items()
    }
    stems = {path: _without_seed(_SUFFIX.sub("", path.name)) for path in places}
    shared = set.intersection(*map(set, folders.values())) if folders else set()
    pairs = {(folders[path], stems[path]) for path in places}
    n_folders, n_stems = len(set(folders.values())), len(set(stems.values()))
    by_file = n_folders == 1 or len(pairs) == n_folders == n_stems
    logs = []
    for source, path in zip(sources, paths, strict=True):
        if path is None:
            logs.append(Log(source, None, None, False, "", None, ""))
            continue
        task, time = task_and_time(path) or (None, "")
        folder = "/".join(part for part in folders[path] if part not in shared) or folders[path][-1]
        model = stems[path] if by_file and task is None and stems[path] else folder
        run = " ".join([*_SEED.findall("/ ".join(places[path].parts)), time])
        logs.append(Log(source, path, model, False, stems[path], task, run))
    return logs


def _path_of(source: object) -> Path | None:
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    return Path(source).expanduser() if is_path else None  # type: ignore[arg-type]


def _without_seed(name: str) -> str:
    return _SEED.sub("", name).strip(" _,-")
