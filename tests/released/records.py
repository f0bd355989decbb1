"""Read what the releases recorded."""

import hashlib
import json
from functools import cache
from pathlib import Path

import numpy as np

import ladjax

RELEASED = Path(__file__).parent
SAVED = RELEASED.with_name("saved")
RELEASES = sorted(path.parent.name for path in RELEASED.glob("*/interface.json"))
# The replicates that a half-finished checkpoint holds.
FINISHED = [0, 1, 4, 5]


def interface(release):
    return json.loads((RELEASED / release / "interface.json").read_text())


def version(release):
    return json.loads((RELEASED / release / "version.json").read_text())


def present_version():
    """The installed ladjax's number, and a digest of its source."""
    files = sorted(Path(ladjax.__file__).parent.rglob("*.py"), key=Path.as_posix)
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    return {"version": ladjax.__version__, "source": hashlib.sha256(source.encode()).hexdigest()}


@cache
def results(release):
    """The arrays by call, and then by field."""
    found = {}
    with np.load(RELEASED / release / "results.npz") as record:
        for key in record:
            call, field = key.split("/")
            found.setdefault(call, {})[field] = record[key]
    return found


def checkpoints(release):
    """The half-finished folders, by call."""
    # The first release's have no folder of their own.
    own = "version_1/half_finished" if release == "7178b7d" else f"*/half_finished/{release}"
    return {path.parent.name: path.parent for path in sorted(SAVED.glob(f"{own}/*/study.ladjax"))}
