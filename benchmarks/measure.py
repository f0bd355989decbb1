"""Timing, compile time and peak memory."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax.monitoring
import numpy as np


@dataclass
class Measurement:
    """One row of the report. `value` meets the target if it lies within the given bounds."""

    work: str
    against: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    seconds: float | None = None
    peer_seconds: float | None = None
    compile_seconds: float | None = None
    peak_megabytes: float = field(default_factory=lambda: peak_megabytes())
    details: dict[str, Any] = field(default_factory=dict)


def speed_up(work: str, peer: str, seconds: float, peer_seconds: float, **more: Any) -> Measurement:
    return Measurement(
        work,
        peer,
        peer_seconds / seconds,
        "times faster",
        seconds=seconds,
        peer_seconds=peer_seconds,
        **more,
    )


def time_ratio(
    work: str, peer: str, seconds: float, peer_seconds: float, **more: Any
) -> Measurement:
    return Measurement(
        work,
        peer,
        seconds / peer_seconds,
        "times the time",
        seconds=seconds,
        peer_seconds=peer_seconds,
        **more,
    )


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def median_times(*functions: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Median wall times. The functions take turns, so that a busy spell slows them all alike."""
    rounds = [[timed(function)[1] for function in functions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def first_call(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the wall time, and how much of that went on tracing, lowering and compiling."""
    spans = []

    def record(event: str, duration: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((time.perf_counter() - duration, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        result, seconds = timed(function)
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    # Spans nest and overlap between threads, so take the length of their union.
    compiling, covered_until = 0.0, 0.0
    for start, stop in sorted(spans):
        compiling += max(stop - max(start, covered_until), 0)
        covered_until = max(covered_until, stop)
    return result, seconds, compiling


def peak_megabytes() -> float:
    """The most resident memory that this process has held."""
    # Linux's ru_maxrss would start from the parent's.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def require_same_scores(ours: np.ndarray, theirs: np.ndarray, draws: int, peer: str) -> None:
    """Stop unless two (replicates, ...) arrays of scores differ by Monte Carlo error alone."""
    difference = ours - theirs
    worst_error = np.sqrt(2 * 0.25 / draws)
    largest, systematic = np.abs(difference).max(), np.abs(difference.mean(axis=0)).max()
    if not (largest < 6 * worst_error and systematic < 5 * worst_error / np.sqrt(len(ours))):
        raise RuntimeError(
            f"{peer} disagrees: by {largest:.3f} at most, {systematic:.4f} on average."
        )


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call that starts with nothing compiled and no memory used."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def require_same_means(ours: np.ndarray, theirs: np.ndarray, peer: str) -> None:
    """Stop unless two independent sets of replicates have means within five standard errors."""
    error = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    if not (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 5 * error + 1e-3).all():
        raise RuntimeError(f"{peer} gives other mean scores.")


def draws_for_equal_error(
    sweep: Callable[..., Any], stack: np.ndarray, counts: Iterable[int]
) -> tuple[int, dict[str, float]]:
    """The fewest shared draws whose root-mean-square error is no more than 1,000 random draws'."""

    def error(**options: Any) -> float:
        """From the spread over seeds, since both samplers are unbiased."""
        scores = [sweep(stack, seed=seed, **options).scores for seed in range(24)]
        return float(np.sqrt(np.var(scores, axis=0, ddof=1).mean()))

    allowed = error(draws=1000)
    for count in counts:
        if (found := error(draws=count, sampler="shared")) <= allowed:
            return count, {"shared_error": found, "random_error": allowed}
    raise RuntimeError("Shared draws are no more accurate than random ones.")
