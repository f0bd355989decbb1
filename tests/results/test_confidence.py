from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from benchmarks.calibration.sets import equal_models, paper_sets
from ladjax.core.confidence import simultaneous_margins
from tests.helpers import DELTA, N_PARAMS, assert_lowers_for_cuda, sparse_normal_losses


@pytest.mark.slow
def test_margins_are_tukeys_for_equal_independent_means(x64):
    margins = simultaneous_margins(np.eye(5), 1e7, np.zeros(5), 0.9, 2**16)
    assert_allclose(
        margins, stats.studentized_range.ppf(0.9, 5, np.inf) * (1 - np.eye(5)), rtol=0.01
    )
    assert_lowers_for_cuda(
        lambda factor: simultaneous_margins(factor, 9.0, np.zeros(5), 0.9, 8), np.eye(5)
    )


@pytest.mark.parametrize("shared_noise", [0, 1e9])
def test_two_clustered_models_get_the_t_interval(shared_noise):
    rng = np.random.default_rng(0)
    losses = rng.normal([1, 0], size=(800, 2)) + shared_noise * rng.normal(size=(800, 1))
    result = ladjax.compare(losses, complexity=[1, 2], groups=np.arange(800) // 100, draws=50_000)
    means = (losses[:, 0] - losses[:, 1]).reshape(8, 100).mean(axis=1)
    exact = stats.t(7, means.mean(), stats.sem(means))
    table = result.summary(0.9, simultaneous=True)[["gap_lower", "gap_upper"]]
    assert_allclose(table, [exact.interval(0.9), [0, 0]], atol=0.03 * stats.sem(means) * 1.9)
    lower, upper = exact.interval(0.95)
    sets = [result.confidence_set(delta) for delta in (lower - 0.02, means.mean(), upper + 0.02)]
    assert sets == [["model_2"], ["model_1", "model_2"], ["model_1"]]
    assert_allclose(result.probability_within(upper), [0.975, 1], atol=4 * np.sqrt(0.025 / 50_000))


def test_the_set_shrinks_to_the_target_in_the_papers_example():
    result = ladjax.compare(sparse_normal_losses(5000), n_params=N_PARAMS)
    assert list(map(result.confidence_set, DELTA)) == [
        ["model_2"],
        ["model_4", "model_5"],
        ["model_6"],
    ]
    with pytest.raises(ladjax.InputError, match="delta must be zero or more"):
        result.confidence_set(-1)


def test_a_version_1_result_has_them_too():
    result = ladjax.load(Path(__file__).parents[1] / "saved/version_1/Comparison.ladjax")
    assert result.confidence_set(5) == ["free {}"]
    assert result.probability_within(0.01).tolist()[1] > 0.99
    assert result.summary(simultaneous=True)["gap_upper"].iloc[0] > 0.5
    assert set(result.diagnostics()["verdict"]) == {"pass"}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_set_holds_the_target_in_a_study(lowers_for_cuda):
    lowers_for_cuda("confidence_stage")
    held, sizes = paper_sets(500, 512)
    assert held >= 0.94
    assert sizes[[0, 2]].max() < 1.1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_among_200_equal_models():
    rng = np.random.default_rng(0)
    with pytest.warns(ladjax.LadjaxWarning):
        results = [equal_models(rng) for _ in range(40)]
    assert all("confidence_set" in " ".join(result.caveats) for result in results)
    holds = [set(result.confidence_set(0.07)) >= set(result.names[:20]) for result in results]
    covers = [(result.summary(simultaneous=True)["gap_lower"] == 0).all() for result in results]
    assert np.mean(holds) >= 0.94
    assert stats.binomtest(sum(covers), 40, 0.95).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_far_more_models_than_clusters():
    stack, groups = np.random.default_rng(0).normal(size=(100, 120, 32)), np.arange(120) // 20
    results = (ladjax.compare(one, complexity=np.ones(32), delta=0, groups=groups) for one in stack)
    assert np.mean([len(result.confidence_set(0)) == 32 for result in results]) >= 0.9
