"""The rival methods against their own libraries, and what a NumPy generator costs."""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import ladjax
from benchmarks.measure import (
    Measurement,
    first_call,
    median_times,
    require_same_means,
    speed_up,
    time_ratio,
)
from benchmarks.regression_design import Regression
from benchmarks.workloads import N_PARAMS, standard_stack
from ladjax.core.rivals import stacking_weights
from ladjax.studies import sparse_normal

_OURS, _THEIRS = 1024, 64


def mcs() -> list[Measurement]:
    from arch.bootstrap import MCS

    def included(losses: np.ndarray) -> np.ndarray:
        found = MCS(losses + N_PARAMS / 1000, 0.05, 1000, 1, "R", "circular", seed=0)
        found.compute()
        return np.isin(range(7), found.included)

    return [_against("mcs", "arch", included)]


def stacking() -> list[Measurement]:
    import arviz

    def weights(losses: np.ndarray) -> np.ndarray:
        """From pointwise losses that are ready, as `arviz.compare` takes them."""
        elpds = {k: _as_elpd(-column) for k, column in enumerate(losses.T)}
        return arviz.compare(elpds, method="stacking")["weight"].sort_index().to_numpy()

    def loss(losses: np.ndarray, mixture: np.ndarray) -> float:
        return float(-np.log(np.exp(-losses) @ mixture).mean())

    with jax.enable_x64(True):
        for losses in standard_stack(8):
            shortfall = loss(losses, weights(losses)) - loss(losses, stacking_weights(losses.T))
            if not -1e-8 < shortfall < 1e-3:
                raise RuntimeError(f"ArviZ's mixture differs from ours by {shortfall:g} in loss.")
    return [_against("stacking", "ArviZ", weights, same_losses=False)]


def _as_elpd(pointwise: np.ndarray) -> object:
    import arviz
    import xarray

    n, total, array = len(pointwise), pointwise.sum(), xarray.DataArray(pointwise)
    error = np.sqrt(n * pointwise.var())
    if arviz.__version__ < "1":
        names = "elpd_loo", "se", "p_loo", "n_samples", "n_data_points", "warning", "loo_i", "scale"
        return arviz.ELPDData([total, error, 0.0, 1, n, False, array, "log"], index=names)
    from arviz_stats.utils import ELPDData

    return ELPDData("loo", total, error, 0.0, 1, n, "log", False, 0.7, elpd_i=array)


def _against(
    method: str, peer: str, theirs: Callable[[np.ndarray], np.ndarray], same_losses: bool = True
) -> Measurement:
    """Our time includes generating the data and fitting them. The peer is given the losses."""
    ours = partial(sparse_normal.brier, _OURS, n=500, methods=[method], keep_scores=True)
    stack = standard_stack(_THEIRS)
    study, _, compiling = first_call(ours)
    with threadpool_limits(1, "blas"):
        if same_losses:
            require_same_means(study.scores[0, :, 0, 0], np.array(list(map(theirs, stack))), peer)
        seconds, peer_seconds = median_times(ours, lambda: list(map(theirs, stack)), repeats=3)
    times = seconds / _OURS, peer_seconds / _THEIRS
    return speed_up(f"{method}, per data set", peer, *times, at_least=10, compile_seconds=compiling)


def numpy_generator() -> list[Measurement]:
    study = Regression("gaussian")

    def generate(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(size=(n, study.predictors))
        return x, x @ study.coefficients + rng.normal(size=n)

    def alone() -> None:
        rng = np.random.default_rng(0)
        for _ in range(study.replicates):
            generate(rng, study.n)

    options = {"n": study.n, "replicates": study.replicates, "delta": study.delta}
    options |= {"candidates": study.candidates(), "sampler": "shared", "draws": 384}
    ours = partial(ladjax.simulate, generate, generator="numpy", **options)
    compiled = partial(ladjax.simulate, study, **options)
    compiling = first_call(ours)[2]
    compiled()
    seconds, *parts = median_times(ours, alone, compiled, repeats=5)
    work, peer = "Linear regression study, NumPy generator", "generator plus compiled study"
    return [time_ratio(work, peer, seconds, sum(parts), at_most=1.3, compile_seconds=compiling)]


def external() -> list[Measurement]:
    """A study of least squares in plain NumPy, against its parts."""
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    n, replicates, sizes, delta = 200, 2048, range(1, 5), [0.005, 0.02]

    def generate(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
        return x, x[:, 1] + 0.2 * x[:, 2] + rng.normal(size=n)

    def fit(size: int, data: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, float]:
        coefficients, squares, *_ = np.linalg.lstsq(data[0][:, :size], data[1])
        return coefficients, squares[0] / len(data[1])

    def losses(fitted: tuple[np.ndarray, float], data: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        residuals = data[1] - data[0][:, : len(fitted[0])] @ fitted[0]
        return (np.log(2 * np.pi * fitted[1]) + residuals**2 / fitted[1]) / 2

    def by_hand() -> np.ndarray:
        stack = np.empty((replicates, n, len(sizes)))
        for replicate, matrix in enumerate(stack):
            # As in the study, each replicate can be made again on its own.
            data = generate(np.random.default_rng([0, replicate]), n)
            for column, size in enumerate(sizes):
                matrix[:, column] = losses(fit(size, data), data)
        return ladjax.sweep(stack, n_params=[size + 1 for size in sizes], delta=delta).scores

    candidates = [ladjax.models.External(f"{k}", partial(fit, k), losses, k + 1) for k in sizes]
    design = {"n": n, "replicates": replicates, "delta": delta, "methods": ["lad_soft"]}
    ours = partial(
        ladjax.simulate, generate, candidates, generator="numpy", keep_scores=True, **design
    )
    require_same_means(ours().scores[0, :, 0], by_hand(), "The plain loop")
    times = median_times(ours, by_hand)
    return [
        time_ratio("A study of cheap Python fits", "a plain loop, then sweep", *times, at_most=1.3)
    ]
