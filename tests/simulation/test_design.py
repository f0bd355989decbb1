"""Factorial studies, NumPy generators, estimated truths, and what they report."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ladjax
from ladjax import InputError, LadjaxWarning, models
from ladjax.simulation.design import check_design

pytestmark = pytest.mark.slow

CANDIDATES = [models.SparseNormal(free) for free in ([], [0], [1], [0, 1])]
DESIGN = {"effect": [0.2, 0.5], "noise": ["normal", "t"]}


def in_jax(key, n, effect, noise):
    error = jax.random.normal(key, (n, 2)) if noise == "normal" else jax.random.laplace(key, (n, 2))
    return effect + error


def in_numpy(rng, n, effect, noise):
    return effect + (rng.normal(size=(n, 2)) if noise == "normal" else rng.standard_t(8, (n, 2)))


def truth(effect, noise):
    return np.array([2, 1, 1, 0]) * effect**2 / 2


def study(generate=in_numpy, **options):
    given = {"n": 100, "design": DESIGN, "replicates": 64, "delta": [0.01, 0.03, 0.2], "draws": 200}
    given |= {"true_losses": truth, "keep_scores": True, "chunk_size": 32}
    given |= {"generator": "jax" if generate is in_jax else "numpy"}
    return ladjax.simulate(generate, CANDIDATES, **given | options)


def first_mean(trial):
    return 1e9 + trial.params[3]["mean"][0] - trial.factors["effect"]


@pytest.fixture(scope="module")
def whole():
    return study(measures={"error": first_mean})


@pytest.mark.parametrize("generate", [in_jax, in_numpy])
def test_a_cell_does_not_depend_on_the_others_or_on_the_chunks(generate):
    crossed = study(generate)
    assert crossed.design.to_dict("list") == {
        "n": [100] * 4,
        "effect": [0.2, 0.2, 0.5, 0.5],
        "noise": ["normal", "t"] * 2,
    }
    listed = pd.DataFrame({"noise": ["t", "t"], "effect": [0.5, 0.7], "n": [100.0, 100]})
    chosen = study(generate, design=listed, n=None, chunk_size=7, replicates=20)
    assert_allclose(chosen.scores[0], crossed.scores[3, :20], atol=1e-5)
    assert chosen.target.shape == (2, 3, 4)
    first = [crossed.regenerate(cell, 0) - effect for cell, effect in ((0, 0.2), (2, 0.5))]
    assert not np.allclose(*first)


def test_numeric_factors_share_a_compilation_unless_they_set_a_shape(compilations):
    def generate(key, n, effect, spare):
        return effect + jax.random.normal(key, (n, 2 + spare))[:, :2]

    design = {"effect": [0.1, 0.2, 0.3], "spare": [0, 1]}
    result = study(generate, generator="jax", design=design, true_losses=None, methods=["aic"])
    assert compilations.count("jit(generate_stage)") == 2
    assert compilations.count("jit(fit_stage)") == 1
    means = [[result.regenerate(cell, r).mean() for r in range(8)] for cell in range(6)]
    assert_allclose(np.mean(means, axis=1), np.repeat(design["effect"], 2), atol=3 / 40)
    assert (np.diff(result.frequency[::2, 0, 0, 3]) > 0).all()


def test_the_reports_against_the_kept_scores(whole):
    scores, target = whole.scores.astype(float), whole.target[:, None, None]
    by_replicate = {
        "brier": ((scores - target) ** 2).sum(axis=4),
        "exact": 1.0 * ((scores > 0.5) == target).all(axis=4),
        "size": (scores > 0.5).sum(axis=4),
    }
    for name, values in by_replicate.items():
        frame, paired = whole.to_frame(name), whole.differences("bic", name)
        assert set(paired) == {*frame, "difference"}
        assert_allclose(frame[name], values.mean(axis=1).ravel())
        assert_allclose(frame["se"], stats.sem(values, axis=1).ravel(), atol=1e-7)
        difference = values - values[:, :, 2:]
        assert_allclose(paired["difference"], difference.mean(axis=1).ravel(), atol=1e-12)
        assert_allclose(paired["se"], stats.sem(difference, axis=1).ravel(), atol=1e-7)
    errors = [whole.regenerate(3, replicate)[:, 0].mean() - 0.5 for replicate in range(64)]
    row = whole.to_frame().iloc[-1]
    assert (row["effect"], row["noise"], row["method"]) == (0.5, "t", "bic")
    assert_allclose(
        [row["error"] - 1e9, row["error_se"]], [np.mean(errors), stats.sem(errors)], atol=1e-6
    )
    assert max(map(len, str(whole).splitlines())) <= 100


@pytest.mark.filterwarnings("ignore:The differences in loss depend")
def test_coverage_is_that_of_compares_intervals():
    options = {"design": {"effect": [0.5], "noise": ["normal"]}, "replicates": 2000, "n": 400}
    right = study(**options)
    assert (abs(right.coverage[0, :3] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 2000)).all()
    assert right.coverage[0, 3] == 1
    with pytest.warns(LadjaxWarning, match="held the true gap"):
        wrong = study(
            **options | {"replicates": 100, "true_losses": truth(0.58, None), "draws": 4000}
        )
    held = []
    for replicate in range(100):
        x = wrong.regenerate(0, replicate)
        row = ladjax.compare(ladjax.fit(CANDIDATES, x), draws=4000).summary().iloc[0]
        held.append(row["gap_lower"] <= 0.58**2 <= row["gap_upper"])
    assert 0.2 < np.mean(held) < 0.8
    assert wrong.truth()["coverage"][0] == pytest.approx(np.mean(held), abs=0.04)


def test_a_design_survives_saving_pickling_and_drawing(whole, tmp_path):
    whole.save(tmp_path / "study")
    for copy in (ladjax.load(tmp_path / "study"), pickle.loads(pickle.dumps(whole))):
        pd.testing.assert_frame_equal(copy.differences("aic"), whole.differences("aic"))
        assert str(copy) == str(whole)
    with pytest.raises(InputError, match=r"ladjax\.regenerate"):
        copy.regenerate(0, 0)
    figure = whole.plot()
    assert [text.get_text() for text in figure.axes[-1].texts] == [
        "0.2",
        "0.5",
        *["normal", "t"] * 2,
    ]
    drawn = figure.axes[1].containers[2].lines[0].get_ydata().astype(float)
    assert_allclose(drawn[~np.isnan(drawn)], whole.brier[:, 2, 1])


@pytest.mark.parametrize("generate", [in_jax, in_numpy])
@pytest.mark.exhaustive
def test_estimated_truths_find_the_ties(generate, lowers_for_cuda):
    lowers_for_cuda("fit_stage")
    given, estimated = study(generate), study(generate, true_losses="estimate")
    assert_array_equal(estimated.target, given.target)
    assert estimated.target[0, 1].tolist() == [False, True, True, False]
    assert_array_equal(estimated.brier, given.brier)
    assert (abs(estimated.true_gaps - given.true_gaps) <= 4.5 * estimated.true_gaps_se).all()
    assert (estimated.tied.sum(axis=1) == 1).all()
    assert "taken to be ties" in " ".join(str(estimated).split())


def test_an_estimate_suits_a_generator_that_depends_on_n_and_warns_near_a_delta():
    def local(rng, n, size_of_effect):
        return rng.normal([size_of_effect / np.sqrt(n), 0], size=(n, 2))

    options = {"design": {"size_of_effect": [4]}, "true_losses": "estimate", "delta": [0.08, 0.5]}
    with pytest.warns(
        LadjaxWarning, match=r"within its error .* n = 100, size_of_effect = 4 for 0.08,"
    ):
        result = study(local, **options)
    assert_allclose(result.true_gaps[0], [0.08, 0, 0.08, 0], atol=0.002)
    assert result.true_gaps[0, 1] == result.true_gaps[0, 3] == 0


def test_tau_and_folds_are_compares():
    design = {"effect": [0.5], "noise": ["normal"]}
    options = {
        "design": design,
        "delta": None,
        "tau": [0.3, 0.55],
        "draws": 20_000,
        "replicates": 4,
    }
    given = study(true_explainable=lambda effect, noise: effect**2, **options)
    assert given.target[0].tolist() == [[0, 0, 0, 1], [0, 1, 1, 0]]
    assert_array_equal(study(true_losses="estimate", **options).target, given.target)
    assert list(given.to_frame())[:2] == ["tau", "n"]
    folds = {f"fold_{row}": lambda trial, row=row: trial.held_out(4)[1][row] for row in range(12)}
    held = study(
        **options | {"true_losses": None, "folds": 4, "n": 12, "replicates": 1, "measures": folds}
    )
    labels = [held.measures[name][0] for name in folds]
    assert sorted(labels) == sorted([0, 1, 2, 3] * 3)
    for result, fitting in ((given, {}), (held, {"folds": labels})):
        fits = ladjax.fit(CANDIDATES, result.regenerate(0, 0), **fitting)
        single = ladjax.compare(fits, tau=options["tau"], draws=20_000, noise=fits.losses[:, 0])
        assert_allclose(result.scores[0, 0, 0], single.scores, atol=2 * np.sqrt(2 / 20_000))


def test_cross_validation_is_scikit_learns_on_the_same_folds(lowers_for_cuda):
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    lowers_for_cuda("fit_stage", "_fold_bits", "rule_stage")

    def generate(rng, n):
        table = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
        return table.assign(
            y=table["a"] + 0.4 * table["b"] > rng.logistic(size=n), label=rng.choice(["p", "q"], n)
        )

    def folds(trial):
        """The folds, passed out as weights."""
        return trial.held_out(5)[1].reshape(20, 3)

    def held_out(trial):
        return trial.held_out(5)[0].mean(axis=0)

    candidates = models.glm_candidates("bernoulli", ["b", "c"], always=["a"])
    methods = ["cv_5", folds, held_out, "stacking", "mcs", "bagged_bic"]
    options = {"n": 60, "delta": np.arange(20), "methods": methods, "keep_scores": True}
    with pytest.warns(LadjaxWarning, match="'folds' gave weights outside"):
        result = ladjax.simulate(generate, candidates, generator="numpy", replicates=6, **options)
    for replicate, (chosen, fold, mean, stacked, kept, bagged) in enumerate(result.scores[0]):
        data, split = result.regenerate(0, replicate), PredefinedSplit(fold.ravel())
        learner = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
        chances = np.array(
            [
                cross_val_predict(
                    learner,
                    np.column_stack([data[name] for name in model.columns]),
                    data["y"],
                    cv=split,
                    method="predict_proba",
                )[np.arange(60), data["y"].astype(int)]
                for model in candidates
            ]
        )
        assert_allclose(mean[0], -np.log(chances).mean(axis=1), rtol=1e-6)
        assert chosen[0].argmax() == np.log(chances).sum(axis=1).argmax()
        # At the best mixture, no model would gain from more weight.
        assert (chances / (stacked[0] @ chances)).mean(axis=1).max() == pytest.approx(1, abs=1e-5)
        assert kept[0].sum() >= 1
        assert bagged[0].sum() == pytest.approx(1)


def test_a_generator_that_raises_is_named_and_its_chunks_are_kept(whole, tmp_path):
    bad, broken = whole.regenerate(1, 40)[0, 0], [True]

    def generate(rng, n, effect, noise):
        data = in_numpy(rng, n, effect, noise)
        if broken and data[0, 0] == bad:
            raise ZeroDivisionError("no luck")
        return data

    where = "replicate 40 of the cell n = 100, effect = 0.2, noise = t"
    with pytest.raises(InputError, match=f"{where}, generate raised ZeroDivisionError: no luck"):
        study(generate, checkpoint=tmp_path)
    with pytest.raises(InputError, match=where):
        ladjax.regenerate(generate, 40, {"n": 100, "effect": 0.2, "noise": "t"}, generator="numpy")
    so_far = ladjax.load(tmp_path)
    assert so_far.finished.tolist() == [64, 32, 32, 32]
    assert_allclose(so_far.mean_score[1], whole.scores[1, :32].mean(axis=0), atol=1e-5)
    assert so_far.failed.sum() == 0
    assert "up to 64 replicates" in str(so_far)
    broken.clear()
    assert_allclose(study(generate, checkpoint=tmp_path).brier, whole.brier, atol=1e-6)


def test_a_checkpoint_gains_cells(whole, tmp_path):
    study(design={"noise": ["t"], "effect": [0.5]}, checkpoint=tmp_path)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.chunk")}
    assert_allclose(study(checkpoint=tmp_path).brier, whole.brier, atol=1e-6)
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    assert len(list(tmp_path.glob("*.chunk"))) == 4 * len(before)
    assert_allclose(ladjax.load(tmp_path).brier, whole.brier[[3, 0, 1, 2]], atol=1e-6)
    with pytest.raises(InputError, match="differs in 'true_gaps'"):
        study(checkpoint=tmp_path, true_losses=lambda **cell: 1.01 * truth(**cell))


def test_failed_replicates_can_be_found_and_remade():
    def generate(rng, n, effect, noise):
        return in_numpy(rng, n, effect, noise) * (np.nan if rng.random() < 0.1 else 1)

    with pytest.warns(LadjaxWarning, match="replicates failed|not finite|hold missing"):
        result = study(generate)
    failures = result.failures()
    assert len(failures) == result.failed[:, 0].sum() > 10
    assert set(failures["reason"]) == {"no finite loss"}
    assert all(np.isnan(result.regenerate(*pair)).all() for pair in failures["replicate"].items())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.random.default_rng, "two data sets"),
        (lambda: np.random.default_rng(1), "the same data set"),
    ],
)
def test_a_numpy_generator_must_draw_from_its_rng(source, message):
    with pytest.warns(LadjaxWarning, match=message):
        study(lambda rng, n, **cell: in_numpy(source(), n, **cell))


SETTINGS = {"generator": 1e-6, "method": 50.0, "measure": 50.0, "loss": 50.0}


def rare_shift(key, n):
    return jax.random.normal(key, (n,)) + 9 * (jax.random.uniform(key) < SETTINGS["generator"])


def capped_loss(centre, x):
    return jnp.minimum((x - centre) ** 2, SETTINGS["loss"])


def capped_method(trial):
    return trial.losses.max(axis=0) < SETTINGS["method"]


def capped_measure(trial):
    return jnp.minimum(trial.losses.max(), SETTINGS["measure"])


def capped_study(**options):
    candidate = models.Custom("capped", lambda _, x: capped_loss(0, x), {})
    given = {"methods": [capped_method], "measures": {"largest": capped_measure}}
    return ladjax.simulate(
        rare_shift, [candidate], n=20, replicates=8, delta=0.1, **given, **options
    )


@pytest.mark.parametrize("part", SETTINGS)
def test_changed_code_does_not_resume_though_the_first_replicates_agree(
    part, tmp_path, monkeypatch
):
    first = capped_study(checkpoint=tmp_path)
    assert capped_study(checkpoint=tmp_path).measures == first.measures
    monkeypatch.setitem(SETTINGS, part, 2 * SETTINGS[part])
    with pytest.raises(InputError, match="other results"):
        capped_study(checkpoint=tmp_path)
    # Nor may code that was compiled for the old value run.
    monkeypatch.setitem(SETTINGS, part, 0.9)
    changed = capped_study()
    assert (changed.measures, changed.size.item()) != (first.measures, first.size.item())


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.exhaustive
def test_on_dask_with_a_numpy_generator_and_float64_constants(whole, x64):
    from distributed import Client

    stamp, effects = jnp.array(1.7e9 + 0.5), {"effect": [0.0], "noise": ["normal"]}

    def stamped(key, n, effect, noise):
        return jax.random.normal(key, (n, 2)) + (stamp - 1.7e9)

    def on_a_worker(rng, n, effect, noise):
        data = rng.normal(size=(n, 2)) if noise == "normal" else rng.standard_t(8, (n, 2))
        return effect + data

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=1, threads_per_worker=2, **options) as client:
        assert_allclose(study(on_a_worker, client=client).scores, whole.scores, atol=1e-5)
        given = {"generator": "jax", "design": effects, "methods": ["bic"], "client": client}
        assert study(stamped, **given).frequency[0, 0, 0, 3] > 0.9


def test_whole_levels_act_as_python_numbers_do():
    def generate(key, n, rate, spare):
        return 100 * n**-rate + 1e-9 * jax.random.normal(key, (n, 2))

    design = pd.DataFrame({"rate": [1, 2], "spare": [None, "x"]})
    result = study(generate, generator="jax", design=design, true_losses=None, methods=["aic"])
    assert_allclose([result.regenerate(cell, 0).mean() for cell in (0, 1)], [1, 0.01], rtol=1e-5)
    assert result.factors["spare"] == [None, "x"]


def test_numbers_drawn_beside_the_key_are_noticed():
    def generate(key, n, effect, noise):
        return in_jax(key, n, effect, noise) + np.random.default_rng().normal(size=(n, 2))

    with pytest.warns(LadjaxWarning, match="without its key"):
        study(
            generate,
            generator="jax",
            design={"effect": [0.5], "noise": ["normal"]},
            methods=["aic"],
        )


def test_a_change_in_a_numpy_generators_helper_is_noticed(tmp_path):
    def clipped_at(limit):
        def clip(data):
            return np.minimum(data, limit)

        return lambda rng, n, **cell: clip(in_numpy(rng, n, **cell))

    study(clipped_at(100), checkpoint=tmp_path)
    study(clipped_at(100), checkpoint=tmp_path)
    with pytest.warns(LadjaxWarning, match="generate has changed"):
        study(clipped_at(200), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("design", "n"),
    [
        ({"a": range(1000)}, range(50, 151)),
        ({"a": range(10**15)}, 50),
        ({"a": itertools.count()}, 50),
        (None, range(2, 10**15)),
        (pd.DataFrame({"a": range(50_001)}), [50, 60]),
        ([{"a": 1}] * 100_001, 50),
    ],
    ids=range(6),
)
def test_cells_are_counted_before_they_are_made(design, n):
    with pytest.raises(ladjax.InputError, match="above the limit of 100,000"):
        check_design(design, n)
