"""Rows stay the user's rows after some are dropped, and losses of two kinds are told apart."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ladjax
from ladjax import InputError, LadjaxWarning, models

RNG = np.random.default_rng(0)
X = RNG.uniform(1, 5, 200)
TABLE = pd.DataFrame({"x": X, "y": 3 * X + RNG.normal(size=200)})
TABLE.loc[:29, "x"] = np.nan
NAMED = TABLE.rename(index="case {}".format)
CANDIDATES = models.formula_candidates("y ~ log(x)")


def with_row(table, position, **values):
    changed = table.copy()
    changed.loc[table.index[position], list(values)] = list(values.values())
    return changed


@pytest.fixture(scope="module")
def fits():
    return ladjax.fit(CANDIDATES, with_row(NAMED, 150, x=5, y=-30), missing="drop")


@pytest.mark.parametrize(
    ("table", "row"),
    [
        (with_row(TABLE, 57, x=0), "labelled 57"),
        (with_row(TABLE, 57, x=0).to_dict("list"), "labelled 57"),
        (with_row(NAMED, 57, x=0)[::-1], "labelled 'case 57'"),
    ],
)
def test_a_refusal_names_the_users_row(table, row):
    with pytest.raises(InputError, match=f"{row} holds -inf. Correct that row, [^.]*.$"):
        ladjax.fit(CANDIDATES, table, missing="drop")


def test_missing_values_are_not_blamed_for_another_fault():
    for model, table in [
        (CANDIDATES, with_row(TABLE, 199, x=0)[::-1]),
        (models.Formula("y ~ x + undefined(x)"), TABLE),
    ]:
        with pytest.raises(InputError) as refusal:
            ladjax.fit(model, table)
        assert "missing" not in str(refusal.value)


@pytest.mark.parametrize("argument", ["folds", "by"])
def test_a_missing_label_is_named_by_its_row(argument):
    table = NAMED.assign(part=np.where(np.arange(200) == 57, np.nan, np.arange(200) % 2))
    with pytest.raises(InputError, match="no label for the row labelled 'case 57'"):
        ladjax.fit(CANDIDATES, table, missing="drop", **{argument: "part"})


def test_new_rows_and_the_losses_keep_their_labels(fits):
    assert fits.to_frame().index.equals(NAMED.index[30:])
    new = with_row(NAMED, 57, x=0)
    with pytest.raises(InputError, match="labelled 'case 57'"):
        fits.losses_on(new, missing="drop")
    with pytest.raises(InputError, match="labelled 'case 57'"):
        fits.predict(new[50:60])
    with pytest.raises(InputError, match="groups has no label for the row labelled 'case 57'"):
        ladjax.compare(fits, groups=NAMED.y.round().mask(new.x == 0))


@pytest.mark.slow
def test_an_outlier_is_named_by_its_label(fits):
    with pytest.warns(LadjaxWarning) as caught:
        ladjax.compare(fits, delta=0.05)
    assert any("labelled 'case 150' dominates" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_density_beside_a_probability_has_a_caveat():
    table = pd.DataFrame({"x": X, "y": RNG.poisson(X / 10)})
    mass, density = (models.Formula("y ~ x", family) for family in ("poisson", "gaussian"))
    plain = models.External.statsmodels("ols", lambda rows: smf.ols("y ~ x", rows))
    for rival in (density, plain):
        with pytest.warns(LadjaxWarning, match=f"'{rival.name}' come from a density"):
            assert ladjax.fit([mass, rival], table).to_table().caveats
    assert [ladjax.fit(one, table).to_table().discrete for one in (mass, density)] == [True, False]


DAYS = pd.date_range("2020-03-01", periods=170, tz="Europe/Paris", name="day")


@pytest.mark.parametrize(
    "rows",
    [
        NAMED.index[30:],
        pd.RangeIndex(170)[::-1],
        DAYS,
        pd.MultiIndex.from_arrays([pd.Categorical(np.arange(170) % 2), DAYS.tz_localize(None)]),
    ],
)
def test_saved_fits_keep_their_labels(fits, rows, tmp_path):
    replace(fits, rows=rows).save(tmp_path / "fits")
    loaded = ladjax.load(tmp_path / "fits").to_table().rows
    assert (list(loaded), loaded.names) == (list(rows), rows.names)


def test_a_pair_too_short_to_show_a_reset_index_is_warned_of():
    y = TABLE.y[:20].sample(frac=1, random_state=0)
    with pytest.warns(LadjaxWarning, match="matched by index") as caught:
        fitted = ladjax.fit(models.Glm("gaussian", ["x"]), (pd.DataFrame({"x": X[:20]}), y))
    assert len(caught) == 1
    assert fitted.params[0]["x"] == pytest.approx(np.polyfit(X[:20], TABLE.y[:20], 1)[0])
