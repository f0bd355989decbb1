"""Distribution tests. With fixed seeds, each must pass at the 0.1% level, Bonferroni-corrected."""

import jax
import numpy as np
import pytest
from scipy import stats

from ladjax import core
from tests.helpers import assert_alike, correlated_scale, slow

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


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
@pytest.mark.exhaustive
def test_inverse_wishart_agrees_with_scipy_under_vmap(size, each):
    df, scale, keys = size + 0.5, correlated_scale(size), jax.random.split(KEY, 10_002 // each)
    ours = jax.vmap(lambda key: core.sample_inverse_wishart(key, df, scale, (each,)))(keys)
    theirs = stats.invwishart.rvs(df, scale, 10_000, random_state=0)
    assert_alike(features(np.reshape(ours, (-1, size, size))), features(theirs))


@pytest.mark.parametrize("size", [3, slow(1), slow(20)])
@pytest.mark.exhaustive
def test_inverse_wishart_marginals_with_df_barely_in_range(size):
    scale = correlated_scale(size)
    draws = np.asarray(core.sample_inverse_wishart(KEY, size - 1 + 0.1, scale, (20_000,)))
    assert_alike(np.diag(scale) / np.diagonal(draws, axis1=1, axis2=2), stats.chi2(0.1).cdf)


@pytest.mark.slow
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


@pytest.mark.slow
def test_inverse_wishart_draws_can_be_differentiated_in_the_scale():
    def total(factor):
        return core.sample_inverse_wishart(KEY, 9.0, factor * correlated_scale(3), (4,)).sum()

    value, slope = jax.value_and_grad(total)(2.0)
    assert slope == pytest.approx(value / 2)
