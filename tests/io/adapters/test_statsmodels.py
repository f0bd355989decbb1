"""Each recipe against SciPy's density, with no use of statsmodels' own likelihood."""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete import truncated_model as truncated
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

import ladjax
from ladjax import InputError, LadjaxWarning

pytestmark = pytest.mark.filterwarnings("ignore", "error::ladjax.LadjaxWarning")
F, LOG, QUIET = sm.families, sm.families.links.Log(), {"disp": 0, "maxiter": 2000}
RNG, N = np.random.default_rng(0), 200
X = sm.add_constant(RNG.normal(size=(N, 3)))
SIGNAL = X @ [0.5, 0.6, 0, 0]
Y, WEIGHTS = SIGNAL + RNG.standard_t(6, N), RNG.uniform(1, 3, N)
POSITIVE = RNG.gamma(2, np.exp(SIGNAL) / 2)
COUNTS = RNG.poisson(2 * POSITIVE) * (RNG.random(N) < 0.85)
TRIALS = RNG.integers(2, 9, N)
HITS = RNG.binomial(TRIALS, special.expit(SIGNAL))
BINARY, LEVELS = 1 * (Y > 0.5), np.digitize(Y, [0, 1])
TWICE = np.column_stack([X, 2 * X[:, 1]])


def at_best_scale(log_density):
    found = optimize.minimize_scalar(
        lambda s: -log_density(np.exp(s)).sum(), bounds=(-4, 4), options={"xatol": 1e-10}
    )
    return log_density(np.exp(found.x))


def normal(y, mean, weights=1.0):
    return at_best_scale(lambda s: stats.norm.logpdf(y, mean, np.sqrt(s / weights)))


def linear(fit):
    return X @ fit.params[:4]


def nbinom(mean, alpha, power=2):
    size = mean ** (2 - power) / alpha
    return stats.nbinom(size, size / (size + mean))


def generalized_poisson(mean, alpha):
    rate = (mean + alpha * COUNTS) / (1 + alpha)
    return stats.poisson.logpmf(COUNTS, rate) + np.log(mean / (1 + alpha) / rate)


def inflated(log_odds, log_mass):
    zero = special.expit(log_odds)
    return np.log(zero * (COUNTS == 0) + (1 - zero) * np.exp(log_mass))


def above_zero(distribution):
    return distribution.logpmf(COUNTS) - distribution.logsf(0)


def tweedie(mean, scale, y=COUNTS, power=1.5):
    """A Poisson number of gamma jumps."""
    rate, jumps = mean ** (2 - power) / (scale * (2 - power)), np.arange(1, 150)[:, None]
    sizes = stats.gamma.pdf(y + (y == 0), jumps, scale=scale * (power - 1) * mean ** (power - 1))
    return np.where(
        y == 0, -rate, np.log((stats.poisson.pmf(jumps, rate) * sizes).sum(axis=0) + 1e-300)
    )


def ordered(fit):
    cuts = np.r_[-np.inf, np.cumsum([fit.params[3], np.exp(fit.params[4])]), np.inf]
    below = stats.norm.cdf(cuts[:, None] - X[:, 1:] @ fit.params[:3])
    return np.log(np.diff(below, axis=0)[LEVELS, range(N)])


def hurdle(fit):
    zero, count = (stats.poisson(np.exp(X @ part)) for part in np.split(fit.params, 2))
    return np.where(COUNTS == 0, zero.logpmf(0), zero.logsf(0) + above_zero(count))


def poisson(fit):
    return stats.poisson.logpmf(COUNTS, np.exp(fit.model.exog @ fit.params))


def logit(fit):
    return stats.bernoulli.logpmf(BINARY, special.expit(linear(fit)))


def binomial(fit):
    return stats.binom.logpmf(HITS, TRIALS, special.expit(linear(fit)))


def least_squares(fit):
    return normal(Y, fit.model.exog @ fit.params)


SHARES = special.expit(Y)
RECIPES = {
    "OLS": (lambda: sm.OLS(Y, X).fit(), least_squares, 5),
    "collinear OLS": (lambda: sm.OLS(Y, TWICE).fit(), least_squares, 5),
    "lasso": (lambda: sm.OLS(Y, X).fit_regularized(alpha=0.25), least_squares, 3),
    "refitted lasso": (
        lambda: sm.OLS(Y, X).fit_regularized(alpha=0.25, refit=True),
        least_squares,
        3,
    ),
    "WLS": (lambda: sm.WLS(Y, X, WEIGHTS).fit(), lambda fit: normal(Y, linear(fit), WEIGHTS), 5),
    "diagonal GLS": (
        lambda: sm.GLS(Y, X, 1 / WEIGHTS).fit(),
        lambda fit: normal(Y, linear(fit), WEIGHTS),
        5,
    ),
    "log-link Gaussian": (
        lambda: sm.GLM(POSITIVE, X, F.Gaussian(LOG)).fit(),
        lambda fit: normal(POSITIVE, np.exp(linear(fit))),
        5,
    ),
    "weighted Gamma": (
        lambda: sm.GLM(POSITIVE, X, F.Gamma(LOG), var_weights=WEIGHTS).fit(),
        lambda fit: at_best_scale(
            lambda s: stats.gamma.logpdf(
                POSITIVE, WEIGHTS / s, scale=np.exp(linear(fit)) * s / WEIGHTS
            )
        ),
        5,
    ),
    "exponential": (
        lambda: sm.GLM(POSITIVE, X, F.Gamma(LOG)).fit(scale=1.0),
        lambda fit: stats.expon.logpdf(POSITIVE, scale=np.exp(linear(fit))),
        4,
    ),
    "inverse Gaussian": (
        lambda: sm.GLM(POSITIVE, X, F.InverseGaussian(LOG)).fit(),
        lambda fit: at_best_scale(
            lambda s: stats.invgauss.logpdf(POSITIVE, np.exp(linear(fit)) * s, scale=1 / s)
        ),
        5,
    ),
    "Tweedie": (
        lambda: sm.GLM(COUNTS, X, F.Tweedie(var_power=1.5)).fit(),
        lambda fit: at_best_scale(lambda s: tweedie(np.exp(linear(fit)), s)),
        5,
    ),
    "binomial counts": (
        lambda: sm.GLM(np.c_[HITS, TRIALS - HITS], X, F.Binomial()).fit(),
        binomial,
        4,
    ),
    "binomial shares": (
        lambda: sm.GLM(HITS / TRIALS, X, F.Binomial(), var_weights=TRIALS).fit(),
        binomial,
        4,
    ),
    "exposure": (
        lambda: sm.GLM(COUNTS, X, F.Poisson(), exposure=WEIGHTS).fit(),
        lambda fit: stats.poisson.logpmf(COUNTS, WEIGHTS * np.exp(linear(fit))),
        4,
    ),
    "rates": (
        lambda: sm.GLM(COUNTS / WEIGHTS, X, F.Poisson(), var_weights=WEIGHTS).fit(),
        lambda fit: stats.poisson.logpmf(COUNTS, WEIGHTS * np.exp(linear(fit))),
        4,
    ),
    "collinear GLM": (lambda: sm.GLM(COUNTS, TWICE, F.Poisson()).fit(), poisson, 4),
    "constrained GLM": (
        lambda: sm.GLM(COUNTS, X, F.Poisson()).fit_constrained("x2 = x3, x1 = 0.5"),
        poisson,
        2,
    ),
    "lasso GLM": (lambda: sm.GLM(COUNTS, X, F.Poisson()).fit_regularized(alpha=0.8), poisson, 2),
    "GLM negative binomial": (
        lambda: sm.GLM(COUNTS, X, F.NegativeBinomial(alpha=0.7)).fit(),
        lambda fit: nbinom(np.exp(linear(fit)), 0.7).logpmf(COUNTS),
        4,
    ),
    "Logit": (lambda: sm.Logit(BINARY, X).fit(**QUIET), logit, 4),
    "L1 Logit": (lambda: sm.Logit(BINARY, X).fit_regularized(alpha=18, disp=0), logit, 1),
    "Probit": (
        lambda: sm.Probit(BINARY, X).fit(**QUIET),
        lambda fit: stats.bernoulli.logpmf(BINARY, stats.norm.cdf(linear(fit))),
        4,
    ),
    "MNLogit": (
        lambda: sm.MNLogit(LEVELS, X).fit(**QUIET),
        lambda fit: special.log_softmax(np.c_[np.zeros(N), X @ fit.params], axis=1)[
            range(N), LEVELS
        ],
        8,
    ),
    "OrderedModel": (lambda: OrderedModel(LEVELS, X[:, 1:]).fit(**QUIET), ordered, 5),
    "constrained Poisson": (
        lambda: sm.Poisson(COUNTS, X).fit_constrained("x2 = 0", disp=0),
        poisson,
        3,
    ),
    "NegativeBinomial": (
        lambda: sm.NegativeBinomial(COUNTS, X).fit(**QUIET),
        lambda fit: nbinom(np.exp(linear(fit)), fit.params[4]).logpmf(COUNTS),
        5,
    ),
    "NegativeBinomialP": (
        lambda: sm.NegativeBinomialP(COUNTS, X, p=1).fit(**QUIET),
        lambda fit: nbinom(np.exp(linear(fit)), fit.params[4], 1).logpmf(COUNTS),
        5,
    ),
    "GeneralizedPoisson": (
        lambda: sm.GeneralizedPoisson(COUNTS, X).fit(**QUIET),
        lambda fit: generalized_poisson(np.exp(linear(fit)), fit.params[4]),
        5,
    ),
    "ZeroInflatedPoisson": (
        lambda: sm.ZeroInflatedPoisson(COUNTS, X).fit(**QUIET),
        lambda fit: inflated(
            fit.params[0], stats.poisson.logpmf(COUNTS, np.exp(X @ fit.params[1:]))
        ),
        5,
    ),
    "ZeroInflatedNegativeBinomialP": (
        lambda: sm.ZeroInflatedNegativeBinomialP(COUNTS, X).fit(**QUIET),
        lambda fit: inflated(
            fit.params[0], nbinom(np.exp(X @ fit.params[1:5]), fit.params[5]).logpmf(COUNTS)
        ),
        6,
    ),
    "TruncatedLFPoisson": (
        lambda: truncated.TruncatedLFPoisson(pd.Series(COUNTS), X).fit(**QUIET),
        lambda fit: above_zero(stats.poisson(np.exp(X @ np.array(fit.params))))[COUNTS > 0],
        4,
    ),
    "HurdleCountModel": (lambda: truncated.HurdleCountModel(COUNTS, X).fit(**QUIET), hurdle, 8),
    "BetaModel": (
        lambda: BetaModel(SHARES, X).fit(**QUIET),
        lambda fit: stats.beta.logpdf(
            SHARES, *np.exp(fit.params[4]) * special.expit([linear(fit), -linear(fit)])
        ),
        5,
    ),
    "TLinearModel": (
        lambda: TLinearModel(Y, X).fit(**QUIET, method="bfgs"),
        lambda fit: stats.t.logpdf(Y, fit.params[4], linear(fit), abs(fit.params[5])),
        6,
    ),
}


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_gives_the_density_and_the_free_parameters(name):
    make, log_density, count = RECIPES[name]
    fit, is_search = make(), "lasso" in name or "L1" in name
    with pytest.warns(LadjaxWarning, match="chose its terms") if is_search else nullcontext():
        table = ladjax.from_statsmodels({name: fit})
    assert_allclose(table.losses[:, 0], -log_density(fit), rtol=1e-6, atol=1e-6)
    assert table.n_params.tolist() == [count]


def test_a_spline_counts_its_effective_parameters():
    smoother = BSplines(X[:, 1:2], df=[12], degree=[3])
    fit = GLMGam(Y, X[:, :1], smoother=smoother, alpha=1e6).fit()
    table = ladjax.from_statsmodels({"gam": fit})
    assert_allclose(table.losses[:, 0], -least_squares(fit), atol=1e-6)
    assert table.n_params[0] == pytest.approx(3, abs=0.05)


def one_step(y, phi, variance):
    """The exact log densities of a stationary AR(1), each given the rows before it."""
    lower = linalg.cholesky(
        linalg.toeplitz(phi ** np.arange(len(y))) * variance / (1 - phi**2), lower=True
    )
    return stats.norm.logpdf(linalg.solve_triangular(lower, y, lower=True)) - np.log(np.diag(lower))


def test_series_are_scored_on_the_rows_that_all_of_them_predict():
    level = pd.Series(Y.cumsum() / 5 + Y)
    fits = {
        "differenced": sm.tsa.ARIMA(level, order=(1, 1, 0)).fit(),
        "seasonal": sm.tsa.SARIMAX(
            level, order=(1, 0, 0), seasonal_order=(0, 1, 0, 4), simple_differencing=True
        ).fit(disp=0),
        "concentrated": sm.tsa.SARIMAX(
            level, order=(1, 1, 0), concentrate_scale=True, use_exact_diffuse=True
        ).fit(disp=0),
        "fixed": sm.tsa.ARIMA(level, order=(1, 0, 0), trend="n").fit_constrained({"ar.L1": 0.9}),
        "lags": sm.tsa.AutoReg(level, 2, hold_back=4).fit(),
        "line": sm.OLS(level, X).fit(),
    }
    table, y = ladjax.from_statsmodels(fits), level.to_numpy()
    expected = [
        one_step(np.diff(y), *fits["differenced"].params),
        one_step(y[4:] - y[:-4], *fits["seasonal"].params),
        one_step(np.diff(y), *fits["concentrated"].params, fits["concentrated"].scale),
        one_step(y, *fits["fixed"].params),
        normal(y[4:], np.c_[np.ones(N - 4), y[3:-1], y[2:-2]] @ fits["lags"].params.to_numpy()),
        normal(y, X @ fits["line"].params.to_numpy()),
    ]
    assert_allclose(table.losses.T, [-one[4 - N :] for one in expected], atol=1e-5)
    assert table.n_params.tolist() == [2, 2, 2, 1, 4, 5]
    assert table.rows.tolist() == list(range(4, N))
    with warnings.catch_warnings(action="ignore"):
        result = ladjax.compare(fits, delta=1, groups=pd.Series(np.arange(N) // 4))
    assert (result.n_groups, "the first 4 rows" in str(result)) == (49, True)


def test_missing_days_and_regimes():
    gappy = np.where(np.arange(N) % 50 == 7, np.nan, Y)
    fit = sm.tsa.ARIMA(gappy, order=(0, 0, 0)).fit()
    table = ladjax.from_statsmodels({"m": fit})
    assert_allclose(
        table.losses[:, 0],
        -stats.norm.logpdf(gappy[~np.isnan(gappy)], fit.params[0], fit.params[1] ** 0.5),
    )
    fit = sm.tsa.MarkovRegression(Y, 2).smooth([0.9, 0.2, 0.0, 1.0, 1.5])
    belief, expected = np.array([2, 1]) / 3, []
    for value in Y:
        joint = belief * stats.norm.pdf(value, [0, 1], 1.5**0.5)
        belief, expected = joint / joint.sum() @ [[0.9, 0.1], [0.2, 0.8]], [*expected, joint.sum()]
    assert_allclose(ladjax.from_statsmodels({"m": fit}).losses[:, 0], -np.log(expected))


def emptied():
    fit = sm.OLS(Y, X).fit()
    fit.remove_data()
    return fit


def failed():
    fit = sm.NegativeBinomialP(COUNTS, X).fit(disp=0)
    fit.params[-1] = np.nan
    return fit


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.GLM(COUNTS, X, F.Poisson()).fit(scale="X2"), "quasi-likelihood with scale"),
        (lambda: sm.GLM(POSITIVE, X, F.Poisson()).fit(), "not counts"),
        (lambda: sm.Poisson(POSITIVE, X).fit(disp=0), "not counts"),
        (lambda: sm.GLM(SHARES, X, F.Binomial()).fit(), "not counts"),
        (lambda: sm.GLM(BINARY, X, F.Binomial(), var_weights=WEIGHTS).fit(), "no other weights"),
        (lambda: sm.Logit(SHARES, X).fit(disp=0), "not 0 or 1"),
        (lambda: sm.GLM(COUNTS, X, F.Gamma(LOG)).fit(), "not above 0"),
        (lambda: sm.WLS(Y, X, BINARY).fit(), "weight 0"),
        (lambda: sm.GEE(Y, X, TRIALS).fit(), "as groups"),
        (lambda: sm.RLM(Y, X).fit(), "TLinearModel"),
        (lambda: sm.MixedLM(Y, X, TRIALS).fit(), "each group's marginal"),
        (lambda: sm.tsa.ExponentialSmoothing(Y).fit(), "yourself"),
        (emptied, "data were removed"),
        (failed, "fit failed"),
    ],
)
def test_what_is_not_a_density_is_refused_with_a_way_forward(make, message):
    with pytest.raises(InputError, match=message):
        ladjax.from_statsmodels({"m": make()})


class Unknown(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return -((self.endog - self.exog @ params) ** 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"m": Unknown(Y, X).fit(**QUIET)}, "no recipe"),
        (lambda: {"m": sm.OLS(Y, X).fit_regularized(alpha=1, L1_wt=0)}, "counted in full"),
        (
            lambda: {"a": sm.OLS(BINARY, X).fit(), "b": sm.Logit(BINARY, X).fit(disp=0)},
            "two values",
        ),
    ],
)
def test_the_doubtful_gets_a_warning(make, message):
    with pytest.warns(LadjaxWarning, match=message):
        ladjax.from_statsmodels(make())


def test_rows_keep_their_identity():
    warnings.filterwarnings("ignore", "The bias correction assumes")
    table = pd.DataFrame({"y": Y, "x": X[:, 1], "site": np.arange(N) // 5})
    shuffled = table.sample(frac=1, random_state=0)
    noise = pd.Series(5 + Y**2)
    fits = {formula: sm.OLS.from_formula(formula, shuffled).fit() for formula in ("y ~ 1", "y ~ x")}
    candidates = ladjax.models.glm_candidates("gaussian", ["x"])
    expected = ladjax.compare(fits, groups=shuffled["site"].to_numpy(), noise=noise.mean())
    for source in (fits, ladjax.fit(candidates, shuffled)):
        result = ladjax.compare(source, groups=table["site"], noise=noise)
        assert_allclose(result.posterior.scale, expected.posterior.scale)
    with pytest.warns(LadjaxWarning, match="taken in its own order"):
        ladjax.compare(fits, groups=table["site"].set_axis(range(1000, 1200)))

    def without(row):
        return sm.OLS(
            1.0 * (np.arange(N) > 9),
            np.where(np.arange(N)[:, None] == row, np.nan, X),
            missing="drop",
        ).fit()

    with pytest.raises(InputError, match="different observations"):
        ladjax.from_statsmodels({"a": without(3), "b": without(4)})
    other = ladjax.models.Glm("gaussian", [], response="x", name="of x")
    with pytest.raises(InputError, match="different responses"):
        ladjax.compare(ladjax.fit([*candidates, other], table))


def test_each_fit_of_one_model_keeps_its_own_dispersion():
    y = np.random.default_rng(1).gamma(4, 1, N)
    model = sm.GLM(y, X, F.Gamma(F.links.Log()))
    fits = {"before": model.fit(), "fixed": model.fit(scale=1.0), "after": model.fit(scale="dev")}
    fits["constrained"] = model.fit_constrained("x2 = 0", scale=1.0)
    table = ladjax.from_statsmodels(fits)
    assert table.n_params.tolist() == [5, 4, 5, 3]
    for column, name in ((1, "fixed"), (3, "constrained")):
        exact = stats.expon.logpdf(y, scale=np.exp(X @ fits[name].params))
        assert_allclose(table.losses[:, column], -exact)
    with pytest.warns(ladjax.LadjaxWarning, match="was given a scale"):
        ladjax.from_statsmodels({"linear": sm.GLM(y, X).fit(scale=4.0)})


def test_a_series_starts_at_its_first_observed_row_and_copied_regressors_count_once():
    y = np.r_[np.nan, 20 + np.cumsum(Y[1:])]
    walk = sm.tsa.ARIMA(y, order=(0, 1, 0)).fit()
    exact = stats.norm.logpdf(np.diff(y[1:]), scale=np.sqrt(walk.params[0]))
    assert_allclose(ladjax.from_statsmodels({"walk": walk}).losses[:, 0], -exact, rtol=1e-4)
    twice = sm.tsa.AutoReg(Y, 1, exog=np.c_[X[:, 1], 2 * X[:, 1]]).fit()
    assert ladjax.from_statsmodels({"twice": twice}).n_params.tolist() == [4]
