import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from benchmarks.calibration.scaled import brier, nested, zero_one

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")


@pytest.mark.slow
@pytest.mark.parametrize("case", [nested, brier, zero_one])
@pytest.mark.exhaustive
def test_the_scaled_prior_covers(case):
    assert case(7, 300) >= 0.9


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_identical_columns_keep_a_posterior_of_the_losses_own_size(unit):
    errors = unit * (np.random.default_rng(0).random(100) < 0.2)
    copies = np.column_stack([errors, errors, (errors * 0.1) * 10, (errors + unit / 3) - unit / 3])
    result = ladjax.compare(copies, complexity=range(4), delta=0.02 * unit, prior="scaled")
    spread = (result.mean_draws[:, 1:] - result.mean_draws[:, :1]).std(axis=0)
    assert ((spread > 0.01 * unit) & (spread < 0.03 * unit)).all()


def test_a_constant_difference_sets_the_unit():
    losses = np.random.default_rng(0).normal(size=(100, 1)) + np.array([0.3, 0])
    result = ladjax.compare(losses, complexity=[1, 2], delta=0.1, prior="scaled")
    assert_allclose(result.temperature, 100**0.45 / 0.3)


@pytest.mark.slow
def test_copies_within_a_cluster_leave_the_temperature_alone():
    losses, options = (
        np.random.default_rng(0).normal(size=(30, 2)),
        {"complexity": [1, 2], "prior": "scaled"},
    )
    copied = ladjax.compare(np.repeat(losses, 40, axis=0), groups=np.arange(1200) // 40, **options)
    assert_allclose(copied.temperature, 30**0.45 / np.diff(losses).std(ddof=1))


def test_a_classmate_that_wild_models_blur_is_noticed():
    z = np.random.default_rng(1).normal(size=(1000, 4))
    losses = z[:, [0, 0, 2, 3]] ** 2 * [1, 1, 30, 40] + np.outer(z[:, 1] + 0.3, [0, 0.01, 0, 0])
    result = ladjax.compare(losses, complexity=[1, 1, 2, 2], delta=0.001, prior="scaled")
    assert "Leave out the models" in result.diagnostics().loc["temperature too low", "caveat"]
