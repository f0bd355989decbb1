import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ladjax
from ladjax import InputError, LadjaxWarning

X = np.array([0.0, 0.4, 0.5, 3.0, 3.6])


def by_sampling_the_prior(x, most, draws=1_000_000):
    """P(k | x), from each k's marginal likelihood as a plain average over its prior."""
    rng, spread, evidence = np.random.default_rng(0), np.ptp(x), []
    for k in range(1, most + 1):
        scale = rng.gamma(0.2, spread**2 / 10, (draws, 1))
        sd = np.sqrt(scale / rng.gamma(2, size=(draws, k)))
        means = rng.normal((x.min() + x.max()) / 2, spread, (draws, k))
        weights = rng.dirichlet(np.ones(k), draws)
        densities = [(weights * stats.norm.pdf(value, means, sd)).sum(axis=1) for value in x]
        evidence.append(np.prod(densities, axis=0).mean())
    return np.array(evidence) / sum(evidence)


@pytest.mark.slow
def test_the_posterior_is_that_of_the_stated_model(lowers_for_cuda, tmp_path):
    lowers_for_cuda("advance_chains")
    result = ladjax.mixture_posterior(X, max_components=3, steps=20_000)
    assert_allclose(result.probabilities, by_sampling_the_prior(X, 3), atol=0.02)
    assert result.chains_agree
    assert "The chains agree" in str(result)
    result.save(tmp_path / "saved")
    pd.testing.assert_frame_equal(ladjax.load(tmp_path / "saved").to_frame(), result.to_frame())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_jumps_keep_that_posterior(lowers_for_cuda):
    lowers_for_cuda("advance_with_jumps")
    result = ladjax.mixture_posterior(X, max_components=3, steps=20_000, jumps=12)
    assert_allclose(result.probabilities, by_sampling_the_prior(X, 3), atol=0.02)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_units_do_not_matter_and_seeds_do():
    one, scaled, other = (
        ladjax.mixture_posterior(x, max_components=3, steps=2000, seed=seed).occupied
        for x, seed in ((X, 0), (X * 2.0**-30, 0), (X, 1))
    )
    assert_array_equal(one, scaled)
    assert (one != other).any()


@pytest.mark.slow
def test_a_collapse_onto_ties_is_reported():
    with pytest.warns(LadjaxWarning) as caught:
        ladjax.mixture_posterior([0, 0, 0, 1, 1], max_components=3, steps=4000)
    assert any("collapsed onto tied values" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1.0, 1.0], {}, "2 different values"),
        ([1.0, np.nan, 2.0], {}, "row 1"),
        (np.eye(3), {}, "3 columns"),
        (X, {"chains": 1}, "chains must be"),
        (X, {"steps": 1e13}, "of memory"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        ladjax.mixture_posterior(data, **options)


@pytest.fixture
def shapley(shared):
    reference = pd.read_csv(shared / "reference/shapley_mfm.csv").set_index("n")["prob"]
    return pd.read_csv(shared / "data/shapley/x_perm.csv").to_numpy(), reference


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 120, 400])
@pytest.mark.exhaustive
def test_the_shapley_posterior_is_the_authors(shapley, n):
    x, reference = shapley
    result = ladjax.mixture_posterior(x[:n], steps=100_000 if n == 400 else 50_000)
    assert np.abs(result.probabilities - reference[n].to_numpy()).sum() / 2 < 0.1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_drifts_to_more_components_and_admits_poor_mixing(shapley):
    x, reference = shapley
    means = [reference[400] @ np.arange(1, 31)]
    for n in (1200, 4000):
        with pytest.warns(LadjaxWarning, match="have not mixed"):
            result = ladjax.mixture_posterior(x[:n], steps=4000, jumps=0)
        assert not result.chains_agree
        means.append(result.probabilities @ result.k)
    assert (np.diff(means) > 2).all()
