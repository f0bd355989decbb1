"""How often the number of rows that a pilot asks for settles the choice."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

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


def measure(
    problem: Problem, powers: Sequence[float], replicates: int
) -> tuple[list[float], list[float]]:
    """By power, the share of studies that settle with the pilot kept, and their median size."""
    rng, settled, sizes = np.random.default_rng(0), [], []
    scored = partial(
        ladjax.compare, complexity=problem.complexity, delta=problem.delta, prior="scaled"
    )
    for seed in range(replicates):
        pilot = problem.draw(rng, problem.pilot)
        first = scored(pilot)
        sizes.append([first.rows_needed(problem.delta, problem.margin, power) for power in powers])
        whole = np.vstack([pilot, problem.draw(rng, max(sizes[-1]) - problem.pilot)])
        finals = (scored(whole[:size], seed=seed) for size in sizes[-1])
        settled.append([final.between_factor.max() >= SETTLED for final in finals])
    return np.mean(settled, axis=0).tolist(), np.median(sizes, axis=0).tolist()


def main(replicates: int = REPLICATES) -> None:
    row("Problem", "Settled, at power 80", "Settled, at power 95", "Median rows, at power 80")
    for name, problem in PROBLEMS.items():
        settled, sizes = measure(problem, (0.8, 0.95), replicates)
        row(name, *settled, f"{sizes[0]:,.0f}")
