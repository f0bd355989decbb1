"""Clusters and time series, against SciPy, statsmodels and direct calculation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, signal, stats

import ladjax
from benchmarks.calibration.intervals import dependent_cases, separated
from ladjax.core import clusters, serial
from ladjax.core.contrasts import from_contrasts
from tests.helpers import assert_alike, run_command, slow

CLUSTER = np.sort(np.random.default_rng(0).integers(0, 12, 500)) ** 2 // 12
CLUSTER = np.unique(CLUSTER, return_inverse=True)[1]
COUNT = CLUSTER.max() + 1
OPTIONS = {"complexity": [1, 2, 3], "delta": [0.1, 0.3, 0.6]}


def series(n, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(n, 3))
    return signal.lfilter([1], [1, -0.6], shocks, axis=0) + np.array([0.6, 0.3, 0])


def difference_scale(result, first=0, second=1):
    _, strength, scale, df = result.posterior
    variance = scale[first, first] + scale[second, second] - 2 * scale[first, second]
    return variance / (strength * (df - len(scale) + 1)), df - len(scale) + 1


def test_clusters_get_the_jackknifes_variance_and_bell_and_mccaffreys_df():
    losses = series(500)
    result = ladjax.compare(losses, groups=CLUSTER, draws=20_000, **OPTIONS)
    difference = losses[:, 0] - losses[:, 1]
    left_out = np.array([difference[g != CLUSTER].mean() for g in range(COUNT)])
    jackknife = (COUNT - 1) / COUNT * ((left_out - difference.mean()) ** 2).sum()
    members = 1.0 * (CLUSTER[:, None] == np.arange(COUNT))
    adjusted = (members - members.mean(axis=0)) / np.sqrt(1 - members.mean(axis=0))
    values = np.linalg.eigvalsh(adjusted.T @ adjusted)
    df = values.sum() ** 2 / (values**2).sum()
    assert_allclose(difference_scale(result), (jackknife + 2 / 500**2, df), rtol=1e-4)
    exact = stats.t(df, difference.mean(), np.sqrt(jackknife))
    assert_alike(result.mean_draws[:, 0] - result.mean_draws[:, 1], exact.cdf)
    assert clusters.cluster_df(np.full(9, 4)) == pytest.approx(8)


@pytest.mark.parametrize("columns", [3, slow(30)])
def test_weights_equal_repeats(columns, x64):
    losses = np.random.default_rng(0).normal(5, 1, size=(60, columns))
    counts = np.random.default_rng(1).multinomial(20, np.full(20, 0.05))
    label = np.arange(60) // 3

    def in_full(data):
        (n, mean, scatter), reference = data
        return (
            n,
            from_contrasts(mean, reference),
            from_contrasts(from_contrasts(scatter, reference), reference, 0),
        )

    @jax.jit
    def both():
        by_row = clusters.row_moments(clusters.cluster_table(losses, None, 60), 1.0 * counts[label])
        by_cluster = clusters.cluster_moments(
            clusters.cluster_table(losses, label, 20), 1.0 * counts
        )
        return in_full(by_row), in_full(by_cluster[0])

    rows = np.repeat(losses, counts[label], axis=0)
    means = np.repeat(losses.reshape(20, 3, -1).mean(axis=1), counts, axis=0)
    scatters = 59 * np.cov(rows.T), 60**2 * np.cov(means.T) / 20
    for (n, mean, scatter), expected in zip(both(), scatters, strict=True):
        assert n == pytest.approx(60)
        assert_allclose(mean, rows.mean(axis=0))
        assert_allclose(scatter, expected, atol=1e-9)


def test_the_temperature_counts_the_rows_that_clusters_are_worth():
    rng, groups = np.random.default_rng(0), np.arange(2000) % 20
    losses, options = rng.normal([1, 1.1], 0.1, (2000, 2)), {"complexity": [1, 1], "delta": 0.02}
    assert ladjax.compare(losses, groups=groups, **options).selected(0.02) == ["model_1"]
    for spread in (0.3, 1, 100):
        differences = rng.normal(size=2000) + spread * rng.normal(size=20)[groups]
        result = ladjax.compare(
            np.outer(differences, [1, 0]), groups=groups, complexity=[1, 2], delta=1
        )
        worth = differences.var() / stats.sem(differences.reshape(-1, 20).mean(axis=0)) ** 2
        assert result.temperature == pytest.approx(max(worth, 20) ** 0.45)


def test_a_series_gets_the_variance_of_its_slowest_cosines():
    losses = series(1000)
    result = ladjax.compare(losses, dependence="serial", **OPTIONS)
    gaps = (losses - losses[:, 2:])[:, :2]
    gaps -= gaps.mean(axis=0)
    r = ((gaps[1:] * gaps[:-1]).sum(axis=0) / (gaps**2).sum(axis=0)).max()
    rho, j = r + (1 + 4 * r) / 1000, np.arange(1, 21)
    lift = 1 + 4 * rho * np.sin(np.pi * j / 2000) ** 2 / (1 - rho) ** 2
    long_run = (fft.dct(losses[:, 0] - losses[:, 1], norm="ortho")[j] ** 2 * lift).mean()
    assert_allclose(difference_scale(result), (long_run / 1000 + 2e-6, 20), rtol=1e-4)
    assert result.temperature == pytest.approx((1000 * (1 - rho) / (1 + rho)) ** 0.45)
    assert "in time order" in str(result)


@pytest.mark.slow
def test_a_long_series_is_the_same_whole_streamed_or_swept():
    losses = series(70_001) + 1e6
    options = {"complexity": [1, 2, 3], "delta": [0.29, 0.3, 0.6], "dependence": "serial"}
    whole = ladjax.compare(losses, **options)
    streamed = ladjax.compare(
        iter(np.split(-losses, [3, 3, 16_385, 50_000])), log_likelihood=True, **options
    )
    assert_allclose(difference_scale(streamed), difference_scale(whole), rtol=1e-7)
    variance, df = difference_scale(whole)
    assert df == serial.cosine_count(8751)
    assert variance * 70_001 == pytest.approx(2 / 0.4**2, rel=4 * np.sqrt(2 / df))
    assert whole.temperature == pytest.approx((70_001 / 4) ** 0.45, rel=0.45 * 4 * np.sqrt(2 / df))
    assert 0.01 < whole.scores[1, 1] < 0.99
    assert_allclose(ladjax.sweep([losses], **options).scores[0], whole.scores, atol=1.001e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The bias correction assumes")
def test_every_entry_point_takes_a_series(tmp_path, lowers_for_cuda):
    lowers_for_cuda("resample_stage", "fit_stage", "weights_stage", "refitted_stage")
    losses, options = series(1000), OPTIONS | {"dependence": "serial"}
    resampled = ladjax.bootstrap(losses, 1000, **options)
    # The circular block bootstrap's exact variance, for 20 blocks of 50.
    blocks = np.array([np.roll(losses, -start, axis=0)[:50].mean(axis=0) for start in range(1000)])
    assert_allclose(
        resampled.mean_loss.var(axis=0), blocks.var(axis=0) / 20, rtol=4 * np.sqrt(2 / 1000)
    )
    candidates = [ladjax.models.SparseNormal(free) for free in ([], [0], [0, 1])]
    refitted = ladjax.bootstrap(candidates, 200, data=losses, **options)
    rows = ladjax.fit(candidates, losses).losses[:, 0]
    assert refitted.mean_loss[:, 0].std() > 1.15 * stats.sem(rows)

    def generate(rng, n):
        return series(n, rng) + 1

    truth = {"true_losses": [(1.6**2 + 1.3**2) / 2, 1.3**2 / 2, 0], "generator": "numpy", "n": 1000}
    study = ladjax.simulate(
        generate, candidates, methods=["lad_soft", "cv_5", "mcs"], **truth, **options
    )
    assert_allclose(study.coverage[0, :2], 0.95, atol=4 * np.sqrt(0.95 * 0.05 / 1000))
    np.save(tmp_path / "losses.npy", losses)
    done = run_command(
        "compare", tmp_path / "losses.npy", "--complexity", "1,2,3", "--dependence", "serial"
    )
    assert "in time order" in done.stdout


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize(
    "name", ["AR(1), rho = 0.9, n = 200", "MA(1), n = 200", "5 even clusters", "10 uneven clusters"]
)
@pytest.mark.exhaustive
def test_intervals_cover(name):
    noise, n, options = {case[0]: case[1:] for case in dependent_cases()}[name]
    assert 0.93 <= separated(noise, n, 7, 4000, **options) <= 0.97
