"""The manual's coverage tables, from ladjax's own sweeps: `python -m benchmarks.calibration`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import click
import numpy as np
from scipy import integrate, signal, stats

import ladjax
from benchmarks.peers.regression import subset_losses
from benchmarks.workloads import N_PARAMS, standard_stack
from ladjax.studies import sparse_normal

Noise = Callable[[np.random.Generator, tuple[int, int, int]], np.ndarray]
SIZES = (2, 7)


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


def paper_sets(n: int, replicates: int) -> tuple[float, np.ndarray]:
    """The least share, over the paper's deltas, of sets that hold the target; their mean sizes."""
    study = sparse_normal.brier(replicates, n=n, methods=["confidence_set"], keep_scores=True)
    holds = (study.scores[0, :, 0] >= study.target).all(axis=2)
    return float(holds.mean(axis=0).min()), study.size[0, 0]


def equal_models(rng: np.random.Generator, size: int = 200, n: int = 400) -> ladjax.Comparison:
    """Ten classes of equally good models, at a delta of one standard error."""
    losses = rng.normal(size=(n, size))
    return ladjax.compare(losses, complexity=np.arange(size) // 20, delta=np.sqrt(2 / n), draws=200)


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


def _row(*cells: Any) -> None:
    texts = (f"{100 * cell:.1f}" if isinstance(cell, float) else cell for cell in cells)
    click.echo(f"| {' | '.join(texts)} |")


@click.command()
@click.argument("tables", nargs=-1, type=click.Choice(["intervals", "scaled", "sets", "caveats"]))
@click.option("--replicates", default=2000, show_default=True)
def main(tables: tuple[str, ...], replicates: int) -> None:
    """Print the tables' rows, in percent. With no TABLES, print them all."""
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    rng = np.random.default_rng(0)
    if not tables or "intervals" in tables:
        _row("Losses", "Ignored, K = 2", "Allowed for, K = 2", "Allowed for, K = 7")
        for name, noise, n, options in dependent_cases():
            found = [separated(noise, n, size, 2 * replicates, **options) for size in SIZES]
            _row(name, separated(noise, n, 2, replicates), *found)
    if not tables or "scaled" in tables:
        _row("Losses, n = 100", "K = 2", "K = 7")
        for name, case in {"Nested fits": nested, "Brier": brier, "0-1": zero_one}.items():
            _row(name, *(case(size, replicates) for size in SIZES))
    if not tables or "sets" in tables:
        _row("Problem", "Holds the target set", "Mean size")
        for n in (500, 5000):
            held, sizes = paper_sets(n, replicates)
            _row(
                f"The paper's example, n = {n:,}", held, ", ".join(f"{size:.2f}" for size in sizes)
            )
        results = (equal_models(rng) for _ in range(replicates))
        found = [(set(r.confidence_set(r.delta[0])), set(r.names[:20]), r.caveats) for r in results]
        held = np.mean([kept >= target for kept, target, _ in found])
        _row("200 equal models", held, f"{np.mean([len(kept) for kept, _, _ in found]):.0f}")
        _row("The same, with a caveat", np.mean([bool(caveats) for _, _, caveats in found]), "")
    if not tables or "caveats" in tables:
        _row("Data sets with a caveat", "K = 2", "K = 7")
        for name, case in caveat_cases().items():
            shares = ([bool(case(rng, size).caveats) for _ in range(replicates)] for size in SIZES)
            _row(name, *map(np.mean, shares))
        options = {"n_params": N_PARAMS, "delta": sparse_normal.DELTA, "draws": 200}
        caveats = [ladjax.compare(one, **options).caveats for one in standard_stack(replicates)]
        _row("The paper's example, n = 500", "", np.mean(list(map(bool, caveats))))


if __name__ == "__main__":
    main()
