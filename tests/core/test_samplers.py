"""Distribution tests. With fixed seeds, each must pass at the 0.1% level, Bonferroni-corrected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ladjax import core
from ladjax.core.chisquare import sample_log_chi_square
from ladjax.core.student import _cosine_of_turns
from tests.helpers import correlated_scale, slow

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def assert_alike(ours, theirs):
    """Each column of `ours` against a column of `theirs`, or against a distribution function."""
    ours = np.asarray(ours, float).reshape(len(ours), -1)
    others = [theirs] * ours.shape[1] if callable(theirs) else np.asarray(theirs).T
    p_values = [stats.kstest(a, b).pvalue for a, b in zip(ours.T, others, strict=True)]
    assert min(p_values) > 1e-3 / len(p_values)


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


def features(matrices):
    """Variances, correlations and quadratic forms in random directions."""
    size = matrices.shape[-1]
    directions = np.random.default_rng(1).normal(size=(5, size)) / np.geomspace(0.1, 10, size)
    variances = np.diagonal(matrices, axis1=1, axis2=2)
    columns = [variances, np.einsum("di,tij,dj->td", directions, matrices, directions)]
    columns.append(matrices[:, 0, 1:] / np.sqrt(variances[:, :1] * variances[:, 1:]))
    return np.hstack(columns)


@pytest.mark.parametrize("extra_df", [0.6, 3.0, 40.5])
@pytest.mark.parametrize(
    ("size", "dtype"), [(3, float), slow(1, float), slow(20, float), slow(3, np.float32)]
)
def test_inverse_wishart_agrees_with_scipy(size, dtype, extra_df):
    df, scale = size - 1 + extra_df, correlated_scale(size)
    ours = core.sample_inverse_wishart(KEY, df, scale.astype(dtype), (20_000,))
    theirs = stats.invwishart.rvs(df, scale, 20_000, random_state=0).reshape(ours.shape)
    assert ours.dtype == dtype
    # Correlations that round to 1 in float32 would be ties, which the test takes for a difference.
    assert_alike(features(np.asarray(ours, float)).round(5), features(theirs).round(5))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "each"), [(3, 1), (3, 5001), (26, 100)])
def test_inverse_wishart_agrees_with_scipy_under_vmap(size, each):
    df, scale, keys = size + 0.5, correlated_scale(size), jax.random.split(KEY, 10_002 // each)
    ours = jax.vmap(lambda key: core.sample_inverse_wishart(key, df, scale, (each,)))(keys)
    theirs = stats.invwishart.rvs(df, scale, 10_000, random_state=0)
    assert_alike(features(np.reshape(ours, (-1, size, size))), features(theirs))


@pytest.mark.parametrize("size", [3, slow(1), slow(20)])
def test_inverse_wishart_marginals_with_df_barely_in_range(size):
    scale = correlated_scale(size)
    draws = np.asarray(core.sample_inverse_wishart(KEY, size - 1 + 0.1, scale, (20_000,)))
    assert_alike(np.diag(scale) / np.diagonal(draws, axis1=1, axis2=2), stats.chi2(0.1).cdf)


def test_inverse_wishart_shapes_and_invalid_values():
    scale = correlated_scale(3)
    draws = core.sample_inverse_wishart(KEY, 5, scale, (2, 4))
    assert draws.shape == (2, 4, 3, 3)
    assert (np.linalg.eigvalsh(draws) > 0).all()
    assert np.isnan(core.sample_inverse_wishart(KEY, 2, scale, (2, 4))).all()
    assert np.isnan(core.sample_inverse_wishart(KEY, 5, -scale, (2, 4))).all()
    assert core.sample_inverse_wishart(KEY, 5, scale).shape == (3, 3)


@pytest.mark.parametrize(("size", "t_df"), [(4, 1.5), (4, 500.0), slow(1, 2.5), slow(7, 3.0)])
def test_both_ways_to_draw_mu_agree_with_each_other_and_with_the_closed_form(size, t_df):
    scale, mean = correlated_scale(size), np.arange(size) + 1.0
    posterior = core.NormalInverseWishart(mean, 3.0, scale, t_df + size - 1)
    directions = np.random.default_rng(0).normal(size=(size, 6))
    shape = scale / (3.0 * t_df)

    def standardised(draws):
        centred = np.asarray(draws) - mean
        # The radius is what tells a multivariate t from independent t's.
        radius = np.einsum("ti,ij,tj->t", centred, np.linalg.inv(shape), centred) / size
        return centred @ directions / np.sqrt(np.diag(directions.T @ shape @ directions)), radius

    direct = standardised(core.sample_mean(KEY, posterior, 100_000))
    joint = standardised(core.sample_joint(jax.random.key(1), posterior, 100_000).mean)
    for projections, radius in (direct, joint):
        assert_alike(projections, stats.t(t_df).cdf)
        assert_alike(radius, stats.f(size, t_df).cdf)
    assert_alike(np.column_stack(direct), np.column_stack(joint))


def test_joint_draws_of_mu_follow_their_own_sigma():
    posterior = core.NormalInverseWishart(np.zeros(4), 3.0, correlated_scale(4), 5.5)
    mean, covariance = map(np.asarray, core.sample_joint(KEY, posterior, 100_000))
    distance = 3.0 * np.einsum("ti,tij,tj->t", mean, np.linalg.inv(covariance), mean)
    assert_alike(distance, stats.chi2(4).cdf)


@pytest.mark.slow
def test_the_diagonal_variant_draws_independent_ts():
    posterior = core.NormalInverseGamma(np.array([1.0, 2.0]), 3.0, np.array([0.5, 8.0]), 1.5)
    joint = core.sample_joint(KEY, posterior, 100_000)
    for draws in (core.sample_mean(KEY, posterior, 100_000), joint.mean):
        standard = (np.asarray(draws) - posterior.mean) / np.sqrt(posterior.scale / 4.5)
        assert_alike(standard, stats.t(3).cdf)
        assert abs(stats.spearmanr(np.abs(standard)).statistic) < 4 / np.sqrt(100_000)
    assert_alike(joint.covariance[:, 1, 1], stats.invgamma(1.5, scale=8).cdf)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_polynomial_cosine_is_accurate_to_rounding(dtype):
    turns = np.linspace(0, 1.25, 10_001).astype(dtype)
    error = np.asarray(_cosine_of_turns(jnp.asarray(turns))) - np.cos(
        2 * np.pi * turns.astype(float)
    )
    assert np.abs(error).max() < 8 * np.finfo(dtype).eps
