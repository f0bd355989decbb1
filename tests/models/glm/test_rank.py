"""Parameters are counted by rank, wherever a model is fitted."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning, models

pytestmark = pytest.mark.filterwarnings("ignore:.*(collinear|rank.deficient)")

CELLS = [(a, b) for a in "pqr" for b in "uvw" if (a, b) not in [("r", "w"), ("q", "v")]]
CANDIDATES = [models.Formula("y ~ a + b"), models.Formula("y ~ a * b")]


def with_empty_cells(rng, n):
    return pd.DataFrame(CELLS * (n // 7), columns=["a", "b"]).assign(y=rng.normal(size=n))


TABLE = with_empty_cells(np.random.default_rng(0), 84)


def test_empty_cells_are_not_counted_and_not_predicted_unsaid():
    with pytest.warns(LadjaxWarning, match="not counted as parameters"):
        fits = ladjax.fit(CANDIDATES, TABLE)
    assert fits.n_params.tolist() == fits.effective_params.tolist() == [6, 8]
    means = TABLE.groupby(["a", "b"]).y.transform("mean")
    assert_allclose(fits.predict(TABLE[:7])[:, 1], means[:7])
    with pytest.warns(LadjaxWarning, match=r"do not determine what 'gaussian: y ~ a \+ b \+ a:b' "):
        fits.predict({"a": ["p", "r"], "b": ["u", "w"]})


@pytest.mark.slow
def test_folds_and_groups_count_each_data_set():
    assert ladjax.fit(CANDIDATES, TABLE, folds=3).n_params.tolist() == [6, 8]
    lacks_a_cell = (TABLE.index < 42) & (TABLE.index % 7 != 0)
    grouped = ladjax.fit(CANDIDATES, TABLE, by=lacks_a_cell)
    assert [grouped[label].n_params[1] for label in (False, True)] == [8, 7]


@pytest.mark.slow
def test_a_coefficient_of_zero_is_counted_and_so_is_the_rank_of_a_separated_fit():
    x = np.tile([-1.0, -1, 1, 1], 10)
    table = {"x": x, "twice": 2 * x, "y": np.tile([0.0, 1], 20)}
    model = models.Formula("y ~ x + twice", "binomial")
    assert ladjax.fit(model, table).n_params.tolist() == [2]
    with pytest.warns(LadjaxWarning, match="separation"):
        assert ladjax.fit(model, table | {"y": 1.0 * (x > 0)}).n_params.tolist() == [2]


@pytest.mark.slow
def test_raw_powers_that_are_lost_to_rounding_point_to_poly():
    year = np.resize(np.arange(1990.0, 2021), 93)
    with pytest.warns(LadjaxWarning, match=r"collinear .* poly\(x, 3\)"):
        ladjax.fit(models.Formula("y ~ poly(year, 4, raw=TRUE)"), {"year": year, "y": np.sin(year)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_a_bootstrap_is_corrected_by_each_resamples_rank():
    ours = ladjax.bootstrap(CANDIDATES, 12, data=TABLE[:21], delta=0.1)
    plain = [
        models.External.statsmodels(text, lambda rows, text=text: smf.ols(text, rows))
        for text in ("y ~ a + b", "y ~ a * b")
    ]
    theirs = ladjax.bootstrap(plain, 12, data=TABLE[:21], delta=0.1)
    assert_allclose(ours.mean_loss, theirs.mean_loss, rtol=1e-6)
    assert_array_equal(ours.complexity, [6, 8])


def study(generate=with_empty_cells, **options):
    options |= {"n": 84, "delta": 0.1, "generator": "numpy", "methods": ["aic"]}
    return ladjax.simulate(generate, CANDIDATES, **{"replicates": 4} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_a_study_counts_by_rank():
    result = study(measures={"count": lambda trial: trial.n_params[1]})
    assert_array_equal(result.complexity, [6, 8])
    assert (result.to_frame()["count"] == 8).all()


def as_before_the_correction(folder):
    with zipfile.ZipFile(folder / "study.ladjax") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["ladjax.json"])
    index["content"]["dict"].remove(["formulas", 3])
    with zipfile.ZipFile(folder / "study.ladjax", "w") as archive:
        for name, content in (members | {"ladjax.json": json.dumps(index)}).items():
            archive.writestr(name, content)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize(
    "run", [study, lambda **o: ladjax.bootstrap(CANDIDATES, data=TABLE[:21], delta=0.1, **o)]
)
def test_collinear_fits_from_before_the_correction_are_not_extended(run, tmp_path):
    run(replicates=4, checkpoint=tmp_path, chunk_size=4)
    run(replicates=8, checkpoint=tmp_path, chunk_size=4)
    as_before_the_correction(tmp_path)
    with pytest.raises(InputError, match="counts were corrected"):
        run(replicates=12, checkpoint=tmp_path, chunk_size=4)
