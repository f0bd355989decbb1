"""Record the installed ladjax, leaving alone whatever is recorded already."""

import json
import warnings

import numpy as np

from ladjax import LadjaxWarning
from tests.released import calls, interface

if __name__ == "__main__":
    warnings.simplefilter("ignore", LadjaxWarning)
    if not interface.RECORD.exists():
        entries = interface.library() | interface.flags()
        lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        interface.RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if not calls.RECORD.exists():
        arrays = {
            f"{name}/{field}": values
            for name, call in calls.CALLS.items()
            for field, values in call().items()
        }
        np.savez_compressed(calls.RECORD, **arrays)
    for name in calls.INTERRUPTED:
        if not (folder := calls.CHECKPOINTS / name).exists():
            calls.CALLS[name](checkpoint=folder, chunk_size=2)
            for chunk in sorted(folder.glob("*.chunk"))[1::2]:
                chunk.unlink()
