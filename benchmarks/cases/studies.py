"""Simulation studies, with compile time included."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import ladjax
from benchmarks import custom_design
from benchmarks.measure import (
    Measurement,
    first_call,
    in_new_process,
    median_times,
    peak_megabytes,
    require_same_means,
    speed_up,
    timed,
)
from benchmarks.peers.custom import fitted_losses, scipy_custom_study
from benchmarks.peers.shao import numpy_shao
from benchmarks.peers.study import numpy_brier
from benchmarks.workloads import shared_file
from ladjax.methods import CrossValidation
from ladjax.studies import shao as shao_study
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


def shao() -> list[Measurement]:
    x = np.loadtxt(shared_file("data/regression/shao.csv"), delimiter=",", skiprows=1)
    methods = ["aic", "bic", CrossValidation("loo", loss="squared_error")]
    methods.append(CrossValidation(leave_out=25, repeats=80, loss="squared_error"))
    ours, slopes = (
        partial(shao_study.study, x, methods=methods, delta=None),
        np.array(shao_study.SLOPES),
    )

    def theirs() -> np.ndarray:
        with threadpool_limits(1, "blas"):
            return np.array([numpy_shao(x, own, 1000, 25).mean(axis=0) for own in slopes])

    study, _, compiling = first_call(ours)
    if not (
        np.abs(study.exact[..., 0] - theirs()) <= 5 * np.sqrt(2) * study.exact_se[..., 0] + 0.01
    ).all():
        raise RuntimeError("Batched NumPy finds the true model at other rates.")
    work, times = (
        "Shao's study, 4 cells of 1,000 replicates, warm",
        median_times(ours, theirs, repeats=3),
    )
    few, many = (in_new_process(_shao_peak, x, count) for count in (2000, 20_000))
    return [
        speed_up(work, "batched NumPy", *times, at_least=3, compile_seconds=compiling),
        Measurement(
            "Its peak memory at 20,000 replicates", "2,000", many / few, "times", at_most=1.2
        ),
    ]


def _shao_peak(x: np.ndarray, replicates: int) -> float:
    shao_study.study(x, replicates, slopes=shao_study.SLOPES[0], test_rows=200)
    return peak_megabytes()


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
