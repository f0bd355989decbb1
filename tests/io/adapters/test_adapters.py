"""Against the real libraries."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import decomposition, ensemble, linear_model, mixture, naive_bayes, neighbors, tree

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
    with pytest.warns(LadjaxWarning, match="from a density"):
        table, result = ladjax.from_statsmodels(results), ladjax.compare(results, delta=5)
    assert table.n_params.tolist() == [3, 3, 3, 2, 2, 3]
    assert_allclose(-table.losses.sum(axis=0), [result.llf for result in results.values()])
    assert_allclose(
        table.losses[:, 0],
        -stats.norm.logpdf(results["ols"].resid, scale=results["ols"].resid.std(ddof=0)),
    )
    assert_allclose(
        table.losses[:, 4], -stats.poisson.logpmf(COUNTS, results["poisson"].mu), rtol=1e-6
    )
    assert result.aic[3] == pytest.approx(results["poisson"].aic)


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


def test_compare_takes_what_arviz_compare_takes_and_groups_by_coordinate():
    data = {"fit": posterior(), "off": posterior(0.5, range(59, -1, -1))}
    groups = pd.Series(np.arange(60) // 3)
    results = {name: az.loo(one, pointwise=True) for name, one in data.items()}
    options = {"complexity": [1, 2], "delta": 1}
    direct = ladjax.compare(data, groups=groups.sample(frac=1, random_state=0), **options)
    expected = ladjax.compare(
        ladjax.from_arviz(results).losses, groups=groups.to_numpy(), **options
    )
    assert_allclose(direct.posterior.scale, expected.posterior.scale)
    assert ladjax.compare(results, groups=groups, **options).n_groups == 20


GRID = stats.norm.logpdf(Y.reshape(6, 10), np.random.default_rng(2).normal(0, 0.1, (400, 1, 1)))


def test_axes_go_by_name_and_unnamed_ones_are_asked_about():
    named = xr.DataArray(GRID.reshape(2, 200, 6, 10), dims=["chain", "draw", "subject", "item"])
    stacked = named.stack(sample=["chain", "draw"])
    for given in (
        {
            "named": named,
            "turned": named.transpose("item", "draw", "subject", "chain"),
            "stacked": stacked,
        },
        {
            "named": named,
            "flat": GRID.reshape(400, 60),
            "default": named.rename(subject="y_0", item="y_1"),
        },
    ):
        assert_allclose(
            ladjax.from_draws(given, reduce="mean").losses.T, [-GRID.mean(axis=0).ravel()] * 3
        )
    for unnamed in (GRID, GRID[:5]):
        with pytest.raises(InputError, match="Give sample_axes"):
            ladjax.from_draws({"m": {"y": unnamed}}, reduce="mean")
    assert ladjax.from_draws({"m": GRID}, reduce="mean", sample_axes=1).losses.shape == (60, 1)
    assert ladjax.from_draws({"m": GRID.reshape(20, 20, 60)}, reduce="mean").losses.shape == (60, 1)
    with pytest.raises(InputError, match="different axes"):
        ladjax.from_draws({"a": named, "b": GRID.mT}, reduce="mean", sample_axes=1)
    with pytest.warns(LadjaxWarning, match="Transpose them"):
        ladjax.from_draws({"m": GRID.reshape(400, 60).T}, reduce="mean")


def test_several_observed_variables_are_added_or_joined():
    height, weight = GRID.reshape(400, 60), 2 * GRID.reshape(400, 60)[::-1]
    given = {"m": {"weight": weight, "height": height}}
    with pytest.raises(InputError, match='combine="sum"'):
        ladjax.from_draws(given, reduce="lppd")
    for options, draws in (
        ({"combine": "sum"}, height + weight),
        ({"combine": "stack"}, np.hstack([height, weight])),
        ({"variables": "weight"}, weight),
    ):
        losses = ladjax.from_draws(given, reduce="lppd", **options).losses
        assert_allclose(losses[:, 0], -np.log(np.exp(draws).mean(axis=0)))


def test_an_unreliable_waic_and_a_transformed_response_get_caveats():
    with pytest.warns(LadjaxWarning, match="WAIC of model 'm' is unreliable: for 1 observation "):
        ladjax.from_draws({"m": GRID.reshape(400, 60) * np.r_[100, np.ones(59)]}, reduce="waic")

    def fitted(response):
        groups = {
            "log_likelihood": {"y": GRID.reshape(2, 200, 60)},
            "observed_data": {"y": response},
        }
        return az.from_dict(groups) if ARVIZ_1 else az.from_dict(**groups)

    assert_allclose(ladjax.from_draws({"a": fitted(Y), "b": fitted(Y)}, reduce="mean").response, Y)
    with pytest.warns(LadjaxWarning, match="different responses.*Jacobian"):
        ladjax.from_draws({"a": fitted(Y), "b": fitted(np.exp(Y))}, reduce="mean")


def test_rstan_generated_quantities_and_a_run_cut_short(tmp_path):
    def losses(text, **options):
        (tmp_path / "out.csv").write_text(text)
        return (
            ladjax.from_cmdstan({"m": tmp_path / "out.csv"}, reduce="mean", **options)
            .losses.ravel()
            .tolist()
        )

    rows = "log_lik.1,log_lik.2\n-9,-9\n-9,-9\n{}-1,-2\n-1,-2\n-1,-2.0\n"
    sampler = "# iter=5\n# warmup=2\n# save_warmup=1\n" + rows.format("# Adaptation terminated\n")
    assert losses(sampler) == [1, 2]
    generated = (
        "# method = generate_quantities\n#  fitted_params = elsewhere/fit.csv\n" + rows.format("")
    )
    with pytest.warns(LadjaxWarning, match="Give warmup"):
        losses(generated)
    assert losses(generated, warmup=2) == [1, 2]
    (tmp_path / "fit.csv").write_text(sampler)
    assert losses(generated) == losses(generated.replace("-9,-9\n", "")) == [1, 2]
    with pytest.warns(LadjaxWarning, match="3 of its 7 draws"):
        losses(sampler.replace("iter=5", "iter=9"))
    with pytest.raises(InputError, match="cut short"):
        losses(sampler.replace("iter=5", "iter=9")[:-2])


@pytest.mark.parametrize("adapter", ["arviz", "statsmodels", "sklearn", "draws", "cmdstan"])
@pytest.mark.parametrize(
    "given", [None, {}, [1], {"m": None}, {"m": 3.5}, {"m": object()}, {"m": {}}]
)
def test_foreign_objects_are_refused(adapter, given):
    options = {
        "sklearn": {"X": X, "held_out": True},
        "draws": {"reduce": "mean"},
        "cmdstan": {"reduce": "mean"},
    }
    with pytest.raises(InputError):
        getattr(ladjax, f"from_{adapter}")(given, **options.get(adapter, {}))


@pytest.mark.parametrize(
    "kernel", ["gaussian", "tophat", "epanechnikov", "exponential", "linear", "cosine"]
)
@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
def test_every_kernel_density_that_is_taken_integrates_to_one(kernel, dimension):
    estimator = neighbors.KernelDensity(kernel=kernel).fit(np.zeros((1, dimension)))
    radius = (
        (np.arange(20_000) + 0.5) / 20_000 * (40 if kernel in ("gaussian", "exponential") else 1)
    )
    points = np.pad(radius[:, None], ((0, 0), (0, dimension - 1)))
    sphere = 2 * np.pi ** (dimension / 2) / special.gamma(dimension / 2) * radius ** (dimension - 1)
    if (np.exp(estimator.score_samples(points)) * sphere).sum() * 2 * radius[0] == pytest.approx(
        1, abs=1e-4
    ):
        assert ladjax.from_sklearn({"m": estimator}, points, held_out=True).losses.shape == (
            20_000,
            1,
        )
    else:
        with pytest.raises(InputError, match="do not integrate to one"):
            ladjax.from_sklearn({"m": estimator}, points, held_out=True)


def test_sklearn_recipes_against_scipy():
    points = np.random.default_rng(0).normal(size=(80, 3))
    density = stats.multivariate_normal.pdf
    mixtures = (
        mixture.GaussianMixture(2, random_state=0),
        mixture.BayesianGaussianMixture(n_components=3, random_state=0, max_iter=999),
    )
    expected = {
        one.fit(points): sum(
            w * density(points, m, c)
            for w, m, c in zip(one.weights_, one.means_, one.covariances_, strict=True)
        )
        for one in mixtures
    }
    for one in (decomposition.PCA(1).fit(points), decomposition.FactorAnalysis(1).fit(points)):
        expected[one] = density(points, one.mean_, one.get_covariance())
    expected[neighbors.KernelDensity().fit(points)] = np.mean(
        [density(points, one) for one in points], axis=0
    )
    for estimator, values in expected.items():
        assert_allclose(
            ladjax.from_sklearn({"m": estimator}, points, held_out=True).losses[:, 0],
            -np.log(values),
        )
    with pytest.raises(InputError, match="do not integrate"):
        ladjax.from_sklearn(
            {"m": neighbors.KernelDensity(metric="manhattan").fit(points)}, points, held_out=True
        )

    labels = points[:, 0] > np.random.default_rng(1).logistic(size=80) / 3
    bayes = naive_bayes.GaussianNB().fit(points, labels)
    joint = np.array(
        [
            p * density(points, m, v)
            for p, m, v in zip(bayes.class_prior_, bayes.theta_, bayes.var_, strict=True)
        ]
    )
    lasso = linear_model.LogisticRegression().fit(points, labels)
    lasso.coef_[0, 1:] = 0
    table = ladjax.from_sklearn({"bayes": bayes, "lasso": lasso}, points, labels, held_out=False)
    chances = joint[1] / joint.sum(axis=0), special.expit(lasso.decision_function(points))
    assert_allclose(table.losses.T, -stats.bernoulli.logpmf(labels, chances))
    assert table.n_params.tolist() == [13, 2]


@pytest.mark.parametrize("combine", ["sum", "stack"])
def test_combined_variables_keep_their_coordinates(combine):
    import xarray as xr

    u, v = np.random.default_rng(0).normal(np.arange(9).reshape(3, 3), 0.1, (2, 1, 20, 3, 3))
    dims, labels = ("chain", "draw", "i", "j"), {"i": list("abc"), "j": list("xyz")}
    plain = xr.Dataset({"u": (dims, u), "v": (dims, v)}, labels)
    moved = plain.isel(i=[2, 0, 1]).assign(v=lambda data: data["v"].transpose(..., "j", "i"))
    table = ladjax.from_draws({"a": plain, "b": moved}, reduce="mean", combine=combine)
    exact = np.mean([u + v] if combine == "sum" else [u, v], axis=(1, 2)).ravel()
    assert_allclose(table.losses, -np.c_[exact, exact])
    for other, options in (
        (plain.assign_coords(i=list("def")), {"combine": combine}),
        (moved.rename(j="k"), {"variables": "u"}),
        (plain, {"variables": 1}),
    ):
        with pytest.raises(InputError, match=r"different observations|coordinates|Choose among"):
            ladjax.from_draws({"a": plain, "b": other}, reduce="mean", **options)


def test_frames_of_draws_are_matched_by_their_columns():
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(range(3), 0.1, (20, 3)), columns=list("abc")
    )
    table = ladjax.from_draws({"a": frame, "b": frame.iloc[:, ::-1]}, reduce="mean")
    assert_allclose(table.losses, -np.c_[frame.mean(), frame.mean()])
