"""Against the real libraries."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import decomposition, ensemble, linear_model, mixture, neighbors, tree

import ladjax
from ladjax import InputError, LadjaxWarning

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz as az

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1
RNG = np.random.default_rng(0)
Y = RNG.normal(size=60)
X = pd.DataFrame({"const": 1.0, "x": RNG.normal(size=60)}, index=RNG.permutation(60) + 100)
COUNTS = pd.Series(RNG.poisson(RNG.gamma(2, np.exp(X["x"]))), X.index)


def posterior(shift=0.0, labels=range(60)):
    mean = np.random.default_rng(1).normal(Y.mean() + shift, 60**-0.5, size=(2, 500))
    groups = {
        "posterior": {"mean": mean},
        "log_likelihood": {"y": stats.norm.logpdf(Y[list(labels)], mean[..., None])},
    }
    layout = {"coords": {"obs": list(labels)}, "dims": {"y": ["obs"]}}
    return az.from_dict(groups, **layout) if ARVIZ_1 else az.from_dict(**groups, **layout)


@pytest.mark.parametrize("scale", [None] if ARVIZ_1 else ["log", "negative_log", "deviance"])
@pytest.mark.parametrize("criterion", ["loo"] if ARVIZ_1 else ["loo", "waic"])
def test_arviz_sign_scale_and_alignment(criterion, scale):
    def estimate(*arguments):
        return getattr(az, criterion)(
            posterior(*arguments), pointwise=True, **({"scale": scale} if scale else {})
        )

    results = {
        "fit": estimate(),
        "reversed": estimate(0.0, range(59, -1, -1)),
        "off": estimate(0.5),
    }
    table = ladjax.from_arviz(results)
    others = (Y.sum() - Y) / 59
    assert_allclose(table.losses[:, 0], -stats.norm.logpdf(Y, others, np.sqrt(60 / 59)), atol=0.05)
    assert_allclose(table.losses[:, 1], table.losses[:, 0])
    assert table.n_params[0] == pytest.approx(Y.var(), rel=0.15)
    result = ladjax.compare(results, n_params=[1, 2, 3], delta=1)
    assert_allclose(result.mean_loss, table.losses.mean(axis=0))
    assert result.aic is None


def test_arviz_refusals():
    full = az.loo(posterior(), pointwise=True)
    with pytest.raises(InputError, match="different observations"):
        ladjax.from_arviz({"a": full, "b": az.loo(posterior(0.0, range(50)), pointwise=True)})
    with pytest.raises(InputError, match="pointwise=True"):
        ladjax.from_arviz({"a": az.loo(posterior(), pointwise=False)})
    if ARVIZ_1:
        with pytest.raises(InputError, match="subsampled"):
            ladjax.from_arviz({"a": az.loo_subsample(posterior(), observations=20, pointwise=True)})


def test_draws_from_numpyro_and_from_labelled_data():
    import numpyro

    def model():
        numpyro.sample(
            "y",
            numpyro.distributions.Normal(numpyro.sample("mean", numpyro.distributions.Normal())),
            obs=Y,
        )

    data = posterior()
    means = np.ravel(data.posterior["mean"])
    direct = stats.norm.logpdf(Y, means[:, None])
    sources = {
        "numpyro": numpyro.infer.log_likelihood(model, {"mean": means}),
        "labelled": data,
        "chains": direct.reshape(2, 500, 60),
    }
    lppd = np.log(np.exp(direct).mean(axis=0))
    for reduce, expected in (
        ("mean", direct.mean(axis=0)),
        ("lppd", lppd),
        ("waic", lppd - direct.var(axis=0, ddof=1)),
    ):
        table = ladjax.from_draws(sources, reduce=reduce)
        assert_allclose(table.losses, -np.column_stack([expected] * 3), rtol=1e-5)
        assert table.held_out == (reduce != "lppd")
    with pytest.raises(InputError, match="same observations"):
        ladjax.from_draws({"a": direct, "b": direct[:, 1:]}, reduce="mean")


def test_the_stan_files_give_their_known_sums(shared):
    sums = {
        "output1": -30.16088,
        "output2": -30.17471,
        "stan_test_data": -30.15333,
        "warmup": -30.17658,
    }
    files = {name: next((shared / "data/stan").glob(f"*{name}*")) for name in sums}
    files["chains"] = [files["output1"], files["output2"]]
    table = ladjax.from_cmdstan(files, reduce="mean")
    assert_allclose(-table.losses.sum(axis=0), [*sums.values(), -30.167795], atol=1e-5)


def test_stan_columns_sort_as_numbers_and_a_cut_file_is_refused(tmp_path):
    path = tmp_path / "fit.csv"
    path.write_text(
        "# save_warmup = true\n# num_warmup = 3\n# thin = "
        "2\nlp__,ll.10,ll.2\n0,9,9\n0,9,9\n# done\n0,-1,-2\n0,-3,-4\n"
    )
    assert ladjax.from_cmdstan(
        {"m": path}, reduce="mean", variable="ll"
    ).losses.ravel().tolist() == [3, 2]
    with pytest.raises(InputError, match="one of \\['ll'\\]"):
        ladjax.from_cmdstan({"m": path}, reduce="mean")
    path.write_text(path.read_text() + "0,-1")
    with pytest.raises(InputError, match="not finite in draw 3"):
        ladjax.from_cmdstan({"m": path}, reduce="mean", variable="ll")


def test_statsmodels_losses_and_counts():
    weights = RNG.uniform(1, 2, 60)
    results = {
        "ols": sm.OLS(COUNTS, X).fit(),
        "wls": sm.WLS(COUNTS, X, weights).fit(),
        "gaussian": sm.GLM(COUNTS, X).fit(),
        "poisson": sm.GLM(COUNTS, X, sm.families.Poisson()).fit(),
        "shuffled": sm.Poisson(COUNTS.sort_index(), X.sort_index()).fit(disp=0),
        "negbin": sm.NegativeBinomial(COUNTS, X).fit(disp=0),
    }
    table = ladjax.from_statsmodels(results)
    assert table.n_params.tolist() == [3, 3, 3, 2, 2, 3]
    assert_allclose(-table.losses.sum(axis=0), [result.llf for result in results.values()])
    assert_allclose(
        table.losses[:, 0],
        -stats.norm.logpdf(results["ols"].resid, scale=results["ols"].resid.std(ddof=0)),
    )
    assert_allclose(
        table.losses[:, 4], -stats.poisson.logpmf(COUNTS, results["poisson"].mu), rtol=1e-6
    )
    assert ladjax.compare(results, delta=5).aic[3] == pytest.approx(results["poisson"].aic)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: sm.OLS(COUNTS[1:], X[1:]), "different observations"),
        (lambda: sm.OLS(np.log1p(COUNTS), X), "different responses"),
        (lambda: sm.GLS(COUNTS, X, np.eye(60) + 0.5), "does not split"),
        (
            lambda: sm.GLM(COUNTS, X, sm.families.Poisson(), freq_weights=np.full(60, 2)),
            "does not split",
        ),
    ],
)
def test_statsmodels_refusals(other, message):
    with pytest.raises(InputError, match=message):
        ladjax.from_statsmodels({"a": sm.OLS(COUNTS, X).fit(), "b": other().fit()})


def test_sklearn_densities():
    points = RNG.normal(size=(200, 3))
    kinds = "full", "tied", "diag", "spherical"
    fitted = {
        kind: mixture.GaussianMixture(2, covariance_type=kind, random_state=0).fit(points)
        for kind in kinds
    }
    table = ladjax.from_sklearn(fitted, points, held_out=False)
    assert_allclose(
        2 * table.losses.sum(axis=0) + 2 * table.n_params,
        [one.aic(points) for one in fitted.values()],
    )
    pca = ladjax.from_sklearn({"pca": decomposition.PCA(2).fit(points)}, points, held_out=True)
    assert_allclose(
        pca.losses[:, 0],
        -stats.multivariate_normal.logpdf(points, points.mean(axis=0), np.cov(points.T)),
    )
    assert (pca.n_params.tolist(), pca.held_out) == ([9], True)
    with pytest.warns(LadjaxWarning, match="'kde' cannot be counted"):
        ladjax.from_sklearn({"kde": neighbors.KernelDensity().fit(points)}, points, held_out=False)
    with pytest.raises(InputError, match="no log density"):
        ladjax.from_sklearn(
            {"forest": ensemble.IsolationForest(n_estimators=2).fit(points)}, points, held_out=True
        )


def test_sklearn_classifiers():
    labels = pd.Series(RNG.choice(["a", "b", "c"], 60), X.index)
    logistic = linear_model.LogisticRegression(tol=1e-10)
    # scikit-learn 1.10 replaces C by its inverse.
    logistic.set_params(**{"alpha": 1e-9} if "alpha" in logistic.get_params() else {"C": 1e9})
    logistic.fit(X[["x"]], labels)
    table = ladjax.from_sklearn(
        {"logistic": logistic}, X[["x"]], labels.sort_index(), held_out=False
    )
    theirs = ladjax.from_statsmodels(
        {"logistic": sm.MNLogit(labels.factorize()[0], X.to_numpy()).fit(disp=0)}
    )
    assert_allclose(table.losses, theirs.losses, atol=1e-5)
    assert table.n_params == theirs.n_params == 4
    overfitted = tree.DecisionTreeClassifier().fit(X[:30], labels[:30])
    with pytest.raises(InputError, match="probability 0 to the true class"):
        ladjax.from_sklearn({"tree": overfitted}, X[30:], labels[30:], held_out=True)


def test_polars_frames():
    columns = {"a": Y + 1, "b": RNG.normal(size=60), "c": np.arange(60) % 7}
    result = ladjax.compare(pl.DataFrame(columns), n_params=[1, 2, 3], delta=1)
    assert result.names == ["a", "b", "c"]
    assert_allclose(result.scores, ladjax.compare(columns, n_params=[1, 2, 3], delta=1).scores)
    with pytest.raises(InputError, match="row 1"):
        ladjax.compare(pl.DataFrame({"a": [1.0, None], "b": [1, 2]}), n_params=[1, 2])
