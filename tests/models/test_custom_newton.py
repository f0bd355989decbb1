import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from jax.scipy import special
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from ladjax import InputError, models
from ladjax.fitting.optimisers.damped_newton import MOST_PARAMETERS
from ladjax.fitting.status import Status
from tests.helpers import run_python, slow

pytestmark = pytest.mark.usefixtures("x64")
NORMAL = np.random.default_rng(0).normal(size=(12, 200))
FAR = 50 + 10 * np.random.default_rng(0).standard_t(3, (12, 200))


def student(df=5.0, **options):
    def loss(params, x):
        return -jstats.t.logpdf(x, params["df"], params["centre"], params["scale"])

    start, rules = {"df": df, "centre": 0.0, "scale": 1.0}, {"df": "positive", "scale": "positive"}
    return models.Custom("t", loss, start, constraints=rules, **options)


def fit_each(fitter, samples):
    """The estimates and mean losses of a batch of data sets."""

    def fit(data):
        weights = jnp.ones(len(jax.tree.leaves(data)[0]))
        estimate = fitter.fit(jax.random.key(0), data, weights)
        return estimate, fitter.losses(estimate.params, data).mean()

    return jax.device_get(jax.jit(jax.vmap(fit))(samples))


def test_a_far_start_reaches_scipys_fit():
    estimates, losses = fit_each(student().fitter(FAR[0]), FAR)
    best = [-stats.t.logpdf(x, *stats.t.fit(x, 3, loc=50, scale=10)).mean() for x in FAR]
    assert (estimates.status == Status.CONVERGED).all()
    assert_allclose(losses, best, atol=1e-7)


@pytest.mark.parametrize("size", [slow(1), 4, slow(MOST_PARAMETERS)])
def test_a_poisson_regression_matches_statsmodels_in_few_steps(size, lowers_for_cuda):
    lowers_for_cuda("fit_stage")
    rng = np.random.default_rng(size)
    design = rng.normal(size=(300, size))
    counts = rng.poisson(np.exp(design @ rng.normal(0, 0.3, size)))
    model = models.Custom(
        "m", lambda slopes, row: jnp.exp(row[0] @ slopes) - row[1] * row[0] @ slopes, np.zeros(size)
    )
    fits = ladjax.fit(model, (design, counts))
    assert_allclose(fits.params[0], sm.Poisson(counts, design).fit(disp=0).params, atol=1e-6)
    assert fits.steps[0] < 10


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))


@pytest.mark.parametrize(
    ("loss", "start", "options"),
    [
        (lambda p, x: square(x - p), 0.0, {}),
        (lambda p, x: (x - p) ** 2, 0.0, {"penalty": square}),
        (lambda p, x: special.gammainc(p, x**2), 1.0, {}),
        (lambda p, x: ((x - p) ** 2).sum(), np.zeros(MOST_PARAMETERS + 1), {}),
        slow(lambda p, x: (x - p) ** 2, 0.0, {"optimiser": optax.sgd(0.1)}),
    ],
)
def test_newton_is_not_used_where_it_does_not_suit(loss, start, options):
    fitter = models.Custom("m", loss, start, **options).fitter(NORMAL[0])
    assert not fitter.uses_newton
    assert fitter.fallback() is None


@pytest.mark.slow
def test_a_loss_with_only_a_reverse_rule_is_fitted():
    fits = ladjax.fit(models.Custom("m", lambda p, x: square(x - p), 3.0), NORMAL[0])
    assert fits.params[0] == pytest.approx(NORMAL[0].mean(), abs=1e-6)


@pytest.mark.slow
def test_the_fallback_fits_a_kink_at_which_newton_stalls():
    def laplace(params, x):
        return params[1] + jnp.abs(x - params[0]) * jnp.exp(-params[1])

    samples = 3 + 2 * NORMAL
    fitter = models.Custom("m", laplace, np.zeros(2)).fitter(samples[0])
    assert (fit_each(fitter, samples)[0].status == Status.STALLED).all()
    estimates, losses = fit_each(fitter.fallback(), samples)
    scale = np.abs(samples - np.median(samples, axis=1, keepdims=True)).mean(axis=1)
    assert (estimates.status == Status.CONVERGED).all()
    assert_allclose(losses, np.log(scale) + 1, atol=1e-9)
    assert fitter.fallback().fallback() is None


@pytest.mark.slow
def test_a_quantile_regression_stalls_near_its_optimum_and_does_not_fail():
    def pinball(line, row):
        error = row[1] - line[0] - line[1] * row[0]
        return jnp.maximum(0.7 * error, -0.3 * error)

    x = np.random.default_rng(1).uniform(0, 3, NORMAL.shape)
    y = x + NORMAL
    theirs = [sm.QuantReg(b, sm.add_constant(a)).fit(0.7).resid for a, b in zip(x, y, strict=True)]
    least = np.maximum(0.7 * np.array(theirs), -0.3 * np.array(theirs)).mean(axis=1)
    newton = models.Custom("m", pinball, np.zeros(2)).fitter((x[0], y[0]))
    for fitter in (newton, newton.fallback()):
        estimates, losses = fit_each(fitter, (x, y))
        assert (estimates.status == Status.STALLED).all()
        assert_allclose(losses, least, atol=2e-3)


@pytest.mark.parametrize(
    ("start", "options", "status"),
    [
        ([0.0, 0.0, 1.0], {}, Status.STALLED),
        slow([1.0, 2.0, 1.0], {}, Status.CONVERGED),
        slow([1.0, 2.0, 1.0], {"max_steps": 1}, Status.STEP_LIMIT),
    ],
)
def test_a_saddle_is_no_minimum_but_a_ridge_or_an_unused_parameter_is(start, options, status):
    def loss(p, x):
        return (x - p[0] * p[1]) ** 2 + (p[0] - p[1]) ** 2 * (start[0] == 0)

    fitter = models.Custom("m", loss, np.array(start), **options).fitter(NORMAL[0])
    assert (fit_each(fitter, 5 + NORMAL)[0].status == status).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [student(), student(1e6, restarts=6)])
def test_a_limit_at_infinity_never_gives_a_loss_that_no_density_has(model):
    losses = fit_each(model.fitter(NORMAL[0]), NORMAL)[1]
    normal = np.log(2 * np.pi * np.e * NORMAL.var(axis=1)) / 2
    assert ((normal - 0.03 < losses) & (losses < normal + 0.01)).all()


@pytest.mark.slow
def test_a_loss_that_runs_off_is_a_failed_fit(monkeypatch):
    estimates, losses = fit_each(student().fitter(FAR[0]).fallback(), FAR)
    failed = estimates.status == Status.NOT_FINITE
    assert failed.any()
    assert np.isnan(losses[failed]).all()
    assert (losses[~failed] > 3.8).all()
    monkeypatch.setattr("ladjax.fitting.optimisers.damped_newton.MOST_PARAMETERS", 0)

    def ending(x):
        try:
            with warnings.catch_warnings(action="ignore"):
                return "sound" if ladjax.fit(student(), x).losses.mean() > 3.8 else "too low"
        except InputError as error:
            return str(error).partition(" to where")[0]

    # Which data sets run off depends on rounding.
    assert set(map(ending, FAR)) - {"sound"} == {
        "Model 't' has no finite loss: the parameters ran off"
    }


@pytest.mark.parametrize(
    ("size", "options", "falls_back"),
    [
        (2, {}, False),
        slow(5, {"restarts": 3}, False),
        slow(2, {}, True),
        slow(2, {"optimiser": optax.adam(0.05), "batch_size": 16, "max_steps": 300}, False),
    ],
)
def test_rows_of_weight_zero_change_nothing(size, options, falls_back):
    def loss(params, x):
        return -jstats.norm.logpdf(jnp.log(x), params[0], jnp.exp(params[1]))

    x, counts = np.exp(1 + NORMAL[0]), np.random.default_rng(2).integers(1, 4, 200).astype(float)
    fitter = models.Custom("m", loss, np.zeros(size), penalty=lambda p: p @ p, **options).fitter(x)
    fit = jax.jit((fitter.fallback() if falls_back else fitter).fit)
    places = [0, 0, 7, *[200] * 53]
    padded = np.insert(x, places, [-1, np.nan, 0, *x[:53]]), np.insert(counts, places, 0)
    plain, with_padding = (fit(jax.random.key(0), *rows) for rows in ((x, counts), padded))
    assert_allclose(with_padding.params, plain.params, atol=1e-8)
    assert with_padding.status == plain.status != Status.NOT_FINITE


@pytest.mark.slow
def test_the_default_fit_does_not_import_optax():
    code = (
        "import sys, numpy, ladjax;"
        "ladjax.fit(ladjax.models.Custom('m', lambda p, x: (x - p) ** 2, 0.0), numpy.arange(5.0));"
        "print('optax' in sys.modules)"
    )
    assert run_python(code).strip() == "False"
