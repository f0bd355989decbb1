"""Saving, loading and drawing every kind of result."""

import json
import zipfile
from dataclasses import fields

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ladjax
from ladjax import InputError, models, plots
from ladjax.studies import sparse_normal

NAMES = ["<b>x</b>", "$a_1", "[red]", "=1+1", "Brière", "$\\frac{$", "_\x1b[31m"]
DATA = np.random.default_rng(0).normal(sparse_normal.TRUE_MEAN, size=(500, 6))


@pytest.fixture(scope="module")
def results():
    candidates = [
        models.SparseNormal(free, name=name)
        for free, name in zip(sparse_normal.FREE, NAMES, strict=True)
    ]
    fits = ladjax.fit(candidates, DATA)
    options = {
        "n": 50,
        "replicates": 8,
        "methods": {"$a_1": "aic", "_b": "bic"},
        "true_losses": sparse_normal.true_losses(),
    }
    return {
        "fits": fits,
        "grouped": ladjax.fit(candidates, DATA, by=np.arange(500) // 250),
        "comparison": ladjax.compare(fits, tau=[0.5, 0.2, 0.03]),
        "replicates": ladjax.bootstrap(fits, 8),
        "study": ladjax.simulate(sparse_normal.generate, candidates, keep_scores=True, **options),
    }


def assert_equal_results(ours, theirs):
    assert type(ours) is type(theirs)
    for field in fields(ours):
        mine, other = getattr(ours, field.name), getattr(theirs, field.name)
        if field.name == "fits":
            for pair in zip(mine, other, strict=True):
                assert_equal_results(*pair)
        elif field.name == "params":
            jax.tree.map(assert_array_equal, dict(mine), dict(other))
        elif field.metadata.get("saved", True):
            jax.tree.map(assert_array_equal, mine, other)


@pytest.mark.parametrize("kind", ["fits", "grouped", "comparison", "replicates", "study"])
def test_results_come_back_whole_and_names_stay_text(results, kind, tmp_path):
    result = results[kind]
    result.save(tmp_path / "result")
    loaded = ladjax.load(tmp_path / "result")
    assert_equal_results(loaded, result)
    assert str(loaded) == str(result)
    assert "\x1b" not in str(result)
    assert "<b>" not in result._repr_html_()
    assert "$a_1" in str(result)
    assert "<span>$</span>a_1" in result._repr_html_()


def test_a_loaded_result_still_answers_questions(results, tmp_path):
    results["fits"].save(tmp_path / "fits")
    results["comparison"].save(tmp_path / "comparison")
    loaded = ladjax.load(tmp_path / "comparison")
    assert loaded.selected(0.0731) == [NAMES[5]]
    assert_allclose(
        ladjax.compare(ladjax.load(tmp_path / "fits"), tau=loaded.tau).scores, loaded.scores
    )


def test_foreign_damaged_newer_and_pickled_files_are_refused(results, tmp_path):
    path = tmp_path / "result"
    results["comparison"].save(path)
    whole = path.read_bytes()
    for content in (b"text", whole[:-30], whole[:40_000] + b"?" + whole[40_001:]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            ladjax.load(path)
    for version, message in ((2, "Upgrade ladjax"), (1, "allow_pickle")):
        with zipfile.ZipFile(path, "w") as archive:
            index = {"format_version": version, "kind": "Fits", "content": {"array": "0.npy"}}
            archive.writestr("ladjax.json", json.dumps(index))
            with archive.open("0.npy", "w") as member:
                np.save(member, np.array([{}]))
        with pytest.raises(InputError, match=message):
            ladjax.load(path)


@pytest.mark.parametrize(
    ("kind", "suffix"), [("comparison", "svg"), ("replicates", "png"), ("study", "pdf")]
)
def test_overviews_are_written_with_names_as_text(results, kind, suffix, tmp_path):
    with plt.rc_context({"svg.fonttype": "none"}):
        results[kind].plot(tmp_path / f"plot.{suffix}")
    content = (tmp_path / f"plot.{suffix}").read_bytes()
    assert content.startswith({"svg": b"<?xml", "png": b"\x89PNG", "pdf": b"%PDF"}[suffix])
    assert not plt.get_fignums()
    if suffix == "svg":
        for text in ("&lt;b&gt;x&lt;/b&gt;", "$a_1", "[red]", "=1+1", "Brière", "$\\frac{$"):
            assert f">{text}</text>" in content.decode()


def test_plots_draw_the_results_numbers_on_the_axes_given(results):
    comparison, replicates, study = results["comparison"], results["replicates"], results["study"]
    axes = plt.subplots(5)[1]
    assert plots.score_path(comparison, axes[0], scale="tau", upto=0.5) is axes[0]
    assert_allclose(axes[0].collections[0].get_array()[:, -1], comparison.scores[0])
    assert plots.gaps(comparison, axes[1]) is axes[1]
    assert_allclose(axes[1].lines[0].get_xdata(), comparison.summary()["gap"])
    assert_allclose([line.get_xdata()[0] for line in axes[1].lines[1:]], comparison.delta)
    assert plots.scores(comparison, axes[2]) is axes[2]
    assert_allclose(axes[2].lines[1].get_xdata(), comparison.scores[1])
    assert plots.stability(replicates, axes[3]) is axes[3]
    assert_allclose(axes[3].collections[0].get_array(), replicates.frequency().T)
    assert plots.brier(study, axes[4], delta=study.delta[9]) is axes[4]
    assert_allclose(axes[4].lines[1].get_ydata().astype(float), study.brier[:, 1, 9])


def test_a_fitted_density_is_drawn_over_the_data():
    fits = ladjax.fit(
        models.Custom("unit", lambda _, x: -jax.scipy.stats.norm.logpdf(x, 1), {}), DATA[:, 0]
    )
    line = plots.fitted(fits).lines[0]
    assert_allclose(line.get_ydata(), stats.norm.pdf(line.get_xdata(), 1))
    with pytest.raises(InputError, match="one variable"):
        plots.fitted(ladjax.fit(models.SparseNormal([0]), DATA))
