"""Measures of what a method chose, clusters, and what a study reports of them."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ladjax
from ladjax import InputError, LadjaxWarning, methods, models
from ladjax.methods import CrossValidation, Lad
from ladjax.support.report import with_error

N, REPLICATES, SLOPES = 30, 40, np.array([0.6, 0.3, 0.0])
HOLDS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]])
METHODS = {"lad": "lad_soft", "bic": "bic", "weights": "akaike_weights"}

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")


def linear(rng, n):
    x = rng.normal(size=(n, 3))
    return x, x @ SLOPES + rng.normal(size=n)


def slope_error(trial, weights):
    slopes = jnp.array([own["coefficients"][1:] for own in trial.params])
    return ((weights @ slopes / weights.sum() - SLOPES) ** 2).sum()


def run(generate=linear, candidates=None, **options):
    usual = {
        "n": N,
        "replicates": REPLICATES,
        "generator": "numpy",
        "delta": [0.01, 0.1],
        "methods": METHODS,
        "target": "gaussian: 0 + 1",
        "measures": {"risk": slope_error, "first": lambda trial: trial.data[1][0]},
        "test_rows": 50,
        "keep_measures": True,
        "keep_scores": True,
    }
    candidates = candidates or models.glm_candidates("gaussian", range(3))
    return ladjax.simulate(generate, candidates, **usual | options)


@pytest.fixture(scope="module")
def drawn():
    return []


@pytest.fixture(scope="module")
def study(drawn):
    def recording(rng, n):
        drawn.append(data := linear(rng, n))
        return data

    return run(recording)


def test_each_measure_of_a_choice_against_numpy(study, drawn):
    weights, kept = study.scores[0].astype(float), study.kept_measures
    choice = np.eye(4)[weights.argmax(axis=-1)]
    shares = weights / weights.sum(axis=-1, keepdims=True)
    # The last data sets that were drawn are each replicate's first and second for testing.
    tests = drawn[-2 * REPLICATES :]
    assert len({y.tobytes() for _, y in drawn[-3 * REPLICATES :]}) == 3 * REPLICATES
    for replicate in range(REPLICATES):
        x, y = study.regenerate(0, replicate)
        new_x, new_y = map(np.concatenate, zip(*tests[replicate::REPLICATES], strict=True))
        slopes, log_density = np.zeros((4, 3)), []
        for size in range(4):
            fit, (errors,), *_ = np.linalg.lstsq(np.c_[np.ones(N), x[:, :size]], y)
            slopes[size, :size], sd = fit[1:], np.sqrt(errors / N)
            log_density.append(stats.norm.logpdf(new_y, fit[0] + new_x @ slopes[size], sd))
        mixed = special.logsumexp(log_density, -2, shares[replicate, ..., None])
        expected = {
            "risk": ((shares[replicate] @ slopes - SLOPES) ** 2).sum(axis=-1),
            "test_loss": -choice[replicate] @ np.mean(log_density, axis=1),
            "averaged_test_loss": -mixed.mean(axis=-1),
            "true_positive_rate": choice[replicate] @ HOLDS[:, :2].mean(axis=1),
            "false_positive_rate": choice[replicate] @ HOLDS[:, 2],
            "first": y[0],
        }
        assert kept.keys() == expected.keys()
        for name, values in expected.items():
            assert_allclose(kept[name][0, replicate], values, atol=1e-7, err_msg=name)


def test_means_errors_and_paired_differences_are_those_of_the_kept_values(study):
    for name in ("risk", "test_loss", "false_positive_rate"):
        values, frame = study.kept_measures[name][0], study.differences("bic", name)
        assert list(study.to_frame(name)) == [
            name if c == "size" else c for c in study.to_frame("size")
        ]
        assert_allclose(study.to_frame(name)["se"], stats.sem(values).ravel(), atol=1e-9)
        assert_allclose(frame[name], values.mean(axis=0).ravel())
        assert_allclose(frame["se"], stats.sem(values - values[:, [1]]).ravel(), atol=1e-7)
    with pytest.raises(InputError, match="same for every method"):
        study.differences("bic", "first")


def test_the_table_is_the_frame_rounded_by_its_errors(study):
    table, frame = study.table("risk"), study.to_frame("risk").set_index(["delta", "method"])
    assert list(table) == ["delta", "n", *METHODS]
    for (delta, method), row in frame.iterrows():
        entry = table.set_index("delta").loc[delta, method]
        mean, error = map(float, re.fullmatch(r"(\S+) \((\S+)\)", entry).groups())
        assert abs(mean - row["risk"]) < row["se"] / 20
        assert error == float(f"{row['se']:.2g}")
    assert with_error(*frame.loc[0.1, "bic"][["risk", "se"]]) in str(study)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (1234.4126, 0.0131, "1234.413 (0.013)"),
        (0.5, 0.0996, "0.50 (0.10)"),
        (-0.00004, 0.02, "0.000 (0.020)"),
        (123456.0, 2345.0, "123500 (2300)"),
        (1.73139e-10, 2.2e-13, "1.7314e-10 (2.2e-13)"),
        (1.0, 0.0, "1 (0)"),
        (np.nan, np.nan, "n/a"),
    ],
)
def test_digits_follow_the_error(mean, error, text):
    assert with_error(mean, error) == text


def test_a_saved_study_keeps_its_measures_and_its_settings(study, tmp_path):
    study.save(tmp_path / "study")
    loaded = ladjax.load(tmp_path / "study")
    assert str(loaded) == str(study)
    assert_array_equal(loaded.kept_measures["risk"], study.kept_measures["risk"])
    expected = {"seed": "0", "test_rows": "50", "target": "gaussian: 0 + 1", "folds": "None"}
    assert expected.items() < loaded.settings.items()
    assert loaded.settings["methods"] == "{lad: lad_soft, bic: bic, weights: akaike_weights}"


@pytest.mark.parametrize("of", ["risk", "first", "frequency"])
def test_the_design_plot_draws_the_means(study, of):
    means = {"risk": study.choice_measures["risk"], "frequency": study.frequency[..., 2]}
    expected = means[of][0, :, 0] if of in means else study.measures["first"]
    lines = ladjax.plots.design(study, of=of).axes[0].containers
    assert_allclose([line[0].get_ydata()[0] for line in lines], expected)


@pytest.mark.slow
def test_a_large_mean_keeps_its_error_and_a_missing_value_is_counted(study):
    def shifted(trial, weights):
        return jnp.where(trial.data[1][0] > 1, jnp.nan, 1e8 + slope_error(trial, weights))

    found = run(measures={"risk": shifted}, test_rows=None, chunk_size=16)
    values = study.kept_measures["risk"][0, study.kept_measures["first"][0] <= 1]
    assert_allclose(found.to_frame("risk")["se"], stats.sem(values).ravel(), 1e-4)
    assert set(found.to_frame("risk")["failed"]) == {REPLICATES - len(values)} != {0}


def test_a_named_target_needs_no_tolerance():
    study = run(
        lambda rng, n, terms: linear(rng, n),
        design={"terms": [1, 2]},
        target=lambda terms: ["gaussian: 0", "gaussian: 0 + 1"][terms - 1],
        methods=["bic"],
        delta=None,
        measures=None,
        test_rows=None,
    )
    assert_allclose(study.exact[:, 0, 0], study.frequency[[0, 1], 0, 0, [1, 2]])
    assert "delta" not in str(study) + "".join([*study.table("exact"), *study.to_frame()])
    with pytest.raises(InputError, match="needs test_rows"):
        study.to_frame("test_loss")


@pytest.mark.slow
def test_plain_python_measures_and_models_give_the_same(study):
    def least_squares(size):
        def fit(data):
            rows = np.c_[np.ones(len(data[1])), data[0][:, :size]]
            slopes, (errors,), *_ = np.linalg.lstsq(rows, data[1])
            return slopes, np.sqrt(errors / len(rows))

        def losses(fitted, data):
            mean = fitted[0][0] + data[0][:, :size] @ fitted[0][1:]
            return -stats.norm.logpdf(data[1], mean, fitted[1])

        return models.External(study.names[size], fit, losses, size + 2)

    @methods.from_numpy
    def mean_size(trial, weights):
        return weights @ trial.n_params

    compiled = models.glm_candidates("gaussian", range(3))
    mixed = [least_squares(0), compiled[1], least_squares(2), compiled[3]]
    plain = run(candidates=mixed, measures={"size_": mean_size})
    for name in ("test_loss", "averaged_test_loss"):
        assert_allclose(plain.kept_measures[name], study.kept_measures[name], atol=1e-5)
    assert_allclose(plain.kept_measures["size_"], study.scores @ np.arange(2, 6), atol=1e-4)


def in_sites(key, n):
    """Up to 12 sites, so their number and sizes vary by replicate."""
    site_key, effect_key, key = jax.random.split(key, 3)
    site = jax.random.randint(site_key, (n,), 0, 12)
    x, noise = jax.random.normal(key, (2, n))
    return {
        "site": 10 * site,
        "x": x,
        "y": x / 3 + jax.random.normal(effect_key, (12,))[site] + noise,
    }


def clustered(**options):
    chosen = ["lad_soft", Lad(folds=3), CrossValidation(leave_out=3, repeats=2), "one_se", "mcs"]
    usual = {
        "generator": "jax",
        "groups": "site",
        "methods": chosen,
        "target": "gaussian: x",
        "measures": {"fit": lambda trial, weights: weights @ trial.losses[0]},
    }
    return run(in_sites, models.glm_candidates("gaussian", ["x"]), **usual | options)


@pytest.mark.slow
def test_clusters_are_the_units_of_intervals_folds_and_resamples():
    folds = {}

    @methods.from_numpy
    def record(trial):
        folds[int(trial.key[-1])] = trial.held_out(3)[1], trial.groups
        return 0

    chosen = ["lad_soft", "one_se", "mcs_80"]
    study = clustered(methods=chosen, measures={"record": record}, draws=20_000, test_rows=None)
    rng, counts, agreements = np.random.default_rng(0), set(), []
    for replicate, (fold, groups) in folds.items():
        data, weights = study.regenerate(0, replicate), study.scores[0, replicate]
        assert_array_equal(groups, pd.factorize(data["site"])[0])
        assert (pd.Series(fold).groupby(groups).nunique() == 1).all()
        assert np.ptp(np.bincount(pd.Series(fold).groupby(groups).first())) <= 1
        fits = ladjax.fit(models.glm_candidates("gaussian", ["x"]), data, groups=groups)
        mean = fits.losses.mean(axis=0) + fits.effective_params / (2 * N)
        sizes = np.bincount(groups)
        counts.add(len(sizes))
        if replicate < 4:
            alone = ladjax.compare(fits, delta=study.delta, draws=20_000)
            assert_allclose(weights[0], alone.scores, atol=0.02)
        best = sm.OLS(fits.losses[:, mean.argmin()], np.ones(N))
        error = best.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse[0]
        assert weights[1, 0].argmax() == (mean[0] > mean.min() + error)
        totals = np.bincount(groups, fits.losses @ [1, -1])
        picks = rng.integers(len(sizes), size=(20_000, len(sizes)))
        shifts = totals[picks].sum(axis=1) / sizes[picks].sum(axis=1) - totals.sum() / N
        if abs((p_value := np.mean(np.abs(shifts) >= np.ptp(mean))) - 0.2) > 0.05:
            agreements.append(weights[2, 0].all() == (p_value > 0.2))
    assert len(counts) > 1
    assert len(agreements) > 20
    assert all(agreements)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.exhaustive
def test_the_same_for_any_chunks_on_a_cluster_and_after_an_interruption(tmp_path):
    from distributed import Client

    whole = clustered()
    clustered(replicates=24, chunk_size=8, checkpoint=tmp_path)
    sorted(tmp_path.glob("*.chunk"))[1].unlink()
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=1, threads_per_worker=1, **addresses) as client:
        resumed = clustered(chunk_size=8, checkpoint=tmp_path, client=client)
    for found in (resumed, ladjax.load(tmp_path)):
        assert_allclose(found.scores, whole.scores, atol=1e-5)
        assert found.settings == whole.settings
        for name, values in whole.kept_measures.items():
            assert_allclose(found.kept_measures[name], values, atol=1e-5)
            assert_allclose(found.paired[name], whole.paired[name], atol=1e-5)
    for change in ({"test_rows": 90}, {"target": "gaussian: intercept"}, {"groups": None}):
        with pytest.raises(InputError, match="another study"):
            clustered(chunk_size=8, checkpoint=tmp_path, **change)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_says_that_its_intervals_undercover_until_it_is_given_the_groups():
    def generate(rng, n):
        return rng.normal(0.7, size=20).repeat(n // 20) + rng.normal(size=n) / 10

    def study(**options):
        candidates = [models.SparseNormal([]), models.SparseNormal([0])]
        usual = {"n": 400, "replicates": 256, "delta": 0.1, "methods": ["lad_soft"]}
        return ladjax.simulate(
            generate, candidates, generator="numpy", true_losses=[0.245, 0], **usual | options
        )

    with pytest.warns(LadjaxWarning, match=r"held the true gap of 'free \{\}' in only \d\d%"):
        naive = study()
    lines = ladjax.plots.design(naive, of="coverage").axes[0].containers
    assert_allclose([line[0].get_ydata()[0] for line in lines], naive.coverage[0])
    grouped = study(groups=lambda n: np.arange(n) // 20)
    means = np.array([grouped.regenerate(0, r).reshape(20, 20).mean(axis=1) for r in range(256)])
    gaps = means.mean(axis=1, keepdims=True) * (means - means.mean(axis=1, keepdims=True) / 2)
    holds = stats.ttest_1samp(gaps, 0.245, axis=1).pvalue > 0.05
    assert abs(grouped.coverage[0, 0] - holds.mean()) < 0.03
    assert not grouped.caveats


def test_a_density_beside_a_probability_is_a_caveat():
    candidates = [models.Glm(family, [0]) for family in ("gaussian", "poisson")]
    with (
        pytest.raises(LadjaxWarning, match="cannot be compared"),
        warnings.catch_warnings(action="error"),
    ):
        run(lambda rng, n: (rng.random((n, 1)), rng.poisson(size=n)), candidates, target=None)


def test_a_long_target_set_is_not_cut_short_unsaid():
    candidates = [models.SparseNormal([k]) for k in range(6)]
    names = [model.name for model in candidates]
    options = {"methods": ["bic"], "measures": None, "test_rows": None, "replicates": 8}
    study = run(lambda rng, n: rng.normal(size=(n, 6)), candidates, target=names, **options)
    assert "free {3} and 2 more" in str(study)
