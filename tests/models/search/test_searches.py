"""Each search against another implementation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special
from sklearn.linear_model import lars_path

import ladjax
from ladjax import InputError, LadjaxWarning
from ladjax.models import formula_candidates, glm_candidates
from tests.helpers import slow

SEARCHES = "forward", "best", "lasso"


def correlated(seed, n=150, p=8):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))
    signal = x @ (rng.normal(size=p) * (rng.random(p) < 0.6))
    return rng, x * rng.uniform(0.1, 30, p) + 50 * rng.normal(size=p), signal / signal.std()


def searched(candidates, data, **options):
    """The search on all the rows alone."""
    with pytest.warns(LadjaxWarning, match="chose its terms on the rows"):
        return ladjax.fit(candidates, data, folds=0, baselines=False, **options)


def positions(fits):
    return [set(map(int, terms)) for terms in fits.terms]


def by_brute_force(search, loss, terms, most, needs=None):
    def is_whole(subset):
        return all((needs or {}).get(term, set()) <= subset for term in subset)

    path = [set()]
    for size in range(1, most + 1):
        subsets = [s for s in map(set, combinations(terms, size)) if is_whole(s)]
        path.append(min((s for s in subsets if search == "best" or path[-1] < s), key=loss))
    return path


@pytest.mark.parametrize("search", [slow("forward"), slow("best")])
def test_hitters_as_leaps_finds_them(shared, search):
    table = pd.read_csv(shared / "data/regression/hitters.csv")
    rows = pd.read_csv(shared / "reference/hitters_search.csv").query("search == @search")
    sizes = formula_candidates("Salary ~ .", columns=table, subsets=search)
    fits = ladjax.fit(sizes, table, missing="drop")
    coded = {"League": "LeagueN", "Division": "DivisionW", "NewLeague": "NewLeagueN"}
    assert rows["size"].tolist() == list(range(1, 20))
    for size, rss, terms in rows[["size", "rss", "terms"]].itertuples(index=False):
        assert {coded.get(term, term) for term in fits.terms[size]} == {
            coded.get(term, term) for term in terms.split()
        }
        assert 263 * fits.params[size]["residual_sd"] ** 2 == pytest.approx(rss, rel=1e-9)


@pytest.mark.parametrize("search", ["forward", "best"])
@pytest.mark.parametrize("intercept", [True, slow(False)])
def test_least_squares_against_brute_force(search, intercept):
    sizes = glm_candidates("gaussian", range(1, 8), always=[0], subsets=search, intercept=intercept)
    for seed in range(6):
        rng, x, signal = correlated(seed)
        y, weights = signal + rng.normal(size=150), rng.uniform(0.2, 3, 150)

        def fitted(subset, x=x, y=y, weights=weights):
            design = x[:, [0, *sorted(subset)]]
            return sm.WLS(y, sm.add_constant(design) if intercept else design, weights).fit()

        fits = searched(sizes, (x, y), sample_weight=weights)
        expected = by_brute_force(search, lambda subset: fitted(subset).ssr, range(1, 8), 7)
        assert positions(fits) == [{0} | subset for subset in expected]
        for size, subset in enumerate(expected):
            ours = list(fits.params[size].values())[:-1]
            np.testing.assert_allclose(ours, fitted(subset).params, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("search", ["forward", "best"])
def test_a_few_among_many(search):
    rng, x, signal = correlated(1, p=40)
    y = signal + rng.normal(size=150)
    centred = np.column_stack([x, y]) - np.column_stack([x, y]).mean(axis=0)

    def rss(subset):
        return np.linalg.lstsq(centred[:, list(subset)], centred[:, -1])[1][0]

    fits = searched(glm_candidates("gaussian", range(40), subsets=search, max_terms=3), (x, y))
    assert positions(fits) == by_brute_force(search, rss, range(40), 3)


@pytest.mark.parametrize(
    ("search", "family"),
    [
        slow("forward", "bernoulli"),
        slow("best", "poisson"),
        *(slow("forward", f) for f in ("poisson", "binomial", "negative_binomial", "gamma")),
        slow("forward", "student_t"),
    ],
)
def test_other_families_against_every_subset(search, family):
    """The subsets' own fits are held to statsmodels in the tests of the GLMs."""
    rng, x, signal = correlated(2, n=250, p=5)
    mean, chance = np.exp(signal / 2), special.expit(signal)
    y = {
        "bernoulli": rng.binomial(1, chance),
        "binomial": rng.binomial(6, chance),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.negative_binomial(1, 1 / (1 + 4 * mean)),
        "gamma": rng.gamma(2, mean),
        "student_t": signal + rng.standard_t(2, 250),
    }[family]
    options = {"trials": 6} if family == "binomial" else {}
    every = ladjax.fit(glm_candidates(family, range(5), subsets="all", **options), (x, y))
    losses = dict(zip(map(frozenset, positions(every)), every.losses.mean(axis=0), strict=True))
    fits = searched(glm_candidates(family, range(5), subsets=search, **options), (x, y))
    expected = by_brute_force(search, lambda subset: losses[frozenset(subset)], range(5), 5)
    assert positions(fits) == expected
    theirs = [losses[frozenset(subset)] for subset in expected]
    np.testing.assert_allclose(fits.losses.mean(axis=0), theirs, rtol=1e-8)


def order_of_entry(path):
    is_in = np.abs(path) > 1e-9
    return np.argsort(np.where(is_in.any(axis=1), is_in.argmax(axis=1), np.inf), stable=True)


@pytest.mark.parametrize(("n", "p", "most"), [(150, 8, 8), slow(30, 60, 15), slow(30, 150, 15)])
def test_lasso_order_is_scikit_learns(n, p, most):
    sizes, has_left = glm_candidates("gaussian", range(p), subsets="lasso", max_terms=most), False
    for seed in range(25):
        rng, x, signal = correlated(seed, n, p)
        y = signal + 0.3 * rng.normal(size=n)
        path = lars_path((x - x.mean(axis=0)) / x.std(axis=0), y - y.mean(), method="lasso")[2]
        order = order_of_entry(path)
        has_left |= (np.diff((np.abs(path[:, :most]) > 1e-9).astype(int)) < 0).any()
        assert positions(searched(sizes, (x, y))) == [set(order[:s]) for s in range(most + 1)]
    assert has_left


@pytest.mark.parametrize("family", [slow("bernoulli"), slow("poisson")])
def test_lasso_order_of_other_families_is_that_of_a_fine_grid(family):
    rng, x, signal = correlated(3, n=200, p=6)
    is_binary, offset = family == "bernoulli", rng.normal(0, 0.3, 200)
    inverse = special.expit if is_binary else np.exp
    y = rng.binomial(1, inverse(2 * signal)) if is_binary else rng.poisson(inverse(signal))
    design = sm.add_constant((x - x.mean(axis=0)) / x.std(axis=0))

    def objective(split, penalty):
        predictor = design @ (split[:7] - split[7:]) + offset
        loss = (np.logaddexp(0, predictor) if is_binary else np.exp(predictor)) - y * predictor
        slope, cost = design.T @ (inverse(predictor) - y) / 200, penalty * (np.arange(14) % 7 > 1)
        return loss.mean() + cost @ split, np.append(slope, -slope) + cost

    split, path, exact = np.zeros(14), [], {"ftol": 0, "gtol": 1e-11}
    for penalty in np.geomspace(3, 1e-4, 400):
        bounds = [(0, None)] * 14
        split = optimize.minimize(
            objective, split, penalty, jac=True, bounds=bounds, options=exact
        ).x
        path.append((split[2:7] - split[9:]).round(6))
    order = order_of_entry(np.transpose(path)) + 1
    sizes = glm_candidates(family, range(1, 6), always=[0], subsets="lasso", offset=6)
    fits = searched(sizes, (np.column_stack([x, offset]), y))
    assert positions(fits) == [{0, *order[:size]} for size in range(6)]


@pytest.mark.parametrize("search", [slow(search) for search in SEARCHES])
def test_whole_terms_marginality_and_always(search):
    formula, always = "y ~ z + a * x + a * b + w", ["z"]
    sizes = formula_candidates(formula, subsets=search, always=always)
    needs = {"a:x": {"a", "x"}, "a:b": {"a", "b"}}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.normal(size=(240, 3)), columns=["x", "z", "w"])
        table["a"], table["b"] = rng.choice(list("pqrs"), 240), rng.choice(list("uvw"), 240)
        table["y"] = 2 * table.x * ((table.a == "q") - 0.25) + 0.4 * table.w + rng.normal(size=240)

        def fitted(subset, table=table):
            return smf.ols(f"y ~ {' + '.join(['z', *subset])}", table).fit()

        fits = searched(sizes, table)
        found = [set(terms) - {"z"} for terms in fits.terms]
        assert all(terms[0] == "z" for terms in fits.terms)
        assert list(map(len, found)) == list(range(7))
        assert all(needs.get(term, set()) <= terms for terms in found for term in terms)
        assert fits.n_params.tolist() == [len(fitted(terms).params) + 1 for terms in found]
        np.testing.assert_allclose(-fits.losses.sum(axis=0), [fitted(t).llf for t in found])
        np.testing.assert_allclose(fits.predict(table)[:, 4], fitted(found[4]).fittedvalues)
        if search == "lasso":
            assert found[3] == {"a", "x", "a:x"}
        else:
            terms = ["a", "x", "b", "w", *needs]
            assert found == by_brute_force(search, lambda s: fitted(s).ssr, terms, 6, needs)


@pytest.mark.parametrize("search", SEARCHES)
def test_constant_duplicate_and_collinear_columns_come_last(search):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 4))
    y = x @ [3, 2, 1, 0.5] + rng.normal(size=150)
    wide = np.column_stack([np.full(150, 0.1), x, x[:, 0], x[:, 1] - 2 * x[:, 2], np.zeros(150)])
    with pytest.warns(LadjaxWarning, match="columns that add nothing|chose its terms"):
        fits = ladjax.fit(glm_candidates("gaussian", range(8), subsets=search), (wide, y), folds=0)
    assert fits.status == ["converged"] * 5 + ["collinear"] * 4
    assert fits.n_params.tolist() == [2, 3, 4, 5, 6, 6, 6, 6, 6]
    assert fits.terms[1] == ("1",)
    np.testing.assert_allclose(
        -fits.losses.sum(axis=0)[4:], sm.OLS(y, sm.add_constant(x)).fit().llf
    )


def test_nearly_collinear_columns_and_a_nearly_exact_fit_keep_their_digits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 8))
    x[:, 1] = x[:, 0] + 1e-4 * x[:, 1]
    y = x @ [1e4, -1e4, 2, 1, 0, 0, 0, 0] + 1e-6 * rng.normal(size=150)
    fits = searched(glm_candidates("gaussian", range(8), subsets="forward"), (x, y))
    theirs = sm.OLS(y, sm.add_constant(x)).fit(method="qr")
    assert fits.params[8]["residual_sd"] ** 2 == pytest.approx(theirs.ssr / 150, rel=1e-5)


@pytest.mark.parametrize("search", [slow(search) for search in SEARCHES])
def test_separation_is_a_status(search):
    x = np.random.default_rng(0).normal(size=(250, 5))
    with pytest.warns(LadjaxWarning, match="separate the responses"):
        fits = ladjax.fit(glm_candidates("bernoulli", range(5), subsets=search), (x, x[:, 3] > 0))
    assert fits.status[:3] == ["converged", "separated", "separated"]
    assert fits.terms[1] == ("3",)


@pytest.mark.parametrize("search", [slow("forward"), slow("lasso")])
def test_more_predictors_than_rows(search):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 60))
    data = x, 5 * x[:, 7] + rng.normal(size=30)
    with pytest.raises(InputError, match=r"too many coefficients for 30 rows\. Give max_terms"):
        ladjax.fit(glm_candidates("gaussian", range(60), subsets=search), data)
    with pytest.warns(LadjaxWarning, match="Lower max_terms"):
        fits = ladjax.fit(glm_candidates("gaussian", range(60), subsets=search, max_terms=25), data)
    assert fits.status[1] == "converged"
    assert fits.status[23:] == ["exact_fit"] * 3
    assert fits.terms[1] == ("7",)


def test_max_terms_bounds_the_other_subsets():
    assert len(glm_candidates("gaussian", range(30), subsets="all", max_terms=2)) == 1 + 30 + 435
    assert len(formula_candidates("y ~ a * b + c", subsets="all", max_terms=2)) == 1 + 3 + 3
    assert len(glm_candidates("gaussian", range(30), max_terms=4)) == 5


@pytest.mark.parametrize(
    ("family", "count", "options", "message"),
    [
        ("gaussian", 13, {"subsets": "all"}, "'forward', 'best' or 'lasso'"),
        ("gaussian", 50, {"subsets": "best"}, "max_terms=5 or less"),
        ("gaussian", 900, {"subsets": "best"}, "subsets='forward'"),
        ("poisson", 13, {"subsets": "best"}, "max_terms=6 or less"),
        ("student_t", 5, {"subsets": "lasso"}, "subsets='forward'"),
        ("gaussian", 5, {"subsets": "forward", "max_terms": -1}, "max_terms"),
    ],
)
def test_refusals_name_a_remedy(family, count, options, message):
    with pytest.raises(InputError, match=message):
        glm_candidates(family, range(count), **options)


def test_a_term_whose_columns_depend_on_the_others_is_refused():
    table = {"a": list("pq") * 20, "b": list("uuvv") * 10, "y": np.arange(40.0)}
    with pytest.raises(InputError, match="columns of b depend on which other terms"):
        ladjax.fit(formula_candidates("y ~ 0 + a + b", subsets="forward"), table)
