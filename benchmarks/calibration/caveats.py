"""How often good and bad data get a caveat."""

from collections.abc import Callable

import numpy as np

import ladjax
from benchmarks.calibration import REPLICATES, SIZES, row
from benchmarks.calibration.intervals import autoregressive
from benchmarks.peers.regression import subset_losses
from benchmarks.workloads import N_PARAMS, standard_stack
from ladjax.studies import sparse_normal


def caveat_cases() -> dict[str, Callable[[np.random.Generator, int], ladjax.Comparison]]:
    def scored(losses: np.ndarray) -> ladjax.Comparison:
        size = losses.shape[1]
        return ladjax.compare(
            losses + np.linspace(0.5, 0, size), complexity=range(size), delta=0.1, draws=200
        )

    def with_outlier(rng: np.random.Generator, size: int) -> ladjax.Comparison:
        losses = rng.normal(size=(200, size))
        losses[rng.integers(200), rng.integers(size)] += 50
        return scored(losses)

    def regression(rng: np.random.Generator, size: int) -> ladjax.Comparison:
        x, masks = rng.normal(size=(1, 6, 100)), np.tri(7)[-size:]
        y = x[:, 0] - x[:, 1] / 2 + rng.normal(size=(1, 100))
        losses = subset_losses("gaussian", x, y, masks)[0].T
        return ladjax.compare(losses, n_params=masks.sum(axis=1) + 1, delta=0.01, draws=200)

    return {
        "Nested linear regressions, n = 100": regression,
        "AR(1), rho = 0.5, n = 200": lambda rng, size: scored(
            autoregressive(0.5, rng, (1, 200, size))[0]
        ),
        "A 50-sigma outlier, n = 200": with_outlier,
        "t with 1.5 degrees of freedom, n = 200": lambda rng, size: scored(
            abs(rng.standard_t(1.5, (200, size)))
        ),
        "Independent gamma losses, n = 200": lambda rng, size: scored(
            rng.gamma(1, size=(200, size))
        ),
    }


def main(replicates: int = REPLICATES) -> None:
    rng = np.random.default_rng(0)
    row("Data sets with a caveat", "K = 2", "K = 7")
    for name, case in caveat_cases().items():
        shares = ([bool(case(rng, size).caveats) for _ in range(replicates)] for size in SIZES)
        row(name, *map(np.mean, shares))
    options = {"n_params": N_PARAMS, "delta": sparse_normal.DELTA, "draws": 200}
    caveats = [ladjax.compare(one, **options).caveats for one in standard_stack(replicates)]
    row("The paper's example, n = 500", "", np.mean(list(map(bool, caveats))))
