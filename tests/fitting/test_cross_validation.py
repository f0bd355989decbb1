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
    # Before 1.7, scikit-learn scores one class at a time. Of two, it counts only one.
    each = list(map(metrics.brier_score_loss, np.unique(y)[:, None] == y, chances.T))
    assert brier.mean() == pytest.approx(sum(each) if classes > 2 else each[1])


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


@pytest.mark.parametrize("kept", [442, 300])
def test_a_reset_index_is_refused_with_advice_that_pairs_the_rows(kept):
    order = np.random.default_rng(0).permutation(442)[:kept]
    scaled, y = pd.DataFrame(X[order]), pd.Series(Y).iloc[order]
    with pytest.raises(InputError, match=r"index of 'X'.*pass them as arrays"):
        ladjax.cross_validate(RIDGES, scaled, y, loss="squared_error")
    table = ladjax.cross_validate(RIDGES, scaled.to_numpy(), y, loss="squared_error")
    assert_allclose(
        table.losses[:, 1], (y - selection.cross_val_predict(Ridge(10), scaled, y)) ** 2
    )
    assert table.rows.equals(y.index)


def test_a_pairing_that_the_values_do_not_settle_is_said():
    noise = pd.Series(np.random.default_rng(0).normal(size=442))
    with pytest.warns(LadjaxWarning, match="matched by index"):
        table = ladjax.cross_validate(RIDGES, pd.DataFrame(X), noise[::-1], loss="squared_error")
    assert_allclose(table.response, noise)


def test_rows_keep_their_labels_in_messages_and_when_some_are_left_out():
    y = pd.Series(Y, [f"p{row}" for row in range(442)])
    with pytest.raises(InputError, match="the row labelled 'p7'"):
        ladjax.cross_validate(RIDGES, X, y.mask(y.index == "p7"), loss="squared_error")
    later = selection.TimeSeriesSplit(3)
    table = ladjax.cross_validate(RIDGES, X, Y, cv=later, loss="squared_error")
    assert list(table.rows) == list(range(112, 442))


def test_every_setting_of_a_search_has_a_name_of_its_own():
    tree, settings = DecisionTreeRegressor(max_depth=2, random_state=0), [1, 3, 1.0]
    search = selection.GridSearchCV(tree, {"max_features": [*settings, np.int64(3)]}, cv=2)
    table = ladjax.cross_validate(search, X, Y, loss="squared_error")
    assert table.names == ["max_features=1", "max_features=3", "max_features=1.0"]
    assert "1 repeat" in table.notes[0]
    theirs = search.set_params(scoring="neg_mean_squared_error").fit(X, Y).cv_results_
    assert_allclose(table.losses.mean(axis=0), -theirs["mean_test_score"][:3])
    close = selection.GridSearchCV(Ridge(), {"alpha": [1.0, 1 + 1e-12]}, cv=2)
    assert len(ladjax.cross_validate(close, X, Y, loss="squared_error").names) == 2


def test_splits_are_counted_before_they_are_made():
    x = np.zeros((900_000, 1))
    with pytest.raises(InputError, match=r"900,000 splits of 900,000 rows.*TB"):
        ladjax.cross_validate(RIDGES, x, x, cv=len(x), loss="squared_error")
    with pytest.raises(InputError, match="more splits than the limit"):
        ladjax.cross_validate(RIDGES, X, Y, cv=selection.LeavePOut(200), loss="squared_error")
    once = ladjax.cross_validate(RIDGES, X, Y, cv=selection.KFold().split(X), loss="squared_error")
    assert_allclose(once.losses, ladjax.cross_validate(RIDGES, X, Y, loss="squared_error").losses)
