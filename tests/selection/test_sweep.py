import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from tests.helpers import DELTA, N_PARAMS, TARGETS, sparse_normal_losses

STACK = sparse_normal_losses(replicates=70)
# A draw within float32 rounding of a tolerance may count on either side: one in 1,000 draws.
ONE_DRAW = 1.001e-3


def sweep(stack=STACK, **options):
    return ladjax.sweep(stack, **{"n_params": N_PARAMS, "delta": DELTA} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delta": np.linspace(0, 0.5, 101)[::-1]},
        {"delta": np.linspace(0.2, 0.35, 101)},
        {"delta": np.geomspace(0.001, 1, 101)},
        {"within": "hard", "covariance": "diagonal", "draws": 1001},
        {"prior": "scaled", "temperature": 3, "log_likelihood": True, "delta": [0.3, 0.1, 0.5]},
        {"delta": None, "tau": [0.1, 0.2, 0.15], "noise": 10.0},
    ],
)
def test_the_first_replicate_is_what_compare_gives(options):
    single = ladjax.compare(STACK[0], **{"n_params": N_PARAMS, "delta": DELTA} | options)
    swept = sweep(STACK[:1], **options)
    assert_allclose(swept.scores[0], single.scores, atol=ONE_DRAW)
    assert_allclose(swept.between_factor[0], single.between_factor, atol=ONE_DRAW)
    assert_allclose(swept.mean_loss[0], single.mean_loss)
    assert_allclose(swept.delta.ravel(), single.delta)
    assert (swept.mcse[0] >= single.mcse - 1e-4).all()


@pytest.mark.slow
def test_chunk_size_and_length_change_nothing():
    whole = sweep()
    assert_allclose(sweep(chunk_size=3).scores, whole.scores, atol=1e-6)
    assert_allclose(sweep(STACK[:40]).scores, whole.scores[:40], atol=1e-6)


def test_replicates_get_independent_draws():
    result = sweep(np.broadcast_to(STACK[0], (512, 500, 7)), delta=[0.2, 0.2, 0.2])
    scores = result.scores[:, 0, 5]
    assert scores.std() == pytest.approx(result.mcse[:, 0, 5].mean(), rel=4 / np.sqrt(2 * 512))
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 4 / np.sqrt(512)


def test_tau_gives_each_replicate_its_own_deltas():
    noise = STACK[:, :, 0] + 1
    result = sweep(delta=None, tau=[0.5, 0.12, 0.05], noise=noise)
    explainable = noise.mean(axis=1) - result.mean_loss.min(axis=1)
    assert_allclose(result.delta, np.outer(explainable, [0.5, 0.12, 0.05]))
    assert_allclose(result.scores[9], sweep(delta=result.delta[9]).scores[9], atol=ONE_DRAW)
    assert "at each tau" in str(result)


def test_other_forms_of_a_stack(tmp_path):
    np.save(tmp_path / "stack.npy", STACK)
    names = list("abcdefg")
    frames = [pd.DataFrame(losses, columns=names) for losses in STACK]
    frames[1] = frames[1][names[::-1]]
    mapped = np.load(tmp_path / "stack.npy", mmap_mode="r")
    for stack in (mapped, frames, dict(zip(names, np.moveaxis(STACK, 2, 0), strict=True))):
        assert_allclose(sweep(stack).scores, sweep().scores, atol=1e-6)


def test_tables_and_progress(capsys):
    result = sweep(progress=True)
    assert "replicates" in capsys.readouterr().err
    summary = result.summary().set_index(["delta", "model"]).loc[(0.26, "model_4")]
    assert summary["frequency"] == (result.scores[:, 1, 3] > 0.5).mean()
    assert summary["mean_score_se"] == pytest.approx(stats.sem(result.scores[:, 1, 3]))
    frame = result.to_frame().set_index(["replicate", "delta", "model"])
    assert frame.loc[(5, 0.26, "model_4"), "score"] == result.scores[5, 1, 3]
    assert "70 replicates of 500 observations" in str(result)


@pytest.mark.slow
def test_scores_converge_on_the_target_set():
    brier = [
        ((sweep(sparse_normal_losses(n, replicates=16)).scores - TARGETS) ** 2).sum(axis=2).mean()
        for n in (500, 5000, 100_000)
    ]
    assert brier[0] > brier[1] > brier[2]
    assert brier[2] < 0.06


def tied_pair(n, replicates):
    return np.random.default_rng(0).normal(0, 0.25, size=(replicates, n, 2))


@pytest.mark.slow
def test_tied_models_both_tend_to_one():
    # A temperature of n^0.45 converges as n^-0.05, so the limit shows sooner at n^0.25.
    def lesser_score(n, exponent):
        result = ladjax.sweep(
            tied_pair(n, 256), complexity=[1, 1], delta=0.1, temperature=n**exponent
        )
        return result.scores.min(axis=2).mean()

    assert 0.75 < lesser_score(100, 0.45) < lesser_score(40_000, 0.45)
    assert lesser_score(100, 0.25) < 0.97 < lesser_score(40_000, 0.25)


@pytest.mark.slow
def test_the_hard_score_of_a_tied_model_is_uniform():
    result = ladjax.sweep(tied_pair(2000, 2000), complexity=[1, 1], delta=0.1, within="hard")
    assert stats.kstest(result.scores[:, 0, 0], "uniform").pvalue > 1e-3
    assert_allclose(result.scores.sum(axis=2), 1, atol=1e-6)


@pytest.mark.slow
def test_the_papers_three_way_tie_from_data():
    noise = np.random.default_rng(0).normal(size=(5000, 3))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(5000)
    losses = white @ np.linalg.cholesky([[1, -0.99, 0], [-0.99, 1, 0], [0, 0, 0.01]]).T
    hard = ladjax.compare(losses, complexity=[1, 1, 1], delta=0.1, within="hard", draws=40_000)
    assert_allclose(hard.scores[0], [0.48, 0.48, 0.04], atol=0.01)
