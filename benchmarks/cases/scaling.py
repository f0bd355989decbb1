"""How time and memory grow."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ladjax
from benchmarks.measure import (
    Measurement,
    first_call,
    in_new_process,
    median_times,
    peak_megabytes,
    require_same_scores,
    speed_up,
    time_ratio,
    timed,
)
from benchmarks.peers.scoring import numpy_sweep
from benchmarks.workloads import DELTA, N_PARAMS, standard_stack
from ladjax.engine.programs import clear_programs
from ladjax.studies import sparse_normal


def many_models() -> list[Measurement]:
    data = np.random.default_rng(0).normal(np.linspace(0.6, 0, 10), size=(5000, 10))
    masks = (np.arange(1024)[:, None] >> np.arange(10)) & 1
    masks = masks[np.argsort(masks.sum(axis=1), kind="stable")]
    fitted, counts = masks * data.mean(axis=0), masks.sum(axis=1)
    losses = ((data**2).sum(axis=1)[:, None] + (fitted**2).sum(axis=1)) / 2 - data @ fitted.T
    run = partial(ladjax.compare, delta=DELTA, draws=4000)
    small = partial(run, standard_stack(1, 5000)[0], n_params=N_PARAMS)
    small()
    clear_programs()
    small_compiling = first_call(small)[2]

    clear_programs()
    ours, tuned = (
        partial(run, losses, n_params=counts),
        partial(numpy_sweep, losses[None], counts, DELTA, 4000),
    )
    result, _, compiling = first_call(ours)
    require_same_scores(result.scores[None], tuned(), 4000, "Tuned NumPy")
    times = median_times(ours, tuned, repeats=5)
    clear_programs()
    apart_compiling = first_call(partial(ours, complexity=np.arange(1024)))[2]
    work = "K = 1,024, n = 5,000, 4,000 draws"
    return [
        speed_up(work, "tuned NumPy", *times, at_least=1, compile_seconds=compiling),
        time_ratio("Compiling it", "K = 7", compiling, small_compiling, at_most=2),
        time_ratio(
            "Compiling it with 1,024 classes", "K = 7", apart_compiling, small_compiling, at_most=2
        ),
    ]


def scaling() -> list[Measurement]:
    stack = standard_stack(2048)
    run = partial(ladjax.sweep, n_params=N_PARAMS, delta=DELTA)
    variations = {
        "deltas": (
            [11, 101, 1001],
            2,
            lambda size: partial(run, stack, delta=np.linspace(0, 1, size)),
        ),
        "replicates": (
            [200, 2000, 20_000],
            11,
            lambda size: partial(run, np.resize(stack, (size, 500, 7))),
        ),
        "rows": ([200, 2000, 20_000], 11, lambda size: partial(run, standard_stack(256, size))),
        "draws": ([200, 2000, 20_000], 11, lambda size: partial(run, stack[:256], draws=size)),
    }
    rows = []
    for varied, (sizes, most, make) in variations.items():
        calls = list(map(make, sizes))
        compiling = [first_call(call)[2] for call in calls]
        times = median_times(*calls, repeats=5)
        details = {"varied": varied, "sizes": sizes, "times": times}
        rows.append(
            time_ratio(
                f"{sizes[2]:,} {varied}",
                f"{sizes[1]:,}",
                times[2],
                times[1],
                at_most=most,
                compile_seconds=compiling[2],
                details=details,
            )
        )
    return rows


def _score_stream(path: Path | None) -> tuple[float, float]:
    block = np.random.default_rng(0).normal(np.arange(10), size=(100_000, 10))
    source = (block for _ in range(1000)) if path is None else np.load(path, mmap_mode="r")
    result, seconds = timed(lambda: ladjax.compare(source, n_params=range(10), delta=0.5))
    assert result.n == 10**8
    np.testing.assert_allclose(result.mean_loss, block.mean(axis=0), atol=1e-6)
    return peak_megabytes(), seconds


def streaming() -> list[Measurement]:
    block = np.random.default_rng(0).normal(np.arange(10), size=(100_000, 10)).astype("<f4")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "losses.npy")
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": (10**8, 10)}
            )
            for _ in range(1000):
                block.tofile(file)
        found = {
            "iterator": in_new_process(_score_stream, None),
            "mapped file": in_new_process(_score_stream, path),
        }
    return [
        Measurement(
            f"100 million rows by 10, {kind}",
            "",
            peak,
            "MB",
            at_most=1000,
            seconds=seconds,
            peak_megabytes=peak,
        )
        for kind, (peak, seconds) in found.items()
    ]


def _run_study(replicates: int) -> tuple[float, float, float]:
    _, seconds, compiling = first_call(
        lambda: sparse_normal.brier(replicates, n=50, methods=["lad_soft", "aic", "bic"])
    )
    return peak_megabytes(), seconds, compiling


def million() -> list[Measurement]:
    (small_peak, small_seconds, _), (peak, seconds, compiling) = (
        in_new_process(_run_study, count) for count in (10**5, 10**6)
    )
    work = "Study of 1,000,000 replicates, n = 50"
    return [
        time_ratio(
            work,
            "100,000",
            seconds,
            small_seconds,
            at_most=11,
            compile_seconds=compiling,
            peak_megabytes=peak,
        ),
        Measurement(
            work, "100,000", peak / small_peak, "times the memory", at_most=1.2, peak_megabytes=peak
        ),
    ]


def model_map() -> list[Measurement]:
    rng = np.random.default_rng(0)
    losses = rng.normal(size=(5000, 16)).repeat(64, axis=1) + rng.normal(0, 0.05, (5000, 1024))
    found, seconds = timed(lambda: ladjax.model_map(losses))
    assert len(found.representatives) == 16
    return [
        Measurement("A map of K = 1,024, n = 5,000", "", seconds, "s", at_most=10, seconds=seconds)
    ]
