import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from benchmarks import calibration

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")


@pytest.mark.slow
@pytest.mark.parametrize("case", [calibration.nested, calibration.brier, calibration.zero_one])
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
