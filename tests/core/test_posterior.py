import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ladjax import InputError, core
from tests.helpers import correlated_scale, slow

pytestmark = pytest.mark.usefixtures("x64")
LOSSES = np.random.default_rng(0).normal(size=(12, 3)) @ correlated_scale(3) + [5, -2, 40]


def test_moments_match_numpy():
    moments = core.centred_moments(LOSSES)
    assert moments.n == 12
    assert_allclose(moments.mean, LOSSES.mean(axis=0))
    assert_allclose(moments.scatter, 11 * np.cov(LOSSES.T))


def test_a_huge_offset_costs_no_accuracy():
    assert_allclose(core.centred_moments(LOSSES + 1e9).scatter, 11 * np.cov(LOSSES.T), rtol=1e-5)


@given(st.lists(st.integers(0, 3), min_size=12, max_size=12).filter(any))
def test_weights_are_repeated_rows(weights):
    repeated = np.repeat(LOSSES, weights, axis=0)
    ignored = np.where(np.array(weights)[:, None] == 0, np.nan, LOSSES)
    moments = core.centred_moments(ignored, np.array(weights))
    centred = repeated - repeated.mean(axis=0)
    assert moments.n == len(repeated)
    assert_allclose(moments.mean, repeated.mean(axis=0))
    assert_allclose(moments.scatter, centred.T @ centred, atol=1e-9)


@given(st.lists(st.integers(0, 2), min_size=12, max_size=12))
def test_merged_blocks_equal_the_whole(block_of_row):
    first, second, third = (
        core.centred_moments(LOSSES, np.equal(block_of_row, block)) for block in range(3)
    )
    merged = core.merge_moments(core.merge_moments(first, second), third)
    jax.tree.map(assert_allclose, merged, core.centred_moments(LOSSES))


def test_updates_follow_the_papers_formulas():
    mean0, strength0, scale0, df0 = np.array([1.0, 2.0, 3.0]), 0.7, correlated_scale(3), 4.5
    prior = core.NormalInverseWishart(mean0, strength0, scale0, df0)
    posterior = core.update_posterior(prior, core.centred_moments(LOSSES))

    n, mean = 12, LOSSES.mean(axis=0)
    shrink = strength0 * n / (strength0 + n)
    scale = scale0 + n * np.cov(LOSSES.T, bias=True) + shrink * np.outer(mean - mean0, mean - mean0)
    assert_allclose(posterior.mean, (strength0 * mean0 + n * mean) / (strength0 + n))
    assert_allclose(posterior.scale, scale)
    assert_allclose([posterior.strength, posterior.df], [12.7, 16.5])

    diagonal = core.diagonal_variant(posterior)
    rate = np.diag(scale0) / 2 + n * LOSSES.var(axis=0) / 2 + shrink * (mean - mean0) ** 2 / 2
    assert_allclose(diagonal.scale, rate)
    assert_allclose(diagonal.shape, (df0 - 3 + 1) / 2 + n / 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_the_whole_core_runs_under_jit_and_vmap_in_the_inputs_dtype(dtype):
    def pipeline(key, losses, complexity):
        moments = core.centred_moments(core.bias_correct(losses, complexity))
        posterior = core.update_posterior(core.default_prior(3, dtype), moments)
        draws = core.sample_mean(key, posterior, 200)
        independent = core.sample_mean(key, core.diagonal_variant(posterior), 200)
        scores = core.slc_scores(
            draws, complexity, jnp.array([0.0, 1e3]), core.default_temperature(12)
        )
        return scores, independent, posterior, core.sample_joint(key, posterior, 2)

    keys = jax.random.split(jax.random.key(0), 2)
    stack = np.stack([LOSSES, LOSSES]).astype(dtype)
    outputs = jax.jit(jax.vmap(pipeline))(keys, stack, np.array([[1, 2, 3], [3, 2, 1]]))
    assert {leaf.dtype for leaf in jax.tree.leaves(outputs)} == {np.dtype(dtype)}
    assert outputs[0][:, 1].tolist() == [[1, 0, 0], [0, 0, 1]]


def test_tau_and_delta_convert_both_ways():
    assert core.tau_to_delta(0.25, -11.578184, -12.324827) == pytest.approx(0.18666075)
    assert core.delta_to_tau(0.5, 3.0, 1.0) == 0.25


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match=r"shape \(n, K\)"):
        core.centred_moments(np.ones(3))
    with pytest.raises(InputError, match="each of 12 rows"):
        core.centred_moments(LOSSES, np.ones(3))
