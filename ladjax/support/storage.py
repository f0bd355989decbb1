"""The file format of results and checkpoints: a ZIP archive of JSON and .npy arrays, no pickles.

`docs/formats.md` specifies it.
"""

import json
import sys
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from ladjax.errors import InputError
from ladjax.support.atomic import FilePath, atomic_write
from ladjax.support.migrations import Content as Content
from ladjax.support.migrations import migrated

FORMAT_VERSION = 3

_INDEX = "ladjax.json"
_LARGEST_INLINE_ARRAY = 32
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)


class NewerFormatError(InputError):
    """The file is whole, but was written by a later release."""


class Saved:
    """Gives a dataclass `save`. Fields whose metadata say `saved=False` are left out."""

    def save(self, path: FilePath) -> None:
        """Write the result to one file, atomically. `ladjax.load` opens it."""
        write_archive(path, type(self).__name__, self._content())

    def _content(self) -> Content:
        saved = (field for field in fields(self) if field.metadata.get("saved", True))  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in saved}

    @classmethod
    def _from_content(cls, content: Content) -> Self:
        return cls(**content)


def versions() -> dict[str, str]:
    """Those of Python, and of the packages that results depend on."""
    loaded = (name for name in ("ladjax", "jax", "jaxlib", "numpy") if name in sys.modules)
    packages = {f"{name} version": sys.modules[name].__version__ for name in loaded}
    return packages | {"Python version": sys.version.split()[0]}


def write_archive(path: FilePath, kind: str, content: Content) -> None:
    """Store nested dicts, lists, tuples, arrays and scalars."""
    arrays: list[np.ndarray] = []
    index = {"format_version": FORMAT_VERSION, "kind": kind, "content": _encode(content, arrays)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: FilePath) -> tuple[str, Content]:
    """The kind and the content. Damage is caught by the archive's checksums."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            index = json.loads(archive.read(_INDEX))
            if index["format_version"] > FORMAT_VERSION:
                raise NewerFormatError(
                    f"{path} has format version {index['format_version']}, and this ladjax reads "
                    f"up to {FORMAT_VERSION}. Upgrade ladjax."
                )
            kind, content = index["kind"], _decode(index["content"], archive)
            return kind, migrated(kind, content, index["format_version"])
    except NewerFormatError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or was not saved by ladjax ({error}).") from error


def _encode(value: object, arrays: list[np.ndarray]) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"text": list(map(str, value.ravel())), "shape": value.shape}
    if isinstance(value, np.ndarray):
        if value.size <= _LARGEST_INLINE_ARRAY:
            return {
                "values": value.ravel().tolist(),
                "dtype": value.dtype.str,
                "shape": value.shape,
            }
        arrays.append(value)
        return {"array": f"{len(arrays) - 1}.npy"}
    if isinstance(value, Saved):
        value = value._content()
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {"dict": [_encode([key, item], arrays) for key, item in value.items()]}
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        items = [_encode(item, arrays) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return _encode(_as_plain(value), arrays)


def _as_plain(value: object) -> object:
    """A class cannot be stored without code: a pytree becomes a dict by path, and the rest text."""
    import jax

    if jax.tree_util.all_leaves([value]):
        return str(value)
    leaves = jax.tree.leaves_with_path(value)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "values" in value:
        return np.array(value["values"], value["dtype"]).reshape(value["shape"])
    if "text" in value:
        return np.array(value["text"], object).reshape(value["shape"])
    if "array" in value:
        with archive.open(value["array"]) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is compared at the end of the member.
        return array
    if "tuple" in value:
        return tuple(_decode(value["tuple"], archive))
    return dict(_decode(value["dict"], archive))
