import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, stats

import ladjax
from benchmarks.calibration.caveats import caveat_cases
from benchmarks.calibration.intervals import autoregressive
from ladjax import LadjaxWarning
from ladjax.core import diagnostics

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(400, 3))
PLAIN = NOISE - NOISE.mean(axis=0) + np.array([0.5, 0.5, 0])
SERIES = autoregressive(0.5, RNG, (1, 400, 3))[0]
GIVEN = {"complexity": [1, 1, 2], "delta": 1.0}


def with_outlier(losses, row, column):
    changed = losses.copy()
    changed[row, column] += 50 * np.sqrt(max(len(losses) / 400, 1))
    return changed


CASES = {
    "serial dependence": (SERIES, {}, {"dependence": "serial"}),
    "effective rows": (NOISE.cumsum(axis=0) / 10, {"dependence": "serial"}, None),
    "dominant row": (with_outlier(PLAIN, 17, 0), {}, None),
    "effective clusters": (
        PLAIN,
        {"groups": np.arange(400) // 100},
        {"groups": np.arange(400) // 10},
    ),
    "temperature too low": (
        NOISE / 50 + np.array([0.01, 0, 0]),
        {"prior": ladjax.Prior(scale=1e-4)},
        {"prior": "scaled"},
    ),
    "temperature too high": (PLAIN * 1e4, {"delta": 1e4}, {"prior": "scaled"}),
    "parameters per observation": (PLAIN, {"n_params": [90, 90, 100]}, {"n_params": None}),
}


@pytest.mark.parametrize("check", CASES)
def test_each_check_fails_alone_and_its_remedy_works(check, tmp_path):
    losses, options, remedy = CASES[check]
    with pytest.warns(LadjaxWarning):
        result = ladjax.compare(losses, **GIVEN | options)
    failed = result.diagnostics().query("verdict == 'fail'")
    assert failed.index.tolist() == [check]
    assert failed["caveat"].tolist() == result.caveats
    result.save(tmp_path / "result")
    assert ladjax.load(tmp_path / "result").diagnostics().equals(result.diagnostics())
    if remedy:
        assert not ladjax.compare(losses, **GIVEN | options | remedy).caveats


def test_a_heavy_tail_and_sorted_rows():
    with pytest.warns(LadjaxWarning, match="heavy tail|dominates") as caught:
        ladjax.compare(
            np.random.default_rng(3).pareto(1.2, (400, 3)), **GIVEN | {"complexity": [1, 2, 3]}
        )
    assert "heavy tail" in str(caught[-1].message)
    with pytest.warns(LadjaxWarning, match="merely sorted"):
        ladjax.compare(PLAIN[np.argsort(PLAIN[:, 0])], **GIVEN)


def test_a_stream_is_checked_far_beyond_its_start():
    losses = with_outlier(
        np.random.default_rng(1).normal([0.5, 0.5, 0], size=(100_000, 3)), 77_777, 1
    )
    losses[50_000:, 0] += 1
    with pytest.warns(LadjaxWarning):
        results = [
            ladjax.compare(one, **GIVEN) for one in (losses, iter(np.array_split(losses, 13)))
        ]
    assert results[0].caveats == results[1].caveats
    assert "order of the rows" in results[0].caveats[0]
    assert results[0].caveats[1].startswith("Row 77777 ")


@pytest.mark.slow
def test_a_sweep_reports_what_most_replicates_show():
    stack = np.random.default_rng(1).normal([0.5, 0.5, 0], size=(9, 400, 3))
    stack[0] = SERIES
    assert not ladjax.sweep(stack, **GIVEN).caveats
    stack[:6] = SERIES
    with pytest.warns(LadjaxWarning, match='In replicate 0: .*dependence="serial"'):
        ladjax.sweep(stack, **GIVEN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("AR(1)", 0.9, 1),
        ("A 50-sigma", 0.9, 1),
        ("Independent gamma", 0, 0.05),
        ("Nested", 0, 0.05),
    ],
)
@pytest.mark.exhaustive
def test_how_often_there_is_a_caveat(name, least, most):
    (case,) = (case for title, case in caveat_cases().items() if title.startswith(name))
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        assert least <= np.mean([bool(case(rng, 7).caveats) for _ in range(400)]) <= most


def test_the_statistics_against_scipy_and_under_vmap(x64):
    values = np.round(SERIES[:, 0], 1)
    ranks = stats.rankdata(values) - 200.5
    energy = fft.dct(ranks, norm="ortho")[1:] ** 2
    found = diagnostics.persistence(values)
    assert_allclose(found.correlation, ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    assert_allclose(found.slow_energy, energy[:21].mean() / energy[21:].mean())
    exact = stats.norm.isf(stats.f.sf(found.slow_energy, 21, 378))
    assert found.slow_energy_score == pytest.approx(exact, rel=0.03)
    tail = stats.genpareto(0.6).rvs(100_000, random_state=0)
    assert diagnostics.tail_shape(tail) == pytest.approx(0.6, abs=4 * 1.6 / np.sqrt(948))

    def all_three(one):
        return (
            *diagnostics.persistence(one),
            diagnostics.tail_shape(one),
            *diagnostics.dominant_row(one),
        )

    mapped = np.array(jax.jit(jax.vmap(all_three))(SERIES.T)).T
    assert_allclose(mapped, list(map(all_three, SERIES.T)), rtol=1e-8)


def test_a_few_disagreements_between_classifiers_are_not_outliers():
    errors = np.tile(1.0 * (np.random.default_rng(0).random((400, 1)) < 0.2), 3)
    errors[[5, 200], 0] = 1 - errors[[5, 200], 0]
    assert not ladjax.compare(errors, **GIVEN | {"prior": "scaled"}).caveats


@pytest.mark.parametrize(
    ("size", "delta", "is_flagged"), [(1e-9, 0.02, 0), (1e-9, 1e-9, 1), (0.01, 0.02, 1)]
)
def test_a_wild_difference_is_ignored_only_if_it_is_far_below_delta(size, delta, is_flagged):
    rng = np.random.default_rng(0)
    base = rng.gamma(3.0, size=300)
    losses = {"plain": base, "nested": base + size * rng.standard_t(1, 300)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LadjaxWarning)
        caveats = ladjax.compare(losses, n_params=[5, 6], delta=delta).caveats
    assert any("heavy tail" in caveat or "dominates" in caveat for caveat in caveats) == is_flagged
