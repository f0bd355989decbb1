"""On generated comparisons, every number, sentence, table and plot tells the same story."""

import json
import re
from itertools import pairwise

import numpy as np
import pytest

import ladjax
from ladjax import plots
from ladjax.support.report import number
from tests.helpers import slow

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
SIZE = 8
OPTIONS = [
    {},
    {"within": "ties", "prior": "scaled"},
    {"sample_weight": 1 + np.arange(200) % 5},
    {"counts": 1 + np.arange(200) % 3, "within": "ties"},
]


def generated(seed, size=SIZE):
    """Close calls: tied and lagging classmates, a model that is almost surely best, or far out."""
    rng = np.random.default_rng(seed)
    means = np.sort(rng.exponential(0.05, size))[::-1] * (rng.random(size) < 0.8)
    losses = rng.normal(means, rng.choice([0.02, 0.1, 0.4, 1]), size=(200, size))
    losses[:, 0] += rng.choice([0, 1e3], p=[0.8, 0.2])
    options = OPTIONS[seed % len(OPTIONS)]
    return ladjax.compare(
        losses * np.reshape(options.get("counts", 1), (-1, 1)),
        names=[f"m{k}" for k in range(size)],
        complexity=np.arange(size) // rng.choice([1, 2, size // 2]),
        delta=rng.choice([0, 0.003, 0.01, 0.03, 0.1], 2, replace=False),
        seed=seed,
        **options,
    )


def table(result, title):
    (found,) = (one for one in result.sections().tables if one.title.startswith(title))
    return found.title, {column.heading: column.cells for column in found.columns}


def check_paragraph(result, delta):
    text, scores = result.describe(delta).partition(" Caveat:")[0], result.scores_at(delta)[0]
    leader, selected = result.names[scores.argmax()], result.selected(delta)
    named = re.findall(r"'(m\d+)'", text)
    assert named[0] == leader
    assert ("do not settle" in text) == (not selected)
    assert set(selected) <= set(named) or " more" in text
    if "no rival" in text:
        assert selected == [leader]
    score = float(re.search(r"with a score of ([\d.]+\d)", text)[1])
    assert (score, score > 0.5) == (pytest.approx(scores.max(), abs=0.0051), bool(selected))
    row = result.summary().loc[leader]
    numbers = re.search(r"gap (?:to the best is )?(\S+?),? \(?95% interval (\S+) to (\S+)\)", text)
    assert numbers.groups() == tuple(map(number, row[["gap", "gap_lower", "gap_upper"]]))
    assert ("is the best of the models" in text) == (row["gap"] == 0)
    assert ("No gap is smaller" in text) == (0 < row["gap"] == result.summary()["gap"].min())
    return text


@pytest.mark.parametrize("seed", [*range(12), *map(slow, range(12, 32))])
def test_the_sentences_and_the_tables(seed):
    result = generated(seed)
    for options in ({}, {"level": 0.5}, {"level": 0.01}, {"simultaneous": True}):
        summary = result.summary(**options)
        assert summary["gap"].between(summary["gap_lower"], summary["gap_upper"]).all()
    summary, printed = result.summary(), " ".join(str(result).split())
    assert ("No model has a gap of 0" in printed) == (summary["gap"].min() > 0)
    title, gaps = table(result, "Gap to the best")
    assert ("per observation" in title) == ("counts" not in result.weighted_by)
    assert gaps["gap"] == list(map(number, summary["gap"][gaps["model"]]))

    path, (title, shown) = result.path(), table(result, "Selection by tolerance")
    assert [cell.split()[0] for cell in shown["delta"]] == list(map(number, path["delta_from"]))
    for row, cell in zip(path.itertuples(), shown["selected"], strict=True):
        named = set(re.findall(r"m\d+", cell))
        assert named == set(row.selected or [row.leader]) or " more" in cell
        assert ("undecided" in cell) == (not row.selected)
        stop = min(row.delta_to, 2 * row.delta_from + 1e4)
        for delta in np.linspace(row.delta_from, stop, 5)[1:-1]:
            text = check_paragraph(result, delta)
            if min(delta - row.delta_from, stop - delta) > delta * (
                0.1 if "close to a boundary" in title else 0.01
            ):
                assert result.selected(delta) == sorted(row.selected)
                assert result.names[result.scores_at(delta).argmax()] == row.leader
                ends = re.search(r"It leads (.*?)\.(?: |$)", text)[1]
                bounds = {*map(number, path["delta_from"])}
                assert set(re.findall(r"\d[\d.,e-]*", ends)) <= bounds

    scores = table(result, "Scores at each")[1]
    for delta, column in zip(result.delta, list(scores.values())[1:], strict=True):
        assert check_paragraph(result, delta) in printed
        (row,) = path.query("delta_from <= @delta < delta_to").itertuples()
        assert sorted(row.selected) == result.selected(delta)
        expected = dict(zip(result.names, result.scores_at(delta)[0], strict=True))
        assert [cell.lstrip("*") for cell in column] == [
            f"{expected[name]:.3f}" for name in scores["model"]
        ]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "size"), [(0, 8), (1, 8), (2, 8), (0, 40), (3, 40)])
def test_the_plots_and_the_page(seed, size, tmp_path):
    result = generated(seed, size)
    selected = {name for delta in result.delta for name in result.selected(delta)}
    gap = result.summary()["gap"]
    for plot in (plots.gaps, plots.score_path, plots.scores):
        ax = plot(result)
        rows = [label.get_text() for label in ax.get_yticklabels()]
        assert len(selected - set(rows)) <= max(len(selected) - len(rows) + 4, 0)
    absent = re.search(r"not shown: (\d+)|$", ax.get_xlabel())[1]
    assert int(absent or 0) == len(selected - set(rows))
    assert ax.lines[0].get_xdata() == pytest.approx(result.scores[0, gap.index.get_indexer(rows)])
    rings = [line for line in plots.tradeoff(result).lines if line.get_label() == "selected"]
    assert sorted(y for line in rings for y in line.get_ydata()) == sorted(gap[list(selected)])

    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    steps = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    for step in steps[::10]:
        delta = float(step["delta"].replace(",", ""))
        assert step["answer"] == check_paragraph(result, delta)
        assert [result.names[k] for k in sorted(step["selected"])] == result.selected(delta)


def test_a_name_is_spelled_alike_in_the_sentences_and_the_tables():
    names = [r"\alpha", "llama-3.1-405B-instruct-with-a-very-long-suffix"]
    result = ladjax.compare(standardised([0, 1], 1, 200), complexity=[1, 2], names=names, delta=0.1)
    assert r"'\alpha' is the simplest" in result.describe()
    assert not re.search(r"\d\.$", table(result, "Gap to the best")[1]["model"][1])


@pytest.mark.slow
def test_every_view_of_a_search_says_that_it_chooses_a_size(tmp_path):
    x = np.random.default_rng(0).normal(size=(200, 4))
    candidates = ladjax.models.glm_candidates("gaussian", range(3), subsets="forward")
    result = ladjax.compare(ladjax.fit(candidates, (x[:, :3], x[:, 0] + x[:, 3])), delta=0.05)
    result.report(tmp_path / "page.html")
    for view in (result.describe(), str(result), (tmp_path / "page.html").read_text("utf-8")):
        assert "chooses a size, and not the terms" in " ".join(view.split())


def standardised(means, spread, n):
    noise = np.random.default_rng(0).normal(size=(n, len(means)))
    return means + np.multiply(spread, (noise - noise.mean(axis=0)) / noise.std(axis=0))


def test_a_model_that_is_almost_surely_best_has_an_interval_that_reaches_its_gap():
    losses = standardised([1.12, 1], [1, 0], 400)
    result = ladjax.compare(losses, complexity=[1, 2], delta=0.01)
    gaps, row = result.standings.gaps[:, 1], result.summary().iloc[1]
    assert np.quantile(gaps, 0.975) == 0 < gaps.mean()
    assert list(row[["gap_lower", "gap", "gap_upper"]]) == pytest.approx([0, *[gaps.mean()] * 2])


def test_an_undecided_range_is_split_where_its_leader_changes():
    losses = standardised([0.177, 0.14, 0.14, 0.098, 0], 0.33, 164)
    result = ladjax.compare(losses, complexity=[1, 2, 3, 4, 5], delta=0.01)
    undecided = [row for row in result.path().itertuples() if not row.selected]
    assert any(a.delta_to == b.delta_from for a, b in pairwise(undecided))
    for row in undecided:
        inside = np.linspace(row.delta_from, row.delta_to, 7)[1:-1]
        assert {result.names[k] for k in result.scores_at(inside).argmax(axis=1)} == {row.leader}


@pytest.mark.slow
def test_a_selected_model_with_no_chance_is_plotted_before_those_that_score_nothing():
    losses = standardised([0, 0.1, *[0] * 30], 0.1, 2000)
    result = ladjax.compare(losses, complexity=[1, *range(1, 32)], delta=0.02, temperature=4)
    assert result.selected(0.02) == ["model_1", "model_2"]
    assert result.probability_within(0.02)[1] == 0
    assert "model_2" in [label.get_text() for label in plots.scores(result).get_yticklabels()]
