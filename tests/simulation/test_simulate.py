import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ladjax
from ladjax import InputError, LadjaxWarning, models
from ladjax.core import criteria
from ladjax.studies import sparse_normal
from tests.helpers import MASKS, N_PARAMS, TARGETS, run_command, sparse_normal_losses

FIXED = np.random.default_rng(0).normal(sparse_normal.TRUE_MEAN, size=(50, 6))


def fixed_data(key, n):
    return FIXED


def own_rule(trial):
    """The best model at the first tolerance, and a random weight at the others."""
    best = jax.nn.one_hot(jnp.argmin(trial.losses.sum(axis=0)), 7)
    return jnp.vstack([best, jax.random.uniform(trial.key, (2, 7))])


@pytest.mark.slow
def test_every_method_against_an_independent_calculation(lowers_for_cuda):
    lowers_for_cuda(
        "fit_stage",
        "fits_stage",
        "rule_stage",
        "generate_stage",
        "draws_stage",
        "scores_stage",
        "coverage_stage",
    )
    methods = [*sparse_normal.METHODS, "one_se", "plugin", own_rule]
    options = {"n": 50, "replicates": 32, "delta": sparse_normal.DELTA, "keep_scores": True}
    options |= {"methods": methods, "true_losses": sparse_normal.true_losses() - 9}
    with (
        pytest.warns(LadjaxWarning, match="held the true gap"),
        pytest.warns(LadjaxWarning, match='ignores its key.*generator="numpy"'),
    ):
        study = ladjax.simulate(fixed_data, sparse_normal.candidates(), **options)
    mean = dict(zip(study.methods, study.mean_score[0], strict=True))

    losses = sparse_normal_losses(50)
    for method, variant in {
        "lad_soft": {},
        "lad_hard": {"within": "hard"},
        "lad_diag": {"covariance": "diagonal"},
    }.items():
        single = ladjax.compare(
            losses, n_params=N_PARAMS, delta=sparse_normal.DELTA, draws=40_000, **variant
        )
        assert_allclose(
            mean[method], single.scores, atol=4 * 0.5 * np.sqrt(1 / 40_000 + 1 / 32_000)
        )
    full = ladjax.compare(losses, n_params=N_PARAMS, delta=sparse_normal.DELTA, draws=40_000)
    assert_allclose(
        mean["plugin"], full.plugin_probabilities, atol=2 * np.sqrt(1 / 40_000 + 1 / 32_000)
    )
    for method, alpha in {"bayes": 1e15, "coarsened_10": 10, "coarsened_100": 100}.items():
        variance = (alpha + 50) / (alpha * 50) + 100 * MASKS
        evidence = stats.norm.logpdf(FIXED.mean(axis=0), scale=np.sqrt(variance)).sum(axis=1)
        assert_allclose(mean[method][0], special.softmax(evidence), atol=1e-6)
    assert_array_equal(mean["aic"][0], np.eye(7)[single.aic.argmin()])
    assert_array_equal(mean["bic"][0], np.eye(7)[single.bic.argmin()])
    best = single.mean_loss.argmin()
    close = np.flatnonzero(single.mean_loss <= single.mean_loss[best] + stats.sem(losses[:, best]))
    assert_array_equal(
        mean["one_se"][0], np.eye(7)[min(close, key=lambda k: (N_PARAMS[k], single.mean_loss[k]))]
    )
    assert_array_equal(mean["own_rule"][0], np.eye(7)[6])

    assert_array_equal(study.target, TARGETS)
    scores = study.scores[0].astype(float)
    brier = ((scores - TARGETS) ** 2).sum(axis=-1)
    assert_allclose(study.brier[0], brier.mean(axis=0))
    assert_allclose(study.brier_se[0], brier.std(axis=0, ddof=1) / np.sqrt(32), atol=1e-7)
    assert_allclose(study.frequency[0], (scores > 0.5).mean(axis=0))
    row = study.summary().set_index(["method", "delta", "model"]).loc[("own_rule", 0.26, "model_4")]
    assert row["in_target"]
    assert row["frequency_se"] == pytest.approx(stats.sem(scores[:, -1, 1, 3] > 0.5))
    assert "target model_4, model_5" in str(study)


def test_rules_split_exact_ties():
    assert criteria.lowest(jnp.array([1.0, 2.0, 1.0])).tolist() == [0.5, 0, 0.5]


@pytest.mark.slow
def test_the_brier_study_agrees_with_the_authors_code(shared, tmp_path):
    done = run_command(
        "study", "brier", "--replicates", 2000, "--json", "--plot", tmp_path / "brier.png"
    )
    reference = pd.read_csv(shared / "reference/brier.csv")
    cells = pd.DataFrame(json.loads(done.stdout)).merge(reference, on=["delta", "n", "method"])
    assert len(cells) == 72
    assert (
        abs(cells["brier_x"] - cells["brier_y"])
        <= 4 * np.hypot(cells["se_x"], cells["se_y"]) + 0.01
    ).all()
    assert (tmp_path / "brier.png").read_bytes().startswith(b"\x89PNG")


def sometimes_broken(key, n):
    counts_key, broken_key = jax.random.split(key)
    counts = jax.random.poisson(counts_key, 3.0, (n,))
    return jnp.where(jax.random.uniform(broken_key) < 0.25, jnp.nan, counts)


@pytest.mark.slow
def test_custom_candidates_and_failed_replicates():
    free = models.Custom("free", lambda rate, y: jnp.exp(rate) - y * rate, 0.0)
    hasty = models.Custom("hasty", free.loss, -3.0, max_steps=1)
    with pytest.warns(LadjaxWarning) as caught:
        study = ladjax.simulate(
            sometimes_broken,
            [free, hasty],
            n=100,
            replicates=200,
            delta=0.01,
            methods=["aic"],
            keep_scores=True,
        )
    failed = np.isnan(study.scores[0, :, 0, 0, 0]).sum()
    assert 30 < failed < 70
    assert study.to_frame()[["failed", "unconverged"]].to_numpy().tolist() == [
        [failed, 200 - failed]
    ]
    assert str(caught[0].message).startswith(f"{failed} of 200 replicates failed")
    assert f"'hasty': {200 - failed} step limit" in study.caveats[1]
    assert study.frequency.ravel().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generate": lambda key, n: np.random.default_rng(key).normal(size=(n, 6))}, "generate"),
        ({"n": 60, "generate": fixed_data}, "gave 50 rows"),
        ({"generate": lambda rng, n: rng.normal(size=(n, 6))}, 'give generator="numpy"'),
        ({"generator": "numpy"}, "replicate 0 of the cell n = 50, generate raised TypeError"),
        ({"n": None}, "Give the sample sizes once"),
        ({"design": {"effect": [1]}}, "unexpected keyword argument 'effect'"),
        ({"design": {"effect": [1, 1.0]}}, "effect = 1 twice"),
        ({"design": {"effect": []}}, "at least one cell"),
        ({"design": {"effect": [np.nan]}}, "no level of 'effect'"),
        ({"design": {"noise": [lambda: 0]}}, "dict of name to value"),
        ({"design": {"method": [1]}}, "also a column"),
        ({"design": [1, 2]}, "design must be a dict"),
        ({"true_losses": "estimated"}, "one of 'estimate'"),
        ({"true_losses": lambda effect: 0}, "At n = 50, true_losses failed"),
        ({"delta": None, "tau": 0.1, "true_losses": np.ones(7)}, "true_explainable"),
        ({"tau": 0.1}, "not both"),
        ({"folds": 51}, "above the limit of 50"),
        ({"methods": ["cv_1"]}, "Unknown method"),
        ({"measures": {"all": lambda trial: trial.bias}}, "Measure 'all' must have the shape"),
        ({"measures": {"mean": lambda trial: np.asarray(trial.bias)[0]}}, "cannot be traced"),
        ({"measures": {"se": own_rule}}, "used twice"),
        ({"n": [50, 50]}, "different sample sizes"),
        ({"methods": ["lad"]}, "Unknown method 'lad'"),
        ({"methods": ["coarsened_0"]}, "Unknown method"),
        ({"methods": {"mine": lambda trial: trial.delta}}, "'mine' must return weights of shape"),
        (
            {"candidates": [models.GaussianMixture(1)], "methods": ["bayes"]},
            "SparseNormal candidates only",
        ),
        ({"delta": None}, "Give delta, or true_losses"),
        ({"true_losses": [1, 2]}, "7 models"),
        ({"replicates": 10**9, "keep_scores": True, "delta": np.arange(1000)}, "TB of memory"),
        ({"client": 5}, "dask.distributed.Client"),
    ],
)
def test_bad_studies_are_refused(options, message):
    given = {
        "generate": sparse_normal.generate,
        "candidates": sparse_normal.candidates(),
        "n": 50,
        "delta": 0.1,
    }
    with pytest.raises(InputError, match=message):
        ladjax.simulate(**given | options)
