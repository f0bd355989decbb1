import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError, LadjaxWarning, models
from ladjax.fitting.stacks import Stack
from tests.helpers import assert_lowers_for_cuda, slow

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "a": RNG.normal(size=300),
        "year": RNG.integers(2000, 2020, 300),
        "tiny": RNG.normal(size=300) * 1e-6,
    }
)
TABLE["shift"] = RNG.normal(0, 0.2, 300)
SIGNAL = 0.8 * TABLE["a"] + TABLE["shift"]
COLUMNS = ["a", "year", "tiny"]
RESPONSES = {
    "gaussian": SIGNAL + RNG.normal(size=300),
    "bernoulli": RNG.random(300) < 1 / (1 + np.exp(-SIGNAL)),
    "poisson": RNG.poisson(40 * np.exp(SIGNAL)),
    "negative_binomial": RNG.poisson(RNG.gamma(1.5, 3 * np.exp(SIGNAL))),
}


def statsmodels_fit(family, columns):
    standard = (TABLE[columns] - TABLE[columns].mean()) / TABLE[columns].std()
    y, design = np.asarray(RESPONSES[family], float), np.column_stack([np.ones(300), standard])
    if family == "gaussian":
        return sm.OLS(y - TABLE["shift"].to_numpy(), design).fit()
    kind = {"bernoulli": sm.Logit, "poisson": sm.Poisson, "negative_binomial": sm.NegativeBinomial}[
        family
    ]
    model = kind(y, design, offset=TABLE["shift"].to_numpy())
    return model.fit(model.fit(disp=0, maxiter=500).params, method="newton", disp=0)


def fit(family, columns=COLUMNS, table=TABLE, y=None):
    return ladjax.fit(
        models.Glm(family, columns, offset="shift"),
        table.assign(y=RESPONSES[family] if y is None else y),
    )


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", slow("poisson"), "negative_binomial"])
def test_all_subsets_match_statsmodels(family):
    candidates = models.glm_candidates(family, COLUMNS, subsets="all", offset="shift")
    fits = ladjax.fit(candidates, (TABLE, RESPONSES[family]))
    theirs = [statsmodels_fit(family, list(model.columns)) for model in candidates]
    assert_allclose(-fits.losses.sum(axis=0), [result.llf for result in theirs], rtol=1e-9)
    assert fits.n_params.tolist() == [len(r.params) + (family == "gaussian") for r in theirs]
    slopes = [fits.params[-1][column] * TABLE[column].std() for column in COLUMNS]
    assert_allclose(slopes, theirs[-1].params[1:4], rtol=1e-5)
    assert fits.noise == pytest.approx(-theirs[0].llf / 300)


@pytest.mark.slow
def test_the_roach_data_match_r(shared):
    table = pd.read_csv(shared / "data/regression/roachdata.csv")
    table = table.assign(roach100=table["roach1"] / 100, log_exposure=np.log(table["exposure2"]))
    columns = ["roach100", "treatment", "senior"]
    candidates = [
        models.Glm(family, columns, offset="log_exposure")
        for family in ("poisson", "negative_binomial")
    ]
    fits = ladjax.fit(candidates, table, baselines=False)
    assert_allclose(-fits.losses.sum(axis=0), [-6091.977636, -889.2917346], rtol=1e-9)


def test_separation_is_reported_by_name():
    with pytest.warns(LadjaxWarning, match=r"'bernoulli: a \+ year \+ tiny'.*separation by 'a',"):
        assert not fit("bernoulli", y=TABLE["a"] > 0).converged.any()
    # In quasi-separation only the rows of one group are predicted perfectly.
    rare = TABLE.assign(tiny=(np.arange(300) < 5) * 1.0)
    with pytest.warns(LadjaxWarning, match="separation by 'tiny',"):
        fit("bernoulli", table=rare, y=RESPONSES["bernoulli"] | (rare["tiny"] == 1))


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [False, True])
def test_cloglog_finds_separation_along_either_tail(outcome):
    rare = TABLE.assign(tiny=(np.arange(300) < 5) * 1.0)
    table = rare.assign(y=np.where(rare["tiny"] == 1, outcome, RESPONSES["bernoulli"]))
    with pytest.warns(LadjaxWarning, match="separation by 'tiny',"):
        ladjax.fit(models.Glm("bernoulli", ["a", "tiny"], link="cloglog"), table, baselines=False)


@pytest.mark.parametrize("tiny", [2 * TABLE["a"] - TABLE["year"], 0.1, 0.0])
def test_collinear_columns_are_reported_by_name(tiny):
    with pytest.warns(LadjaxWarning, match="collinear columns: 'tiny' can be"):
        fits = fit("bernoulli", table=TABLE.assign(tiny=tiny))
    assert -fits.losses.sum() == pytest.approx(statsmodels_fit("bernoulli", ["a", "year"]).llf)


@pytest.mark.slow
def test_a_negative_binomial_without_overdispersion_becomes_the_poisson():
    y = np.round(4 * np.exp(SIGNAL))
    with pytest.warns(LadjaxWarning, match="'shape' on a bound"):
        fits = fit("negative_binomial", y=y)
    assert_allclose(fits.losses, fit("poisson", y=y).losses, atol=1e-7)


def test_helpers_and_plain_matrices():
    nested = models.glm_candidates("gaussian", [1, 2], always=[0], intercept=False)
    assert [model.columns for model in nested] == [("0",), ("0", "1"), ("0", "1", "2")]
    matrix, y = TABLE[["a", "year", "shift"]].to_numpy(), RESPONSES["gaussian"].to_numpy()
    fits = ladjax.fit(nested, (matrix, y))
    assert_allclose(list(fits.params[-1].values())[:3], np.linalg.lstsq(matrix, y)[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["b"]}, "predictor column 'b'"),
        ({"y": 0.5}, "must be 0 or 1, but row 0"),
        ({"table": TABLE.assign(a="x")}, "'a' is not numeric"),
        ({"table": TABLE.assign(a=np.nan)}, "'a' must be finite"),
    ],
)
def test_bad_tables_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit("bernoulli", **options)


def awkward_table(kind, family):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(150, 5))
    if kind == "ill-conditioned":
        x[:, 1] = x[:, 0] + 1e-5 * x[:, 1]
        x[:, 2] = 1e7 + 1e-1 * x[:, 2]
    elif kind == "collinear":
        x[:, 3], x[:, 4] = x[:, 0] - 2 * x[:, 1], 7.0
    signal = x[:, 0] - x[:, 1] / 2
    y = {
        "gaussian": signal + rng.normal(size=150),
        "bernoulli": 1.0 * (signal > rng.logistic(size=150)),
        "poisson": 1.0 * rng.poisson(np.exp(signal + (12 if kind == "extreme" else 0))),
    }[family]
    if kind == "extreme" and family != "poisson":
        y = signal if family == "gaussian" else 1.0 * (signal > 0)
    elif kind == "rare level":
        x[:, 4] = np.arange(150) < 3
        y[:3] = 0
    return x, y


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
@pytest.mark.parametrize("kind", ["plain", "ill-conditioned", "collinear", "extreme", "rare level"])
@pytest.mark.exhaustive
def test_a_set_ends_as_its_models_do_alone(family, kind):
    data, candidates = (
        awkward_table(kind, family),
        models.glm_candidates(family, range(5), subsets="all"),
    )
    together = ladjax.fit(candidates, data, baselines=False)
    with jax.enable_x64(True):
        for position, model in enumerate(candidates):
            estimate, losses = fit_alone(model.fitter(data, candidates), data)
            assert together.status[position] == models.Status(int(estimate.status)).name.lower()
            if together.status[position] != "exact_fit":
                # A count of a million has a loss that rounds at 1e-8, and 1e7 + x rounds at 1e-9.
                rough = kind in ("ill-conditioned", "extreme")
                assert_allclose(
                    together.losses[:, position], losses, rtol=1e-9, atol=1e-6 if rough else 1e-9
                )


@jax.jit
def fit_alone(fitter, data):
    estimate = fitter.fit(jax.random.key(0), data, np.ones(150))
    return estimate, fitter.losses(estimate.params, data)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_set_lowers_for_cuda(family, x64):
    data, candidates = (
        awkward_table("plain", family),
        models.glm_candidates(family, range(5), subsets="all"),
    )
    stack = Stack.of([model.fitter(data, candidates) for model in candidates], "count")
    assert_lowers_for_cuda(
        lambda fitters, data: fitters.fit_stack(jax.random.key(0), data, np.ones(150), 32),
        stack.fitters,
        data,
    )


def test_a_missing_column_is_blamed_on_the_model_that_needs_it():
    table = {"dose": np.arange(9.0), "y": np.arange(9.0) ** 2}
    with pytest.raises(ladjax.InputError, match=r"'gaussian: dose \+ age' needs .* 'age'"):
        ladjax.fit(ladjax.models.glm_candidates("gaussian", ["dose", "age"]), table)
