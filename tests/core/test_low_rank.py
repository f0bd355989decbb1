"""Many linear subsets in low rank, against the dense losses of NumPy's least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import models
from ladjax.fitting.model_set import ModelSet
from ladjax.simulation import fitted
from ladjax.simulation.fused import fused_stage
from tests.helpers import slow

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
CANDIDATES = models.glm_candidates("gaussian", range(7), subsets="all")
KINDS = ["plain", "nearly collinear", "duplicate", "dummies", "far and wide", "nearly exact"]


def generate(rng, n, kind):
    x = rng.normal(size=(n, 7))
    if kind == "nearly collinear":
        x[:, 3] = x[:, 0] + 1e-4 * x[:, 3]
    if kind == "duplicate":
        x[:, 4] = 2 * x[:, 1]
    if kind == "dummies":
        x[:, :4] = rng.integers(5, size=(n, 1)) == np.arange(4)
    y = x[:, 0] - 0.3 * x[:, 1] + (1e-5 if kind == "nearly exact" else 1) * rng.standard_t(5, n)
    return (1e4 + x * np.geomspace(0.1, 1e6, 7), 1e5 + y) if kind == "far and wide" else (x, y)


def study(kinds=("plain",), **options):
    given = {"n": 90, "design": {"kind": kinds}, "generator": "numpy", "replicates": 4}
    given |= {"delta": [0.0, 0.01, 0.05], "draws": 256, "keep_scores": True}
    return ladjax.simulate(generate, CANDIDATES, **given | {"methods": ["lad_soft"]} | options)


def least_squares_losses(x, y):
    x, y, columns = (x - x.mean(axis=0)) / x.std(axis=0), y - y.mean(), []
    for model in CANDIDATES:
        design = x[:, list(map(int, model.columns))]
        squares = (y - design @ np.linalg.lstsq(design, y, rcond=1e-9)[0]) ** 2
        columns.append(np.log(2 * np.pi * squares.mean()) / 2 + squares / squares.mean() / 2)
    return np.column_stack(columns)


@pytest.mark.parametrize("kind", KINDS)
def test_the_scatter_is_that_of_the_losses(kind, monkeypatch):
    seen = []
    monkeypatch.setattr(
        fitted, "fused_stage", lambda *given: seen.append(fused_stage(*given)) or seen[-1]
    )
    result = study([kind])
    (_, _, scatter), references = seen[0][1].data
    for replicate, reference in enumerate(np.asarray(references)):
        losses = least_squares_losses(*result.regenerate(0, replicate))
        losses -= losses[:, [reference]] * (np.arange(128) != reference)
        root = np.asarray(scatter.root)[replicate]
        assert root.shape == (128, 45)
        assert_allclose(root @ root.T, 90 * np.cov(losses.T, bias=True), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "shared"},
        slow(
            {"sampler": "random", "methods": ["lad_hard", "plugin", "lad_diag", "confidence_set"]}
        ),
        slow({"sampler": "sobol", "prior": ladjax.Prior(mean=1.0, scale=0.01, strength=2.0)}),
        slow({"delta": None, "tau": [0.02, 0.2], "true_losses": None}),
    ],
)
def test_the_draws_are_the_dense_ones(options, monkeypatch, lowers_for_cuda):
    lowers_for_cuda("fused_stage", "draws_stage")
    # Exact ties would leave the reference, and with it the draws, to rounding.
    kinds = [kind for kind in KINDS if kind != "duplicate"]
    options = {"true_losses": np.linspace(0, 0.02, 128)} | options
    low = study(kinds, **options)
    monkeypatch.setattr(ModelSet, "has_low_rank", False)
    dense = study(kinds, **options)
    difference = np.abs(low.scores - dense.scores)
    assert dense.scores.max() > 0.5
    assert difference.max() <= 1.001 / 256
    assert (difference > 1e-5).mean() < 1e-3
    assert low.caveats == dense.caveats
