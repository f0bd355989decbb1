import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from ladjax.core import rivals
from tests.helpers import assert_lowers_for_cuda, sparse_normal_losses

pytestmark = pytest.mark.usefixtures("x64")


def resample_counts(rows, n):
    return np.array([np.bincount(one, minlength=n) for one in rows], float).T


@jax.jit
def p_values(losses, counts):
    shifts = rivals.resampled_shifts(losses.T, counts)
    return rivals.confidence_set_p_values(losses.mean(axis=0), shifts)


@pytest.mark.parametrize("seed", range(4))
def test_the_confidence_set_is_archs_on_the_same_resamples(seed):
    from arch.bootstrap import MCS, CircularBlockBootstrap

    losses = sparse_normal_losses(60, seed)
    theirs = MCS(losses, 0.05, reps=300, block_size=1, method="R", bootstrap="circular", seed=seed)
    theirs.compute()
    source = CircularBlockBootstrap(1, np.arange(60), seed=seed)
    counts = resample_counts([rows[0] for rows, _ in source.bootstrap(300)], 60)
    expected = theirs.pvalues.sort_index()["Pvalue"]
    assert len(set(expected)) >= 3
    assert_allclose(p_values(losses, counts), expected, atol=1e-12)


def test_duplicates_stay_in_the_set_and_a_constant_lag_leaves_it():
    rng = np.random.default_rng(0)
    losses = rng.normal(size=(60, 1)) + np.array([0, 0, 0, 0, 0, 0, 1e-3])
    counts = resample_counts(rng.integers(60, size=(300, 60)), 60)
    assert p_values(losses, counts).tolist() == [1, 1, 1, 1, 1, 1, 0]


def test_runs_of_rows_can_be_the_resampled_units():
    losses = sparse_normal_losses(60).T
    counts = resample_counts(np.random.default_rng(0).integers(20, size=(5, 20)), 20)
    shifts = rivals.resampled_shifts(losses, counts)
    direct = losses @ np.repeat(counts, 3, axis=0) / 60 - losses.mean(axis=1, keepdims=True)
    assert_allclose(np.diff(shifts, axis=0), np.diff(direct, axis=0), atol=1e-12)


def test_bagged_weights_average_each_resamples_own():
    losses, penalty = sparse_normal_losses(60), np.log(60) * np.arange(7)
    rows = np.random.default_rng(0).integers(60, size=(50, 60))
    expected = special.softmax(-losses[rows].sum(axis=1) - penalty / 2, axis=1).mean(axis=0)
    shifts = rivals.resampled_shifts(losses.T, resample_counts(rows, 60))
    found = rivals.bagged_bic_weights(2 * losses.sum(axis=0) + penalty, shifts, 60)
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # From older SciPy.
@pytest.mark.parametrize("scale", [0.01, 1, 30])
@pytest.mark.parametrize("seed", range(3))
def test_stacking_reaches_scipys_optimum(seed, scale):
    losses = 1000 + scale * np.random.default_rng(seed).normal(np.arange(7) / 20, 1, size=(80, 7))
    density = special.softmax(-losses, axis=1)

    def loss(weights):
        return -np.log(density @ weights).mean()

    simplex = {
        "bounds": [(1e-12, 1)] * 7,
        "constraints": optimize.LinearConstraint(np.ones(7), 1, 1),
    }
    theirs = optimize.minimize(loss, np.full(7, 1 / 7), method="SLSQP", tol=1e-15, **simplex)
    ours = np.asarray(jax.jit(rivals.stacking_weights)(losses.T))
    assert loss(ours) <= theirs.fun + 1e-9
    assert_allclose(ours, theirs.x, atol=2e-3)


def test_stacking_with_duplicates_and_impossible_rows():
    # The first two rule out a quarter of the rows, and the third rules out the rest.
    losses = np.where(np.array([[1, 1, 1, 0], [1, 1, 1, 0], [0, 0, 0, 1]]), 0, np.inf)
    assert_allclose(rivals.stacking_weights(losses), [3 / 8, 3 / 8, 1 / 4], atol=1e-6)
    assert np.isnan(jax.jit(rivals.stacking_weights)(losses[:2])).all()
    assert_lowers_for_cuda(rivals.stacking_weights, losses)
