import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from ladjax import InputError, LadjaxWarning, models

X = np.random.default_rng(0).gamma(3, 2, 500)
Z = np.random.default_rng(1).normal(size=500)


def gamma_loss(params, x):
    return -jstats.gamma.logpdf(x, params["shape"], scale=params["scale"])


def squared_error(centre, x):
    return (x - centre) ** 2 / 2


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_constrained_fit_matches_scipy_in_any_units(unit):
    model = models.Custom("gamma", gamma_loss, {"shape": 1, "scale": unit}, constraints="positive")
    fits = ladjax.fit([model], X * unit)
    shape, _, scale = stats.gamma.fit(X, floc=0)
    assert_allclose(
        [fits.params[0]["shape"], fits.params[0]["scale"] / unit], [shape, scale], rtol=1e-5
    )
    assert_allclose(
        fits.losses[:, 0], -stats.gamma.logpdf(X * unit, shape, 0, scale * unit), atol=1e-4
    )
    assert (fits.n_params.tolist(), fits.status) == ([2], ["converged"])
    assert 0 < fits.steps[0] < 100
    assert fits.gradient_norm[0] < 1e-5


@pytest.mark.slow
def test_simplex_and_interval_constraints_in_a_nested_pytree():
    def loss(params, row):
        chance = params["coin"][0]
        return -jnp.log(
            params["die"]["faces"][row["face"]] * jnp.where(row["heads"], chance, 1 - chance)
        )

    data = {"face": np.repeat([0, 1, 2], [10, 30, 60]), "heads": np.arange(100) < 20}
    start = {"die": {"faces": np.ones(3) / 3}, "coin": [0.5]}
    rules = {"die": {"faces": "simplex"}, "coin": (0, 1)}
    fits = ladjax.fit(models.Custom("game", loss, start, constraints=rules), data)
    assert_allclose(fits.params[0]["die"]["faces"], [0.1, 0.3, 0.6], atol=1e-6)
    assert fits.params[0]["coin"][0] == pytest.approx(0.2, abs=1e-6)
    assert fits.n_params.tolist() == [3]


@pytest.mark.slow
def test_the_penalty_moves_the_fit_but_not_the_reported_loss():
    fits = ladjax.fit(models.Custom("ridge", squared_error, 0.0, penalty=lambda c: 250 * c**2), X)
    assert fits.params[0] == pytest.approx(X.mean() / 2)
    assert_allclose(fits.losses[:, 0], (X - X.mean() / 2) ** 2 / 2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_convergence_is_judged_without_units(unit):
    fits = ladjax.fit(models.Custom("mean", squared_error, 0.0), X * unit)
    assert fits.params[0] / unit == pytest.approx(X.mean())


@pytest.mark.slow
def test_restarts_escape_a_local_optimum():
    def two_wells(centre, x):
        return (centre**2 - 1) ** 2 + 0.05 * centre * x

    stuck, freed, drawn = ladjax.fit(
        [
            models.Custom("one", two_wells, 1.0),
            models.Custom("many", two_wells, 1.0, restarts=24),
            models.Custom("drawn", two_wells, lambda key, x: jax.random.normal(key), restarts=8),
        ],
        X,
    ).params.values()
    assert stuck > 0 > freed == pytest.approx(drawn)


def test_minibatches_with_the_users_optimiser():
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 3000))
    fits = ladjax.fit(
        models.Custom("adam", squared_error, 0.0, optimiser=adam, batch_size=128, max_steps=3000), X
    )
    assert fits.converged.all()
    assert fits.params[0] == pytest.approx(X.mean(), abs=0.02 * X.std())


def test_an_unconverged_fit_warns_by_name_and_the_comparison_keeps_the_caveat():
    hasty = models.Custom("hasty", squared_error, 0.0, optimiser=optax.sgd(1e-3), max_steps=5)
    fixed = models.Custom("fixed", lambda params, x: (x - 6) ** 2 / 2, {})
    with pytest.warns(LadjaxWarning, match="'hasty' did not converge within its step limit"):
        fits = ladjax.fit([hasty, fixed], X)
    assert (fits.converged.tolist(), fits.n_params.tolist()) == ([False, True], [1, 0])
    assert "Caveat: Model 'hasty'" in str(ladjax.compare(fits))


def test_no_finite_loss_is_an_error_that_names_the_rows():
    model = models.Custom("gamma", gamma_loss, {"shape": 1, "scale": 1}, constraints="positive")
    with pytest.raises(
        InputError, match=r"'gamma' has no finite loss.* row 7 \(counting from 0\)\."
    ):
        ladjax.fit(model, np.where(np.arange(500) == 7, -1, X))


@pytest.mark.parametrize(
    ("loss", "start", "options", "message"),
    [
        (lambda p, x: np.log(x), 0.0, {}, "Use jax.numpy"),
        (lambda p, x: p * x, np.ones(2), {}, "one number for one observation"),
        (gamma_loss, {"shape": 1}, {}, "KeyError: 'scale'"),
        (
            gamma_loss,
            {"shape": 0, "scale": 1},
            {"constraints": "positive"},
            "starting value of shape",
        ),
        (squared_error, 0.0, {"constraints": {"sd": "positive"}}, "matches no parameter"),
        (squared_error, 0.0, {"constraints": "unit"}, "'positive', 'simplex'"),
        (squared_error, 0.0, {"batch_size": 10}, "stochastic optimiser"),
    ],
)
def test_bad_models_are_refused(loss, start, options, message):
    with pytest.raises(InputError, match=message):
        ladjax.fit(models.Custom("m", loss, start, **options), X)


@pytest.mark.parametrize(
    ("optimiser", "message"),
    [
        (optax.lookahead(optax.adam(0.05), 5, 0.5), "the optimiser failed.*lookahead"),
        (optax.scale_by_adam(), r"\(scale_by_adam\) moves 'the parameter' up the gradient"),
        (optax.sgd(0.0), "moves no parameter"),
    ],
)
def test_an_optimiser_that_cannot_work_is_refused(optimiser, message):
    model = models.Custom("m", lambda mean, x: (x - mean) ** 2, 0.0, optimiser=optimiser)
    with pytest.raises(InputError, match=message):
        ladjax.fit([model], np.arange(5.0))


def fit_line(optimiser, **options):
    def loss(params, row):
        return (row[1] - params["slope"] * row[0] - params["level"]) ** 2 / 2

    start = {"slope": 0.0, "level": 1.0}
    return ladjax.fit(
        models.Custom("line", loss, start, optimiser=optimiser, **options), (Z, X + Z)
    )


@pytest.mark.slow
def test_minibatches_at_a_constant_rate_converge_by_averaging(lowers_for_cuda):
    lowers_for_cuda("fit_stage")
    fits = fit_line(
        optax.adam(0.1), batch_size=64, predict=lambda p, z: p["slope"] * z + p["level"]
    )
    line = np.polyfit(Z, X + Z, 1)
    assert fits.status == ["converged"]
    assert_allclose(fits.predict(np.arange(2.0))[:, 0], np.polyval(line, [0, 1]), atol=0.05)


@pytest.mark.slow
def test_a_frozen_parameter_stays_and_is_not_counted():
    mask = {"slope": False, "level": True}
    fits = fit_line(optax.selective_transform(optax.sgd(0.1), freeze_mask=mask), restarts=3)
    assert fits.params[0] == pytest.approx(
        {"level": 1, "slope": Z @ (X + Z - 1) / (Z @ Z)}, abs=1e-3
    )
    assert (fits.n_params.tolist(), fits.status) == ([1], ["converged"])
    with pytest.raises(InputError, match="moves 'slope' up the gradient"):
        fit_line(optax.masked(optax.sgd(0.1), mask))


@pytest.mark.slow
def test_masked_weight_decay_gives_the_ridge_estimate():
    decay = optax.add_decayed_weights(0.5, {"slope": True, "level": False})
    fits = fit_line(optax.chain(decay, optax.sgd(0.1)))
    assert fits.params[0]["slope"] == pytest.approx(
        np.cov(Z, X + Z, ddof=0)[0, 1] / (Z.var() + 0.5)
    )
    assert fits.status == ["converged"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimiser", "options", "reason"),
    [
        (optax.sgd(1e-6), {}, "still falling"),
        (optax.adamw(1e-6, weight_decay=0.1), {}, "still falling"),
        (optax.adam(optax.linear_schedule(0.01, 0, 50)), {}, "schedule reaches 0"),
        (optax.adamw(optax.linear_schedule(0.01, 0, 50)), {}, "schedule reaches 0"),
        (optax.sgd(0.3), {"batch_size": 2, "max_steps": 200}, "scatter"),
        (optax.sgd(2.5), {"max_steps": 50}, "diverged"),
    ],
)
@pytest.mark.exhaustive
def test_a_fit_that_does_not_converge_gives_the_true_reason(optimiser, options, reason):
    with pytest.warns(LadjaxWarning, match=reason):
        fit_line(optimiser, **options)


@pytest.mark.slow
def test_init_may_call_a_sampler_that_needs_the_usual_keys():
    model = models.Custom(
        "m", lambda mean, x: (x - mean) ** 2, lambda key, _: 1.0 * jax.random.poisson(key, 3.0)
    )
    assert ladjax.fit([model], np.arange(5.0)).params["m"] == pytest.approx(2)
