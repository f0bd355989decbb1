import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets, metrics
from sklearn import model_selection as selection
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import ladjax
from ladjax import InputError, LadjaxWarning

X, Y = datasets.load_diabetes(return_X_y=True)
IRIS, SPECIES = datasets.load_iris(return_X_y=True)
LOGISTIC = make_pipeline(StandardScaler(), LogisticRegression())
RIDGES = {"weak": Ridge(0.01), "strong": Ridge(10)}


@pytest.mark.parametrize(("loss", "power"), [("squared_error", 2), ("absolute_error", 1)])
def test_regression_losses_are_those_of_cross_val_predict(loss, power):
    table = ladjax.cross_validate(RIDGES, X, Y, loss=loss)
    for column, model in zip(table.losses.T, RIDGES.values(), strict=True):
        assert_allclose(column, np.abs(Y - selection.cross_val_predict(model, X, Y)) ** power)
    assert table.noise > table.losses.mean(axis=0).max()


@pytest.mark.parametrize("classes", [2, 3])
def test_class_losses_are_those_of_cross_val_predict(classes):
    y = np.array(["b", "a", "c"])[np.maximum(SPECIES, 3 - classes)]
    chances = selection.cross_val_predict(LOGISTIC, IRIS, y, method="predict_proba")
    log, brier, wrong = (
        ladjax.cross_validate([LOGISTIC], IRIS, y, loss=loss).losses[:, 0]
        for loss in ("log", "brier", "zero_one")
    )
    assert_allclose(log, -np.log(chances[y[:, None] == np.unique(y)]))
    assert_allclose(wrong, selection.cross_val_predict(LOGISTIC, IRIS, y) != y)
    assert brier.mean() == pytest.approx(metrics.brier_score_loss(y, chances, pos_label="c"))


def test_a_search_gives_its_settings_on_its_own_folds():
    folds = selection.KFold(3, shuffle=True, random_state=0)
    grid = {"max_depth": [1, 3]}
    search = selection.GridSearchCV(DecisionTreeRegressor(random_state=0), grid, cv=folds)
    table = ladjax.cross_validate(
        search, X[:441], Y[:441], loss=lambda y, fit: (y - fit) ** 2, complexity="max_depth"
    )
    search.set_params(scoring="neg_mean_squared_error").fit(X[:441], Y[:441])
    assert (table.names, table.n_params.tolist()) == (["max_depth=1", "max_depth=3"], [1, 3])
    assert_allclose(table.losses.mean(axis=0), -search.cv_results_["mean_test_score"])


@pytest.mark.slow
def test_compare_reads_the_units_and_the_groups_and_corrects_nothing():
    groups, options = np.arange(442) % 40, {"loss": "squared_error", "complexity": "alpha"}
    table = ladjax.cross_validate(RIDGES, X, Y, groups=groups, n_jobs=2, **options)
    theirs = selection.cross_val_predict(Ridge(10), X, Y, groups=groups, cv=selection.GroupKFold())
    assert_allclose(table.losses[:, 1], (Y - theirs) ** 2)
    result = ladjax.compare(table, tau=0.5)
    by_hand = {"complexity": [0.01, 10], "prior": "scaled", "noise": table.noise, "groups": groups}
    assert_allclose(result.scores, ladjax.compare(table.losses, tau=0.5, **by_hand).scores)
    assert_allclose(result.mean_loss, table.losses.mean(axis=0))
    assert result.n_groups == 40


def test_rows_that_are_held_out_often_or_never():
    y, options = pd.Series(Y, np.arange(442) * 2), {"loss": "squared_error"}
    series = ladjax.cross_validate(RIDGES, X, y, cv=selection.TimeSeriesSplit(3), **options)
    assert (len(series.losses), series.rows[0]) == (330, 224)
    assert "112 rows" in series.notes[0]
    twice = [*selection.KFold(3).split(X), *selection.KFold(4).split(X)]
    parts = [ladjax.cross_validate(RIDGES, X, y, cv=cv, **options).losses for cv in (3, 4, twice)]
    assert_allclose(parts[2], (parts[0] + parts[1]) / 2)
    with pytest.warns(LadjaxWarning, match="rows of one group"):
        ladjax.cross_validate(RIDGES, X, y, cv=twice, groups=np.arange(442) % 9, **options)


def test_densities_and_precomputed_kernels():
    table = ladjax.cross_validate([GaussianMixture()], IRIS)
    expected = -selection.cross_val_score(GaussianMixture(), IRIS).mean()
    assert table.losses.mean() == pytest.approx(expected)
    model, kernel = SVC(kernel="precomputed"), IRIS @ IRIS.T
    table = ladjax.cross_validate([model], kernel, SPECIES, loss="zero_one")
    assert_allclose(
        table.losses[:, 0], selection.cross_val_predict(model, kernel, SPECIES) != SPECIES
    )


def test_an_infinite_log_loss_needs_an_explicit_option():
    tree = {"tree": DecisionTreeClassifier(random_state=0)}
    with pytest.raises(InputError, match=r"'tree' gives probability 0.*least_probability"):
        ladjax.cross_validate(tree, IRIS, SPECIES)
    table = ladjax.cross_validate(tree, IRIS, SPECIES, least_probability=0.01)
    assert_allclose(np.unique(table.losses), -np.log([0.98, 0.01]))
    assert "0.01" in table.notes[0]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((RIDGES, X, Y + 0.5), {}, "squared_error"),
        ((RIDGES, X, Y), {}, "squared_error"),
        ((RIDGES, X, Y[1:]), {"loss": "squared_error"}, "442 rows"),
        ((RIDGES, X, Y), {"loss": metrics.mean_squared_error}, "Leave out the mean"),
        ((RIDGES, X, Y), {"loss": "squared_error", "cv": 1}, "cv cannot split"),
        ((RIDGES, X, Y), {"loss": "squared_error", "complexity": "depth"}, "none called"),
        ((RIDGES, X * np.nan, Y), {"loss": "squared_error"}, "'weak' failed in the fold"),
        (([Ridge], X, Y), {}, "such as Ridge"),
        (([SVC()], IRIS, SPECIES), {}, "zero_one"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(InputError, match=message):
        ladjax.cross_validate(*arguments, **options)


def test_tau_for_an_own_loss_is_measured_from_the_best_constant():
    def pinball(y, guess):
        return np.maximum(0.9 * (y - guess), 0.1 * (guess - y))

    table = ladjax.cross_validate(RIDGES, X, Y, loss=pinball)
    assert table.noise == pytest.approx(pinball(Y, np.quantile(Y, 0.9)).mean())
    rare = np.where(Y > 250, "ill", "well")
    table = ladjax.cross_validate(
        [LOGISTIC], X, rare, loss=lambda y, guess: (y != guess) * np.where(y == "ill", 20, 1)
    )
    assert table.noise == pytest.approx((rare == "well").mean())


def test_groups_make_scikit_learns_folds_and_reach_an_inner_search():
    groups = np.random.default_rng(0).permutation(np.arange(len(Y)) % 17)
    folds = selection.GroupKFold(3)
    search = selection.GridSearchCV(Ridge(), {"alpha": [0.01, 1]}, cv=folds)
    table = ladjax.cross_validate([search], X, Y, cv=folds, groups=groups, loss="squared_error")
    theirs = selection.cross_val_predict(
        search, X, Y, cv=folds, groups=groups, params={"groups": groups}
    )
    assert_allclose(table.losses[:, 0], (Y - theirs) ** 2)


def test_rows_are_matched_by_index_and_a_regressor_has_no_error_rate():
    table = ladjax.cross_validate(RIDGES, pd.DataFrame(X), pd.Series(Y)[::-1], loss="squared_error")
    assert_allclose(table.losses, ladjax.cross_validate(RIDGES, X, Y, loss="squared_error").losses)
    with pytest.raises(InputError, match="is a regressor"):
        ladjax.cross_validate(RIDGES, X, Y, loss="zero_one")
