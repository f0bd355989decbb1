import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ladjax
from tests.helpers import DELTA, N_PARAMS, correlated_scale, slow, sparse_normal_losses

LOSSES = sparse_normal_losses()


def compare(losses=LOSSES, **options):
    return ladjax.compare(losses, **{"n_params": N_PARAMS, "delta": DELTA} | options)


# The thermal data are sorted by temperature, and a few trout are far from all the others.
@pytest.mark.filterwarnings("ignore:.*(depend on the order of the rows|has a heavy tail)")
@pytest.mark.parametrize("name", ["thermal", slow("trout")])
@pytest.mark.parametrize(
    ("variant", "options"),
    [("soft", {}), ("hard", {"within": "hard"}), ("diagonal", {"covariance": "diagonal"})],
)
def test_scores_match_the_authors_code(shared, name, variant, options):
    reference = json.loads((shared / "reference/scores.json").read_text())[name]
    losses = ladjax.read_losses(shared / reference["file"])
    given = {key: reference[key] for key in ("n_params", "complexity", "delta")}
    result = ladjax.compare(losses, draws=40_000, **given, **options)
    assert_allclose(result.scores, reference[variant], rtol=0, atol=0.015)
    swept = ladjax.sweep([losses], draws=40_000, **given, **options)
    assert_allclose(swept.scores[0], reference[variant], rtol=0, atol=0.015)


@pytest.mark.filterwarnings("ignore:.*parameters for 12 observations")
def test_the_posterior_and_its_draws_match_the_closed_form():
    scale, mean = correlated_scale(7) / 10, np.arange(7.0)
    prior = ladjax.Prior(mean=mean, strength=2, scale=scale, df=6.5)
    losses = LOSSES[:12]
    result = compare(losses, prior=prior, draws=40_000, delta=100)

    corrected = losses + N_PARAMS / 24
    shift = corrected.mean(axis=0) - mean
    scale = scale + 11 * np.cov(corrected.T) + 2 * 12 / 14 * np.outer(shift, shift)
    mean = mean + shift * 12 / 14
    assert_allclose(result.posterior.mean, mean)
    assert_allclose(result.posterior.scale, scale)
    for direction in [*np.eye(7), *np.diff(np.eye(7), axis=0), np.ones(7)]:
        exact = stats.t(12.5, direction @ mean, np.sqrt(direction @ scale @ direction / 14 / 12.5))
        assert stats.kstest(result.mean_draws @ direction, exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize("spread", [1e3, 1e8])
def test_noise_shared_by_all_models_changes_nothing(spread):
    shared_noise = np.random.default_rng(1).normal(10 * spread, spread, size=(500, 1))
    plain, noisy = (
        compare(delta=[0.2, 0.3, 0.33]),
        compare(LOSSES + shared_noise, delta=[0.2, 0.3, 0.33]),
    )
    assert plain.mcse.max() > 0.01
    assert_allclose(noisy.scores, plain.scores, atol=0.002)
    swept = ladjax.sweep([LOSSES + shared_noise], n_params=N_PARAMS, delta=[0.2, 0.3, 0.33])
    assert_allclose(swept.scores[0], plain.scores, atol=0.002)


def test_models_that_blew_up_do_not_blur_the_others():
    losses = LOSSES.copy()
    losses[0, :2] = 1e13
    with pytest.warns(ladjax.LadjaxWarning, match="Row 0 .* dominates"):
        result = compare(losses, delta=[0.2], seed=1)
    assert np.isfinite(result.scores).all()
    difference = result.mean_draws[:, 3] - result.mean_draws[:, 4]
    assert difference.std() == pytest.approx(stats.sem(LOSSES[:, 3] - LOSSES[:, 4]), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"within": "hard"}, {"covariance": "diagonal"}])
@pytest.mark.exhaustive
def test_standard_errors_match_the_spread_over_seeds(options):
    runs = [compare(delta=[0.2, 0.3], seed=seed, **options) for seed in range(300)]
    spread, reported = (
        np.std([r.scores for r in runs], axis=0),
        np.mean([r.mcse for r in runs], axis=0),
    )
    noisy = spread > 0.003
    assert noisy.sum() >= 6
    assert_allclose(reported[noisy], spread[noisy], rtol=4 / np.sqrt(2 * 300))


def test_every_form_of_input_gives_the_same_scores():
    names = list("abcdefg")
    frame = pd.DataFrame(LOSSES, columns=names)
    by_name = dict(zip(names[::-1], N_PARAMS[::-1], strict=True))
    shuffled = {name: frame[name].sample(frac=1, random_state=i) for i, name in enumerate(names)}
    results = [
        compare(frame, n_params=by_name),
        compare(shuffled, n_params=pd.Series(by_name)),
        compare(LOSSES.tolist(), names=names),
        compare(-frame, log_likelihood=True),
        compare(frame + N_PARAMS / 1000, n_params=None, complexity=N_PARAMS / 10),
    ]
    for result in results:
        assert result.names == names
        assert_allclose(result.scores, compare().scores, atol=1e-5)


def test_long_input_is_merged_across_blocks():
    losses = sparse_normal_losses(300_000)
    result = compare(losses)
    assert_allclose(result.mean_loss, losses.mean(axis=0) + N_PARAMS / 600_000, rtol=1e-12)
    assert_allclose(result.posterior.scale, 299_999 * np.cov(losses.T), rtol=1e-5)


def test_tau_scales_delta_by_the_explainable_loss():
    best = (LOSSES.mean(axis=0) + N_PARAMS / 1000).min()
    result = compare(delta=None, tau=[0.5, 0.1], noise=np.full(500, best + 2))
    assert_allclose(result.delta, [1.0, 0.2])
    assert_allclose(result.scores, compare(delta=[1.0, 0.2]).scores)
    assert_allclose(compare(delta=0.5, noise=12, floor=8).tau, [0.125])
    flipped = compare(-LOSSES, log_likelihood=True, delta=None, tau=0.125, noise=-12, floor=-8)
    assert_allclose(flipped.delta, [0.5])


@pytest.mark.parametrize("first_gap", [0.0, 5000.0])
def test_the_default_grid_covers_every_switch(first_gap):
    losses = sparse_normal_losses(5000) + np.array([1, 1, 0, 0, 0, 0, 0]) * first_gap
    for result in (compare(losses, delta=None), ladjax.sweep([losses], n_params=N_PARAMS)):
        scores = result.scores.reshape(-1, 7)
        assert result.delta[0] == 0
        assert scores[-1, 1] > 0.999
        assert set(scores.argmax(axis=1)) >= {1, 3, 5}


def test_a_scalar_delta_gives_one_row_and_order_is_kept():
    assert compare(delta=0.2).scores.shape == (1, 7)
    assert_array_equal(
        compare(delta=[0.3, 0, 0.3]).scores, compare(delta=[0, 0.3, 1]).scores[[1, 0, 1]]
    )


def test_one_model_scores_one():
    for covariance in ("full", "diagonal"):
        result = ladjax.compare(LOSSES[:, :1], complexity=[3], covariance=covariance)
        assert (result.scores == 1).all()
    assert "model_1" in str(result)
    assert (ladjax.sweep(LOSSES[None, :, :1], n_params=[3]).scores == 1).all()


def test_no_more_rows_than_models_works_with_a_warning():
    with pytest.warns(ladjax.LadjaxWarning) as caught:
        result = compare(LOSSES[:2] * 10)
    assert "only 2 observations for 7 models" in result.caveats[0] == str(caught[0].message)
    assert caught[0].filename == __file__
    assert_allclose(result.plugin_probabilities.sum(axis=1), 1)


def test_duplicate_constant_and_integer_columns_work():
    losses = np.random.default_rng(0).integers(0, 5, size=(500, 7)) + np.array(
        [0, 0, 1, 1, 1, 1, 1]
    )
    losses[:, 1], losses[:, 6] = losses[:, 0], 9
    result = compare(losses)
    assert result.selected(0.05, threshold=0.95) == ["model_1", "model_2"]
    assert_array_equal(result.scores, compare(losses.astype(np.float32)).scores)


@pytest.mark.parametrize("unit", [1e-3, 1e-6])
def test_small_units_warn_and_the_scaled_prior_removes_the_units(unit):
    options = {"n_params": None, "complexity": N_PARAMS, "delta": unit * np.array(DELTA)}
    with pytest.warns(ladjax.LadjaxWarning, match='prior="scaled"'):
        assert "Caveat: The prior drowns" in str(compare(LOSSES * unit, **options))
    rescued = compare(LOSSES * unit, prior="scaled", **options)
    natural = compare(prior="scaled", **options | {"delta": DELTA})
    assert_allclose(rescued.scores, natural.scores, atol=1e-5)
    assert rescued.selected(0.05 * unit) == ["model_6"]


def test_near_duplicates_warn_only_at_tolerances_that_they_decide():
    losses = LOSSES.copy()
    losses[:, 6] = losses[:, 5] + np.random.default_rng(0).normal(-1e-3, 1e-3, 500)
    held_out = {"n_params": None, "complexity": N_PARAMS}
    assert not compare(losses, **held_out).caveats
    with pytest.warns(ladjax.LadjaxWarning, match="drowns the data"):
        compare(losses, delta=0.002, **held_out)
    # Fitting alone moves a gap about as much as the prior does.
    assert not compare(losses, delta=0.002).caveats
