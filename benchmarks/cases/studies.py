"""Simulation studies, with compile time included."""

import numpy as np
from threadpoolctl import threadpool_limits

import ladjax
from benchmarks import custom_design
from benchmarks.measure import Measurement, first_call, require_same_means, speed_up, timed
from benchmarks.peers.custom import fitted_losses, scipy_custom_study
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
            at_least=2.5,
            compile_seconds=compiling,
        ),
        speed_up(f"{work}, less compiling", "tuned NumPy", seconds - compiling, peer_seconds),
    ]


def custom() -> list[Measurement]:
    n, replicates, delta = (
        custom_design.N,
        custom_design.REPLICATES,
        np.array([custom_design.DELTA]),
    )
    candidates, ours = custom_design.candidates(), custom_design.study
    study, seconds, compiling = first_call(ours)
    warm_seconds = timed(ours)[1]
    with threadpool_limits(1, "blas"):
        theirs, peer_seconds = timed(lambda: scipy_custom_study(n, replicates, delta))
    require_same_means(study.scores[0, :, 0], theirs, "SciPy")
    x = np.random.default_rng(0).lognormal(1, 0.5, n)
    np.testing.assert_allclose(
        ladjax.fit(candidates, x).losses.mean(axis=0), fitted_losses(x).mean(axis=0), atol=1e-7
    )
    work, peer = "Three Custom models, 2,000 replicates", "SciPy's L-BFGS"
    return [
        speed_up(
            f"{work}, cold", peer, seconds, peer_seconds, at_least=5, compile_seconds=compiling
        ),
        speed_up(f"{work}, warm", peer, warm_seconds, peer_seconds),
    ]
