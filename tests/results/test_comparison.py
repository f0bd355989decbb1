import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from tests.helpers import DELTA, N_PARAMS, sparse_normal_losses

LOSSES = sparse_normal_losses(5000)


@pytest.fixture(scope="module")
def result():
    return ladjax.compare(LOSSES, n_params=N_PARAMS, delta=DELTA, noise=10.0)


def test_selected_takes_any_delta(result):
    assert [result.selected(delta) for delta in (0.9, 0.26, 0.0731)] == [
        ["model_2"],
        ["model_4", "model_5"],
        ["model_6"],
    ]
    assert result.selected(0.26, threshold=0.99) == []
    assert_allclose(result.scores_at(DELTA), result.scores)
    assert_allclose(result.scores, result.between_factor * result.within_factor)


def test_the_path_covers_every_tolerance_and_agrees_with_selected(result):
    path = result.path()
    assert list(map(sorted, path["selected"])) == [["model_6"], ["model_4", "model_5"], ["model_2"]]
    assert_allclose(path["delta_from"], [0, 0.205, 0.33], atol=0.02)
    assert list(path["delta_to"]) == [*path["delta_from"][1:], np.inf]
    assert_allclose(path["tau_from"] * result.explainable, path["delta_from"])
    for row in result.path(resolution=0).itertuples():
        assert result.selected(row.delta_from) == sorted(row.selected)


def test_summary_has_intervals_and_criteria(result):
    summary = result.summary(level=0.9)
    difference = LOSSES[:, 0] - LOSSES[:, 5]
    bounds = stats.norm.interval(0.9, difference.mean(), stats.sem(difference))
    assert_allclose(summary.loc["model_1", ["gap_lower", "gap_upper"]], bounds, atol=0.005)
    assert_allclose(summary["aic"], 2 * LOSSES.sum(axis=0) + 2 * N_PARAMS)
    assert_allclose(summary["bic"], 2 * LOSSES.sum(axis=0) + np.log(5000) * N_PARAMS)


def test_criteria_do_not_apply_to_held_out_losses():
    result = ladjax.compare(LOSSES, complexity=N_PARAMS)
    assert result.aic is None
    assert result.bic is None
    assert "AIC" not in str(result)


def test_probability_closer_matches_a_paired_comparison(result):
    closer = result.probability_closer()
    difference = LOSSES[:, 4] - LOSSES[:, 3]
    expected = stats.norm.cdf(difference.mean() / stats.sem(difference))
    assert closer.loc["model_4", "model_5"] == pytest.approx(expected, abs=4 * 0.5 / np.sqrt(1000))
    assert_allclose(closer + closer.T, 1 - np.eye(7))


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_joint_draws_centre_on_the_sample_moments(covariance):
    result = ladjax.compare(LOSSES, n_params=N_PARAMS, covariance=covariance)
    joint = result.joint_draws(2000, seed=3)
    assert isinstance(joint.covariance, np.ndarray)
    sample = np.cov(LOSSES.T) * (1 if covariance == "full" else np.eye(7))
    assert_allclose(joint.covariance.mean(axis=0), sample, rtol=0.005)
    assert_allclose(joint.mean.mean(axis=0), result.mean_loss, atol=0.003)


def test_to_frame_is_tidy(result):
    frame = result.to_frame().set_index(["delta", "model"])
    assert len(frame) == 21
    assert frame.loc[(0.26, "model_4"), "score"] == result.scores[1, 3]
    assert frame.loc[(0.26, "model_4"), "mcse"] == result.mcse[1, 3]


def test_printing_answers_the_question(result):
    for text in (str(result), result._repr_html_()):
        for phrase in ("model_4, model_5", "and above", "95% interval", "do not sum to one"):
            assert phrase in " ".join(text.split())


@pytest.mark.slow
def test_many_models_print_briefly():
    losses = np.random.default_rng(0).normal(np.linspace(1, 0, 60), size=(300, 60))
    text = str(ladjax.compare(losses, complexity=np.arange(60) // 20, delta=0.1))
    assert "Showing 25 of 60 models" in text
