"""The prior with ties, against numerical integration, and through every entry point."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import ladjax
from benchmarks.calibration import ties
from ladjax import core
from ladjax.methods import Lad

LEVELS = np.array([1, 1, 1, 2, 3, 3])
LOSSES = np.random.default_rng(0).normal([0.3, 0.3, 0.5, 0.1, 0, 0.05], size=(400, 6))
OPTIONS = {"complexity": LEVELS, "delta": [0.05, 0.3], "within": "ties", "prior": "scaled"}


def no_worse(lag, error, n):
    """The posterior mass at a true lag of 0 or less, under a spike and a unit-information slab."""

    def slab(true):
        return stats.norm.pdf(true, 0, error * np.sqrt(n)) * stats.norm.pdf(lag, true, error)

    reach = abs(lag) + 9 * error
    better, worse = integrate.quad(slab, -reach, 0)[0], integrate.quad(slab, 0, reach)[0]
    tied = 0.1 * stats.norm.pdf(lag, 0, error)
    return (tied + better) / (tied + better + worse)


def test_the_factor_is_the_least_posterior_probability_of_being_no_worse(x64):
    rng = np.random.default_rng(1)
    means, roots = rng.normal(size=(2, 6)), rng.normal(size=(2, 6, 6)) / 4
    covariances = roots @ roots.swapaxes(1, 2)
    batched = jax.jit(jax.vmap(core.tie_factor, (0, 0, None, 0)))
    found = batched(means, covariances, LEVELS, np.array([3.0, 500]))
    for factor, mean, covariance, n in zip(found, means, covariances, (3, 500), strict=True):
        expected = np.ones(6)
        for k, j in np.argwhere((LEVELS[:, None] == LEVELS) & ~np.eye(6, dtype=bool)):
            error = np.sqrt(covariance[k, k] + covariance[j, j] - 2 * covariance[k, j])
            expected[k] = min(expected[k], no_worse(mean[k] - mean[j], error, n))
        assert_allclose(factor, expected, rtol=1e-6)


@pytest.mark.slow
def test_differences_without_noise_and_few_degrees_of_freedom():
    exact = core.tie_factor(np.array([0.0, 0, 9]), np.zeros((3, 3)), np.ones(3), 99)
    assert_allclose(exact, [0.75, 0.75, 0], atol=1e-6)
    sure, unsure = (core.tie_factor([0, 4.0], np.eye(2) / 2, [1, 1], 1e4, df) for df in (1e6, 4))
    assert sure[1] < 0.01 < 0.2 < unsure[1]
    with pytest.raises(ladjax.InputError, match="soft"):
        core.slc_scores(LOSSES, LEVELS, 0.1, 1.0, within="ties")


@pytest.mark.parametrize("rows", [{}, {"groups": np.arange(400) // 20}, {"dependence": "serial"}])
def test_compare_applies_it_to_its_posterior(rows, tmp_path, x64):
    result = ladjax.compare(LOSSES, **OPTIONS | rows | {"prior": None})
    mean, strength, scale, df = result.posterior
    worth = result.temperature ** (1 / 0.45)
    expected = core.tie_factor(mean, scale / (strength * (df - 5)), LEVELS, worth, df - 5)
    assert_allclose(result.within_factor, expected, rtol=1e-6)
    soft = ladjax.compare(LOSSES, complexity=LEVELS, delta=result.delta, **rows)
    assert_allclose(result.scores, soft.between_factor * result.within_factor)
    assert_allclose(result.mcse[:, 3], soft.mcse[:, 3], atol=1e-12)
    result.save(tmp_path / "result")
    loaded = ladjax.load(tmp_path / "result")
    assert_array_equal(loaded.scores_at(result.delta), result.scores)
    assert "prior with ties" in " ".join(str(loaded).split())


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_sweep_and_a_bootstrap_agree_with_compare(covariance, lowers_for_cuda):
    lowers_for_cuda("ties_stage")
    options = OPTIONS | {"covariance": covariance}
    alone, swept = ladjax.compare(LOSSES, **options), ladjax.sweep([LOSSES], **options)
    assert_allclose(swept.within_factor[0], alone.within_factor, atol=1e-6)
    assert_allclose(swept.between_factor[0], alone.between_factor, atol=1.001e-3)
    assert_allclose(swept.mcse[0], alone.mcse, atol=1e-3)
    assert_array_equal(ladjax.bootstrap(LOSSES, 8, **options).original_scores, alone.scores)
    tiny = ladjax.compare(LOSSES * 1e-9, **options | {"delta": 1e-10})
    assert_allclose(tiny.within_factor, alone.within_factor, rtol=1e-6)


@pytest.mark.slow
def test_lad_ties_keeps_both_of_the_papers_tied_models():
    methods = {"named": "lad_ties", "stated": Lad(within="ties"), "soft": "lad_soft"}
    study = ladjax.studies.sparse_normal.brier(128, n=5000, delta=0.26, methods=methods)
    named, stated, soft = study.brier.ravel()
    assert named == stated < 0.7 * soft


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_on_regression_subsets_it_seldom_selects_beyond_delta():
    default, _, with_ties = ties.regression((1, -0.5, 0.2, 0, 0), 0, 2000, 128, [0.005]).beyond
    assert with_ties <= 0.05 < 0.5 < default
