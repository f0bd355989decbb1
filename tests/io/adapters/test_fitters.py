"""Losses on rows that were not fitted, against SciPy's densities at the training estimates."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeClassifier
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

import ladjax
from ladjax import InputError
from ladjax.io.adapters.scipy_fitter import ScipyFitter
from ladjax.io.adapters.sklearn_fitter import SklearnFitter
from ladjax.io.adapters.statsmodels_fitter import StatsmodelsFitter

F, LOG = sm.families, sm.families.links.Log()
GRADES = ["low", "mid", "high"]


def generate(seed, n):
    rng = np.random.default_rng(seed)
    x, z, w = rng.normal(size=n), rng.normal(size=n), rng.uniform(1, 3, n)
    positive, trials = rng.gamma(2, np.exp(0.5 * x) / 2), rng.integers(2, 9, n)
    level = np.digitize(x + rng.logistic(size=n), [-0.7, 0.7])
    columns = {
        "x": x,
        "z": z,
        "w": w,
        "g": rng.choice(list("abc"), n),
        "y": 1 + x + rng.standard_t(6, n),
        "positive": positive,
        "share": special.expit(x / 2 + rng.normal(size=n)),
        "count": rng.poisson(2 * w * positive) * (rng.random(n) < 0.8),
        "trials": trials,
        "hits": rng.binomial(trials, special.expit(x)),
        "event": (level > 0).astype(int),
        "level": 10 * level + 10,
        "grade": pd.Categorical.from_codes(level, GRADES, ordered=True),
    }
    return pd.DataFrame(columns)


# A resample, so that index labels repeat, and clash with those of the new rows.
TRAIN, NEW = generate(0, 300).sample(frac=1, replace=True, random_state=0), generate(1, 40)


def linear(b, d):
    return b[0] + b[1] * d.x


def normal(b, d, weights=lambda d: 1):
    variance = np.mean(weights(TRAIN) * (TRAIN.y - linear(b, TRAIN)) ** 2)
    return stats.norm.logpdf(d.y, linear(b, d), np.sqrt(variance / weights(d)))


def dispersed(density):
    def logpdf(b, d):
        def at(scale, rows):
            return density(rows.positive, np.exp(linear(b, rows)), scale)

        best = optimize.minimize_scalar(
            lambda scale: -at(scale, TRAIN).sum(), bounds=(0.05, 20), options={"xatol": 1e-10}
        )
        return at(best.x, d)

    return logpdf


def negative_binomial(y, mean, alpha):
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))


def inflated(b, d, terms):
    zero = special.expit(b[0] + b[1] * d.z)
    return np.log(zero * (d["count"] == 0) + (1 - zero) * np.exp(terms))


def truncated(y, mean):
    return stats.poisson.logpmf(y, mean) - stats.poisson.logsf(0, mean)


def hurdle(b, d):
    x = d.x - TRAIN.x.mean()
    first, second = np.exp(b[0] + b[1] * x), np.exp(b[2] + b[3] * x)
    positive = stats.poisson.logsf(0, first) + truncated(d["count"], second)
    return np.where(d["count"] > 0, positive, -first)


def ordinal(b, d, centre=0.0):
    cuts, k = np.array([-np.inf, b[1], b[1] + np.exp(b[2]), np.inf]), d.level // 10 - 1
    signal = b[0] * (d.x.to_numpy() - centre)
    return np.log(special.expit(cuts[k + 1] - signal) - special.expit(cuts[k] - signal))


def multinomial(b, d):
    scores = np.column_stack([np.zeros(len(d)), *(linear(own, d) for own in b.T)])
    return special.log_softmax(scores, axis=1)[np.arange(len(d)), d.level // 10 - 1]


def beta(b, d):
    mean, precision = special.expit(linear(b, d)), np.exp(b[2] + b[3] * d.z)
    return stats.beta.logpdf(d.share, mean * precision, (1 - mean) * precision)


def design(d, column="x"):
    return sm.add_constant(d[[column]], has_constant="add")


CASES = {
    "ols": (lambda d: smf.ols("y ~ x", d), normal, 3),
    "wls": (
        lambda d: smf.wls("y ~ x", d, weights=d.w),
        lambda b, d: normal(b, d, lambda d: d.w),
        3,
    ),
    "gls": (
        lambda d: sm.GLS(d.y, design(d), sigma=1 / d.w.to_numpy()),
        lambda b, d: normal(b, d, lambda d: d.w),
        3,
    ),
    "gaussian": (lambda d: smf.glm("y ~ x", d), normal, 3),
    "gamma": (
        lambda d: smf.glm("positive ~ x", d, family=F.Gamma(LOG)),
        dispersed(lambda y, mean, s: stats.gamma.logpdf(y, 1 / s, scale=mean * s)),
        3,
    ),
    "inverse gaussian": (
        lambda d: smf.glm("positive ~ x", d, family=F.InverseGaussian(LOG)),
        dispersed(lambda y, mean, s: stats.invgauss.logpdf(y, mean * s, scale=1 / s)),
        3,
    ),
    "binomial": (
        lambda d: smf.glm("hits + I(trials - hits) ~ x", d, family=F.Binomial()),
        lambda b, d: stats.binom.logpmf(d.hits, d.trials, special.expit(linear(b, d))),
        2,
    ),
    "poisson glm": (
        lambda d: smf.glm("count ~ x", d, family=F.Poisson(), exposure=d.w, offset=d.z / 9),
        lambda b, d: stats.poisson.logpmf(d["count"], d.w * np.exp(linear(b, d) + d.z / 9)),
        2,
    ),
    "a family that depends on the rows": (
        lambda d: smf.glm("count ~ x", d, family=F.NegativeBinomial(alpha=d.w.std())),
        lambda b, d: negative_binomial(d["count"], np.exp(linear(b, d)), TRAIN.w.std()),
        2,
    ),
    "logit": (
        lambda d: smf.logit("event ~ x", d, offset=d.z),
        lambda b, d: stats.bernoulli.logpmf(d.event, special.expit(linear(b, d) + d.z)),
        2,
    ),
    "poisson": (
        lambda d: smf.poisson("count ~ x", d, exposure=d.w),
        lambda b, d: stats.poisson.logpmf(d["count"], d.w * np.exp(linear(b, d))),
        2,
    ),
    "negative binomial": (
        lambda d: smf.negativebinomial("count ~ x", d, exposure=d.w),
        lambda b, d: negative_binomial(d["count"], d.w * np.exp(linear(b, d)), b[2]),
        3,
    ),
    "zero-inflated poisson": (
        lambda d: sm.ZeroInflatedPoisson.from_formula(
            "count ~ center(x)", d, exog_infl=design(d, "z"), exposure=d.w
        ),
        lambda b, d: inflated(
            b,
            d,
            stats.poisson.logpmf(d["count"], d.w * np.exp(b[2] + b[3] * (d.x - TRAIN.x.mean()))),
        ),
        4,
    ),
    "zero-inflated negative binomial": (
        lambda d: sm.ZeroInflatedNegativeBinomialP(d["count"], design(d), design(d, "z")),
        lambda b, d: inflated(b, d, negative_binomial(d["count"], np.exp(linear(b[2:], d)), b[4])),
        5,
    ),
    "truncated": (
        lambda d: TruncatedLFPoisson(d["count"] + 1, design(d), offset=d.z.to_numpy() / 9),
        lambda b, d: truncated(d["count"] + 1, np.exp(linear(b, d) + d.z / 9)),
        2,
    ),
    "hurdle": (lambda d: HurdleCountModel.from_formula("count ~ center(x)", d), hurdle, 4),
    "ordinal": (lambda d: OrderedModel(d.level, d[["x"]], distr="logit"), ordinal, 3),
    "ordinal formula": (
        lambda d: OrderedModel.from_formula("grade ~ center(x)", d, distr="logit"),
        lambda b, d: ordinal(b, d, TRAIN.x.mean()),
        3,
    ),
    "multinomial": (lambda d: smf.mnlogit("level ~ x", d), multinomial, 4),
    "multinomial of labels": (lambda d: sm.MNLogit(d.grade, design(d)), multinomial, 4),
    "beta": (lambda d: BetaModel.from_formula("share ~ x", d, "z"), beta, 4),
    "student": (
        lambda d: TLinearModel(d.y.to_numpy(), design(d).to_numpy()),
        lambda b, d: stats.t.logpdf(d.y, b[2], linear(b, d), abs(b[3])),
        4,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_statsmodels_on_any_rows(case, capsys):
    build, logpdf, count = CASES[case]
    fitter = StatsmodelsFitter(build, {"maxiter": 2000} if "inflated" in case else {})
    fitted = fitter.fit(TRAIN)
    assert "Optimization" not in capsys.readouterr().out
    assert fitter.converged(fitted)
    assert fitter.n_params(fitted) == count
    assert len(fitter.response(TRAIN)) == len(TRAIN)
    one_level = NEW[NEW.level == 30].assign(grade=lambda d: d.grade.cat.remove_unused_categories())
    for rows in (TRAIN, TRAIN.copy(), NEW, NEW.iloc[:1], one_level, NEW[NEW["count"] == 0]):
        expected = -logpdf(np.asarray(fitted.result.params), rows)
        assert_allclose(fitter.losses(fitted, rows), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_levels_and_knots_are_those_of_the_fit(engine, monkeypatch):
    import statsmodels.formula

    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    formula = "y ~ g + bs(x, df=5, lower_bound=-5, upper_bound=5) + center(z)"
    fitter = StatsmodelsFitter(lambda d: smf.ols(formula, d))
    fitted = fitter.fit(TRAIN)
    # Training rows come with their own fitted values, whatever the formula does.
    chosen = (TRAIN.g == "c").to_numpy()
    mean, spread = fitted.result.fittedvalues[chosen], np.sqrt(fitted.result.ssr / len(TRAIN))
    expected = -stats.norm.logpdf(TRAIN.y[chosen], mean, spread)
    assert_allclose(fitter.losses(fitted, TRAIN[chosen]), expected)


@pytest.mark.parametrize(
    ("form", "build"),
    [
        (lambda d: {"x": d.x.to_numpy(), "y": d.y.to_numpy()}, lambda d: smf.ols("y ~ x", d)),
        (lambda d: (design(d).to_numpy(), d.y.to_numpy()), lambda d: sm.OLS(d[1], d[0])),
        (lambda d: (design(d), d.y), lambda d: sm.OLS(d[1], d[0])),
        (lambda d: np.column_stack([d.y, design(d)]), lambda d: sm.OLS(d[:, 0], d[:, 1:])),
        (lambda d: pl.DataFrame(d[["x", "y"]].to_dict("list")), lambda d: smf.ols("y ~ x", d)),
    ],
)
def test_statsmodels_takes_each_form_of_data(form, build):
    fitter = StatsmodelsFitter(build)
    fitted = fitter.fit(form(TRAIN))
    assert_allclose(fitter.losses(fitted, form(NEW)), -normal(np.array(fitted.result.params), NEW))


class Altered(sm.Poisson):
    def loglikeobs(self, params):
        return super().loglikeobs(params)


@pytest.mark.parametrize(
    ("build", "rows", "cause"),
    [
        (lambda d: smf.ols("y ~ g", d), NEW.assign(g="new"), "Merge rare levels"),
        (lambda d: smf.mnlogit("level ~ x", d), NEW.assign(level=40), "level of the response"),
        (CASES["ordinal"][0], NEW.assign(level=40), "level of the response"),
        (lambda d: smf.ols("y ~ bs(x, df=4)", d), NEW.assign(x=9.0), "lower_bound"),
        (lambda d: smf.ols("y ~ I(x - x.mean())", d), NEW, "its exog from several rows"),
        (lambda d: sm.OLS(d.y, stats.zscore(d.x)), NEW, "its exog from several rows"),
        (lambda d: smf.ols("standardize(y) ~ x", d), NEW, "its endog from several rows"),
        (lambda d: smf.wls("y ~ x", d, weights=d.w / d.w.sum()), NEW, "its weights from several"),
        (lambda d: smf.ols("y ~ x", d), NEW.assign(x=NEW.x.where(NEW.x > 0)), "missing values"),
        (lambda d: sm.OLS(d.y, design(d)), NEW.assign(y=np.nan), "missing values"),
        (lambda d: smf.ols("y ~ x", TRAIN), NEW, "function's argument"),
        (lambda d: smf.ols("y ~ x", d.sort_values("x")), NEW, "another order"),
        (lambda d: smf.ols("y ~ x", d).fit(), NEW, r"leave out \.fit"),
        (
            lambda d: smf.glm("w ~ x", d, family=F.Gamma()),
            pd.concat([NEW.assign(x=1e6), NEW.assign(x=-1e6)]),
            "no finite loss",
        ),
        (lambda d: Altered(d["count"], design(d)), NEW, "your own fit and losses"),
        (lambda d: sm.tsa.ARIMA(d.y.to_numpy()), NEW, "of a series"),
        (lambda d: smf.rlm("y ~ x", d), NEW, "no likelihood"),
        (lambda d: TruncatedLFPoisson(d.trials, design(d), exposure=d.w + 1), NEW, "as offset"),
    ],
)
def test_statsmodels_refuses_what_it_would_get_wrong(build, rows, cause):
    fitter = StatsmodelsFitter(build, name="mine")
    with pytest.raises(InputError, match=f"(?s)'mine'.*{cause}"):
        fitter.losses(fitter.fit(TRAIN), rows)


def test_a_build_that_writes_to_its_data_changes_nothing():
    def build(d):
        d["y"] = 2 * d["y"]
        return smf.ols("y ~ x", d)

    fitter, rows = StatsmodelsFitter(build), TRAIN.copy()
    fitted = fitter.fit(rows)
    assert_allclose(fitter.losses(fitted, TRAIN), fitter.losses(fitted, rows))
    assert rows.equals(TRAIN)


@pytest.mark.parametrize("case", ["logit", "hurdle"])
def test_a_fit_that_stops_early_says_so_without_a_warning(case):
    fitter = StatsmodelsFitter(CASES[case][0], {"maxiter": 1})
    assert not fitter.converged(fitter.fit(TRAIN))


def test_responses_are_in_the_users_terms():
    for case, column in [
        ("ordinal formula", "grade"),
        ("multinomial", "level"),
        ("binomial", "hits"),
    ]:
        assert_array_equal(StatsmodelsFitter(CASES[case][0]).response(NEW), np.asarray(NEW[column]))


@pytest.mark.parametrize(
    ("form", "columns"),
    [
        (lambda d: d, (["x"], "y")),
        (lambda d: d[["y", "x"]], (None, "y")),
        (lambda d: {"x": d.x.to_numpy(), "y": d.y.to_numpy()}, ("x", "y")),
        (lambda d: {"x": d[["x"]].to_numpy(), "y": d.y.to_numpy()}, (None, "y")),
        (lambda d: pl.DataFrame(d[["x", "y"]].to_dict("list")), (None, "y")),
        (lambda d: (d.x.to_numpy(), d.y.to_numpy()), (None, None)),
        (lambda d: (d[["x", "z"]], d.y), (["x"], None)),
    ],
)
def test_a_regressor_takes_each_form_of_data(form, columns):
    fitter = SklearnFitter(LinearRegression(), *columns, "squared_error")
    fitted = fitter.fit(form(TRAIN))
    expected = (NEW.y - np.polyval(np.polyfit(TRAIN.x, TRAIN.y, 1), NEW.x)) ** 2
    assert_allclose(fitter.losses(fitted, form(NEW)), expected)
    assert_array_equal(fitter.response(form(NEW)), NEW.y)
    assert (fitter.unit, fitter.n_params(fitted)) == ("squared error", None)
    assert not hasattr(fitter.estimator, "coef_")


def test_a_classifier_on_rows_that_lack_a_class():
    fitter, rows = SklearnFitter(LogisticRegression(), "x", "level"), NEW[NEW.level == 30]
    fitted = fitter.fit(TRAIN)
    scores = rows[["x"]].to_numpy() @ fitted.estimator.coef_.T + fitted.estimator.intercept_
    assert_allclose(fitter.losses(fitted, rows), -special.log_softmax(scores, axis=1)[:, 2])
    assert (fitter.n_params(fitted), fitter.converged(fitted)) == (4, True)
    hurried = SklearnFitter(LogisticRegression(max_iter=1), "x", "level")
    assert not hurried.converged(hurried.fit(TRAIN))


def test_a_pipeline_has_the_losses_of_cross_validate():
    steps = make_column_transformer((OneHotEncoder(), ["g"]), (StandardScaler(), ["x"]))
    pipeline, rows = make_pipeline(steps, LogisticRegression()), generate(2, 120)
    split = [(np.arange(100), np.arange(100, 120))]
    table = ladjax.cross_validate(pipeline, rows[["g", "x"]], rows.grade, cv=split, loss="brier")
    fitter = SklearnFitter(pipeline, ["g", "x"], "grade", "brier")
    assert_allclose(fitter.losses(fitter.fit(rows[:100]), rows[100:]), table.losses[:, 0])


def test_a_class_that_the_fit_never_saw():
    tree, rows = DecisionTreeClassifier(max_depth=1), NEW.assign(level=40)
    bare, floored = (SklearnFitter(tree, "x", "level", "log", least) for least in (None, 0.01))
    assert_allclose(floored.losses(floored.fit(TRAIN), rows), -np.log(0.01))
    with pytest.raises(InputError, match="least_probability"):
        bare.losses(bare.fit(TRAIN), rows)


def test_a_density_estimator():
    fitter = SklearnFitter(GaussianMixture(reg_covar=0))
    fitted = fitter.fit(TRAIN.y.to_numpy())
    expected = -stats.norm.logpdf(NEW.y, TRAIN.y.mean(), TRAIN.y.std(ddof=0))
    assert_allclose(fitter.losses(fitted, NEW.y.to_numpy()), expected)
    assert fitter.n_params(fitted) == 2


@pytest.mark.parametrize(
    ("distribution", "options", "count"),
    [
        (stats.norm, {}, 2),
        (stats.gamma, {"floc": 0}, 2),
        (stats.lognorm, {"floc": 0, "fix_s": 1}, 1),
        (stats.t, {"fdf": 4, "scale": 2}, 2),
        (stats.vonmises, {}, 2),
    ],
)
def test_a_scipy_distribution(distribution, options, count):
    expected = -distribution.logpdf(NEW.positive, *distribution.fit(TRAIN.positive, **options))
    for column, form in [
        ("positive", lambda d: d),
        (None, lambda d: d.positive),
        (None, lambda d: {"v": d.positive.to_numpy()}),
    ]:
        fitter = ScipyFitter(distribution, column, options)
        fitted = fitter.fit(form(TRAIN))
        assert_allclose(fitter.losses(fitted, form(NEW)), expected)
        assert (fitter.n_params(fitted), fitter.converged(fitted)) == (count, True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ScipyFitter(stats.poisson), "For counts"),
        (lambda: ScipyFitter(stats.norm(0, 1)), "without its parameters"),
        (lambda: ScipyFitter(stats.norm), "name the column"),
        (lambda: ScipyFitter(stats.norm, "absent"), "reads 'absent'"),
        (lambda: ScipyFitter(stats.uniform, "x"), "floc"),
        (lambda: SklearnFitter(LinearRegression), "such as Ridge"),
        (lambda: SklearnFitter(LinearRegression(), "x"), "needs a response"),
        (lambda: SklearnFitter(LinearRegression(), "x", "y"), "squared_error"),
        (lambda: SklearnFitter(LinearRegression(), ["x", "y"], "y"), "among its features"),
        (lambda: SklearnFitter(SVR(kernel="precomputed"), "x", "y"), "precomputed"),
    ],
)
def test_other_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        (fitter := make()).losses(fitter.fit(TRAIN), NEW.assign(x=9.0))


def test_fitters_can_be_pickled():
    for fitter, data in [
        (StatsmodelsFitter(sm.OLS), None),
        (SklearnFitter(LogisticRegression(), "x", "event"), TRAIN),
        (ScipyFitter(stats.gamma, "positive", {"floc": 0}), TRAIN),
    ]:
        copy = pickle.loads(pickle.dumps(fitter))
        assert copy.unit == "nats"
        if data is not None:
            assert_allclose(copy.losses(copy.fit(data), NEW), fitter.losses(fitter.fit(data), NEW))


@pytest.mark.slow
def test_importing_the_fitters_imports_no_library():
    modules = "statsmodels_fitter, sklearn_fitter, scipy_fitter, mixed"
    check = "assert not {'statsmodels', 'sklearn', 'pandas', 'scipy'} & set(sys.modules)"
    code = f"import sys; from ladjax.io.adapters import {modules}; {check}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_unpickled_negative_binomial_keeps_its_dispersion():
    result = sm.NegativeBinomial(TRAIN["count"], design(TRAIN)).fit(disp=0)
    table = ladjax.from_statsmodels({"saved": pickle.loads(pickle.dumps(result))})
    assert_allclose(table.losses.sum(), -result.llf)
