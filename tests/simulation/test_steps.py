"""Small studies against plain NumPy on the same data sets, and what a study says of bad input."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning, methods, models

MASKS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
CANDIDATES = [models.SparseNormal(mask == 1) for mask in MASKS]
N = 40


def in_jax(key, n):
    return jnp.array([[0.5, 0.2]]) + jax.random.normal(key, (n, 2))


def in_numpy(rng, n):
    return rng.normal([0.5, 0.2], size=(n, 2))


def study(generate=in_numpy, candidates=CANDIDATES, **options):
    given = {
        "n": N,
        "replicates": 16,
        "delta": [0.01, 0.05],
        "keep_scores": True,
        "methods": ["aic"],
    }
    given["generator"] = "jax" if generate is in_jax else "numpy"
    return ladjax.simulate(generate, candidates, **given | options)


def losses_of(training, rows):
    return ((rows[:, None] - MASKS * training.mean(axis=0)) ** 2).sum(axis=2) / 2 + np.log(
        2 * np.pi
    )


@pytest.mark.parametrize("generate", [in_jax, in_numpy])
def test_criteria_cross_validation_and_brier_losses_are_numpys(generate):
    folds = []
    record = methods.from_numpy(lambda trial: folds.append(trial.held_out(4)[1]) or 0)
    truth = ((1 - MASKS) * [0.25, 0.04]).sum(axis=1) / 2
    result = study(
        generate, methods=["aic", "bic", "cv_4"], measures={"_": record}, true_losses=truth
    )
    for replicate, fold in enumerate(folds):
        x = result.regenerate(0, replicate)
        total, counts = losses_of(x, x).sum(axis=0), MASKS.sum(axis=1)
        held_out = sum(losses_of(x[fold != f], x[fold == f]).sum(axis=0) for f in range(4))
        chosen = np.argmin([total + counts, total + np.log(N) / 2 * counts, held_out], axis=1)
        assert np.bincount(fold).tolist() == [10] * 4
        assert_array_equal(result.scores[0, replicate, :, 0], np.eye(4)[chosen])
    assert len({fold.tobytes() for fold in folds}) == 16
    target = np.eye(4)[[3, 1]]
    assert_allclose(result.brier[0], ((result.scores[0] - target) ** 2).sum(axis=-1).mean(axis=0))


def test_lad_is_the_papers_algorithm_in_numpy():
    draws, rng = 4000, np.random.default_rng(0)
    result, counts = study(methods=["lad_soft"], draws=draws), MASKS.sum(axis=1)
    for replicate, scores in enumerate(result.scores[0, :, 0]):
        x = result.regenerate(0, replicate)
        losses = losses_of(x, x) + counts / (2 * N)
        mean, strength, df = losses.mean(axis=0), N + 0.01, N + 3
        scale = (
            np.eye(4) + N * np.cov(losses.T, bias=True) + 0.01 * N / strength * np.outer(mean, mean)
        )
        noise = rng.multivariate_normal(np.zeros(4), scale / strength, draws)
        mu = N * mean / strength + noise / np.sqrt(rng.chisquare(df, (draws, 1)))
        best_of_class = np.column_stack([mu[:, counts == count].min(axis=1) for count in counts])
        within = np.exp(-(N**0.45) * (mu - best_of_class)).mean(axis=0)
        for delta, own in zip(result.delta, scores, strict=True):
            least = np.where(mu <= mu.min(axis=1, keepdims=True) + delta, counts, 9).min(axis=1)
            assert_allclose(own, (least[:, None] == counts).mean(axis=0) * within, atol=0.045)


def test_a_new_method_or_measure_compiles_only_itself(cpu_choices, compilations):
    study(in_jax, methods=["lad_soft"])
    for more, expected in (
        ({"methods": ["lad_soft", "bic"]}, []),
        ({"methods": ["lad_soft", "lad_hard"]}, ["jit(scores_stage)"]),
        ({"measures": {"mean": lambda trial: trial.params[3]["mean"][0]}}, ["jit(rule_stage)"]),
        ({"methods": ["cv_5", "cv_2"]}, ["jit(_fold_bits)"]),
    ):
        compilations.clear()
        study(in_jax, **more)
        assert compilations == expected


def test_weights_outside_0_to_1_are_caught():
    with pytest.warns(LadjaxWarning, match="'raw' gave weights outside 0 to 1 in 16 replicates"):
        study(methods={"bic": "bic", "raw": lambda trial: trial.losses.sum(axis=0)})


def test_a_callback_is_pointed_to_from_numpy():
    def rival(trial):
        return jax.pure_callback(np.ones_like, trial.bias, trial.bias)

    with pytest.raises(InputError, match=r"Method 'rival' failed .* methods\.from_numpy"):
        study(methods=[rival])


def test_generated_data_are_checked_and_missing_values_named():
    with pytest.warns(LadjaxWarning, match="must be a count"):
        study(
            lambda key, n: tuple(abs(in_jax(key, n)).T),
            [models.Glm("poisson", [])],
            generator="jax",
        )
    with pytest.warns(LadjaxWarning) as caught:
        result = study(lambda rng, n: np.where(rng.random((n, 2)) < 0.01, np.nan, in_numpy(rng, n)))
    expected = sum(np.isnan(result.regenerate(0, replicate)).any() for replicate in range(16))
    assert f"In {expected} failed replicates, the generated data hold missing" in str(
        caught[-1].message
    )


def test_a_checkpoint_keeps_its_truth_and_refuses_before_estimating(tmp_path):
    calls = []

    def counted(rng, n, shift=0):
        calls.append(n)
        return in_numpy(rng, n) + shift

    options = {
        "true_losses": "estimate",
        "truth_rows": 2**16,
        "checkpoint": tmp_path,
        "delta": 0.06,
    }
    first = study(counted, **options)
    assert len(calls) > 1500
    calls.clear()
    assert_array_equal(study(counted, **options).true_gaps_se, first.true_gaps_se)
    with pytest.raises(InputError, match="differs in 'seed'"):
        study(counted, seed=1, **options)
    with pytest.raises(InputError, match="other results"):
        study(lambda rng, n: counted(rng, n, 0.1), **options)
    assert len(calls) < 100
    with pytest.raises(InputError, match="differs in 'true_gaps'"):
        study(counted, **options | {"truth_rows": 2**17})


def test_a_checkpoint_is_listed_as_often_whatever_its_cells(tmp_path, monkeypatch):
    study(lambda rng, n, a: in_numpy(rng, n), design={"a": range(12)}, checkpoint=tmp_path)
    listings = []
    for name in ("listdir", "scandir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, real=real: listings.append(path) or real(path))
    assert len(ladjax.load(tmp_path).n) == 12
    assert 1 <= len(listings) <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_a_fit_that_amplifies_rounding_resumes_with_other_chunks(tmp_path):
    def loss(p, row):
        return (jnp.sin(2 * row[0]) + row[1] - jnp.tanh(row[0] * p[0] + p[1]) @ p[2]) ** 2 / 2

    network = models.Custom(
        "net", loss, lambda key, _: jax.random.normal(key, (3, 6)), max_steps=300
    )
    options = {"candidates": [CANDIDATES[0], network], "checkpoint": tmp_path}
    first = study(in_jax, replicates=8, chunk_size=8, **options)
    longer = study(in_jax, replicates=9, chunk_size=1, **options)
    assert_array_equal(longer.scores[:, :8], first.scores)


def test_users_losses_are_traced_one_at_a_time():
    active, most = [], []

    def candidate(name):
        def loss(centre, x):
            active.append(name)
            time.sleep(0.02)
            most.append(len(active))
            active.remove(name)
            return (x - centre) ** 2 * len(name)

        return models.Custom(name, loss, 0.0)

    ladjax.fit(list(map(candidate, ["a", "bb"])), np.arange(9.0))
    assert set(most) == {1}


@pytest.mark.parametrize("family", ["gaussian", "curve"])
def test_fit_holds_out_the_noise_model(family):
    x, y = in_numpy(np.random.default_rng(0), 30).T
    line = models.Curve("line", lambda p, x: p["a"] + p["b"] * x, {"a": 0.0, "b": 1.0})
    folds, model = np.arange(30) % 5, line if family == "curve" else models.Glm("gaussian", [0])
    mean, variance = (np.array([f(y[folds != k]) for k in folds]) for f in (np.mean, np.var))
    expected = np.mean(np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance) / 2
    assert ladjax.fit(model, (x, y), folds=folds).noise == pytest.approx(expected)
