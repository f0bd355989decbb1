"""The folder of compiled code that one process leaves for the next.

Its entries are machine code and pickles, so only a folder and files that are the user's own are
read. Whatever goes wrong here, the caller compiles again.
"""

import hashlib
import os
import re
import secrets
import stat
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32
# The user may have named a folder that holds other files.
_OWN_NAME = re.compile(r"[0-9a-f]{64}|[0-9a-f]{16}\.partial")


def folder() -> Path | None:
    """Where code is kept, or None if that is turned off or would not be private."""
    if os.environ.get("LADJAX_NO_CACHE", "").lower() not in ("", "0", "false", "no", "off"):
        return None
    try:
        home = os.environ.get("LADJAX_CACHE_DIR") or platformdirs.user_cache_path("ladjax")
        path = Path(home).expanduser() / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def read(key: str) -> bytes | None:
    """The entry, if it is there and whole."""
    if (home := folder()) is None:
        return None
    try:
        with (home / key).open("rb") as file:
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(key, content):
        return None
    with suppress(OSError):
        os.utime(home / key)
    return content


def write(key: str, content: bytes) -> None:
    """Add an entry whole or not at all, and remove those longest unused beyond the limit."""
    if (home := folder()) is None or len(content) > MOST_BYTES // 4:
        return
    partial = home / f"{secrets.token_hex(8)}.partial"
    with suppress(OSError):
        try:
            partial.touch(mode=0o600)
            partial.write_bytes(_checksum(key, content) + content)
            partial.replace(home / key)
        finally:
            partial.unlink(missing_ok=True)
            _prune(home)


def _prune(home: Path) -> None:
    entries = []
    for path in home.iterdir():
        if not _OWN_NAME.fullmatch(path.name):
            continue
        # Another process may be pruning too.
        with suppress(OSError):
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    """Whether no other user can write to it. On Windows, the user's profile sees to that."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
