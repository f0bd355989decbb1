import dataclasses
import shutil
import subprocess
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel

import ladjax
from ladjax import InputError, LadjaxWarning
from ladjax.models import Curve, Custom, External, Formula, SparseNormal, formula_candidates

N, links = 300, sm.families.links
rng = np.random.default_rng(11)
TABLE = pd.DataFrame({"x": rng.normal(size=N), "year": rng.normal(2000, 5, N)})
TABLE["arm"], TABLE["site"] = rng.choice(list("abc"), N), rng.integers(25, size=N)
TABLE["w"], TABLE["exposure"] = rng.gamma(2, size=N), rng.normal(size=N) / 4
MEAN = (0.4 * TABLE["x"] + 0.3 * (TABLE["arm"] == "b")).to_numpy()
TABLE["real"] = MEAN + rng.standard_t(4, N) * np.exp(TABLE["x"] / 3)
TABLE["hits"] = rng.binomial(6, special.expit(MEAN + rng.normal(size=N) / 2))
TABLE["misses"], TABLE["ill"] = 6 - TABLE["hits"], (TABLE["hits"] > 3).astype(int)
TABLE["count"] = rng.poisson(np.exp(1 + MEAN) * rng.gamma(2, 0.5, N))
TABLE["wait"] = rng.gamma(3, np.exp(MEAN / 3))
RIGHT = "~ x + year + arm"
slow = pytest.mark.slow


def assert_same(frame, fitted, factor=1.0, rtol=1e-6):
    """Both put the intercept first, but patsy puts factors before numbers."""
    ours = frame.set_index("term").rename(index={"intercept": "Intercept"})
    ours.index = ours.index.str.replace("[", "[T.").str.replace("T.T.", "T.")
    assert set(ours.index) == set(fitted.params.index) - {"alpha"}
    np.testing.assert_allclose(ours["estimate"], fitted.params[ours.index], rtol)
    np.testing.assert_allclose(ours["se"], factor * fitted.bse[ours.index], rtol)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("left", "family", "link", "theirs"),
    [
        ("real", "gaussian", None, sm.families.Gaussian()),
        pytest.param("ill", "bernoulli", None, sm.families.Binomial(), marks=slow),
        pytest.param(
            "ill", "bernoulli", "probit", sm.families.Binomial(links.Probit()), marks=slow
        ),
        pytest.param(
            "hits + misses",
            "binomial",
            "cloglog",
            sm.families.Binomial(links.CLogLog()),
            marks=slow,
        ),
        pytest.param("count", "poisson", None, sm.families.Poisson(), marks=slow),
        pytest.param("wait", "gamma", None, sm.families.Gamma(links.Log()), marks=slow),
        pytest.param("wait", "gamma", "inverse", sm.families.Gamma(), marks=slow),
    ],
)
def test_a_glm_has_statsmodels_coefficients_and_robust_errors(left, family, link, theirs):
    fits = ladjax.fit([Formula(left + RIGHT, family, link=link)], TABLE, baselines=False)
    frame = fits.coefficients()
    assert list(frame) == ["model", "term", "estimate", "se"]
    assert_same(frame, smf.glm(left + RIGHT, TABLE, family=theirs).fit(cov_type="HC0", tol=1e-13))


@slow
def test_a_negative_binomials_errors_allow_for_its_fitted_shape():
    model = Formula(f"count {RIGHT} + offset(exposure)", "negative_binomial")
    theirs = smf.negativebinomial("count" + RIGHT, TABLE, offset=TABLE["exposure"])
    start = [*smf.poisson("count" + RIGHT, TABLE).fit(disp=0).params, 0.5]
    theirs = theirs.fit(start, "newton", cov_type="HC0", disp=0)
    assert_same(ladjax.fit([model], TABLE, baselines=False).coefficients(), theirs)


@slow
def test_a_student_ts_errors_allow_for_its_fitted_scale_and_df():
    class Student(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return stats.t.logpdf(self.endog, params[3], self.exog @ params[:2], params[2])

    fits = ladjax.fit([Formula("real ~ x", "student_t")], TABLE, baselines=False)
    model = Student(TABLE["real"], sm.add_constant(TABLE["x"]), extra_params_names=["s", "df"])
    theirs = model.fit([0, 0.3, 1, 3], "bfgs", gtol=1e-9, disp=0)
    frame = fits.coefficients()
    np.testing.assert_allclose(frame["estimate"], theirs.params[:2], atol=1e-6)
    np.testing.assert_allclose(frame["se"], theirs.bsejhj[:2], 1e-4)


@slow
def test_a_shape_on_its_bound_leaves_the_poisson_errors():
    with pytest.warns(LadjaxWarning, match="not overdispersed"):
        fits = ladjax.fit([Formula("hits" + RIGHT, "negative_binomial")], TABLE, baselines=False)
    theirs = smf.poisson("hits" + RIGHT, TABLE).fit(cov_type="HC0", disp=0)
    assert_same(fits.coefficients(), theirs, rtol=1e-5)


@slow
def test_the_errors_allow_for_clusters_and_weights():
    fits = ladjax.fit([Formula("real" + RIGHT)], TABLE, groups="site", sample_weight="w")
    options = {"groups": TABLE["site"], "use_correction": False}
    theirs = smf.wls("real" + RIGHT, TABLE, weights=TABLE["w"])
    theirs = theirs.fit(cov_type="cluster", cov_kwds=options)
    assert_same(fits.coefficients(), theirs, factor=np.sqrt(25 / 24))


@slow
def test_a_search_gives_the_coefficients_of_the_terms_that_it_chose():
    fits = ladjax.fit(formula_candidates("real" + RIGHT, subsets="forward"), TABLE)
    theirs = smf.ols(f"real ~ {' + '.join(fits.terms[2])}", TABLE).fit(cov_type="HC0")
    assert_same(fits.coefficients(fits.names[2]), theirs)


@slow
def test_a_redundant_column_or_a_separated_fit_has_no_error():
    table = TABLE.assign(twice=2 * TABLE["x"], sign=TABLE["x"] > 0)
    with pytest.warns(LadjaxWarning, match="collinear"):
        frame = ladjax.fit([Formula("real ~ x + twice")], table).coefficients()
    assert_same(frame[:2], smf.ols("real ~ x", table).fit(cov_type="HC0"))
    assert frame["estimate"][2] == 0
    assert np.isnan(frame["se"][2])
    with pytest.warns(LadjaxWarning, match="separation"):
        fits = ladjax.fit([Formula("sign ~ x", "bernoulli")], table, baselines=False)
    with pytest.warns(LadjaxWarning, match="did not converge"):
        assert fits.coefficients()["se"].isna().all()


@slow
def test_a_coefficient_that_rests_on_one_cluster_or_row_has_no_error():
    table = TABLE.assign(arm=TABLE["arm"].mask(TABLE.index == 0, "z"))
    with pytest.warns(LadjaxWarning, match="rest on a single row"):
        frame = ladjax.fit([Formula("real ~ x + arm")], table).coefficients(0)
    assert frame["se"].isna().tolist() == [False] * 4 + [True]
    with pytest.warns(LadjaxWarning, match="rest on a single row|correction for groups"):
        frame = ladjax.fit([Formula("real ~ x + C(site)")], table, groups="site").coefficients()
    options = {"groups": table["site"], "use_correction": False}
    theirs = smf.ols("real ~ x + C(site)", table).fit(cov_type="cluster", cov_kwds=options)
    assert frame.dropna()[["term", "se"]].to_numpy().tolist() == [
        ["x", pytest.approx(theirs.bse["x"] * np.sqrt(25 / 24))]
    ]


@slow
def test_a_separated_fold_leaves_the_errors_of_the_whole_fit():
    table = TABLE.assign(sign=1 * ((TABLE["x"] > 0) ^ (TABLE.index == 0)))
    with pytest.warns(LadjaxWarning, match="separation"):
        fits = ladjax.fit([Formula("sign ~ x", "bernoulli")], table, folds=3, baselines=False)
    assert_same(fits.coefficients(), smf.logit("sign ~ x", table).fit(cov_type="HC0", disp=0))


@slow
def test_curves_and_custom_models_have_the_errors_of_the_same_regression():
    def loss(params, row):
        residual = (row[1] - params["b"][0] - params["b"][1] * row[0]) / params["sd"]
        return residual**2 / 2 + jnp.log(params["sd"])

    x, y = TABLE["x"].to_numpy(), TABLE["real"].to_numpy()
    line = Curve("line", lambda p, x: p["a"] + p["b"] * x, {"a": 0.1, "b": 0.1})
    own = Custom("own", loss, {"b": np.zeros(2), "sd": 1.0}, constraints={"sd": "positive"})
    frame = ladjax.fit([line, own], (x, y), baselines=False).coefficients()
    theirs = smf.ols("real ~ x", TABLE).fit(cov_type="HC0")
    squares = theirs.resid.to_numpy() ** 2
    of_sd = squares.std() / np.sqrt(N) / (2 * np.sqrt(squares.mean()))
    assert list(frame["term"]) == ["a", "b", "b[0]", "b[1]", "sd"]
    np.testing.assert_allclose(frame["se"], [*theirs.bse, *theirs.bse, of_sd], 1e-5)


def test_models_without_coefficients_are_named():
    x = TABLE[["x", "real"]].to_numpy()
    plain = External("plain", lambda data: None, lambda fit, data: (data**2).sum(axis=1) / 2 + 2, 0)
    fits = ladjax.fit([SparseNormal([1]), plain], x)
    with pytest.warns(LadjaxWarning, match="'plain' has no coefficients"):
        frame = fits.coefficients()
    assert frame.to_numpy().tolist() == [
        ["free {1}", "1", pytest.approx(x[:, 1].mean()), pytest.approx(stats.sem(x[:, 1], ddof=0))]
    ]
    with pytest.raises(InputError, match="'plain' has no coefficients"):
        fits.coefficients("plain")
    with pytest.raises(InputError, match="models names 'other'"):
        fits.coefficients(["other"])
    with pytest.raises(InputError, match="none is selected"):
        fits.coefficients([])


@pytest.fixture(scope="module")
def subsets():
    fits = ladjax.fit(formula_candidates("real" + RIGHT, subsets="all"), TABLE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LadjaxWarning)
        result = ladjax.compare(fits, prior="scaled", within="ties")
    return fits, result, [smf.ols(name.partition(": ")[2], TABLE).fit() for name in fits.names]


def test_averaged_predictions_weigh_each_models_own(subsets):
    fits, result, theirs = subsets
    scores, new = result.scores_at(0.01), TABLE[:9]
    expected = np.average([model.predict(new) for model in theirs], axis=0, weights=scores[0])
    by_name = pd.Series(scores[0], fits.names)[::-1]
    for weights in (scores, 3 * scores[0], by_name, dict(by_name[by_name > 0])):
        np.testing.assert_allclose(fits.predict(new, weights=weights), expected, 1e-6)
    for wrong in ([1, 2], np.ones((2, 8)), -scores, 0 * scores, np.nan * scores, {"a": 1}, "aic"):
        with pytest.raises(InputError, match="weights"):
            fits.predict(new, weights=wrong)


def test_a_terms_importance_is_the_share_of_the_scores_that_have_it(subsets):
    fits, result, _ = subsets
    scores, importance = result.scores_at(0.005)[0], result.term_importance(0.005)
    assert set(importance.index) == {"x", "year", "arm"}
    assert importance.is_monotonic_decreasing
    for term, share in importance.items():
        has_it = [term in name.partition("~")[2] for name in fits.names]
        assert share == pytest.approx(scores[has_it].sum() / scores.sum())
    with pytest.raises(InputError, match="known terms"):
        dataclasses.replace(result, terms=None).term_importance(0.1)


def test_the_table_of_contenders_has_statsmodels_criteria(subsets):
    fits, result, theirs = subsets
    table = result.table(0.005, models=8).set_index("model").loc[fits.names]
    for name in ("AIC", "AICc", "BIC"):
        values = np.array([model.info_criteria(name.lower(), dk_params=1) for model in theirs])
        np.testing.assert_allclose(getattr(result, name.lower()), values)
        shown = table[f"{name} gap"].astype(float)
        np.testing.assert_allclose(shown, values - values.min(), atol=0.05)
    np.testing.assert_allclose(table["score"].astype(float), result.scores_at(0.005)[0], atol=5e-3)
    assert set(result.selected(0.005)) <= set(result.table(0.005, models=1)["model"])


@slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_the_tables_compile_with_awkward_names(tmp_path):
    names = {"x": "50% of #1_a", "year": "âge²~{δ}", "arm": "R&D $\\"}
    formula = "real ~ " + " + ".join(f"`{name}`" for name in names.values())
    fits = ladjax.fit(formula_candidates(formula, subsets="all"), TABLE.rename(columns=names))
    result = ladjax.compare(fits, prior="scaled", within="ties", delta=0.5)
    tables = result.table(0.005), fits.coefficients(), result.term_importance(0.005)
    for number, table in enumerate(tables):
        ladjax.write_table(table, tmp_path / f"{number}.tex")
    paper = r"\documentclass{article}\begin{document}\input{0}\input{1}\input{2}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")
