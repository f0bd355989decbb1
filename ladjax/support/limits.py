"""The largest requests that ladjax accepts. They lie far above real use, to catch mistakes."""

import os
import sys
from pathlib import Path

from ladjax.errors import InputError

MOST_MODELS = 10_000
MOST_DRAWS = 10**8
MOST_TOLERANCES = 10**6
MOST_REPLICATES = 2**32 - 1
MOST_RESTARTS, MOST_STEPS = 10_000, 10**9
MOST_COMPONENTS = 1000
# Of a file that is parsed in memory, after decompression. A plain .npy file is mapped instead.
MOST_FILE_BYTES = 16 * 10**9


def require_memory(needed_bytes: float, request: str, remedy: str) -> None:
    """Refuse a request whose estimated size is more than this process can have."""
    available = available_memory()
    if needed_bytes > available:
        raise InputError(
            f"{request} would need about {describe_bytes(needed_bytes)} of memory, but "
            f"{describe_bytes(available)} is available. {remedy}"
        )


def too_many_models(count: int, source: str = "losses") -> InputError:
    return InputError(
        f"{source} has {count:,} columns, above the limit of {MOST_MODELS:,} models; their "
        f"covariance alone would take {describe_bytes(8 * count**2)}. If it is transposed, give "
        "a row for each observation and a column for each model."
    )


def available_memory() -> float:
    """The least of the machine's memory, its container's limit, and the address space left."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - page * (_number_in("/proc/self/statm", field) or 0), 0))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        limits.append(_number_in(path) or limits[0])
    return min(limits)


def describe_bytes(count: float) -> str:
    for unit in ("MB", "GB"):
        count /= 1e6 if unit == "MB" else 1e3
        if count < 999.5:
            return f"{count:.3g} {unit}"
    return f"{count / 1e3:,.1f} TB"


def _number_in(path: str, field: int = 0) -> int | None:
    try:
        return int(Path(path).read_text().split()[field])
    except (OSError, ValueError, IndexError):
        return None
