"""Each rival and each variant of LaD against another implementation, on the same data sets."""

import math
from functools import partial

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from statsmodels.tools import eval_measures

import ladjax
from ladjax import InputError, methods, models
from ladjax.core import validation
from ladjax.fitting.folds import study_folds
from ladjax.methods import CrossValidation, Lad
from ladjax.simulation import fitted
from tests.helpers import slow

N, REPLICATES = 24, 24
SUBSETS = [[], [0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]]
SIZES = np.array(list(map(len, SUBSETS)))
SITES = np.arange(N) ** 2 // 60

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")


def linear(rng, n):
    x = rng.normal(3, size=(n, 3))
    return x, x @ [0.7, 0.35, 0] + rng.normal(size=n)


def counts(rng, n):
    x = rng.normal(size=(n, 3))
    return x, rng.poisson(np.exp(1 + x @ [0.3, 0.15, 0]))


def run(chosen, generate=linear, family="gaussian", **options):
    """Each method's (replicates, K) weights, and the data sets."""
    usual = {"n": N, "replicates": REPLICATES, "delta": 0.05, "generator": "numpy"}
    candidates = models.glm_candidates(family, range(3), subsets="all")
    study = ladjax.simulate(
        generate, candidates, methods=chosen, keep_scores=True, **usual | options
    )
    weights = dict(zip(study.methods, study.scores[0, :, :, 0].swapaxes(0, 1), strict=True))
    return weights, [study.regenerate(0, replicate) for replicate in range(REPLICATES)]


def design(x, subset):
    return np.column_stack([np.ones(len(x)), x[:, subset]])


def test_the_criteria_are_statsmodels():
    weights, data = run(["aicc", "hq", "ebic", "ebic_0.5", "cp", "akaike_weights"])
    fits = [[sm.OLS(y, design(x, subset)).fit() for subset in SUBSETS] for x, y in data]
    likelihood, errors = (
        np.array([[getattr(f, a) for f in own] for own in fits]) for a in ("llf", "ssr")
    )
    bic, ways = eval_measures.bic(likelihood, N, SIZES + 2), np.log(special.comb(3, SIZES))
    expected = {
        "aicc": np.vectorize(eval_measures.aicc)(likelihood, N, SIZES + 2),
        "hq": eval_measures.hqic(likelihood, N, SIZES + 2),
        "ebic": bic + 2 * ways,
        "ebic_0.5": bic + ways,
        "cp": errors / np.array([[own[-1].scale] for own in fits]) + 2 * (SIZES + 1),
    }
    for name, criterion in expected.items():
        assert_array_equal(weights[name], np.eye(8)[criterion.argmin(axis=1)], name)
    aic = eval_measures.aic(likelihood, N, SIZES + 2)
    assert_allclose(weights["akaike_weights"], special.softmax(-aic / 2, axis=1), atol=1e-6)
    assert len({weights[name].tobytes() for name in expected}) >= 4


@pytest.fixture
def splits(monkeypatch):
    """The (replicates, n) folds that a study draws, by repeat."""
    drawn = {}

    def recording(root, index, n, split, *more):
        folds = study_folds(root, index, n, split, *more)
        by_repeat = np.asarray(folds).reshape(len(index), -1, n).swapaxes(0, 1)
        drawn.update(zip(split.repeats, by_repeat, strict=True))
        return folds

    monkeypatch.setattr(fitted, "study_folds", recording)
    return drawn


def held_out_losses(x, y, is_held, family, loss):
    """(K, held rows), by statsmodels."""
    for subset in SUBSETS:
        full = design(x, subset)
        if family == "poisson":
            fit = sm.GLM(y[~is_held], full[~is_held], sm.families.Poisson()).fit()
            density = stats.poisson.logpmf
        else:
            fit = sm.OLS(y[~is_held], full[~is_held]).fit()
            density = partial(stats.norm.logpdf, scale=math.sqrt(fit.ssr / fit.nobs))
        mean = fit.predict(full[is_held])
        yield -density(y[is_held], mean) if loss == "log" else (y[is_held] - mean) ** 2


@pytest.mark.parametrize(
    ("stated", "family", "groups"),
    [
        (CrossValidation(4, repeats=2, loss="squared_error", one_se=True), "gaussian", None),
        (CrossValidation(leave_out=10, repeats=4), "gaussian", None),
        slow(CrossValidation("loo", one_se=True), "gaussian", None),
        slow(CrossValidation(3, one_se=True), "gaussian", SITES),
        slow(CrossValidation("loo", loss="squared_error"), "gaussian", SITES),
        slow(CrossValidation(leave_out=2, repeats=3, loss="squared_error"), "poisson", SITES),
        slow(CrossValidation(3, repeats=2, one_se=True), "poisson", None),
    ],
)
def test_cross_validation_is_refitting_by_statsmodels(stated, family, groups, splits):
    generate = counts if family == "poisson" else linear
    weights, data = run({"cv": stated}, generate, family, groups=groups)
    if stated.folds == "loo" and groups is None:
        splits = {0: np.tile(np.arange(N), (REPLICATES, 1))}
    assert len(splits) == stated.repeats == len({fold.tobytes() for fold in splits.values()})
    for replicate, (x, y) in enumerate(data):
        masks = [
            fold[replicate] == number
            for fold in splits.values()
            for number in range(fold[replicate].max() + 1)
        ]
        units = np.arange(N) if groups is None else groups
        assert not any(set(units[mask]) & set(units[~mask]) for mask in masks)
        if stated.leave_out:
            assert {len(set(units[mask])) for mask in masks} == {stated.leave_out}
        else:
            assert (np.sum(masks, axis=0) == stated.repeats).all()
        losses = [np.array([*held_out_losses(x, y, mask, family, stated.loss)]) for mask in masks]
        mean = np.hstack(losses).mean(axis=1)
        error = np.std([own[mean.argmin()].mean() for own in losses], ddof=1)
        is_close = mean <= mean.min() + stated.one_se * error * math.sqrt(np.mean(masks))
        choice = min(np.flatnonzero(is_close), key=lambda k: (SIZES[k], mean[k]))
        assert_array_equal(weights["cv"][replicate], np.eye(8)[choice])


@pytest.mark.parametrize("extra", [0, slow(6)])
def test_linear_leave_one_out_is_scikit_learns_with_no_refit(extra, x64):
    x, y = linear(np.random.default_rng(0), N)
    x = np.column_stack([x, np.random.default_rng(1).normal(size=(N, extra)), x[:, 0] - x[:, 1]])
    columns, included = np.vstack([np.ones(N), x.T, y]), np.tri(extra + 5, dtype=bool)[1:]
    expected = [
        (y - cross_val_predict(LinearRegression(), x[:, :size], y, cv=LeaveOneOut())) ** 2
        for size in range(1, extra + 4)
    ]
    by_leverage = np.array(jax.jit(validation.leave_one_out)(columns, included))
    in_folds = jax.jit(validation.fold_sums, static_argnums=3)
    by_products = np.array(in_folds(columns, included, np.arange(N)[None], N))[..., 0]
    assert_allclose(by_products[0, :-1], expected, atol=1e-8)
    assert_allclose(by_leverage, by_products, atol=1e-8)
    assert np.isnan(by_leverage[:, -1]).all()


def rare(rng, n):
    x, y = linear(rng, n)
    return np.column_stack([x[:, :2], np.arange(n) == 5]), y


def cubic_in_years(rng, n):
    year = np.linspace(1990, 2020, n)
    return np.vander(year, 4, increasing=True)[:, 1:], (year - 2005) ** 3 / 100 + rng.normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("generate", [rare, cubic_in_years])
def test_where_cross_products_lose_their_digits_the_models_are_refitted(generate):
    weights, _ = run({"loo": CrossValidation("loo"), "refits": f"cv_{N}"}, generate)
    assert_array_equal(weights["loo"], weights["refits"])
    if generate is cubic_in_years:
        assert run({"cv": CrossValidation(4, repeats=2)}, generate)[0]["cv"][:, -1].all()


@pytest.mark.slow
def test_a_method_that_cannot_decide_gives_no_weights():
    assert np.isnan(run(["aicc"], n=3)[0]["aicc"]).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_variant_of_lad_is_the_study_with_those_settings(compilations):
    settings = {
        "paper": {},
        "held out": {"folds": 4},
        "sandwich": {"correction": "sandwich"},
        "scaled": {"prior": "scaled", "temperature": 9.0},
    }
    variants = {name: Lad(**own) for name, own in settings.items()}
    variants |= {"top": Lad(folds=4, pick="top"), "hard": Lad(within="hard"), "cv": "cv_4"}
    together, _ = run(variants)
    # One fit with sandwich traces, and one without for the folds that three methods share.
    assert compilations.count("jit(fit_stage)") == 2
    for name, own in settings.items():
        assert_allclose(together[name], run(["lad_soft"], **own)[0]["lad_soft"], atol=1e-5)
    assert_allclose(together["hard"], run(["lad_hard"])[0]["lad_hard"], atol=1e-5)
    assert_array_equal(together["top"], np.eye(8)[together["held out"].argmax(axis=1)])
    assert len({own.tobytes() for own in together.values()}) == len(variants)
    inherited = run({"in": Lad(folds=0), "out": Lad(), "bic": "bic"}, folds=4)[0]
    assert_allclose(inherited["in"], together["paper"], atol=1e-5)
    assert_allclose(inherited["out"], together["held out"], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: CrossValidation(5, leave_out=3), {}, "folds or leave_out"),
        (lambda: CrossValidation("loo", repeats=2), {}, "same every time"),
        (lambda: CrossValidation(leave_out=3, one_se=True), {}, "Give repeats"),
        (lambda: CrossValidation(leave_out=N), {}, "leave_out"),
        (lambda: CrossValidation(10), {"groups": SITES}, "number of folds"),
        (lambda: CrossValidation(repeats=2), {"dependence": "serial"}, "fixed blocks"),
        (lambda: Lad(folds=5, correction="sandwich"), {}, "not both"),
        (lambda: Lad(pick="best"), {}, "pick"),
        (lambda: Lad, {}, "is a class"),
        (lambda: "cp", {"family": "poisson"}, "Gaussian regressions"),
        (lambda: "lad_soft", {"delta": None, "target": "gaussian: 0"}, "needs a tolerance"),
        (lambda: "bic", {"target": "gaussian: 0+1"}, r"nearest are 'gaussian: 0 \+ 1'"),
        (lambda: "bic", {"groups": "site"}, "no named columns"),
        (lambda: "bic", {"groups": SITES[1:]}, "one label for each"),
        (lambda: methods.CrossValidation(loss="mae"), {}, "squared_error"),
    ],
)
def test_refusals(make, options, message):
    with pytest.raises(InputError, match=message):
        run([make()], **options)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_shaos_table(shared):
    x = np.loadtxt(shared / "data/regression/shao.csv", delimiter=",", skiprows=1)
    expected = np.genfromtxt(shared / "reference/shao.csv", delimiter=",", skip_header=1)
    study = ladjax.studies.shao.study(x, 4000, draws=100)
    assert study.methods[:4] == ["aic", "bic", "leave-one-out", "delete-25"]
    assert_array_equal(expected[:, :4], ladjax.studies.shao.SLOPES)
    assert np.nanmax(np.abs(study.exact[:, :4, 0] - expected[:, 4:])) < 0.04
