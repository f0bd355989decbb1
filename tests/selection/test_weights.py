"""Sampling weights, counts and strata, against direct calculation and statsmodels."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError, LadjaxWarning, LossTable
from tests.helpers import slow

# The rows are sorted by task, which is rightly noticed unless the tasks are given.
pytestmark = pytest.mark.filterwarnings("ignore:.*in loss depend on the order")
RNG, N = np.random.default_rng(0), 360
TASK = np.repeat(["a", "b", "c"], [30, 90, 240])
ROWS = {
    "sample_weight": RNG.lognormal(0, 0.5, N),
    "counts": RNG.integers(1, 9, N),
    "strata": TASK,
    "groups": np.arange(N) // 5,
}
# The best model of the first rows is not the best overall.
LOSSES = RNG.normal(size=(N, 3)) + np.where(TASK[:, None] == "a", [1, 0.5, 2], [2, 1.9, 1])
OPTIONS = {"complexity": [1, 1, 2], "delta": [0.02, 0.1]}
FLAT = ladjax.Prior(strength=1e-9, scale=1e-9)
QUICK = [("sample_weight",), ("strata",), tuple(ROWS)]
MIXES = [mix for size in range(1, 5) for mix in combinations(ROWS, size)]


def case(names):
    given = {name: ROWS[name] for name in names}
    return LOSSES * np.reshape(given.get("counts", 1), (-1, 1)), given


def variance_and_df(result):
    _, strength, scale, df = result.posterior
    return (scale[0, 0] + scale[1, 1] - 2 * scale[0, 1]) / (strength * (df - 2)), df - 2


def by_hand(values, sample_weight=1.0, counts=1.0, strata=0, groups=None):
    """The mean, its variance and df, from each stratum's clusters left out one at a time."""
    frame = pd.DataFrame({"total": sample_weight * values, "size": sample_weight * counts})
    frame = frame.assign(stratum=strata, cluster=frame.index if groups is None else groups)
    parts = []
    for _, rows in frame.groupby("stratum"):
        total, size = rows.groupby("cluster")[["total", "size"]].sum().to_numpy().T
        mean, count, share = total.sum() / size.sum(), len(size), size / size.sum()
        left_out = (total.sum() - total) / (size.sum() - size)
        variance = (count - 1) / count * ((left_out - mean) ** 2).sum()
        residuals = (np.diag(share) - np.outer(share, share)) / np.sqrt(
            np.outer(1 - share, 1 - share)
        )
        eigenvalues = np.linalg.eigvalsh(residuals)
        parts.append(
            (mean, variance, (share**2).sum(), eigenvalues.sum() ** 2 / (eigenvalues**2).sum())
        )
    mean, variance, a, df = np.transpose(parts)
    pooled = (df * variance / a).sum() / df.sum()
    shrunk = (df * variance / a + pooled) / (df + 1)
    return mean.mean(), (a * shrunk).sum() / len(a) ** 2, a.sum() ** 2 / (a**2 / df).sum()


@pytest.mark.filterwarnings("ignore:The temperature")
@pytest.mark.parametrize("names", MIXES, ids="-".join)
def test_each_mix_gets_the_jackknifes_mean_variance_and_df(names):
    losses, given = case(names)
    result = ladjax.compare(losses, prior=FLAT, **OPTIONS, **given)
    found = result.mean_loss[0] - result.mean_loss[1], *variance_and_df(result)
    assert_allclose(found, by_hand(losses[:, 0] - losses[:, 1], **given), rtol=1e-6)


@pytest.mark.parametrize(
    "names", [one if one == QUICK[2] else slow(one) for one in [*QUICK, ("counts",)]]
)
def test_whole_streamed_and_swept_agree(names):
    losses, given = case(names)
    options = OPTIONS | given | {"prior": "scaled"}
    whole = ladjax.compare(losses, **options)
    blocks = iter(np.split(-losses, [7, 7, 25, 200]))
    streamed = ladjax.compare(blocks, log_likelihood=True, **options)
    assert_allclose(streamed.mean_draws, whole.mean_draws, atol=1e-6)
    assert streamed.temperature == pytest.approx(whole.temperature)
    swept = ladjax.sweep([losses], **options)
    assert_allclose(swept.mean_loss[0], whole.mean_loss)
    assert_allclose(swept.within_factor[0], whole.within_factor, atol=1e-5)
    assert_allclose(swept.scores[0], whole.scores, atol=1.001e-3)


def test_survey_weights_agree_with_statsmodels():
    import statsmodels.api as sm

    weights = ROWS["sample_weight"]
    fit = sm.WLS(LOSSES[:, 0] - LOSSES[:, 1], np.ones(N), weights).fit(cov_type="HC3")
    result = ladjax.compare(LOSSES, sample_weight=1e-200 * weights, prior=FLAT, **OPTIONS)
    assert result.mean_loss[0] - result.mean_loss[1] == pytest.approx(fit.params[0])
    assert variance_and_df(result)[0] == pytest.approx(fit.bse[0] ** 2 * (N - 1) / N)


def test_totals_with_counts_are_their_tokens_with_groups():
    document = np.repeat(np.arange(N), ROWS["counts"])
    tokens = np.random.default_rng(1).normal([1.1, 1.05, 1], size=(len(document), 3))
    totals = pd.DataFrame(tokens).groupby(document).sum().to_numpy()
    options = {"n_params": [1, 1, 1], "delta": 0.1, "temperature": 20}
    short = ladjax.compare(totals, counts=ROWS["counts"], **options)
    long = ladjax.compare(tokens, groups=document, **options)
    assert_allclose(short.mean_draws, long.mean_draws, atol=1e-6)
    assert (short.effective_size, short.aic) == (pytest.approx(len(tokens)), None)
    assert "per unit of the counts" in str(short)


def test_a_row_without_weight_has_no_effect():
    weights = np.append(np.zeros(9), ROWS["sample_weight"])
    blocks = iter([np.full((9, 3), [1e3, -1e3, 0]), LOSSES])
    padded = ladjax.compare(blocks, sample_weight=weights, **OPTIONS)
    plain = ladjax.compare(LOSSES, sample_weight=weights[9:], **OPTIONS)
    assert_allclose(padded.mean_draws, plain.mean_draws, atol=1e-6)


def test_clusters_that_span_strata_keep_the_strata_as_weights():
    question, share = np.arange(N) % 30, pd.Series(TASK).map({"a": 8, "b": 8 / 3, "c": 1})
    spanning = ladjax.compare(LOSSES, groups=question, strata=TASK, **OPTIONS)
    weighted = ladjax.compare(LOSSES, groups=question, sample_weight=share, **OPTIONS)
    assert_allclose(spanning.mean_draws, weighted.mean_draws, atol=1e-6)


def test_a_count_is_divided_by_kishs_size_but_a_tables_correction_is_not():
    weights, counts = ROWS["sample_weight"], np.array([1.0, 2, 5])
    plain = ladjax.compare(LOSSES, n_params=counts, sample_weight=weights, delta=0.1)
    assert_allclose(plain.bias, counts / 2 * (weights**2).sum() / weights.sum() ** 2)
    table = LossTable(list("abc"), LOSSES, counts, 3 * counts, sample_weight=weights)
    own = ladjax.compare(table, delta=0.1)
    assert_allclose(own.mean_loss, np.average(LOSSES, 0, weights) + 3 * counts / (2 * N))
    per_unit = ladjax.compare(replace(table, sample_weight=None), counts=np.full(N, 4), delta=0.1)
    assert_allclose(per_unit.bias, own.bias / 4)


def test_baselines_are_weighted_too():
    weights, noise = ROWS["sample_weight"], 3 + LOSSES[:, 0] ** 2
    options = {"complexity": [1, 1, 2], "tau": 0.1, "sample_weight": weights}
    expected = np.average(noise, weights=weights) - np.average(LOSSES, 0, weights).min()
    for given in (noise, LossTable(["noise"], noise[:, None])):
        assert ladjax.compare(LOSSES, noise=given, **options).explainable == pytest.approx(expected)
    with pytest.raises(InputError, match="tau needs noise"):
        ladjax.compare(LossTable(list("abc"), LOSSES, noise=5.0), **options)


def test_a_series_is_matched_by_label_and_the_result_is_saved(tmp_path):
    frame = pd.DataFrame(LOSSES, index=[f"r{i}" for i in range(N)])
    given = {name: ROWS[name] for name in ("sample_weight", "strata")}
    reverse = {name: pd.Series(values, frame.index)[::-1] for name, values in given.items()}
    result = ladjax.compare(frame, **OPTIONS, **reverse)
    assert_allclose(result.mean_draws, ladjax.compare(LOSSES, **OPTIONS, **given).mean_draws)
    result.save(tmp_path / "result.ladjax")
    assert "with sample_weight and strata" in str(ladjax.load(tmp_path / "result.ladjax"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sample_weight": [1, -2, 1, 1]}, "sample_weight is -2 in the row labelled 'x'"),
        ({"sample_weight": [1, 1, None, 1]}, "missing in the row labelled 'y'"),
        ({"sample_weight": pd.array([1, 1, None, 1])}, "missing in the row labelled 'y'"),
        ({"sample_weight": np.ma.masked_equal([1, 1, 9, 1], 9)}, "missing in the row labelled 'y'"),
        ({"counts": [1, 1, 1, np.inf]}, "counts is inf in the row labelled 'z'"),
        ({"counts": [1, "many", 1, 1]}, "counts is 'many' in the row labelled 'x'"),
        ({"counts": [0, 1, 1, 1]}, "counts is 0 in the row labelled 'w'"),
        ({"counts": [1, 1, 1]}, "3 values. Give one for each of 4 rows"),
        ({"counts": "tokens"}, "not the name 'tokens'"),
        ({"counts": pd.Series(1, list("wxyq"))}, "labels 'z', 'q'"),
        ({"strata": ["a", "a", None, "a"]}, "strata has no label for the row labelled 'y'"),
        ({"strata": list("aaab")}, "stratum's weight is in the row labelled 'z'"),
        ({"strata": list("aabb"), "groups": [0, 1, 2, 2]}, "the cluster of the row labelled 'y'"),
        ({"strata": list("aabb"), "sample_weight": [1, 1, 0, 0]}, "throughout the stratum of"),
        ({"sample_weight": [0, 0, 0, 1]}, "above 0 in at least 2 rows"),
        ({"sample_weight": [1, 1, 1, 1e12]}, "All the weight is in the row labelled 'z'"),
        ({"counts": [1, 1, 1, 1], "dependence": "serial"}, "A time series cannot have 'counts'"),
    ],
)
def test_bad_values_are_refused_by_row(given, message):
    with pytest.raises(InputError, match=message):
        ladjax.compare(pd.DataFrame(LOSSES[:4], list("wxyz")), **OPTIONS, **given)


def test_a_stream_must_match_its_weights():
    for length in (N - 1, N + 1):
        with pytest.raises(InputError, match=f"360 rows in all, but .* for {length}"):
            ladjax.compare(iter(np.split(LOSSES, 4)), counts=np.ones(length), **OPTIONS)
    with pytest.raises(InputError, match="has its own 'strata'"):
        ladjax.compare(iter([LossTable(list("abc"), LOSSES, strata=TASK)]), **OPTIONS)


def test_a_few_heavy_rows_get_a_caveat():
    with pytest.warns(LadjaxWarning, match="A few rows carry most of the weight"):
        ladjax.compare(
            RNG.normal(size=(N, 3)), sample_weight=np.where(np.arange(N) % 120, 1, 1e3), **OPTIONS
        )


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["multinomial", "bayesian"])
@pytest.mark.filterwarnings("ignore:The strata have so few clusters")
def test_the_bootstrap_resamples_within_strata(weights, tmp_path, lowers_for_cuda):
    lowers_for_cuda("resample_stage")
    losses, given = case(ROWS)
    # Far apart, so that a resample which mixed the strata would show it.
    losses = losses + np.outer(50 * (TASK == "b") * ROWS["counts"], [1, 0, 0])
    options = OPTIONS | given | {"weights": weights, "checkpoint": tmp_path, "prior": "scaled"}
    result = ladjax.bootstrap(losses, 2000, **options)
    mean, variance, _ = by_hand(losses[:, 0] - losses[:, 1], **given)
    differences = result.mean_loss[:, 0] - result.mean_loss[:, 1]
    assert differences.mean() == pytest.approx(mean, abs=0.2 * variance**0.5)
    # With six clusters in a stratum, a bootstrap's variance is low by a sixth or more.
    assert 0.6 < differences.var() / variance < 1.1
    with pytest.raises(InputError, match=r"differs in .*'weighting'"):
        ladjax.bootstrap(losses, 2000, **options | {"sample_weight": None})
