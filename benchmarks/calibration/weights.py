"""Coverage with survey weights, token counts and uneven strata."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import ladjax
from benchmarks.calibration import REPLICATES, row

Rng = np.random.Generator
TASKS = (5, 20, 75, 400)


class Sample(NamedTuple):
    """(n,) differences in loss between two models, their true mean, and what `compare` is told."""

    differences: np.ndarray
    truth: float
    given: dict[str, Any]


def survey(n: int, rng: Rng) -> Sample:
    """A sample that favours low x, so that the weights are informative."""
    x = rng.normal(-0.7, 1, n)
    return Sample(0.5 * x + rng.normal(size=n), 0, {"sample_weight": np.exp(0.7 * x)})


def tokens(n: int, rng: Rng) -> Sample:
    """Documents of lognormal length, in which the first model does worse the longer they are."""
    x = rng.normal(size=n)
    counts = np.ceil(200 * np.exp(0.8 * x))
    per_token = 0.02 * (x + 2 * rng.normal(size=n)) + rng.normal(size=n) / np.sqrt(counts)
    # Counting by tokens moves the mean of x to 0.8.
    return Sample(counts * per_token, 0.02 * 0.8, {"counts": counts})


def tasks(rng: Rng) -> Sample:
    task = np.repeat(np.arange(4), TASKS)
    means, spreads = np.array([1, 0.5, 0, -0.5]), np.array([1, 1.5, 0.7, 1])
    return Sample(rng.normal(means[task], spreads[task]), means.mean(), {"strata": task})


def zero_one_tasks(sizes: tuple[int, ...], rng: Rng) -> Sample:
    task = np.repeat(np.arange(4), sizes)
    rates = np.array([[0.4, 0.2], [0.3, 0.25], [0.2, 0.2], [0.1, 0.15]])
    errors = 1.0 * (rng.random((len(task), 2)) < rates[task])
    return Sample(errors @ [1, -1], rates.mean(axis=0) @ [1, -1], {"strata": task})


def everything(rng: Rng) -> Sample:
    """Three strata of 8, 16 and 40 sites, whose five rows have weights and counts."""
    stratum_of_site = np.repeat(np.arange(3), (8, 16, 40))
    site = np.repeat(np.arange(64), 5)
    x, counts, stratum = rng.normal(-0.5, 1, 320), rng.integers(1, 20, 320), stratum_of_site[site]
    per_unit = (1 - stratum) + rng.normal(size=64)[site] + 0.5 * x + rng.normal(size=320)
    given = {"sample_weight": np.exp(0.5 * x), "counts": counts, "strata": stratum, "groups": site}
    return Sample(counts * per_unit, 0, given)


CASES: dict[str, Callable[[Rng], Sample]] = {
    "Survey weights, n = 50": partial(survey, 50),
    "Survey weights, n = 500": partial(survey, 500),
    "Token counts, 50 documents": partial(tokens, 50),
    "Token counts, 500 documents": partial(tokens, 500),
    "Strata of 5, 20, 75 and 400 rows": tasks,
    "The same, with 0-1 losses": partial(zero_one_tasks, TASKS),
    "0-1 losses in strata of 30, 100, 300 and 1,000": partial(zero_one_tasks, (30, 100, 300, 1000)),
    "All three, with groups": everything,
}


def measure(case: Callable[[Rng], Sample], replicates: int) -> list[float]:
    """Coverage of the plain mean's interval, then by each prior; and the share with a caveat."""
    rng, found = np.random.default_rng(0), []
    for seed in range(replicates):
        differences, truth, given = case(rng)
        counts = given.get("counts", 1)
        level = counts * rng.gamma(4, 0.5, len(differences))
        losses = np.column_stack([level + differences, level])
        scored = partial(ladjax.compare, complexity=[1, 2], delta=0.05, seed=seed)
        results = scored(losses, **given), scored(losses, **given, prior="scaled")
        ends = (np.quantile(one.mean_draws @ [1, -1], [0.025, 0.975]) for one in results)
        plain = differences / counts
        ignored = abs(plain.mean() - truth) <= 1.96 * plain.std(ddof=1) / np.sqrt(len(plain))
        covered = (low <= truth <= high for low, high in ends)
        found.append([ignored, *covered, bool(results[0].caveats)])
    return list(np.mean(found, axis=0))


def main(replicates: int = REPLICATES) -> None:
    row("Rows", "Taken as alike", "Allowed for", "Allowed for, scaled prior", "With a caveat")
    for name, case in CASES.items():
        row(name, *measure(case, replicates))
