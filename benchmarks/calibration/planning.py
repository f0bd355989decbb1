"""How often the number of rows that a pilot asks for settles the choice."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import ladjax
from benchmarks.calibration import REPLICATES, row
from ladjax.core.planning import SETTLED

Rng = np.random.Generator


class Problem(NamedTuple):
    """`draw` gives so many rows of losses. The deciding gaps are `margin` or more from `delta`."""

    draw: Callable[[Rng, int], np.ndarray]
    complexity: list[int]
    delta: float
    margin: float
    pilot: int


def errors(rates: list[float], shared: float, rng: Rng, n: int) -> np.ndarray:
    """0-1 losses. On the share `shared` of the rows, the models have the same luck."""
    luck = np.where(rng.random((n, 1)) < shared, rng.random((n, 1)), rng.random((n, len(rates))))
    return 1.0 * (luck < np.array(rates))


def normal(means: list[float], rng: Rng, n: int) -> np.ndarray:
    return rng.normal(means, 0.5, (n, len(means)))


def skewed(gap: float, rng: Rng, n: int) -> np.ndarray:
    """A pilot usually misses the large values of a lognormal difference."""
    return np.column_stack([gap + 0.2 * (rng.lognormal(0, 1.2, n) - np.exp(0.72)), np.zeros(n)])


PROBLEMS = {
    "Two normal models, pilot 100": Problem(partial(normal, [0.15, 0]), [1, 2], 0.1, 0.05, 100),
    "A gap on each side of delta, pilot 100": Problem(
        partial(normal, [0.15, 0.05, 0]), [1, 2, 3], 0.1, 0.05, 100
    ),
    "0-1 losses of five models, pilot 200": Problem(
        partial(errors, [0.3, 0.25, 0.21, 0.2, 0.2], 0.6), [1, 2, 3, 4, 5], 0.03, 0.02, 200
    ),
    "Rare disagreements, pilot 100": Problem(
        partial(errors, [0.12, 0.1], 0.9), [1, 2], 0.01, 0.01, 100
    ),
    "A skewed difference, pilot 100": Problem(partial(skewed, 0.15), [1, 2], 0.1, 0.05, 100),
}


def measure(problem: Problem, power: float, replicates: int) -> tuple[float, float]:
    """The share of studies that settle, with the pilot's rows kept, and their median size."""
    rng, settled, sizes = np.random.default_rng(0), [], []
    options: dict[str, Any] = {"complexity": problem.complexity, "delta": problem.delta}
    for seed in range(replicates):
        pilot = problem.draw(rng, problem.pilot)
        first = ladjax.compare(pilot, prior="scaled", **options)
        sizes.append(first.rows_needed(problem.delta, problem.margin, power))
        whole = np.vstack([pilot, problem.draw(rng, sizes[-1] - problem.pilot)])
        final = ladjax.compare(whole, prior="scaled", seed=seed, **options)
        settled.append(final.between_factor.max() >= SETTLED)
    return float(np.mean(settled)), float(np.median(sizes))


def main(replicates: int = REPLICATES) -> None:
    row("Problem", "Settled, at power 80", "Median rows", "Settled, at power 95")
    for name, problem in PROBLEMS.items():
        settled, size = measure(problem, 0.8, replicates)
        row(name, settled, f"{size:,.0f}", measure(problem, 0.95, replicates)[0])
