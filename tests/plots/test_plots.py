import jax
import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from ladjax import InputError, models, plots
from tests.helpers import DATA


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
