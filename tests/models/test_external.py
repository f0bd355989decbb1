"""Models and methods in plain Python, against the compiled ones and the libraries themselves."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import ladjax
from ladjax import InputError, LadjaxWarning, methods, models
from ladjax.models import External
from tests.helpers import run_python, slow

GLMS = models.glm_candidates("gaussian", range(2))


def generate(rng, n):
    x = rng.normal(size=(n, 2))
    return x, x[:, 0] + 0.2 * x[:, 1] + rng.normal(size=n)


def least_squares(columns, data):
    design = np.column_stack([np.ones(len(data[1])), data[0][:, :columns]])
    coefficients = np.linalg.lstsq(design, data[1])[0]
    return coefficients, np.std(data[1] - design @ coefficients)


def normal_losses(fitted, data):
    (intercept, *slopes), sd = fitted
    return -stats.norm.logpdf(data[1], intercept + data[0][:, : len(slopes)] @ slopes, sd)


def plain(columns, fit=least_squares, n_params="count"):
    count = columns + 2 if n_params == "count" else n_params
    return External(GLMS[columns].name, partial(fit, columns), normal_losses, count)


PLAIN = [plain(0), plain(1), plain(2, n_params=lambda fitted: len(fitted[0]) + 1)]
DATA = generate(np.random.default_rng(0), 60)


def study(candidates, generate=generate, **options):
    given = {"n": 60, "generator": "numpy", "replicates": 12, "delta": [0.01, 0.1], "draws": 200}
    return ladjax.simulate(generate, candidates, **given | {"keep_scores": True} | options)


def assert_same_scores(ours, theirs):
    assert theirs.scores.std() > 0.1
    assert_allclose(ours.scores, theirs.scores, atol=1e-5)


@pytest.mark.parametrize("candidates", [PLAIN, [GLMS[0], PLAIN[1], GLMS[2]]], ids=["all", "mixed"])
@pytest.mark.parametrize(
    "options",
    [
        {"methods": ["lad_soft", "bic", "cv_5"]},
        {"methods": ["lad_soft", "one_se"], "folds": 4},
        slow({"methods": ["lad_soft", "stacking", "mcs"], "dependence": "serial", "folds": 3}),
    ],
)
def test_a_study_gives_the_built_in_scores(candidates, options):
    assert_same_scores(study(candidates, **options), study(GLMS, **options))


@pytest.mark.slow
def test_with_a_jax_generator_tau_and_an_estimated_truth():
    def in_jax(key, n):
        x = jax.random.normal(key, (n, 3))
        return x[:, :2], x[:, 0] + 0.2 * x[:, 1] + x[:, 2]

    options = {"generator": "jax", "true_losses": "estimate", "truth_rows": 2**16}
    options |= {"delta": None, "tau": [0.01, 0.3]}
    ours, theirs = (study(c, in_jax, **options) for c in ([GLMS[0], *PLAIN[1:]], GLMS))
    assert_same_scores(ours, theirs)
    assert_allclose(ours.true_losses, theirs.true_losses)
    assert_allclose(ours.true_gaps[0], np.log([2.04, 1.04, 1]) / 2, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"folds": 5}, {"folds": 3, "by": np.arange(60) // 35}])
def test_fit_gives_the_built_in_losses(options):
    ours, theirs = (ladjax.fit(candidates, DATA, **options) for candidates in (PLAIN, GLMS))
    if "by" in options:
        ours, theirs = ours[1], theirs[1]
    assert_allclose(ours.losses, theirs.losses, atol=1e-9)
    assert_array_equal(ours.n_params, theirs.n_params)
    assert ours.params[2][1] == pytest.approx(theirs.params[2]["residual_sd"])
    new = generate(np.random.default_rng(1), 9)
    assert_allclose(ours.losses_on(new).losses, theirs.losses_on(new).losses, atol=1e-9)


@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize(
    "options",
    [{}, slow({"groups": np.arange(60) // 3, "folds": 4}), slow({"dependence": "serial"})],
)
def test_the_bootstrap_gives_the_built_in_scores(options):
    run = partial(ladjax.bootstrap, replicates=20, data=DATA, delta=[0.01, 0.1], **options)
    assert_same_scores(run(PLAIN), run(GLMS))
    with pytest.raises(InputError, match='weights="bayesian"'):
        run(PLAIN, weights="bayesian")


def test_each_replicate_is_fitted_once_and_corrected_by_its_own_count():
    calls = []

    def fit(columns, data):
        calls.append(data[1][0])
        return least_squares(columns, data)

    def count(fitted):
        return 3 + 5 * (fitted[0][0] > 0)

    own = methods.from_numpy(lambda trial: trial.bias[1] * 120 - count(trial.params[1]))
    options = {"replicates": 11, "chunk_size": 8, "measures": {"error": own}, "methods": ["aic"]}
    result = study([plain(0), plain(1, fit)], complexity=[1, 2], **options | {"measures": None})
    assert len(calls) == len(set(calls)) == 11
    with pytest.warns(LadjaxWarning, match="count of model 'gaussian: 0' varies"):
        result = study([plain(0), plain(1, n_params=count)], **options)
    assert (result.measures["error"], result.measures_se["error"]) == pytest.approx((0, 0))


def fragile(columns, data):
    if data[1][0] > 1:
        raise np.linalg.LinAlgError("Singular matrix")
    return least_squares(columns, data)


def test_a_fit_that_raises_is_counted_named_and_can_be_regenerated(tmp_path):
    candidates = [plain(0), plain(1, fragile), plain(2)]
    with pytest.warns(LadjaxWarning) as caught:
        result = study(candidates, replicates=30, checkpoint=tmp_path, chunk_size=16)
    expected = [r for r in range(30) if result.regenerate(0, r)[1][0] > 1]
    error = "model 'gaussian: 0' raised LinAlgError: Singular matrix"
    with pytest.warns(LadjaxWarning):
        so_far = ladjax.load(tmp_path)
    for loaded in (result, so_far):
        assert loaded.failures()[["replicate", "reason"]].to_numpy().tolist() == [
            [replicate, error] for replicate in expected
        ]
    assert (result.failed == len(expected)).all()
    said = " ".join(str(warning.message) for warning in caught)
    assert f"'gaussian: 0': {len(expected)} raised" in said
    assert f"In replicate {expected[0]} of the cell n = 60, {error}" in said
    kept = np.setdiff1d(range(30), expected)
    assert_allclose(result.scores[0, kept], study(GLMS, replicates=30).scores[0, kept], atol=1e-5)
    with pytest.raises(InputError, match="raised LinAlgError"):
        ladjax.fit(candidates, result.regenerate(0, expected[0]))


def test_a_resample_that_raises_is_counted(tmp_path):
    data = DATA[0], np.concatenate([[0, 2], DATA[1][2:]])
    with pytest.warns(LadjaxWarning) as caught:
        result = ladjax.bootstrap([plain(0), plain(1, fragile)], 40, data=data, checkpoint=tmp_path)
    first = f"In resample {result.failed.argmax()}, model 'gaussian: 0' raised LinAlgError"
    assert 0 < result.failed.sum() < 25
    assert any(str(warning.message).startswith(first) for warning in caught)
    with pytest.warns(LadjaxWarning):
        assert ladjax.load(tmp_path).caveats == result.caveats


def test_losses_that_ignore_their_rows_are_refused_and_never_scored_in_sample():
    stuck = External("stuck", lambda data: data[1] ** 2, lambda fitted, data: fitted, 1)
    for run in (partial(study, methods=["cv_2"]), partial(ladjax.fit, data=DATA, folds=2)):
        with pytest.raises(InputError, match=r"each of the 60 rows .* not \(30,\)"):
            run([stuck, GLMS[0]])


def test_a_model_without_a_count_needs_held_out_losses():
    candidates = [plain(0), plain(1, n_params=None)]
    with pytest.raises(InputError, match="for want of n_params"):
        ladjax.compare(ladjax.fit(candidates, DATA), complexity=[1, 2])
    for options, message in (
        ({"complexity": [1, 2]}, "'lad_soft', 'aic', 'bic' would need it"),
        ({"complexity": [1, 2], "folds": 5}, "no n_params. 'aic', 'bic' would need it"),
        ({"methods": ["cv_5"]}, "Give complexity"),
    ):
        with pytest.raises(InputError, match=message):
            study(candidates, **options)
    options = {"complexity": [1, 2], "folds": 4, "methods": ["lad_soft"]}
    assert_same_scores(study(candidates, **options), study(GLMS[:2], **options))


def test_a_fit_may_change_its_data_or_call_ladjax():
    def spoiling(data):
        data[1][:] = 0
        return ladjax.fit(models.SparseNormal([0]), data[0][:, 0])

    spoiler = External(
        "spoiler", spoiling, lambda fits, d: fits.losses_on(d[0][:, 0]).losses[:, 0], 1
    )
    before = DATA[1].copy()
    assert_allclose(
        ladjax.fit([spoiler, PLAIN[1]], DATA).losses[:, 1:], ladjax.fit(GLMS[1], DATA).losses
    )
    assert_array_equal(DATA[1], before)

    def centring(y):
        y -= (centre := y.mean())
        return centre

    centred = External("centred", centring, lambda centre, y: (y - centre) ** 2, 1)
    assert_allclose(ladjax.fit(centred, 9 + before).losses[:, 0], (before - before.mean()) ** 2)


def test_a_frame_stays_a_frame_and_loses_rows_only_for_the_columns_read():
    def table(rng, n):
        return pd.DataFrame({"y": rng.normal(size=n), "site": np.arange(n) % 2, "unused": np.nan})

    mean = External("mean", lambda d: d.y.mean(), lambda m, d: (d.y - m) ** 2, 1, columns=["y"])
    frame = study([mean], table, methods=["aic"]).regenerate(0, 3)
    fits = ladjax.fit(mean, frame, by="site", missing="drop")
    assert_allclose(fits.mean_loss[:, 0], frame.groupby("site")["y"].var(ddof=0))


@pytest.mark.slow
def test_a_formulas_modules_survive_pickling():
    code = """
import cloudpickle, ladjax, numpy as np, statsmodels.formula.api as smf
model = ladjax.models.External.statsmodels("m", lambda d: smf.ols("y ~ np.exp(x)", d))
copy = cloudpickle.loads(cloudpickle.dumps(model))
print(ladjax.fit(copy, {"x": np.arange(5.0), "y": np.arange(5.0) ** 2}).n_params[0])"""
    assert run_python(code).strip() == "3"


def test_a_numpy_method_sees_what_a_jax_one_sees():
    def by_held_out(trial):
        corrected = trial.held_out(3)[0].mean(axis=0) + trial.bias
        means = corrected[None] + trial.delta[:, None] * trial.complexity[None]
        return means == means.min(axis=1, keepdims=True)

    def slope(trial):
        return trial.params[2]["coefficients"][1] * trial.factors["scale"] + trial.data[1][0]

    @methods.from_numpy
    def kinds(trial):
        assert all(type(values) is np.ndarray for values in (*trial[:5], *trial.data, trial.key))
        return np.random.default_rng(trial.key).random()

    result = study(
        GLMS,
        lambda rng, n, scale: generate(rng, n),
        design={"scale": [2]},
        methods={"jax": by_held_out, "numpy": methods.from_numpy(by_held_out)},
        measures={"jax": slope, "numpy": methods.from_numpy(slope), "random": kinds},
    )
    assert_array_equal(result.scores[:, :, 0], result.scores[:, :, 1])
    assert result.measures["numpy"] == pytest.approx(result.measures["jax"])
    assert result.measures_se["random"] > 0.03


def test_a_numpy_method_that_raises_loses_only_its_own_replicate():
    @methods.from_numpy
    def picky(trial):
        return np.eye(3)[0 if trial.data[1][0] < 1 else ladjax.compare([])]

    with pytest.warns(LadjaxWarning) as caught:
        result = study(GLMS, methods=["bic", picky])
    assert any("method 'picky' raised InputError" in str(warning.message) for warning in caught)
    expected = sum(result.regenerate(0, replicate)[1][0] >= 1 for replicate in range(12))
    assert result.failed.tolist() == [[0, expected]]
    assert len(result.failures()) == expected > 0


def test_a_checkpoint_refuses_another_measure(tmp_path):
    shift = {"by": 0}
    measures = {"mean": methods.from_numpy(lambda trial: trial.losses.mean() + shift["by"])}
    for _ in range(2):
        study(PLAIN, measures=measures, checkpoint=tmp_path)
    shift["by"] = 1
    with pytest.raises(InputError, match="measures give other values"):
        study(PLAIN, measures=measures, checkpoint=tmp_path)


def test_a_checkpoint_notices_another_fit(tmp_path):
    study(PLAIN, checkpoint=tmp_path)
    assert_same_scores(study(PLAIN, checkpoint=tmp_path, replicates=20), study(GLMS, replicates=20))
    halved = plain(1, lambda columns, data: least_squares(columns, (data[0][:30], data[1][:30])))
    with pytest.raises(InputError, match="other results"):
        study([PLAIN[0], halved, PLAIN[2]], checkpoint=tmp_path)
    wrapped = plain(1, lambda columns, data: least_squares(columns, data))
    with pytest.warns(LadjaxWarning, match="Model 'gaussian: 0' has changed"):
        study([PLAIN[0], wrapped, PLAIN[2]], checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_on_dask(tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setenv("LADJAX_CACHE_DIR", str(tmp_path))
    best = methods.from_numpy(lambda trial: np.eye(3)[trial.held_out(3)[0].sum(axis=0).argmin()])
    options = {"methods": {"lad": "lad_soft", "best": best}, "chunk_size": 4}
    cluster = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=1, threads_per_worker=2, **cluster) as client:
        spread = study([GLMS[0], *PLAIN[1:]], client=client, **options)
    assert len(list((tmp_path / "programs").iterdir())) >= 4
    assert_same_scores(spread, study(GLMS, **options))


def counts_table(rng, n):
    table = pd.DataFrame({"x": rng.normal(size=n), "site": rng.choice(["a", "b"], n)})
    return table.assign(y=rng.poisson(np.exp(1 + 0.5 * table["x"])) * (rng.random(n) < 0.8))


@pytest.mark.slow
def test_statsmodels_in_one_line_beside_a_formula():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    candidates = [
        models.Formula("y ~ x + site", "poisson"),
        External.statsmodels("poisson", lambda d: smf.poisson("y ~ x + site", d)),
        External.statsmodels(
            "zip", lambda d: sm.ZeroInflatedPoisson.from_formula("y ~ x", d), maxiter=200
        ),
    ]
    table = counts_table(np.random.default_rng(0), 300)
    fits = ladjax.fit(candidates, table, folds=4)
    assert_allclose(fits.losses[:, 1], fits.losses[:, 0], atol=1e-6)
    assert fits.n_params.tolist() == [3, 3, 3]
    assert_allclose(ladjax.fit(candidates, table).losses[:, 2].sum(), -fits.params["zip"].llf)
    result = study(candidates, counts_table, n=300, replicates=4, methods=["bic", "cv_3"])
    assert (result.frequency[..., 2] == 1).all()
    other = External.statsmodels("of x", lambda d: smf.ols("x ~ y", d))
    with pytest.raises(InputError, match="different responses"):
        ladjax.fit([candidates[0], other], table)


@pytest.mark.slow
def test_scikit_learn_in_one_line():
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    (x, y), folds = DATA, np.arange(60) % 3
    logistic = External.sklearn(
        "sk", LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    )
    fits = ladjax.fit([logistic, models.Glm("bernoulli", [0, 1])], (x, y > 0), folds=folds)
    assert_allclose(fits.losses[:, 0], fits.losses[:, 1], atol=1e-7)

    ridge, data = Ridge(5.0, tol=1e-12), (sparse.csr_array(x), y)
    squared = External.sklearn("ridge", ridge, loss="squared_error")
    fits = ladjax.fit(squared, data, folds=folds)
    assert_allclose(
        fits.losses[:, 0], (y - cross_val_predict(ridge, *data, cv=PredefinedSplit(folds))) ** 2
    )
    assert fits.to_table().unit == "squared error"
    with pytest.raises(InputError, match="same loss"):
        ladjax.fit([squared, GLMS[0]], DATA, folds=3)


@pytest.mark.filterwarnings("ignore:.*has a heavy tail")
def test_scipy_in_one_line_and_fits_from_several_sources():
    x = np.random.default_rng(0).gamma(3.0, size=200)
    gamma = ladjax.fit(External.scipy("gamma", stats.gamma, floc=0), x)
    assert_allclose(gamma.losses[:, 0], -stats.gamma.logpdf(x, *stats.gamma.fit(x, floc=0)))
    result = ladjax.compare([gamma, ladjax.fit(models.SparseNormal([0]), x)], delta=0.01)
    assert (result.selected(0.01), result.n_params.tolist()) == (["gamma"], [2, 1])


def test_row_names_are_no_default_feature():
    from sklearn.linear_model import LogisticRegression

    x = np.random.default_rng(0).normal(size=60)
    table = pd.DataFrame({"Unnamed: 0": range(60), "x": x, "ill": np.arange(60) >= 30})
    model = External.sklearn("logistic", LogisticRegression(), target="ill")
    with pytest.warns(ladjax.LadjaxWarning, match="leaves out 'Unnamed: 0'"):
        fits = ladjax.fit(model, table, baselines=False)
    assert list(fits.params[0].feature_names_in_) == ["x"]
