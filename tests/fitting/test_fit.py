"""What holds for every family: weights, batches, folds and corrections."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from ladjax import InputError, LadjaxWarning, models
from ladjax.models.sparse_normal import SparseNormalFitter
from ladjax.studies import sparse_normal
from tests.helpers import assert_lowers_for_cuda, slow, sparse_normal_losses

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 2, 80)
COUNTS = RNG.poisson(RNG.gamma(2, np.exp(X)))
POINTS = RNG.normal(sparse_normal.TRUE_MEAN, size=(80, 6))
FAMILIES = {
    "normal": (models.SparseNormal([0, 2]), POINTS),
    "glm": (models.Glm("negative_binomial", [0]), (X, COUNTS)),
    "curve": (
        models.Curve("c", lambda p, x: p["a"] * jnp.exp(p["b"] * x), {"a": 1, "b": 1}),
        (X, COUNTS),
    ),
    "mixture": (models.GaussianMixture(2, restarts=10), POINTS[:, :2] + 6 * (X[:, None] > 1)),
    "custom": (models.Custom("c", lambda p, x: jnp.exp(p) - x * p, 0.0, restarts=2), COUNTS),
}


@pytest.mark.parametrize("family", ["normal", *map(slow, list(FAMILIES)[1:])])
def test_fitters_vmap_treat_weights_as_repeats_and_lower_for_cuda(family, x64):
    model, data = FAMILIES[family]
    fitter = model.fitter(data)
    weights = np.random.default_rng(1).multinomial(80, np.ones(80) / 80)
    repeated = jax.tree.map(lambda leaf: np.repeat(leaf, weights, axis=0), data)

    @jax.vmap
    def losses(rows, weights):
        return fitter.losses(fitter.fit(jax.random.key(0), rows, weights).params, data)

    both = (
        jax.tree.map(lambda *leaves: np.stack(leaves), data, repeated),
        np.stack([weights, np.ones(80)]),
    )
    weighted, resampled = jax.jit(losses)(*both)
    assert_allclose(weighted, resampled, rtol=1e-4, atol=1e-5)
    assert_lowers_for_cuda(losses, *both)


def test_sparse_normal_losses_and_noise():
    data = np.random.default_rng(0).normal(sparse_normal.TRUE_MEAN, size=(500, 6))
    fits = ladjax.fit(sparse_normal.candidates(), pd.DataFrame(data, columns=list("zyxwvu")))
    assert_allclose(fits.losses, sparse_normal_losses())
    assert fits.noise == pytest.approx(-stats.norm.logpdf(data).sum(axis=1).mean())
    result = ladjax.compare(fits, tau=0.1)
    assert_allclose(result.delta, 0.1 * (fits.noise - result.mean_loss.min()))
    assert_allclose(result.bias, np.array([2, 2, 3, 3, 3, 5, 6]) / 1000)
    assert "model_7" in str(fits)
    with pytest.raises(InputError, match="already losses"):
        ladjax.compare(fits, log_likelihood=True)


@pytest.mark.slow
def test_a_noise_model_that_fits_best_is_an_error_only_for_tau():
    fits = ladjax.fit(
        [models.SparseNormal([0]), models.SparseNormal([0, 1])], POINTS - POINTS.mean(axis=0)
    )
    assert ladjax.compare(fits, delta=1).tau is None
    with pytest.raises(InputError, match="no worse than the best"):
        ladjax.compare(fits, tau=0.1)


def test_held_out_losses_leave_each_fold_out_and_get_no_correction():
    model = models.SparseNormal(range(6))
    fits = ladjax.fit(model, POINTS, folds=80)
    others = (POINTS.sum(axis=0) - POINTS) / 79
    assert_allclose(fits.losses[:, 0], -stats.norm.logpdf(POINTS, others).sum(axis=1))
    assert_allclose(fits.params[0]["mean"], POINTS.mean(axis=0))
    result = ladjax.compare(fits, n_params=[6])
    assert (result.bias.tolist(), result.complexity.tolist(), result.aic) == ([0], [6], None)

    halves = ladjax.fit(model, POINTS, folds=np.repeat(["a", "b"], 40))
    assert_allclose(
        halves.losses[:40, 0], -stats.norm.logpdf(POINTS[:40], POINTS[40:].mean(axis=0)).sum(axis=1)
    )


def test_groups_of_unequal_length_equal_separate_fits():
    labels = RNG.permutation(np.repeat(["big", "small", "mid"], [66, 3, 11]))
    grouped = ladjax.fit(sparse_normal.candidates(), POINTS, by=labels)
    assert sorted(grouped) == ["big", "mid", "small"]
    for label, fits in grouped.items():
        rows = POINTS[labels == label]
        assert_allclose(fits.losses[:, 6], -stats.norm.logpdf(rows, rows.mean(axis=0)).sum(axis=1))
        summary = grouped.summary().set_index(["group", "model"]).loc[label]
        assert_allclose(summary["mean_loss"], fits.losses.mean(axis=0))
    assert "3 groups" in str(grouped)


def test_one_failed_group_loses_no_other():
    model = models.Custom("log", lambda params, x: jnp.log(x), {})
    with pytest.warns(LadjaxWarning, match="'log': 1 not finite"):
        grouped = ladjax.fit(model, np.array([1.0, 2, -1, 3]), by=[0, 0, 1, 1])
    assert grouped.converged.tolist() == [[True], [False]]


@pytest.mark.slow
def test_pandas_rows_are_aligned_by_index():
    frame = pd.DataFrame({"x": X, "y": COUNTS})
    model = models.Glm("gaussian", ["x"])
    with pytest.warns(ladjax.LadjaxWarning, match="matched by index"):
        shuffled = ladjax.fit(model, (frame[["x"]], frame["y"].sample(frac=1, random_state=0)))
    assert_allclose(shuffled.losses, ladjax.fit(model, frame).losses)


@pytest.mark.filterwarnings("ignore:.*(dominates the difference|has a heavy tail)")
@pytest.mark.slow
def test_the_sandwich_trace_matches_statsmodels_and_falls_back_where_singular():
    theirs = sm.Poisson(COUNTS, sm.add_constant(X))
    estimate = theirs.fit(disp=0).params
    scores = theirs.score_obs(estimate)
    trace = np.trace(np.linalg.solve(-theirs.hessian(estimate), scores.T @ scores))
    redundant = models.Custom(
        "redundant", lambda p, row: (row[1] - p[0] * p[1]) ** 2, np.array([1.0, 2.0])
    )
    candidates = [*models.glm_candidates("poisson", [0]), redundant]
    with pytest.warns(LadjaxWarning, match="does not apply to 'redundant':"):
        fits = ladjax.fit(candidates, (X, COUNTS), correction="sandwich", baselines=False)
    assert_allclose(fits.effective_params, [COUNTS.var() / COUNTS.mean(), trace, 2])
    assert_allclose(ladjax.compare(fits).bias, fits.effective_params / 160)


@pytest.mark.slow
def test_the_sandwich_trace_of_a_correct_model_is_its_parameter_count():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 2)) + 5 * (rng.random((20_000, 1)) < 0.4)
    mixture = ladjax.fit(models.GaussianMixture(2, restarts=4), x, correction="sandwich")
    line = models.Curve("line", lambda p, x: p["a"] + p["b"] * x, {"a": 0, "b": 1}, restarts=1)
    curve = ladjax.fit(line, (x[:, 0], x[:, 0] + rng.normal(size=20_000)), correction="sandwich")
    assert_allclose([mixture.effective_params[0], curve.effective_params[0]], [11, 3], rtol=0.05)


@pytest.mark.slow
def test_the_sandwich_has_less_bias_on_overdispersed_counts():
    rng, n, replicates = np.random.default_rng(0), 200, 2000
    x = rng.uniform(-1, 1, n * replicates)
    mean = np.exp(2 + 0.5 * x)
    y = rng.poisson(rng.gamma(2, mean / 2))
    labels = np.repeat(np.arange(replicates), n)
    grouped = ladjax.fit(
        models.Glm("poisson", [0]), (x, y), by=labels, correction="sandwich", baselines=False
    )
    # The loss at the true mean, on the same data, is an unbiased estimate of the target.
    optimism = -stats.poisson.logpmf(y, mean).mean() - grouped.mean_loss.mean()
    sandwich = np.mean([fits.effective_params[0] for fits in grouped.values()]) / (2 * n)
    assert abs(sandwich - optimism) < abs(2 / (2 * n) - optimism) / 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"candidates": []}, "list of models"),
        ({"candidates": [models.SparseNormal([0])] * 2}, "used twice"),
        ({"candidates": models.SparseNormal([6])}, "6 columns, counted from 0"),
        ({"data": POINTS[:1]}, "fewer than 2"),
        ({"folds": 81}, "only 80 rows"),
        ({"folds": 5, "correction": "sandwich"}, "not both"),
        ({"by": "site"}, "give a value for each row"),
        ({"by": [None] + ["a"] * 79}, "no label for row 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        ladjax.fit(**{"candidates": models.SparseNormal([0]), "data": POINTS} | arguments)


@pytest.mark.slow
@pytest.mark.timeout(120, method="thread")
def test_a_users_batched_factorisations_do_not_hang_the_threads():
    def loss(params, x):
        return jnp.linalg.cholesky(jnp.eye(12) * x + 1).sum()

    run = partial(
        ladjax.fit, models.Custom("m", loss, {}), np.tile(X + 1, 500), by=np.arange(40_000) // 20
    )
    with ThreadPoolExecutor(4) as pool:
        assert all(fits.converged.all() for fits in pool.map(lambda _: run(), range(12)))


def test_a_fitter_whose_losses_have_the_wrong_shape_is_named(monkeypatch, compilations):
    monkeypatch.setattr(SparseNormalFitter, "allows_padding", False)
    monkeypatch.setattr(SparseNormalFitter, "losses", lambda self, params, data: data)
    with pytest.raises(InputError, match=r"SparseNormalFitter.losses .* 13 rows, not \(13, 6\)"):
        ladjax.fit(models.SparseNormal([0]), POINTS[:13])
