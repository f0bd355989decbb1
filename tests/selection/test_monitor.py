import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from benchmarks.calibration.monitor import CASES, measure
from ladjax import InputError, LadjaxWarning, Monitor

ROOT = Path(__file__).parents[2]
NAMES = ["tiny", "small", "medium", "large"]
RNG = np.random.default_rng(0)
ERRORS = (RNG.random((3000, 1)) + 0.2 * RNG.random((3000, 4)) < [0.6, 0.4, 0.305, 0.3]) * 1.0


def start(**options):
    return Monitor(**{"complexity": [1, 2, 3, 4], "names": NAMES, "delta": 0.04} | options)


def feed(monitor, losses, counts=None, step=50):
    for first in range(0, len(losses), step):
        rows = slice(first, first + step)
        block = np.where(monitor.active[None], losses[rows], np.nan)
        monitor.update(block, counts=None if counts is None else counts[rows])
    return monitor


def by_hand(losses, counts, complexity, delta, step=50):
    """The rule from its statement, with every look computed from all the rows so far."""
    models = range(losses.shape[1])
    pairs = list(itertools.permutations(models, 2))
    lower, active = dict.fromkeys(pairs, -np.inf), set(models)
    used = np.full(len(models), 100 - step)
    for n in range(100, len(losses) + 1, step):
        used[list(active)] = n
        z = np.sqrt((1 + 100 / n) * np.log((1 + n / 100) * (len(pairs) / 2 / 0.05) ** 2))
        for j, k in itertools.permutations(active, 2):
            difference = losses[:n, j] - losses[:n, k]
            ratio = difference.sum() / counts[:n].sum()
            residuals = (difference - ratio * counts[:n]) / counts[:n].mean()
            lower[j, k] = max(lower[j, k], ratio - z * np.sqrt(residuals @ residuals + 2) / n)
        beaten = {j for j, k in pairs if lower[j, k] > 0}
        least = [max([0] + [lower[j, k] for k in models if k != j]) for j in models]
        most = [max([0] + [-lower[k, j] for k in {*models} - beaten - {j}]) for j in models]
        simplest = min((complexity[j] for j in models if most[j] <= delta), default=np.inf)
        outdone = {j for j, k in pairs if lower[j, k] > 0 and complexity[j] == complexity[k]}
        kept = {j for j in models if least[j] <= delta and complexity[j] <= simplest} - outdone
        active = kept | ({*models} - beaten)
    return least, most, sorted(kept), used


@pytest.mark.parametrize("complexity", [[1, 2, 3, 4], [1, 1, 2, 2]])
@pytest.mark.parametrize("has_counts", [False, True])
def test_it_follows_the_rule(complexity, has_counts):
    counts = np.random.default_rng(1).integers(1, 50, 3000) if has_counts else np.ones(3000)
    losses = (ERRORS + 1e6) * counts[:, None]
    monitor = feed(start(complexity=complexity), losses, counts if has_counts else None)
    least, most, kept, used = by_hand(losses, counts, complexity, 0.04)
    frame = monitor.to_frame()
    assert_allclose(frame[["gap_lower", "gap_upper"]].T, [least, most], atol=1e-9)
    assert monitor.confidence_set() == [NAMES[k] for k in kept]
    assert_array_equal(monitor.evaluations, used)
    assert monitor.settled
    assert used[0] < used[1] < used[2] == monitor.n == 3000


def test_nothing_is_concluded_early_or_from_models_that_have_only_agreed():
    monitor = start()
    monitor.update(np.tile([9.0, 5, 3, 0], (99, 1)))
    monitor.update(np.empty((0, 4)))
    assert (monitor.confidence_set(), monitor.settled, monitor.n) == (NAMES, False, 99)
    assert "unknown" in str(monitor)
    assert not feed(start(delta=0.01), np.zeros((300, 4))).settled
    assert feed(start(delta=0.01), np.zeros((1000, 4))).confidence_set() == ["tiny"]


def test_a_saved_monitor_carries_on_and_does_not_grow(tmp_path):
    feed(start(), ERRORS[:500]).save(tmp_path / "early")
    resumed = feed(ladjax.load(tmp_path / "early"), ERRORS[500:])
    pd.testing.assert_frame_equal(resumed.to_frame(), feed(start(), ERRORS).to_frame())
    resumed.save(tmp_path / "late")
    assert (tmp_path / "late").stat().st_size < 1.2 * (tmp_path / "early").stat().st_size


def test_the_stored_sample_resumes():
    monitor = ladjax.load(ROOT / "tests/saved/version_3/Monitor.ladjax")
    assert (monitor.n, monitor.confidence_set()) == (200, ["good", "best"])
    monitor.update({"good": np.zeros(1000), "best": np.zeros(1000)})
    assert monitor.evaluations.tolist() == [200, 1200, 1200]
    assert monitor.confidence_set() == ["good"]


def test_frames_go_by_name_and_scores_are_turned():
    monitor = Monitor(
        complexity=dict(zip(NAMES, [1, 2, 3, 4], strict=True)),
        delta=4,
        scale=100,
        higher_is_better=True,
    )
    percent = pd.DataFrame(100 - 100 * ERRORS, columns=NAMES)
    for first in range(0, 3000, 50):
        monitor.update(percent.loc[first : first + 49, monitor.active].iloc[:, ::-1])
    expected = feed(start(), ERRORS).to_frame()
    assert_allclose(monitor.to_frame()["gap_upper"], 100 * expected["gap_upper"])
    assert "Settled. The confidence set for the simplest model within 4" in str(monitor)


def test_a_frame_brings_its_counts_and_is_not_turned_twice():
    frame = pd.DataFrame(ERRORS[:200] * 7, columns=NAMES).assign(tokens=7)
    (monitor := start()).update(ladjax.read_losses(frame, counts="tokens", long=False))
    pd.testing.assert_frame_equal(
        monitor.to_frame(), feed(start(), ERRORS[:200], step=200).to_frame()
    )
    with pytest.raises(InputError, match="Earlier blocks had counts"):
        monitor.update(ERRORS[:5])
    turned = ladjax.read_losses(frame[NAMES], higher_is_better=True, long=False)
    with pytest.raises(InputError, match="already losses"):
        start(higher_is_better=True).update(turned)


@pytest.mark.parametrize(
    ("block", "counts", "message"),
    [
        (ERRORS[:5, :3], None, "3 columns, but there are 4 models"),
        (ERRORS[0], None, "must have shape"),
        ([[0, 0, 0, 0], [0, np.nan, 0, 0]], None, "row 1.*'small'.*NaN"),
        ({"tiny": [0.0]}, None, "lacks 'small', 'medium', 'large'"),
        (pd.DataFrame(ERRORS[:5]), None, "unknown models '0'"),
        (ERRORS[:2], [1, -1], r"counts\[1\] is -1"),
        (ERRORS[:2], [1, 0], r"counts\[1\] is 0"),
        (ERRORS[:2], [1], "each of the block's 2 rows"),
    ],
)
def test_a_bad_block_is_refused_and_changes_nothing(block, counts, message):
    monitor = start()
    with pytest.raises(InputError, match=message):
        monitor.update(block, counts=counts)
    assert monitor.n == monitor.evaluations.sum() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": -1}, "zero or more"),
        ({"delta": [0.1, 0.2]}, "one number"),
        ({"level": 95}, "between 0 and 1"),
        ({"scale": 0}, "above zero"),
        ({"complexity": [1, 2]}, "4 models"),
        ({"complexity": 3, "names": None}, "an entry for each model"),
        ({"names": "abcd"}, "an entry for each model"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        start(**options)


def test_misuse_is_warned_of():
    with pytest.warns(LadjaxWarning, match="smaller scale"):
        feed(start(delta=4e-6), ERRORS[:100] * 1e-4)
    with pytest.warns(LadjaxWarning, match="scale=100"):
        start(delta=1).update(ERRORS[:100] * 100)
    with pytest.warns(LadjaxWarning, match="one complexity"):
        feed(start(complexity=[1] * 4), ERRORS[:100])
    with pytest.warns(LadjaxWarning, match="has strata"):
        start().update(ladjax.LossTable(NAMES, ERRORS[:4], strata=np.arange(4)))
    in_order = np.zeros((4000, 4))
    in_order[1000:, 0] = 1
    with pytest.warns(LadjaxWarning, match="Shuffle them") as caught:
        monitor = feed(start(), in_order)
    assert len(caught) == len(monitor.caveats) == 1


@pytest.mark.slow
def test_the_calibration_measures_what_the_class_does():
    case = CASES["8 models, no gap within 0.02 of δ = 0.03"]
    outcomes = []
    for seed in range(3):
        losses, _ = case.draw(np.random.default_rng(seed), np.array(case.gaps))
        monitor = Monitor(complexity=range(8), delta=case.delta)
        while not monitor.settled and monitor.n < len(losses):
            monitor.update(losses[monitor.n : monitor.n + 25])
        outcomes.append([monitor.settled, 1 - monitor.evaluations.sum() / losses.size])
    assert_allclose(measure(case, 3)[1:], np.mean(outcomes, axis=0))


@pytest.mark.slow
def test_it_is_rarely_wrong_and_saves_evaluations():
    assert measure(CASES["2 models, a gap of δ + 0.001"], 1000)[0] <= 0.05
    assert measure(CASES["8 models, one gap of δ + 0.001"], 200)[2] >= 0.4
    assert measure(CASES["Misuse: each example five times, δ + 0.001"], 200)[0] > 0.05
