"""With fixed seeds, each must pass at the 0.1% level, Bonferroni-corrected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ladjax import core
from ladjax.numerics.chisquare import sample_log_chi_square
from ladjax.numerics.polar import _cosine_of_turns
from tests.helpers import assert_alike

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("df", [0.5, 1, 1.99, 2, 2.01, 3.7, 50, 1e4, 1e7])
def test_chi_square_is_exact(df, dtype):
    draws = core.sample_chi_square(KEY, dtype(df), (400_000,))
    assert draws.dtype == dtype
    assert_alike(draws, stats.chi2(df).cdf)


def test_chi_square_near_zero_df_stays_in_range_as_a_logarithm():
    draws = sample_log_chi_square(KEY, np.float32(0.002), (400_000,))
    assert_alike(draws - np.log(2), stats.loggamma(0.001).cdf)


def test_chi_square_takes_a_df_per_element_and_flags_invalid_ones():
    draws = core.sample_chi_square(KEY, jnp.array([0.3, 9.0, 0.0, -1.0, jnp.nan]), (50_000, 5))
    assert_alike(draws[:, 0], stats.chi2(0.3).cdf)
    assert_alike(draws[:, 1], stats.chi2(9).cdf)
    assert np.isnan(draws[:, 2:]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_polynomial_cosine_is_accurate_to_rounding(dtype):
    turns = np.linspace(0, 1.25, 10_001).astype(dtype)
    error = np.asarray(_cosine_of_turns(jnp.asarray(turns))) - np.cos(
        2 * np.pi * turns.astype(float)
    )
    assert np.abs(error).max() < 8 * np.finfo(dtype).eps
