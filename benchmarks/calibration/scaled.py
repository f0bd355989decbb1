"""Coverage with the scaled prior, where the losses say little."""

from typing import Any

import numpy as np
from scipy import integrate, stats

import ladjax
from benchmarks.calibration import REPLICATES, SIZES, row


def nested(size: int, replicates: int, n: int = 100) -> float:
    """In-sample fits of a normal mean that is 0, with a true gap of 0 between the first two."""
    x = np.random.default_rng(size).normal(size=(replicates, n, size - 1))
    mean = x.mean(axis=1, keepdims=True)
    gains = np.cumsum(x * mean - mean**2 / 2, axis=2)
    stack = (x**2).sum(axis=2, keepdims=True) / 2 - np.pad(gains, ((0, 0), (0, 0), (1, 0)))
    return _difference_coverage(stack, 0, n_params=np.arange(size))


def brier(size: int, replicates: int, n: int = 100) -> float:
    """Forecasts of a rare event: the second has the right slope, and the others too little."""
    rng, slopes = np.random.default_rng(size), np.array([0.7, 1, *np.linspace(0, 0.5, size - 2)])
    x = rng.normal(size=(replicates, n, 1))

    def chance(x: Any, slope: Any) -> Any:
        return stats.logistic.cdf(slope * x - 2)

    stack = (chance(x, slopes) - (rng.random(x.shape) < chance(x, 1))) ** 2
    gap = integrate.quad(lambda x: (chance(x, 0.7) - chance(x, 1)) ** 2 * stats.norm.pdf(x), -9, 9)
    return _difference_coverage(stack, gap[0])


def zero_one(size: int, replicates: int, n: int = 100) -> float:
    """Each classifier but the second errs on a further 2% of the rows."""
    rng = np.random.default_rng(size)
    further = (rng.random((replicates, n, size)) < 0.025) & (np.arange(size) != 1)
    return _difference_coverage(1.0 * ((rng.random((replicates, n, 1)) < 0.2) | further), 0.02)


def _difference_coverage(stack: np.ndarray, difference: float, **options: Any) -> float:
    """Where the models lie close, a sweep's scores cannot give the interval of one difference."""
    held = []
    for losses in stack:
        result = ladjax.compare(
            losses, complexity=range(stack.shape[2]), delta=1, prior="scaled", **options
        )
        lower, upper = np.quantile(
            result.mean_draws[:, 0] - result.mean_draws[:, 1], [0.025, 0.975]
        )
        held.append(lower <= difference <= upper)
    return float(np.mean(held))


def main(replicates: int = REPLICATES) -> None:
    row("Losses, n = 100", "K = 2", "K = 7")
    for name, case in {"Nested fits": nested, "Brier": brier, "0-1": zero_one}.items():
        row(name, *(case(size, replicates) for size in SIZES))
