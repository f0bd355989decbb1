"""Whatever the models and their names, no text is hidden, cut off or ambiguous."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import ladjax
from ladjax import plots
from ladjax.plots.style import as_labels
from tests.helpers import slow
from tests.plots.examples import TERMS, example

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")


def drawn_text(figure):
    """Each piece of text that is drawn, with its box and its axes."""
    figure.canvas.draw()
    found = []
    for ax in figure.axes:
        texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        texts += ax.get_legend().get_texts() if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [
                tick
                for tick in axis.get_major_ticks(len(axis.get_majorticklocs()))
                if low <= tick.get_loc() <= high
            ]
            labels = [
                one for tick in ticks for one in (tick.label1, tick.label2) if one.get_visible()
            ]
            assert len({one.get_text() for one in labels}) == len(labels)
            texts += [*labels, axis.offsetText]
        found += [
            (text.get_text(), Text.get_window_extent(text), ax)
            for text in texts
            if text.get_visible() and text.get_text()
        ]
    return found


def assert_legible(figure, leader=None):
    found, page = drawn_text(figure), figure.bbox.padded(0.5)
    assert [
        t for t, box, _ in found if not (page.contains(*box.min) and page.contains(*box.max))
    ] == []
    pairs = combinations(found, 2)
    assert [
        (a, b) for (a, one, _), (b, other, _) in pairs if one.padded(-0.5).overlaps(other)
    ] == []
    for ax in figure.axes:
        assert len({text.get_text() for text in ax.texts}) == len(ax.texts)
    assert leader is None or any(text == leader for text, _, _ in found)


@pytest.mark.parametrize(
    ("size", "kind"),
    [
        slow(size, kind)
        for size in (2, 7, 64, 500)
        for kind in ("terms", "far", "large")
        if kind != "large" or size == 7
    ],
)
@pytest.mark.exhaustive
def test_every_plot_of_a_comparison(size, kind):
    losses, complexity, names, delta = example(size, kind)
    options = {"complexity": complexity, "names": names}
    prior = "scaled" if kind == "large" else None
    result = ladjax.compare(losses, delta=delta, prior=prior, **options)
    leader = as_labels(names)[result.scores.argmax()]
    for plot in (plots.gaps, plots.scores, plots.score_path, plots.tradeoff):
        assert_legible(plot(result).figure, leader)
    assert_legible(plots.gaps(result, top=3, log=True).figure, leader)
    assert_legible(result.plot(), leader)
    assert_legible(ladjax.model_map(losses, **options).plot())
    if size in (7, 500) and kind != "large":
        grid = np.linspace(0, 2 * delta, 30)
        assert_legible(ladjax.bootstrap(losses, 4, delta=grid, draws=64, **options).plot(), leader)


@pytest.mark.slow
def test_the_check_notices_overlapping_and_clipped_text(results):
    for place in ((0.5, 0.5), (3, 0.5)):
        ax = plots.gaps(results["comparison"])
        ax.text(0.5, 0.5, "one", transform=ax.transAxes)
        ax.text(*place, "two", transform=ax.transAxes, in_layout=False)
        with pytest.raises(AssertionError):
            assert_legible(ax.figure)
    assert_legible(results["study"].plot())


@pytest.mark.slow
def test_the_frontier_the_terms_and_the_order_of_the_rows():
    losses, complexity, names, _ = example(8, "terms")
    result = ladjax.compare(losses, complexity=complexity, names=names)
    line = plots.tradeoff(result).lines[1]
    assert_allclose(line.get_xdata(), [1, 2, 3, 4])
    assert_allclose(line.get_ydata(), [0.98, 0.48, 0.18, 0], atol=0.08)
    ax = plots.terms(result, upto=1.2)
    assert [label.get_text() for label in ax.get_yticklabels()] == TERMS[:3]
    held = (ax.collections[0].get_array() > 0).mean(axis=1) * 1.2
    assert_allclose(held, [0.98, 0.48, 0.18], atol=0.08)
    shown = [label.get_text() for label in plots.gaps(result).get_yticklabels()]
    assert shown == [as_labels(names)[k] for k in (0, 1, 2, 4, 3, 5, 6, 7)]


@pytest.mark.slow
def test_the_tradeoff_names_its_points_without_lines_and_fills_its_axis():
    sizes = [5e8, 1.8e9, 4e9, 7e9, 1.4e10, 3.2e10, 7.2e10, 1.1e11]
    losses = np.random.default_rng(0).normal(np.linspace(1, 0.3, 8), 0.3, size=(200, 8))
    result = ladjax.compare(losses, complexity=sizes, delta=0.15)
    ax = plots.tradeoff(result)
    assert_legible(ax.figure)
    assert not any(text.arrow_patch for text in ax.texts)
    texts = [text.get_text() for text in ax.texts]
    for name, (size, gap) in result.summary()[["complexity", "gap"]].iterrows():
        tag = ax.texts[texts.index(texts[texts.index(name) - 1].removesuffix(":"))]
        assert tag.get_visible()
        assert tag.xy == pytest.approx((size, gap))
    ends = (ax.transData + ax.transAxes.inverted()).transform([(sizes[0], 0), (sizes[-1], 0)])
    assert_allclose(ends[:, 0], [0.05, 0.95], atol=0.01)


@pytest.mark.slow
def test_a_message_takes_the_place_of_empty_axes(results):
    alone = ladjax.compare(np.random.default_rng(0).normal(size=(50, 1)), complexity=[1])
    for ax, words in (
        (plots.gaps(alone), "no gaps"),
        (plots.tradeoff(alone), "no trade-off"),
        (plots.terms(results["comparison"]), "no terms"),
        (plots.mapped_models(ladjax.model_map(np.ones((9, 3)))), "same losses"),
    ):
        assert words in " ".join(ax.texts[0].get_text().split())


@pytest.mark.slow
def test_close_values_get_their_own_labels_and_few_tolerances_their_own_columns():
    losses, complexity, names, _ = example(8, "terms")
    options = {"complexity": 10**6 + complexity, "names": names}
    delta = [0.001, 0.1001, 0.1002, 0.2, 0.3, 0.6, 0.9, 5]
    assert_legible(ladjax.compare(losses, delta=delta, **options).plot())
    ax = plots.stability(ladjax.bootstrap(losses, 4, delta=delta, draws=64, **options))
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, delta))
    assert_legible(ax.figure)
    result = ladjax.compare(losses, complexity=[1] * 4 + [100] * 4)
    assert plots.tradeoff(result).get_xticks().tolist() == [1, 100]


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"save", "ancestry"}))
def test_a_plot_refuses_what_it_cannot_draw(name):
    with pytest.raises(ladjax.InputError, match=r"This plot takes|Give the table"):
        getattr(plots, name)({2: [1.0]})
