"""Coverage on time series and clusters."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import signal, stats

import ladjax
from benchmarks.calibration import REPLICATES, SIZES, row

Noise = Callable[[np.random.Generator, tuple[int, int, int]], np.ndarray]


def coverage(stack: np.ndarray, gap: float, **options: Any) -> float:
    """How often the 95% interval for the gap between the first model and the second holds `gap`.

    The first is the simplest, so its score at delta = `gap` is the posterior probability that its
    gap is no larger. The second must be the best by far, for that gap to be their difference.
    """
    given = {"complexity": range(stack.shape[2]), "delta": gap, "draws": 512, "sampler": "sobol"}
    below = ladjax.sweep(stack, **given | options).scores[:, 0, 0]
    return float(np.mean((below >= 0.025) & (below <= 0.975)))


def separated(noise: Noise, n: int, size: int, replicates: int, **options: Any) -> float:
    """Coverage when the losses are this noise about means that lie far apart."""
    stack = noise(np.random.default_rng([n, size]), (replicates, n, size))
    means = np.array([20.0, 0, *[25.0] * (size - 2)]) * stack.std()
    # The paper's prior pulls means to 0, which would blur gaps this wide.
    return coverage(stack + means, means[0], prior=ladjax.Prior(mean=means), **options)


def autoregressive(rho: float, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    shocks = rng.normal(size=shape)
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=1)


def moving_average(lags: int, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    shocks = rng.normal(size=(shape[0], shape[1] + lags, shape[2]))
    return signal.lfilter(np.ones(lags + 1), [1], shocks, axis=1)[:, lags:]


def clustered(groups: np.ndarray, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Half the variance lies between the clusters."""
    return (
        rng.normal(size=shape) + rng.normal(size=(shape[0], groups.max() + 1, shape[2]))[:, groups]
    )


def cluster_labels(count: int, even: bool) -> np.ndarray:
    """Twenty rows each, or sizes at the quantiles of a lognormal with that median."""
    sizes = (
        np.full(count, 20) if even else 20 * stats.lognorm.ppf((np.arange(count) + 0.5) / count, 1)
    )
    return np.repeat(np.arange(count), np.round(sizes).astype(int))


def dependent_cases() -> Iterator[tuple[str, Noise, int, dict[str, Any]]]:
    serial = {"dependence": "serial"}
    for n in (200, 1000):
        for rho in (0, 0.5, 0.9):
            yield f"AR(1), rho = {rho}, n = {n:,}", partial(autoregressive, rho), n, serial
        for lags in (1, 4):
            yield f"MA({lags}), n = {n:,}", partial(moving_average, lags), n, serial
    for count in (5, 10, 30):
        for even in (True, False):
            groups = cluster_labels(count, even)
            name = f"{count} {'even' if even else 'uneven'} clusters"
            yield name, partial(clustered, groups), len(groups), {"groups": groups}


def main(replicates: int = REPLICATES) -> None:
    row("Losses", "Ignored, K = 2", "Allowed for, K = 2", "Allowed for, K = 7")
    for name, noise, n, options in dependent_cases():
        found = [separated(noise, n, size, 2 * replicates, **options) for size in SIZES]
        row(name, separated(noise, n, 2, replicates), *found)
