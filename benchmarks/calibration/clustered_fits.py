"""Coverage for regressions on 30 clusters, whose predictors belong to the cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import ladjax
from benchmarks.calibration import REPLICATES, row
from benchmarks.calibration.intervals import cluster_labels
from ladjax.models import Glm

CLUSTERS = 30


@dataclass(frozen=True)
class Sites:
    """No predictor against all of them. The noise has variance 1, and `shared` of it is by site."""

    effects: tuple[float, ...]
    shared: float = 0.3
    even: bool = True

    @cached_property
    def site(self) -> np.ndarray:
        return cluster_labels(CLUSTERS, self.even)

    @property
    def gap(self) -> float:
        return float(np.log1p(np.square(self.effects).sum()) / 2)

    def __call__(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(size=(CLUSTERS, len(self.effects)))[self.site]
        noise = rng.normal(0, np.sqrt(self.shared), CLUSTERS)[self.site]
        return x, x @ self.effects + noise + rng.normal(0, np.sqrt(1 - self.shared), n)


CASES = {
    "Four predictors, all real": Sites((0.4, 0.3, 0.2, 0.1)),
    "Four, of which one is real": Sites((0.3, 0, 0, 0)),
    "Four, of which none is real": Sites((0, 0, 0, 0)),
    "One real predictor": Sites((0.5,)),
    "Four real ones, uneven clusters": Sites((0.4, 0.3, 0.2, 0.1), even=False),
    "Four real ones, 70% of the noise by cluster": Sites((0.4, 0.3, 0.2, 0.1), shared=0.7),
    "Eight, of which three are real": Sites((0.5, 0.3, 0.2, 0, 0, 0, 0, 0), shared=0.5),
    "One weak predictor": Sites((0.2,)),
}


def coverage(case: Sites, replicates: int, grouped: bool = True) -> float:
    """Of the gap of the model with no predictor."""
    study = ladjax.simulate(
        case,
        [Glm("gaussian", range(count)) for count in (0, len(case.effects))],
        n=len(case.site),
        groups=case.site if grouped else None,
        generator="numpy",
        replicates=replicates,
        delta=0.01,
        true_losses=[case.gap, 0],
        methods=["lad_soft"],
    )
    return float(np.asarray(study.coverage)[0, 0])


def main(replicates: int = 2 * REPLICATES) -> None:
    row("Predictors", "Without groups", "With groups")
    for name, case in CASES.items():
        row(name, *(coverage(case, replicates, grouped) for grouped in (False, True)))
