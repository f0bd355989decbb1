"""A search is redone in each fold, whichever way it is fitted."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.tree import DecisionTreeRegressor

import ladjax
from ladjax import InputError, LadjaxWarning, methods
from ladjax.models import glm_candidates
from tests.helpers import run_command, slow

N, P, MOST = 150, 8, 4
SIZES = glm_candidates("gaussian", range(P), subsets="forward", max_terms=MOST)
pytestmark = pytest.mark.filterwarnings("ignore:.*(dominates|prior):ladjax.LadjaxWarning")


def generate(rng, n):
    x = rng.normal(size=(n, P))
    return x, x[:, 2] + 0.6 * x[:, 5] + rng.normal(size=n)


X, Y = generate(np.random.default_rng(0), N)
FOLD = np.arange(N) % 5


def forward(x, y, train):
    """Every row's loss at each size, and the columns in order of entry."""
    chosen, losses = [], []

    def residuals(columns):
        design = np.column_stack([np.ones(len(y)), x[:, columns]])
        return y - design @ np.linalg.lstsq(design[train], y[train])[0]

    for _ in range(MOST + 1):
        own = residuals(chosen)
        losses.append(-stats.norm.logpdf(own, scale=np.sqrt(np.mean(own[train] ** 2))))
        others = [j for j in range(P) if j not in chosen]
        chosen.append(min(others, key=lambda j: np.sum(residuals([*chosen, j])[train] ** 2)))
    return np.array(losses), chosen[:-1]


def cross_fitted(x, y, fold):
    each = np.array([forward(x, y, fold != number)[0] for number in range(5)])
    return each[fold, :, np.arange(len(y))], each


def test_losses_terms_and_frequencies_against_numpy(tmp_path):
    fits = ladjax.fit(SIZES, (X, Y), folds=FOLD)
    np.testing.assert_allclose(fits.losses, cross_fitted(X, Y, FOLD)[0], rtol=1e-9)
    whole = forward(X, Y, FOLD >= 0)[1]
    assert fits.terms == [tuple(map(str, sorted(whole[:size]))) for size in range(MOST + 1)]
    orders = [forward(X, Y, number != FOLD)[1] for number in range(5)]
    shares = [np.mean([np.isin(range(P), o[:s]) for o in orders], axis=0) for s in range(MOST + 1)]
    np.testing.assert_allclose(fits.term_frequencies(), shares)

    fits.save(tmp_path / "fits.ladjax")
    loaded = ladjax.load(tmp_path / "fits.ladjax")
    pd.testing.assert_frame_equal(loaded.term_frequencies(), fits.term_frequencies())
    result = ladjax.compare(loaded, delta=0.05)
    np.testing.assert_array_equal(result.scores, ladjax.compare(fits, delta=0.05).scores)
    assert result.complexity.tolist() == [0, 1, 2, 3, 4]
    assert not result.bias.any()
    assert "chooses a size, and not the terms" in result.describe()
    assert "has 2, 5;" in result.describe()


def variances_to_the_best(result):
    """Of each difference, from the posterior's scale less the prior's."""
    contrast = np.eye(len(result.names)) - np.eye(len(result.names))[result.mean_loss.argmin()]
    return np.diagonal(contrast @ result.posterior.scale @ contrast.T)


def added_variances(held_out, each):
    """For each gap to the best: (F - 1) n times its variance across fits, at most its own."""
    best = held_out.mean(axis=0).argmin()
    own = (held_out - held_out[:, [best]]).var(axis=0) * len(held_out)
    across = (len(each) - 1) * (each - each[:, [best]]).var(axis=0).sum(axis=1)
    return np.minimum(own, across), across > own


def test_instability_widens_each_gap_and_at_most_doubles_it():
    wide, narrow = (
        variances_to_the_best(ladjax.compare(ladjax.fit(SIZES, (X, Y), folds=FOLD, instability=on)))
        for on in (None, False)
    )
    expected, is_capped = added_variances(*cross_fitted(X, Y, FOLD))
    np.testing.assert_allclose(wide - narrow, expected, atol=1e-8)
    assert 0 < is_capped.sum() < MOST


def test_instability_of_cross_validate():
    estimators = {"line": LinearRegression(), "tree": DecisionTreeRegressor(random_state=0)}
    options = {"cv": KFold(5), "loss": "squared_error"}
    plain = ladjax.cross_validate(estimators, X, Y, **options)
    table = ladjax.cross_validate(estimators, X, Y, instability=True, **options)
    each = np.array(
        [
            [(Y - model.fit(X[train], Y[train]).predict(X)) ** 2 for model in estimators.values()]
            for train, _ in KFold(5).split(X)
        ]
    )
    assert plain.instability is None
    np.testing.assert_allclose(table.losses, plain.losses)
    wide, narrow = (
        variances_to_the_best(ladjax.compare(t, complexity=[1, 2])) for t in (table, plain)
    )
    np.testing.assert_allclose(wide - narrow, added_variances(table.losses, each)[0], atol=1e-8)
    with pytest.raises(InputError, match="held out equally often"):
        ladjax.cross_validate(
            estimators, X, Y, instability=True, **options | {"cv": ShuffleSplit(3)}
        )


@pytest.mark.parametrize("groups", [None, slow(np.arange(N) // 5)])
def test_a_replicate_of_a_study_is_fit_and_compare(groups):
    seen = {}

    def record(trial):
        seen[int(trial.key[-1])] = trial.held_out(5)[1], trial.terms
        return trial.terms[2, [2, 5]].all()

    study = ladjax.simulate(
        generate,
        SIZES,
        generator="numpy",
        n=N,
        replicates=4,
        delta=[0.01, 0.15],
        groups=groups,
        methods=["lad_soft", "bic", "ebic", "cv_5"],
        measures={
            "found": methods.from_numpy(record),
            "has 5": lambda trial, weights: weights @ trial.terms[:, 5].astype(float),
        },
        draws=2**14,
        keep_scores=True,
    )
    for replicate, (fold, terms) in seen.items():
        fits = ladjax.fit(SIZES, study.regenerate(0, replicate), folds=fold, groups=groups)
        assert [tuple(map(str, np.flatnonzero(own))) for own in terms] == fits.terms
        alone = ladjax.compare(fits, delta=[0.01, 0.15], draws=2**14).scores
        np.testing.assert_allclose(study.scores[0, replicate, 0], alone, atol=0.02)
    assert study.complexity.tolist() == [0, 1, 2, 3, 4]
    assert study.to_frame("has 5").query("method == 'bic'")["has 5"].tolist() == [1, 1]


@pytest.mark.slow
def test_the_truth_of_a_size_is_its_expected_held_out_loss():
    def in_jax(key, n):
        z = jax.random.normal(key, (n, P + 1))
        return z[:, :P], z[:, 2] + 0.6 * z[:, 5] + z[:, P]

    options = {"true_losses": "estimate", "truth_rows": 2**17, "delta": 0.08}
    study = ladjax.simulate(in_jax, SIZES, n=60, replicates=8, **options)
    rng, fold = np.random.default_rng(1), np.arange(60) % 5
    means = np.array([cross_fitted(*generate(rng, 60), fold)[0].mean(axis=0) for _ in range(150)])
    gaps = means - means[:, [2]]
    error = np.abs(study.true_losses.ravel() - study.true_losses.ravel()[2] - gaps.mean(axis=0))
    assert (error <= 4 * gaps.std(axis=0) / np.sqrt(140)).all()
    assert gaps.mean(axis=0)[4] > 0.05


@pytest.mark.slow
def test_the_bootstrap_redoes_the_search_in_each_fold_of_each_resample():
    result = ladjax.bootstrap(SIZES, 300, data=(X, Y), folds=FOLD, delta=0.05)
    rng = np.random.default_rng(0)
    resamples = (rng.integers(N, size=N) for _ in range(100))
    theirs = np.array([cross_fitted(X[r], Y[r], FOLD[r])[0].mean(axis=0) for r in resamples])
    for size in (0, 3, 4):
        ours = result.mean_loss[:, size] - result.mean_loss[:, 2]
        assert stats.ks_2samp(ours, theirs[:, size] - theirs[:, 2]).pvalue > 1e-3


@pytest.mark.slow
def test_the_command_searches_with_groups(tmp_path):
    table = pd.DataFrame(X, columns=list("abcdefgh")).assign(y=Y, site=np.arange(N) // 5)
    table.to_csv(tmp_path / "data.csv", index=False)
    words = "--subsets", "forward", "--max-terms", MOST, "--groups", "site", "--delta", 0.05
    done = run_command("fit", "regression", tmp_path / "data.csv", "y ~ .", *words, "--json")
    fits = ladjax.fit(SIZES, (X, Y), groups=table.site)
    printed = json.loads(done.stdout)
    np.testing.assert_allclose(
        printed["scores"], ladjax.compare(fits, delta=0.05).scores, atol=1e-5
    )
    assert list(printed["params"]["gaussian: forward, 2 terms"])[1:3] == ["c", "f"]


def test_a_lasso_from_statsmodels_gets_a_caveat():
    lasso = sm.OLS(Y, sm.add_constant(X)).fit_regularized(alpha=0.2, refit=True)
    with pytest.warns(LadjaxWarning, match="does not allow for that search"):
        ladjax.from_statsmodels({"lasso": lasso})
