import numpy as np
import pytest
from scipy import stats

import ladjax
from benchmarks.calibration import planning

NOISE = np.random.default_rng(0).normal(size=(400, 3)) * [3, 1, 0.5]
LOSSES = NOISE - NOISE.mean(axis=0) + [5, 0.12, 0]
FLAT = ladjax.Prior(strength=1e-9, scale=1e-9)


@pytest.mark.parametrize("power", [0.8, 0.95])
def test_the_noisiest_pair_near_delta_sets_the_size(power):
    result = ladjax.compare(LOSSES, complexity=[1, 2, 3], delta=0.1, prior=FLAT)
    errors = stats.norm.ppf(0.95) + stats.norm.ppf((1 + power) / 2)
    allowance = np.exp(stats.norm.ppf(power) * np.sqrt(8 / 400))
    near, far = (allowance * np.var(LOSSES[:, k] - LOSSES[:, k + 1]) for k in (1, 0))
    assert result.rows_needed(0.1, 0.02, power) == pytest.approx(near * (errors / 0.02) ** 2, 0.01)
    assert result.rows_needed(5, 0.02, power) == pytest.approx(far * (errors / 0.02) ** 2, 0.01)
    assert result.rows_needed(2, 0.02, power) == result.rows_needed(0.1, 1, power) == 400


def test_rows_that_repeat_within_a_cluster_are_needed_as_many_times_over():
    options = {"complexity": [1, 2, 3], "delta": 0.1}
    plain = ladjax.compare(LOSSES, **options)
    repeated = ladjax.compare(LOSSES.repeat(5, axis=0), groups=np.arange(2000) // 5, **options)
    assert repeated.rows_needed(0.1, 0.02) == pytest.approx(5 * plain.rows_needed(0.1, 0.02), 0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.1, 0), "margin"),
        ((-1, 0.1), "delta"),
        ((0.1, 0.1, 80), "power"),
        ((0.1, 0.1, 1), "power"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ladjax.InputError, match=message):
        ladjax.compare(LOSSES, complexity=[1, 2, 3], delta=0.1).rows_needed(*arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_it_delivers_its_power():
    problem = planning.PROBLEMS["A gap on each side of delta, pilot 100"]
    assert planning.measure(problem, [0.8], 150)[0][0] >= 0.8
