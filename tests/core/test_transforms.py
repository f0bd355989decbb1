"""The core gives one answer with and without `jax.jit`, and is traced once for each shape."""

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import core

LOSSES = np.random.default_rng(0).normal([0.5, 0.4, 0.0], size=(40, 3)).astype(np.float32)
COUNTS = np.array([1.0, 1.0, 2.0], np.float32)


def posterior_of(losses):
    moments = core.centred_moments(core.bias_correct(losses, COUNTS))
    return core.update_posterior(core.default_prior(3), moments)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_the_posterior_mean(self):
        expected = (LOSSES.sum(axis=0) + COUNTS / 2) / 40.01
        assert_allclose(self.variant(posterior_of)(LOSSES).mean, expected, rtol=1e-5)

    @chex.variants(with_jit=True, without_jit=True)
    def test_the_scores(self):
        best = LOSSES.min(axis=1)
        simple = (LOSSES[:, :2].min(axis=1) <= best + 0.3).mean()
        within = np.exp(-2 * (LOSSES[:, :2] - LOSSES[:, :2].min(axis=1, keepdims=True))).mean(
            axis=0
        )
        found = self.variant(core.slc_scores)(LOSSES, COUNTS, 0.3, 2.0)
        assert_allclose(found[0], [*(simple * within), 1 - simple], rtol=1e-5)

    @chex.variants(with_jit=True, without_jit=True)
    def test_wrong_shapes_are_input_errors(self):
        moments, prior = core.centred_moments(LOSSES), core.default_prior(3)
        for function, arguments, message in [
            (core.centred_moments, [LOSSES[0]], r"shape \(n, K\), not \(3,\)"),
            (core.bias_correct, [LOSSES, COUNTS[:2]], "each of 3 models"),
            (core.update_posterior, [prior._replace(scale=COUNTS), moments], "jnp.diag"),
            (core.slc_scores, [LOSSES, COUNTS[:2], 0.1, 1.0], "each of 3 models"),
            (core.sample_inverse_wishart, [jax.random.key(0), 9.0, LOSSES], "square matrix"),
        ]:
            with pytest.raises(ladjax.InputError, match=message):
                self.variant(function)(*arguments)


def test_new_values_of_every_argument_reuse_one_trace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def score(key, losses, complexity, delta):
        draws = core.sample_mean(key, posterior_of(losses), 100)
        return core.slc_scores(draws, complexity, delta, core.default_temperature(len(losses)))

    assert score(jax.random.key(0), LOSSES, COUNTS, 9.0)[0, 2] == 0
    assert score(jax.random.key(1), -LOSSES, COUNTS[::-1], 8.0)[0, 0] == 0
    with pytest.raises(AssertionError, match="traced > 1 times"):
        score(jax.random.key(1), LOSSES[:9], COUNTS, 8.0)
