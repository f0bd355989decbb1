import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from ladjax import InputError, core
from ladjax.core.factors import complexity_classes, rank_draws
from ladjax.numerics.histogram import sort_grid
from tests.helpers import DELTA, N_PARAMS, TARGETS, slow

pytestmark = pytest.mark.usefixtures("x64")


def algorithm_2(mu, c, delta, alpha, hard=False):
    """The paper's Algorithm 2, line by line, and the plug-in probability beside it."""
    draws, models = len(mu), range(len(c))
    p, r, plugin = np.zeros((3, len(c)))
    for t in range(draws):
        optimal = [k for k in models if mu[t, k] <= min(mu[t]) + delta]
        c_star = min(c[k] for k in optimal)
        for k in models:
            peers = [mu[t, j] for j in models if c[j] == c[k]]
            share = (mu[t, k] == min(peers)) / peers.count(min(peers))
            p[k] += (c_star == c[k]) / draws
            r[k] += (share if hard else np.exp(-alpha * (mu[t, k] - min(peers)))) / draws
            plugin[k] += (c_star == c[k]) * share / draws
    return p * r, p, r, plugin


# Eighths are exact in binary, so ties with each other and with delta are common and unambiguous.
eighths = st.integers(0, 16).map(lambda count: count / 8)
draws = arrays(float, (9, 5), elements=eighths, fill=st.nothing())
complexities = arrays(float, 5, elements=st.sampled_from([0, 0.5, 1, 2.25, 7]), fill=st.nothing())
even_grids = st.builds(
    lambda start, step, order: start + step * np.array(order),
    eighths,
    eighths,
    st.permutations(range(6)),
)
grids = arrays(float, 6, elements=eighths, fill=st.nothing()) | even_grids
traced_scores = jax.jit(core.slc_scores, static_argnames="within")


@pytest.mark.parametrize("within", ["soft", slow("hard")])
@given(draws, complexities, grids, st.floats(0.1, 30))
def test_one_pass_equals_algorithm_2(within, mu, complexity, delta, temperature):
    literal = [algorithm_2(mu, complexity, d, temperature, within == "hard") for d in delta]
    scores, between, inside, plugin = map(np.array, zip(*literal, strict=True))
    arguments = mu, complexity, delta, temperature
    assert_allclose(core.slc_scores(*arguments, within=within), scores, atol=1e-12)
    assert_allclose(traced_scores(*arguments, within=within), scores, atol=1e-12)
    factors = core.slc_factors(*arguments, within=within)
    assert_allclose(factors.between, between, atol=1e-12)
    assert_allclose(factors.within, inside[0], atol=1e-12)
    assert_allclose(core.plugin_probabilities(mu, complexity, delta), plugin, atol=1e-12)


@given(st.integers(0, 1000), complexities, st.booleans())
def test_one_pass_equals_algorithm_2_on_continuous_draws(seed, complexity, even):
    rng = np.random.default_rng(seed)
    mu = rng.normal(size=(9, 5))
    delta = np.linspace(0, 3, 6) + rng.uniform(0, 0.1, 6) if even else rng.exponential(size=6)
    expected = [algorithm_2(mu, complexity, d, 2.0)[0] for d in delta]
    assert_allclose(traced_scores(mu, complexity, delta, 2.0, within="soft"), expected, atol=1e-12)


@given(draws, complexities, grids, st.permutations(range(5)))
def test_reordering_the_models_reorders_the_scores(mu, complexity, delta, order):
    reordered = core.slc_scores(mu[:, order], complexity[order], delta, 3.0)
    assert_allclose(reordered, np.asarray(core.slc_scores(mu, complexity, delta, 3.0))[:, order])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_standard_errors_match_the_spread_when_the_factors_are_correlated():
    # Model 0's class is chosen in the very draws in which model 0 leads it.
    mu = np.random.default_rng(0).normal([0.5, 1, 0], [1, 0.05, 0.05], size=(4000, 400, 3))
    options = [1, 1, 2], [0.2, 0.95], 3.0
    spread = np.std(jax.vmap(lambda one: core.slc_scores(one, *options))(mu), axis=0)
    errors = jax.vmap(lambda one: core.slc_standard_errors(one, *options))(mu)
    assert_allclose(errors.mean(axis=0), spread, rtol=4 / np.sqrt(2 * 4000))


def test_target_sets_of_the_papers_table():
    divergence = np.array([0.705, 0.33, 0.25, 0.205, 0.205, 0, 0])
    assert np.array_equal(core.target_set(divergence, N_PARAMS, DELTA), TARGETS)
    divergence[3] += 1e-15
    assert core.target_set(divergence, N_PARAMS, DELTA)[1].sum() == 1
    assert np.array_equal(core.target_set(divergence, N_PARAMS, DELTA, atol=1e-12), TARGETS)


def test_the_papers_three_way_tie():
    covariance = np.array([[1, -0.99, 0], [-0.99, 1, 0], [0, 0, 0.01]]) / 500
    mu = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 100_000)
    assert_allclose(core.plugin_probabilities(mu, [1, 1, 1], 0.1)[0], [0.48, 0.48, 0.04], atol=0.01)


def test_invalid_values_give_nan_and_wrong_shapes_an_error():
    mu, complexity = np.ones((9, 5)), np.arange(5)
    scores = core.slc_scores(mu, complexity, [0, -1, np.nan, np.inf, 1, 2], 1.0)
    assert np.isnan(scores[1:3]).all()
    assert scores[0, 0] == scores[3, 0] == 1
    mu[0, 4] = np.nan
    assert np.isnan(core.slc_scores(mu, complexity, np.arange(6), 1.0)).all()
    with pytest.raises(InputError, match="5 models"):
        core.slc_scores(mu, [1, 2], 0.1, 1.0)


@pytest.mark.slow
@given(draws, st.lists(st.integers(0, 4), min_size=5, max_size=5))
@pytest.mark.exhaustive
def test_unrolled_classes_rank_as_the_general_ones_do(mu, complexity):
    general, unrolled = (complexity_classes(complexity, unroll=way) for way in (False, True))
    grid, unit, mu = sort_grid(jnp.arange(17) / 8), jnp.ones(()), jnp.asarray(mu.T)
    expected, found = (rank_draws(mu, way, grid, unit, exact=True) for way in (general, unrolled))
    excess = np.zeros(mu.shape)
    excess[unrolled.contenders] = found.excess
    assert_allclose(excess, expected.excess)
    assert_allclose(found.bins, expected.bins)


def test_only_the_within_class_factor_has_a_gradient():
    mu = np.random.default_rng(0).normal(size=(50, 3))

    def factors(shift):
        return core.slc_factors(mu + shift[None], [1, 1, 2], 0.5, 2.0)

    slopes, step = jax.jacrev(factors)(jnp.zeros(3)), 1e-6 * np.eye(3)
    differences = [(factors(row).within - factors(-row).within) / 2e-6 for row in step]
    assert_allclose(slopes.within, np.transpose(differences), atol=1e-8)
    assert not slopes.between.any()
    assert factors(jnp.array([1.0, 1, 0])).between[0, 0] < factors(jnp.zeros(3)).between[0, 0]
