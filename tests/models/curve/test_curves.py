import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ladjax
from ladjax import InputError, LadjaxWarning, models
from tests.models.curve.nist import MEANS, correct_digits, read_problem

X = np.linspace(0, 5, 60)
Y = 3 * np.exp(-0.7 * X) + np.random.default_rng(0).normal(0, 0.05, 60)
START = {"rate": 1, "a": 1}


def decay(params, x):
    return params["a"] * jnp.exp(-params["rate"] * x)


def fit_decay(y=Y, start=START, bounds=None, **options):
    return ladjax.fit(models.Curve("decay", decay, start, bounds, **options), (X, y))


@pytest.mark.parametrize("amplitude", [None, "a"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_curve_matches_scipy_in_any_units(amplitude, unit):
    (a, rate), _ = optimize.curve_fit(
        lambda x, a, rate: a * np.exp(-rate * x), X, Y, xtol=1e-14, ftol=1e-14
    )
    residuals = unit * (Y - a * np.exp(-rate * X))
    sd = np.sqrt(np.mean(residuals**2))
    fits = fit_decay(Y * unit, {"rate": 1, "a": unit}, amplitude=amplitude)
    assert fits.params[0] == pytest.approx(
        {"a": a * unit, "rate": rate, "residual_sd": sd}, rel=1e-6, abs=0
    )
    assert_allclose(fits.losses[:, 0], -stats.norm.logpdf(residuals, scale=sd), atol=1e-5)
    assert fits.noise == pytest.approx(
        -stats.norm.logpdf(Y * unit, Y.mean() * unit, Y.std() * unit).mean()
    )
    assert (fits.n_params.tolist(), fits.status) == ([3], ["converged"])


def test_a_fit_on_a_bound_says_so_and_equal_bounds_fix_a_parameter():
    with pytest.warns(LadjaxWarning, match="'decay' ended with 'rate' on a bound"):
        bounded = fit_decay(bounds={"rate": (1, None)})
    fixed = fit_decay(bounds={"rate": (1, 1)})
    shape = np.exp(-X)
    for fits in (bounded, fixed):
        assert fits.converged.all()
        assert fits.params["decay"]["a"] == pytest.approx(shape @ Y / (shape @ shape))
    assert fixed.n_params.tolist() == [2]


def test_exact_unfinished_and_impossible_fits_are_reported():
    with pytest.warns(LadjaxWarning, match="fits the data exactly"):
        assert fit_decay(3 * np.exp(-0.7 * X)).params[0]["rate"] == pytest.approx(0.7)
    with pytest.warns(LadjaxWarning, match="'decay' did not converge"):
        assert not fit_decay(max_steps=1).converged.any()
    with pytest.raises(InputError, match="'decay' has no finite loss"):
        fit_decay(start={"rate": -1e9, "a": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"speed": (0, 1)}}, "no parameter 'speed'"),
        ({"bounds": {"rate": (2, 3)}}, "outside its bounds"),
        ({"bounds": {"rate": (3, 2)}}, "lower <= upper"),
        ({"start": {"a": 1}}, "mean failed with KeyError: 'rate'"),
        ({"start": [1, 1]}, "dicts by parameter"),
        ({"y": np.where(X == 0, np.nan, Y)}, "row 0"),
        ({"y": Y[:-1]}, "one row for each observation"),
    ],
)
def test_bad_curves_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_decay(**options)


@pytest.mark.slow
@pytest.mark.parametrize("name", MEANS)
@pytest.mark.exhaustive
def test_nist_from_both_starts(shared, name):
    data, starts, certified = read_problem(shared, name)
    curves = [models.Curve(str(number), MEANS[name], start) for number, start in enumerate(starts)]
    fits = ladjax.fit(curves, data, baselines=False)
    assert min(correct_digits(params, certified) for params in fits.params.values()) >= 4


@pytest.fixture(scope="module")
def prorocentrum(shared):
    return pd.read_csv(shared / "data/thermal/prorocentrum.csv").to_numpy().T


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e6, 1e-9])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.exhaustive
def test_thermal_fits_are_as_good_as_the_authors(shared, prorocentrum, seed, unit):
    reference = pd.read_csv(shared / "reference/thermal_rss.csv")
    fits = ladjax.fit(models.thermal_curves(), (prorocentrum[0], prorocentrum[1] * unit), seed=seed)
    rss = np.exp(2 * fits.losses.mean(axis=0) - 1) / (2 * np.pi) * 148 / unit**2
    assert fits.names == list(reference["model"])
    assert fits.n_params.tolist() == [4, 4, 4, 4, 5, 5, 6, 7, 8]
    assert fits.converged.all()
    assert (rss <= 1.001 * reference["rss"]).all()
    # The authors hold t_min below two rates of 0, and stop short in the polynomial.
    assert list(reference["model"][rss < 0.99 * reference["rss"]]) == ["extended_briere"]


@pytest.mark.filterwarnings("ignore:.*depend on the order of the rows")
@pytest.mark.slow
def test_the_papers_thermal_selection(prorocentrum):
    fits = ladjax.fit(models.thermal_curves(), tuple(prorocentrum))
    assert (fits.noise, fits.floor) == pytest.approx((-11.578184, -12.324827), abs=1e-6)
    assert fits.params["weibull"]["b"] == pytest.approx(-13.44, abs=0.01)
    result = ladjax.compare(fits, tau=0.25)
    assert result.delta[0] == pytest.approx(0.187, abs=5e-4)
    assert result.selected(result.delta[0], threshold=0.9) == ["briere1"]


def test_kelvin_is_refused():
    with pytest.raises(InputError, match="in Celsius"):
        ladjax.fit(models.thermal_curves(), (X + 290, Y))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_all_sixty_chlorella_curves_get_a_fit_or_a_status(shared):
    table = pd.read_csv(shared / "data/thermal/chlorella_tpc.csv")[["curve_id", "temp", "rate"]]
    with pytest.warns(LadjaxWarning, match="in the 60 groups"):
        grouped = ladjax.fit(models.thermal_curves(), table, by="curve_id")
    assert grouped.converged[:, [0, 1, 2, 3, 7]].all()
    assert (grouped.mean_loss[:, [5, 6]] <= grouped.mean_loss[:, [1, 3]] + 1e-7).all()
    for label, rows in table.groupby("curve_id"):
        fits = grouped[label]
        assert fits.losses.shape == (len(rows), 9)
        assert np.isfinite(fits.losses).all()
        assert fits.floor is None
        assert all(
            any(name in caveat for caveat in fits.caveats)
            for name in np.array(fits.names)[~fits.converged]
        )
        reached = [
            np.log(2 * np.pi * p["residual_sd"] ** 2) / 2 + 0.5 for p in fits.params.values()
        ]
        assert_allclose(fits.losses.mean(axis=0), reached, atol=1e-6)
        polynomial = np.polynomial.Polynomial.fit(rows["temp"], rows["rate"], 5)
        sd = np.std(rows["rate"] - polynomial(rows["temp"]))
        assert fits.params["poly5"]["residual_sd"] == pytest.approx(sd, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Model 'alone' did not converge")
def test_a_curve_starts_from_the_one_inside_it(lowers_for_cuda):
    def raised(params, x):
        # No gradient leads from one step to the next.
        return decay(params, x) + jnp.floor(params["step"])

    lowers_for_cuda("fit_stage")
    inner, start = models.Curve("decay", decay, START, restarts=1), START | {"step": 5.5}
    alone = models.Curve("alone", raised, start, restarts=1)
    outer = models.Curve("outer", raised, start, restarts=1, contains=(inner, {"step": 0.5}))
    simple, lost, found = ladjax.fit([inner, alone, outer], (X, Y)).losses.mean(axis=0)
    assert found <= simple + 1e-9 < lost - 1
    with pytest.raises(InputError, match="a value for each of the others"):
        ladjax.fit(models.Curve("m", raised, start, restarts=1, contains=(inner, {})), (X, Y))


@pytest.mark.slow
def test_thermal_bounds_spare_ordinary_data_and_can_be_replaced():
    t = np.repeat(np.linspace(5, 40, 12), 5)
    rate = 1e-3 * t * np.maximum(t - 12, 0) * np.sqrt(np.maximum(35 - t, 0))
    rate += np.random.default_rng(0).normal(0, 0.01, 60)
    found = ladjax.fit(models.thermal_curves()[3], (t, rate)).params[0]
    assert (found["t_min"], found["t_max"]) == pytest.approx((12, 35), abs=0.1)
    with pytest.warns(LadjaxWarning, match="'t_max' on a bound.*thermal_curves"):
        held = ladjax.fit(models.thermal_curves(bounds={"briere1.t_max": (37, 50)})[3], (t, rate))
    assert held.params[0]["t_max"] == 37
    cold = np.exp(-(((t - 20) / 8) ** 2) / 2) + rate / 100
    peak = ladjax.fit(models.thermal_curves()[1], (t - 24, cold)).params[0]["t_pk"]
    assert peak == pytest.approx(-4, abs=0.2)
    with pytest.raises(InputError, match="'peak', which no curve has"):
        models.thermal_curves(bounds={"peak": (0, 1)})


def test_a_curve_cannot_contain_another_outside_its_bounds():
    line = models.Curve("line", lambda p, x: p["a"] * x, {"a": 1.0})
    power = models.Curve(
        "power",
        lambda p, x: p["a"] * x ** p["b"],
        {"a": 1.0, "b": 0.2},
        {"b": (0, 0.5)},
        contains=(line, {"b": 1}),
    )
    with pytest.raises(ladjax.InputError, match="outside its bounds"):
        ladjax.fit(power, (np.arange(1.0, 9), np.arange(1.0, 9)))
