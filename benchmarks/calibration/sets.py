"""How often the confidence set holds the target set."""

import numpy as np

import ladjax
from benchmarks.calibration import REPLICATES, row
from ladjax.studies import sparse_normal


def paper_sets(n: int, replicates: int) -> tuple[float, np.ndarray]:
    """The least share, over the paper's deltas, of sets that hold the target; their mean sizes."""
    study = sparse_normal.brier(replicates, n=n, methods=["confidence_set"], keep_scores=True)
    holds = (study.scores[0, :, 0] >= study.target).all(axis=2)
    return float(holds.mean(axis=0).min()), study.size[0, 0]


def equal_models(rng: np.random.Generator, size: int = 200, n: int = 400) -> ladjax.Comparison:
    """Ten classes of equally good models, at a delta of one standard error."""
    losses = rng.normal(size=(n, size))
    return ladjax.compare(losses, complexity=np.arange(size) // 20, delta=np.sqrt(2 / n), draws=200)


def main(replicates: int = REPLICATES) -> None:
    rng = np.random.default_rng(0)
    row("Problem", "Holds the target set", "Mean size")
    for n in (500, 5000):
        held, sizes = paper_sets(n, replicates)
        row(f"The paper's example, n = {n:,}", held, ", ".join(f"{size:.2f}" for size in sizes))
    results = (equal_models(rng) for _ in range(replicates))
    found = [(set(r.confidence_set(r.delta[0])), set(r.names[:20]), r.caveats) for r in results]
    held = np.mean([kept >= target for kept, target, _ in found])
    row("200 equal models", held, f"{np.mean([len(kept) for kept, _, _ in found]):.0f}")
    row("The same, with a caveat", np.mean([bool(caveats) for _, _, caveats in found]), "")
