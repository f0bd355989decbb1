"""The Brier study, with compile time included."""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import Measurement, first_call, speed_up, timed
from benchmarks.peers.study import numpy_brier
from ladjax.studies import sparse_normal

_REPLICATES = 10_000


def brier() -> list[Measurement]:
    study, seconds, compiling = first_call(lambda: sparse_normal.brier(_REPLICATES))
    with threadpool_limits(1, "blas"):
        theirs, peer_seconds = timed(
            lambda: np.array([numpy_brier(n, _REPLICATES) for n in study.n])
        )
    error = np.hypot(study.brier_se, theirs.std(axis=1) / np.sqrt(_REPLICATES))
    if not (np.abs(study.brier - theirs.mean(axis=1)) <= 5 * error + 1e-4).all():
        raise RuntimeError("Tuned NumPy gives other Brier losses.")
    work = "Brier study, 10,000 replicates"
    return [
        speed_up(
            f"{work}, cold",
            "tuned NumPy",
            seconds,
            peer_seconds,
            at_least=2,
            compile_seconds=compiling,
        ),
        speed_up(f"{work}, less compiling", "tuned NumPy", seconds - compiling, peer_seconds),
    ]
