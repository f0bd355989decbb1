"""Fits to clusters and to weighted rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import ladjax
from benchmarks.calibration import clustered_fits
from ladjax import InputError, LadjaxWarning
from ladjax.models import External, Formula, Glm

RNG = np.random.default_rng(0)
SITE = RNG.permutation(np.repeat(np.arange(30), RNG.integers(5, 15, 30)))
N = len(SITE)
TABLE = pd.DataFrame({"x": RNG.normal(size=30)[SITE], "z": RNG.normal(size=N), "site": SITE})
TABLE["y"] = RNG.poisson(np.exp(1 + 0.3 * TABLE.z + 0.5 * RNG.normal(size=30)[SITE]))
TABLE["w"], TABLE["task"] = RNG.gamma(2, size=N), RNG.choice(["a", "b"], N, p=[0.8, 0.2])
TABLE["tokens"] = RNG.integers(1, 9, N)
MODELS = [Glm("poisson", ["z"]), Glm("poisson", ["z", "x"])]
DESIGN = sm.add_constant(TABLE[["z", "x"]].to_numpy())
pytestmark = pytest.mark.filterwarnings("ignore:.*(dominates|prior|clusters):ladjax.LadjaxWarning")


def poisson(weights):
    return sm.GLM(TABLE.y.to_numpy(), DESIGN, sm.families.Poisson(), var_weights=weights).fit(
        tol=1e-12
    )


@pytest.mark.parametrize("weight", [None, "w"])
def test_the_correction_is_the_trace_of_statsmodels_cluster_covariance(weight):
    fits = ladjax.fit(MODELS, TABLE, groups="site", sample_weight=weight)
    theirs = poisson(np.ones(N) if weight is None else (TABLE.w / TABLE.w.mean()).to_numpy())
    robust = sm.stats.sandwich_covariance.cov_cluster(theirs, SITE, use_correction=False)
    trace = np.trace(robust @ np.linalg.inv(theirs.cov_params())) * 30 / 29
    assert trace > 5
    result = ladjax.compare(fits, delta=0.01)
    assert result.bias[1] == pytest.approx(trace / (2 * N), rel=1e-5)
    assert result.n_groups == 30


def test_weights_strata_and_counts_shape_the_fit_and_travel_on():
    fits = ladjax.fit(MODELS, TABLE, sample_weight="w", strata="task", counts="tokens")
    share = TABLE.w / (TABLE.w * TABLE.tokens).groupby(TABLE.task).transform("sum") / 2
    np.testing.assert_allclose(list(fits.params[1].values()), poisson(share.to_numpy()).params)
    by_row = {"sample_weight": TABLE.w, "strata": TABLE.task, "counts": TABLE.tokens}
    by_hand = ladjax.compare(fits.losses, n_params=[2, 3], delta=0.01, **by_row)
    result = ladjax.compare(fits, delta=0.01)
    np.testing.assert_allclose(result.mean_loss, by_hand.mean_loss)
    np.testing.assert_allclose(result.scores, by_hand.scores, atol=1e-6)
    np.testing.assert_allclose(fits.summary().mean_loss, share @ fits.losses)
    mean = np.average(TABLE.y, weights=share)
    assert fits.noise == pytest.approx(-share @ stats.poisson.logpmf(TABLE.y, mean))


def test_fits_to_clusters_widen_the_interval_by_the_variance_of_their_optimism():
    fits = ladjax.fit(MODELS, TABLE, groups="site")
    added = fits.effective_params**2 / fits.n_params / N**2
    np.testing.assert_allclose(fits.instability, np.diag(added))
    bare = replace(fits.to_table(), instability=None)
    flat = {"delta": 0.01, "prior": ladjax.Prior(strength=1e-9, scale=1e-9)}
    wide, narrow = (ladjax.compare(own, **flat).posterior.scale for own in (fits, bare))
    # x is useless, so its gap varies less than the fits add, and the variance is just doubled.
    assert wide @ [1, -1] @ [1, -1] == pytest.approx(2 * narrow @ [1, -1] @ [1, -1], rel=1e-4)
    assert ladjax.fit(MODELS, TABLE, groups="site", folds=5).instability is None


@pytest.mark.slow
def test_fits_to_thirty_clusters_cover_their_gap():
    case = clustered_fits.CASES["Four, of which one is real"]
    assert 0.93 <= clustered_fits.coverage(case, 1000) <= 0.98


def test_folds_keep_clusters_whole():
    seen = []

    def fit(rows):
        seen.append(set(rows["at"]))

    spy = External("spy", fit, lambda fitted, rows: np.zeros(len(rows)), None)
    halves = TABLE.assign(at=SITE, half=SITE % 2)
    ladjax.fit([spy], halves, groups="site", folds=5, by="half")
    assert sorted(map(len, seen)) == [12] * 10 + [15] * 2
    with pytest.warns(LadjaxWarning, match="rows of one group in different folds"):
        ladjax.fit(MODELS, TABLE, groups="site", folds=np.arange(N) % 3)
    with pytest.raises(InputError, match="has only 30 groups"):
        ladjax.fit(MODELS, TABLE, groups="site", folds=31)


@pytest.mark.slow
def test_each_data_set_of_many_is_as_if_fitted_alone():
    options = {"groups": "site", "sample_weight": "w"}
    many = ladjax.fit(MODELS, TABLE, by="task", **options)
    for row, (task, own) in enumerate(TABLE.groupby("task", sort=False)):
        alone = ladjax.fit(MODELS, own, **options)
        np.testing.assert_allclose(many[task].effective_params, alone.effective_params, rtol=1e-6)
        np.testing.assert_allclose(many.mean_loss[row], alone.summary().mean_loss)


def test_a_parameter_for_each_cluster_has_no_correction():
    with pytest.warns(LadjaxWarning, match="correction for groups does not apply.*Give folds"):
        fits = ladjax.fit([Formula("y ~ C(site)", "poisson")], TABLE, groups="site")
    assert fits.effective_params.tolist() == [30]


def test_a_bad_weight_is_refused_by_its_rows_label():
    table = TABLE.set_axis(TABLE.index + 1000).assign(z=lambda t: t.z.mask(t.index == 1002))
    table.loc[1007, "w"] = -1
    with pytest.raises(InputError, match=r"sample_weight is -1 in .*1007"):
        ladjax.fit(MODELS, table, sample_weight="w", missing="drop")


@pytest.mark.slow
def test_the_bootstrap_refits_weighted_clusters():
    options = {"data": TABLE, "groups": "site", "sample_weight": "w", "delta": 0.01}
    ours = ladjax.bootstrap(MODELS, 400, **options).mean_loss @ [1, -1]
    rng, theirs = np.random.default_rng(0), []
    for _ in range(100):
        drawn = [
            TABLE[site == SITE].assign(site=k) for k, site in enumerate(rng.integers(30, size=30))
        ]
        rows = pd.concat(drawn, ignore_index=True)
        fits = ladjax.fit(MODELS, rows, groups="site", sample_weight="w")
        theirs.append(
            (fits.summary().mean_loss + fits.effective_params / (2 * len(rows))) @ [1, -1]
        )
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
