import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import ladjax
from ladjax import InputError, models
from tests.helpers import slow

LINKS = sm.families.links
TERMS = "age * C(occupation) + np.log(educ) + faith"


@pytest.fixture(scope="module")
def fair():
    """Fair's (1978) survey, as statsmodels ships it."""
    table = sm.datasets.fair.load_pandas().data.iloc[::3].query("occupation > 1")
    return table.assign(
        faith=table.religious.map({1: "none", 2: "mild", 3: "fair", 4: "strong"}),
        any=(table.affairs > 0).astype(int),
        count=table.affairs.round(),
        happy=table.rate_marriage - 1,
        unhappy=5 - table.rate_marriage,
    )


def best_of(loss, low=-5, high=8):
    """The losses at the best value of one positive parameter."""
    slope = lambda at: (loss(np.exp(at + 1e-4)) - loss(np.exp(at - 1e-4))).mean()  # noqa: E731
    return loss(np.exp(optimize.brentq(slope, low, high, xtol=1e-13)))


@pytest.mark.parametrize(
    ("response", "family", "link", "theirs"),
    [
        ("yrs_married", "gaussian", None, sm.families.Gaussian()),
        slow("any", "binomial", None, sm.families.Binomial()),
        slow("any", "bernoulli", "probit", sm.families.Binomial(LINKS.Probit())),
        slow("any", "bernoulli", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
        slow("happy + unhappy", "binomial", "logit", sm.families.Binomial()),
        slow("happy + unhappy", "binomial", "probit", sm.families.Binomial(LINKS.Probit())),
        slow("count", "poisson", None, sm.families.Poisson()),
        slow("yrs_married", "gamma", "log", sm.families.Gamma(LINKS.Log())),
        slow("rate_marriage", "gamma", "inverse", sm.families.Gamma()),
    ],
)
@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_every_family_and_link_matches_statsmodels_and_scipy(
    fair, response, family, link, theirs, lowers_for_cuda
):
    lowers_for_cuda("fit_stage")
    formula = f"{response} ~ {TERMS}"
    fitted = smf.glm(formula, fair, family=theirs).fit(tol=1e-13, maxiter=300)
    y, mean = fair[response.split()[0]].to_numpy(), fitted.mu
    expected = {
        "gaussian": lambda: -stats.norm.logpdf(y, mean, np.std(y - mean)),
        "poisson": lambda: -stats.poisson.logpmf(y, mean),
        "gamma": lambda: best_of(lambda shape: -stats.gamma.logpdf(y, shape, scale=mean / shape)),
    }.get(family, lambda: -stats.binom.logpmf(y, 4 if "+" in response else 1, mean))()
    fits = ladjax.fit(models.Formula(formula, family, link=link), fair, baselines=False)
    assert_allclose(fits.losses[:, 0], expected, rtol=0, atol=1e-7)
    assert fits.n_params[0] == len(fitted.params) + (family in ("gaussian", "gamma"))
    assert_allclose(fits.predict(fair.drop(columns=response.split()[0]))[:, 0], mean, rtol=1e-6)


@pytest.mark.slow
def test_the_negative_binomial_with_an_offset_matches_statsmodels(fair):
    formula, exposure = "count ~ age + faith", np.log(fair.yrs_married)
    model = smf.negativebinomial(formula, fair, offset=exposure)
    start = [*smf.poisson(formula, fair, offset=exposure).fit(disp=0).params, 5]
    start = model.fit(start, method="nm", disp=0, maxiter=5000).params
    fitted = model.fit(start, method="newton", tol=1e-13, disp=0)
    ours = models.Formula(formula + " + offset(log(yrs_married))", "negative_binomial")
    fits = ladjax.fit(ours, fair, baselines=False)
    assert_allclose(fits.losses[:, 0], -model.loglikeobs(fitted.params.to_numpy()), atol=1e-7)
    assert fits.n_params[0] == len(fitted.params)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 4])
def test_student_t_solves_the_likelihood_equations_as_scipy_does(df, lowers_for_cuda):
    lowers_for_cuda("fit_stage")
    table = sm.datasets.grunfeld.load_pandas().data
    formula = "np.log(invest) ~ np.log(capital) + firm"
    start = smf.ols(formula, table).fit()
    X, y, size = start.model.exog, start.model.endog, len(start.params)

    def parts(vector):
        scale = np.exp(vector[size])
        return (y - X @ vector[:size]) / scale, scale, df or np.exp(vector[-1])

    def score(vector):
        z, _, nu = parts(vector)
        w = (nu + 1) / (nu + z**2)
        by_df = special.psi((nu + 1) / 2) - special.psi(nu / 2) - np.log1p(z**2 / nu)
        return np.r_[(w * z) @ X, (w * z**2 - 1).sum(), by_df.sum()][: len(vector)]

    first = np.r_[start.params, np.log([0.2, 5])][: size + 1 + (df is None)]
    z, scale, nu = parts(optimize.root(score, first, tol=1e-13).x)
    fits = ladjax.fit(models.Formula(formula, "student_t", df=df), table, baselines=False)
    assert_allclose(fits.losses[:, 0], np.log(scale) - stats.t.logpdf(z, nu), rtol=0, atol=1e-7)
    assert fits.n_params[0] == len(first)


@given(st.sets(st.sampled_from(["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]), min_size=1))
def test_subsets_hold_an_interaction_only_with_the_terms_inside_it(terms):
    whole = [frozenset(term.split(":")) for term in terms]
    found = [
        {frozenset(term.split(":")) for term in one.formula[4:].split(" + ") if term != "1"}
        for one in models.formula_candidates("y ~ " + " + ".join(sorted(terms)), subsets="all")
    ]
    every = [{t for bit, t in enumerate(whole) if i >> bit & 1} for i in range(2 ** len(whole))]
    closed = [s for s in every if all(low in s for t in s for low in whole if low < t)]
    assert len(found) == len(closed)
    assert all(one in found for one in closed)


@pytest.mark.slow
def test_missing_rows_are_refused_or_dropped_for_every_model(fair):
    holed = fair.assign(age=fair.age.mask(fair.index < 30), unused=np.nan)
    candidates = models.formula_candidates("educ ~ faith + age")
    with pytest.raises(InputError, match='missing="drop"'):
        ladjax.fit(candidates, holed)
    fits = ladjax.fit(candidates, holed, missing="drop")
    assert_allclose(fits.losses, ladjax.fit(candidates, fair[fair.index >= 30]).losses)
    assert f"{(fair.index < 30).sum()} rows" in str(fits)


@pytest.mark.slow
def test_held_out_rows_use_the_fitted_levels_and_knots(fair):
    train, test = fair.iloc[::2], fair.iloc[1::2].query("faith != 'fair'")
    formula = "educ ~ bs(age, df=4) + faith"
    theirs = smf.ols(formula, train).fit()
    table = ladjax.fit(models.Formula(formula), train).losses_on(test)
    expected = -stats.norm.logpdf(test.educ, theirs.predict(test), theirs.resid.std(ddof=0))
    assert_allclose(table.losses[:, 0], expected, atol=1e-7)
    assert table.held_out
    with pytest.raises(InputError, match="level 'new'"):
        ladjax.fit(models.Formula(formula), train).losses_on(test.assign(faith="new"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_studies_and_the_bootstrap_give_what_columns_give():
    def generate(key, n):
        x, noise, u = jax.random.normal(key, (3, n))
        return {"x": x, "square": x**2, "site": 1.0 * (u > 0), "y": x + 0.3 * x**2 + noise}

    by_terms = models.formula_candidates("y ~ x + I(x**2) + C(site)")
    by_columns = models.glm_candidates("gaussian", ["x", "square", "site"])
    options = {"n": 80, "replicates": 16, "delta": 0.01, "keep_scores": True}
    first, second = (ladjax.simulate(generate, c, **options) for c in (by_terms, by_columns))
    assert_allclose(first.scores, second.scores, atol=5e-3)
    data = jax.device_get(generate(jax.random.key(0), 80))
    first, second = (ladjax.bootstrap(c, 16, data=data, delta=0.01) for c in (by_terms, by_columns))
    assert_allclose(first.scores, second.scores, atol=5e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [models.Formula("y ~ x"), models.Formula("log(y) ~ x")], "different responses"),
        (lambda: models.Glm("gaussian", ["site"]), "Formula"),
        (lambda: models.Formula("y ~ z"), "needs the column 'z'"),
        (lambda: models.Formula("y ~ x + (1 | site)"), "give groups"),
        (lambda: models.Formula("site ~ x"), "one column of numbers"),
        (lambda: models.Formula("y ~ x", "poisson", link="probit"), "link"),
        (lambda: models.Formula("y ~ x", "binomial", trials=2), "row 2"),
        (lambda: models.Formula("x ~ y", "gamma"), "row 0"),
    ],
)
def test_refusals(make, message):
    site = pd.Categorical([1, 2, 3] * 3)
    with pytest.raises(InputError, match=message):
        ladjax.fit(make(), pd.DataFrame({"x": range(9), "y": range(1, 10), "site": site}))


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["age:devout", "0 + devout", "age * I(educ > 14)"])
def test_booleans_are_factors_as_in_statsmodels(fair, terms):
    table = fair.assign(devout=fair.religious > 2)
    fits = ladjax.fit(models.Formula(f"yrs_married ~ {terms}"), table)
    theirs = smf.ols(f"yrs_married ~ {terms}", table).fit()
    assert fits.losses.sum() == pytest.approx(-theirs.llf, rel=1e-10)
    assert_allclose(fits.predict(table[:3].astype({"devout": object}))[:, 0], theirs.predict()[:3])


@pytest.mark.slow
@pytest.mark.parametrize("term", ["I(age - age.mean())", "I(age > np.median(age))", "age.rank()"])
def test_a_term_of_the_whole_column_is_refused_on_new_rows(fair, term):
    fits = ladjax.fit(models.Formula(f"yrs_married ~ {term}"), fair)
    for use in (fits.predict, fits.losses_on):
        with pytest.raises(InputError, match="depends on the whole column"):
            use(fair[:7])


@pytest.mark.slow
def test_groups_that_share_a_splines_knots_are_told(fair):
    table = fair.assign(age=fair.age + np.random.default_rng(0).normal(size=len(fair)))
    with pytest.warns(ladjax.LadjaxWarning, match=r"groups share 'bs\(age"):
        ladjax.fit(models.Formula("yrs_married ~ bs(age, df=4)"), table, by="any")
