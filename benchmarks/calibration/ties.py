"""The within-class factors, by their Brier loss and by how often they select beyond delta."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

import ladjax
from benchmarks.calibration import REPLICATES, row
from benchmarks.calibration.intervals import autoregressive, cluster_labels, clustered
from benchmarks.regression_design import Regression
from ladjax import core
from ladjax.methods import Lad
from ladjax.studies import sparse_normal

SETTINGS: dict[str, dict[str, Any]] = {
    "Default": {},
    "Scaled": {"prior": "scaled"},
    "Scaled, with ties": {"prior": "scaled", "within": "ties"},
}
METHODS = {name: Lad(**setting) for name, setting in SETTINGS.items()}


class Outcome(NamedTuple):
    """(settings, deltas) mean Brier losses, and shares of data sets that select beyond delta."""

    brier: np.ndarray
    beyond: np.ndarray


def judged(scores: np.ndarray, truth: np.ndarray, complexity: Any, delta: Any) -> Outcome:
    """Of (replicates, settings, deltas, K) scores."""
    with jax.enable_x64(True):
        target = np.asarray(core.target_set(truth, complexity, np.array(delta), atol=1e-12))
        brier = np.asarray(core.brier_loss(scores, np.broadcast_to(target, scores.shape)))
    is_beyond = truth - truth.min() > np.reshape(delta, (-1, 1))
    return Outcome(brier.mean(axis=0), ((scores > 0.5) & is_beyond).any(axis=-1).mean(axis=0))


def simulated(generate: Any, candidates: Any, truth: np.ndarray, **options: Any) -> Outcome:
    study = ladjax.simulate(generate, candidates, methods=METHODS, keep_scores=True, **options)
    return judged(np.asarray(study.scores)[0], truth, study.complexity, options["delta"])


def swept(stack: np.ndarray, truth: np.ndarray, **options: Any) -> Outcome:
    scores = [ladjax.sweep(stack, **options, **setting).scores for setting in SETTINGS.values()]
    return judged(
        np.stack(scores, axis=1), truth, np.array(options["complexity"]), options["delta"]
    )


@dataclass(frozen=True)
class Subsets(Regression):
    """The 32 subsets of five predictors, with these effects."""

    effects: tuple[float, ...] = ()

    @property
    def coefficients(self) -> np.ndarray:
        return np.array(self.effects)

    def true_losses(self) -> np.ndarray:
        """Half the logarithm of each subset's residual variance."""
        signal, variances = self.mixing.T @ self.coefficients, []
        for model in self.candidates():
            basis = np.linalg.qr(self.mixing.T[:, list(model.columns)])[0]
            variances.append(1 + signal @ signal - ((signal @ basis) ** 2).sum())
        return np.log(variances) / 2


def regression(
    effects: tuple[float, ...], correlation: float, n: int, replicates: int, delta: Any = None
) -> Outcome:
    design = Subsets("gaussian", correlation=correlation, effects=effects)
    options = {"n": n, "replicates": replicates, "delta": delta or design.delta}
    return simulated(design, design.candidates(), design.true_losses(), **options)


def paper(n: int, replicates: int, delta: Any = sparse_normal.DELTA) -> Outcome:
    stated = sparse_normal.generate, sparse_normal.candidates(), sparse_normal.true_losses()
    return simulated(*stated, n=n, replicates=replicates, delta=delta)


def classifiers(rates: tuple[float, ...], n: int, replicates: int) -> Outcome:
    """Three classes of two. On half the rows they share their luck."""
    rng = np.random.default_rng(n)
    shared, own = rng.random((replicates, n, 1), "f4"), rng.random((replicates, n, 6), "f4")
    stack = np.where(rng.random((replicates, n, 1)) < 0.5, shared, own) < np.array(rates)
    options = {"complexity": [1, 1, 2, 2, 3, 3], "delta": (0.01, 0.045, 0.12)}
    return swept(stack.astype(np.float32), np.array(rates), **options)


def dependent(name: str, replicates: int) -> Outcome:
    """Two tied classmates, a third about five standard errors behind, and a larger model."""
    rng, options = np.random.default_rng(0), dict[str, Any]()
    if name == "series":
        noise, options["dependence"] = autoregressive(0.5, rng, (replicates, 1000, 4)), "serial"
    else:
        groups = options["groups"] = cluster_labels(int(name), even=True)
        noise = clustered(groups, rng, (replicates, len(groups), 4))
    error = np.sqrt(2) * noise.mean(axis=1).std()
    truth = np.array([0, 0, 5 * error, 0])
    return swept(noise + truth, truth, complexity=[1, 1, 1, 2], delta=[3 * error], **options)


def grid() -> Iterator[tuple[str, list[Any]]]:
    """Each kind of design, and its cases. A case has three deltas."""
    effects = (1, -0.5, 0.2, 0, 0), (0.5, 0.5, 0.5, 0, 0), (0.4, 0.3, 0.2, 0.1, 0)
    cases = product(effects, (0, 0.5), (200, 2000))
    yield "Regression, 32 subsets", [partial(regression, *case) for case in cases]
    yield "Sparse normal", [partial(paper, n) for n in sparse_normal.SAMPLE_SIZES]
    rates = (0.3, 0.3, 0.23, 0.23, 0.2, 0.2), (0.3, 0.34, 0.23, 0.25, 0.2, 0.21)
    yield "0-1 losses", [partial(classifiers, *case) for case in product(rates, (300, 3000))]


def main(replicates: int = REPLICATES) -> None:
    def brier_row(name: str, losses: np.ndarray) -> None:
        row(name, *(f"{value:.3f}" for value in losses.mean(axis=1)))

    row("Brier loss", *SETTINGS)
    brier_row("The paper's tie, n = 50,000", paper(50_000, replicates, [0.26]).brier)
    by_kind = []
    for name, cases in grid():
        by_kind.append(np.hstack([case(replicates).brier for case in cases]))
        brier_row(f"{name}: {by_kind[-1].shape[1]} designs", by_kind[-1])
    brier_row("All those designs", whole := np.hstack(by_kind))
    brier_row("Worst excess over the default", (whole - whole[0]).max(axis=1, keepdims=True))
    for name, title in {"10": "10 clusters", "50": "50 clusters", "series": "AR(1)"}.items():
        brier_row(f"A tie on dependent rows: {title}", dependent(name, replicates).brier)
    row("Selects a model beyond delta, in percent", *SETTINGS)
    for n in (2000, 200):
        beyond = regression((1, -0.5, 0.2, 0, 0), 0, n, replicates, [0.005]).beyond
        row(f"32 subsets, n = {n:,}, delta = 0.005", *beyond[:, 0].tolist())
