import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from ladjax import InputError
from ladjax.engine.keys import Stream, as_seed_state, stream_root
from ladjax.pipeline.resampling import Resampler
from ladjax.studies import sparse_normal
from tests.helpers import DELTA, N_PARAMS, slow, sparse_normal_losses

LOSSES = sparse_normal_losses()
CLUSTER = np.sort(np.random.default_rng(0).integers(0, 60, 500))


def weights_of(replicate, units):
    root = stream_root(as_seed_state(0), Stream.RESAMPLING)
    with jax.enable_x64(True):
        return np.asarray(Resampler(root, units, "multinomial")(replicate)).astype(int)


# Copies of a row lie side by side.
@pytest.mark.filterwarnings("ignore:.*depend on the order of the rows")
@pytest.mark.slow
def test_a_replicate_is_a_sweep_of_the_resampled_rows(lowers_for_cuda):
    lowers_for_cuda("resample_stage")
    copies = np.stack([np.repeat(LOSSES, weights_of(index, 500), axis=0) for index in range(4)])
    swept = ladjax.sweep(copies, n_params=N_PARAMS, delta=[0.2, 0.3, 0.05])
    result = ladjax.bootstrap(LOSSES + 1e4, 4, n_params=N_PARAMS, delta=[0.2, 0.3, 0.05])
    assert type(result) is type(swept)
    assert_allclose(result.mean_loss - 1e4, swept.mean_loss, atol=1e-9)
    # Draws are taken against the best model, so they repeat only where that is the same.
    same_best = copies.mean(axis=1).argmin(axis=1) == LOSSES.mean(axis=0).argmin()
    assert same_best.any()
    assert_allclose(result.scores[same_best], swept.scores[same_best], atol=1.001e-3)
    assert (abs(result.scores - swept.scores) <= 4 * np.hypot(result.mcse, swept.mcse)).all()

    chosen = result.scores > 0.5
    assert_allclose(
        result.stability()["agreement"],
        (chosen == (result.original_scores > 0.5)).all(axis=2).mean(axis=0),
    )
    assert result.stability()["selected"][2] == swept.stability()["selected"][2] == ["model_6"]
    assert "share of resamples" in str(result)


@pytest.mark.parametrize(
    ("weights", "clustered"),
    [slow("multinomial", False), slow("bayesian", False), ("multinomial", True)],
)
def test_the_spread_of_the_means_is_their_standard_error(weights, clustered):
    losses = LOSSES + clustered * np.random.default_rng(1).normal(size=(60, 7))[CLUSTER]
    options = {"complexity": N_PARAMS, "delta": DELTA, "groups": CLUSTER if clustered else None}
    result = ladjax.bootstrap(losses, 2000, weights=weights, **options)
    totals = (
        pd.DataFrame(losses - losses.mean(axis=0))
        .groupby(CLUSTER if clustered else np.arange(500))
        .sum()
    )
    error = np.sqrt((totals**2).sum()) / 500
    assert_allclose(result.mean_loss.std(axis=0), error, rtol=4 / np.sqrt(2 * 2000))


@pytest.mark.slow
def test_refitting_fits_the_resampled_data(lowers_for_cuda):
    lowers_for_cuda("fit_stage", "weights_stage", "refitted_stage")
    data = np.random.default_rng(0).normal(sparse_normal.TRUE_MEAN, size=(500, 6))
    result = ladjax.bootstrap(sparse_normal.candidates(), 4, data=data, tau=[0.1, 0.5])
    refit = ladjax.fit(sparse_normal.candidates(), np.repeat(data, weights_of(3, 500), axis=0))
    assert_allclose(result.mean_loss[3], refit.losses.mean(axis=0) + N_PARAMS / 1000)
    assert result.delta.shape == result.tau.shape == (2,)
    assert not result.failed.any()


def test_copies_of_a_row_within_a_group_add_no_information():
    options = {"complexity": N_PARAMS, "delta": [0.2, 0.3]}
    frame = pd.DataFrame(np.repeat(LOSSES, 3, axis=0))
    labels = pd.Series(np.arange(1500) // 3).sample(frac=1, random_state=0)
    grouped = ladjax.compare(frame, groups=labels, **options)
    # The prior adds 2 / n^2 to the variance of a difference, for either number of rows.
    plain = ladjax.compare(LOSSES, prior=ladjax.Prior(scale=1 / 9, strength=0.01 / 3), **options)
    assert_allclose(grouped.scores, plain.scores, atol=0.003)
    assert_allclose(grouped.posterior.scale / 3, plain.posterior.scale, rtol=0.003, atol=0.01)
    assert grouped.temperature == plain.temperature
    assert "1,500 observations in 500 groups" in str(grouped)


def test_clusters_of_independent_rows_are_not_drowned_by_the_prior():
    losses = np.random.default_rng(0).normal([1.0, 1.0], 0.2, size=(5000, 2))
    grouped = ladjax.compare(losses, complexity=[1, 2], delta=0.005, groups=np.arange(5000) // 25)
    error = 0.2 * np.sqrt(2 / 5000)
    assert np.diff(grouped.mean_draws).std() == pytest.approx(error, rel=4 / np.sqrt(2 * 200))


def coverage(data_sets, groups=None):
    """Of the 95% interval for a difference in loss whose true value is 0.3."""
    draws = (
        ladjax.compare(one, complexity=[1, 2], delta=1, groups=groups, seed=seed).mean_draws
        for seed, one in enumerate(data_sets)
    )
    lower, upper = np.transpose([np.quantile(mu[:, 0] - mu[:, 1], [0.025, 0.975]) for mu in draws])
    return np.mean((lower < 0.3) & (upper > 0.3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.exhaustive
def test_intervals_are_calibrated_on_skewed_losses_and_on_clusters():
    rng, replicates = np.random.default_rng(0), 1000
    margin = 3 * np.sqrt(0.95 * 0.05 / replicates)
    skewed = rng.chisquare(1, (replicates, 500, 2)) * [0.8, 0.5]
    assert stats.skew(skewed[0, :, 0]) > 2
    assert coverage(skewed) == pytest.approx(0.95, abs=margin)
    cluster = np.sort(rng.integers(0, 100, 500))
    clustered = skewed + rng.normal(size=(replicates, 100, 2))[:, cluster]
    assert coverage(clustered) < 0.8
    assert coverage(clustered, cluster) == pytest.approx(0.95, abs=margin)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": LOSSES}, "list of candidates and data"),
        ({"losses": sparse_normal.candidates()}, "list of candidates and data"),
        ({"weights": "poisson"}, "'multinomial', 'bayesian'"),
        ({"groups": [1, 2]}, "each of 500 rows"),
        ({"groups": np.ones(500)}, "one label only"),
        ({"dependence": "serial", "weights": "bayesian"}, "resampled in blocks"),
        ({"dependence": "serial", "groups": CLUSTER}, "not both"),
        ({"dependence": "spatial"}, "one of 'serial'"),
        ({"replicates": 0}, "replicates must be"),
    ],
)
def test_bad_bootstraps_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ladjax.bootstrap(**{"losses": LOSSES, "n_params": N_PARAMS} | options)
