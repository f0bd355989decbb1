"""The inputs that the cases share."""

import os
from pathlib import Path

import numpy as np

from ladjax.studies import sparse_normal

MASKS = np.array([np.isin(range(6), free) for free in sparse_normal.FREE])
N_PARAMS = MASKS.sum(axis=1)
DELTA = np.linspace(0, 1, 101)


def standard_stack(replicates: int = 2048, n: int = 500) -> np.ndarray:
    """(replicates, n, 7) losses of the sparse normal example: seven models in four classes."""
    rng = np.random.default_rng(0)
    stack = np.empty((replicates, n, len(MASKS)))
    for losses in stack:
        data = rng.normal(sparse_normal.TRUE_MEAN, size=(n, 6))
        fitted = MASKS * data.mean(axis=0)
        losses[:] = ((data**2).sum(axis=1)[:, None] + (fitted**2).sum(axis=1)) / 2 - data @ fitted.T
    return stack


def shared_file(relative: str) -> Path:
    """A file of the public data, which is not part of the repository."""
    path = Path(os.environ.get("LADJAX_SHARED", Path(__file__).parents[2] / "shared")) / relative
    if not path.exists():
        raise FileNotFoundError(
            f"{path} is absent. Set LADJAX_SHARED to the folder of public data."
        )
    return path
