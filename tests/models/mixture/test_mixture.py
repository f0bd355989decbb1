import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ladjax
from ladjax import InputError, models

RNG = np.random.default_rng(0)
PLANE = np.vstack(
    [RNG.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 240), RNG.normal([4, -1], 0.5, (160, 2))]
)


def papers_em_update(x, weights, means, covariances, dof, diagonal):
    """The log densities, and one MAP EM update, from the paper's and mclust's formulas."""
    (n, d), k = x.shape, len(weights)
    joint = np.log(weights) + np.column_stack(
        [stats.multivariate_normal.logpdf(x, m, c) for m, c in zip(means, covariances, strict=True)]
    )
    shares, updated = special.softmax(joint, axis=1), []
    for share in shares.T:
        count, centre = share.sum(), share @ x / share.sum()
        shift = centre - x.mean(axis=0)
        scatter = np.atleast_2d(np.cov(x.T)) / k ** (2 / d) + (share * (x - centre).T) @ (
            x - centre
        )
        scatter += 0.01 * count / (0.01 + count) * np.outer(shift, shift)
        covariance = (
            np.diag(scatter) / (dof + count + 3) if diagonal else scatter / (dof + count + d + 2)
        )
        updated.append(
            (count / n, (0.01 * x.mean(axis=0) + count * centre) / (0.01 + count), covariance)
        )
    return special.logsumexp(joint, axis=1), list(map(np.array, zip(*updated, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "covariance", "count"), [(1, "full", 5), (2, "full", 11), (2, "diagonal", 9)]
)
def test_the_fit_is_a_fixed_point_of_the_papers_em(d, covariance, count):
    x = PLANE[:, :d] * 1e-4 + 7
    fits = ladjax.fit(models.GaussianMixture(2, covariance=covariance), x[:, 0] if d == 1 else x)
    weights, means, covariances = fits.params[0].values()
    density, updated = papers_em_update(
        x, weights, means, covariances, 10, covariance == "diagonal"
    )
    assert_allclose(fits.losses[:, 0], -density, atol=1e-8)
    for ours, theirs in zip((weights, means, covariances), updated, strict=True):
        assert_allclose(ours, theirs.reshape(ours.shape), rtol=1e-4)
    assert_allclose(weights, [0.6, 0.4], atol=0.03)
    assert fits.n_params.tolist() == [count]
    assert fits.noise == pytest.approx(np.log(np.ptp(x, axis=0)).sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(the prior decides its loss|has an empty component)")
@pytest.mark.parametrize("distinct", [2, 3, 12])
@pytest.mark.exhaustive
def test_ties_collapse_no_component(distinct):
    x = RNG.integers(0, distinct, 400).astype(float)
    fits = ladjax.fit([models.GaussianMixture(k) for k in (1, 3, 5)], x)
    assert np.isfinite(fits.losses).all()
    assert fits.converged.all()
    for k, params in zip((1, 3, 5), fits.params.values(), strict=True):
        assert params["covariances"].min() >= x.var(ddof=1) / k**2 / (10 + 400 + 3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(9), "constant"),
        (PLANE[:, [0, 0]], "collinear"),
        ([1, np.inf, 2], "row 1"),
        ({"a": ["x", "y"], "b": [1, 2]}, "not numeric"),
    ],
)
def test_data_without_a_density_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        ladjax.fit(models.GaussianMixture(2), data)


@pytest.fixture(scope="module")
def shapley(shared):
    return pd.read_csv(shared / "data/shapley/x_perm.csv")["x_perm"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 4000])
@pytest.mark.exhaustive
def test_shapley_likelihoods_reach_mclusts(shared, shapley, n):
    reference = pd.read_csv(shared / "reference/shapley_mclust.csv").query("n == @n")
    fits = ladjax.fit([models.GaussianMixture(k, prior_dof=3) for k in reference["k"]], shapley[:n])
    assert (-fits.losses.sum(axis=0) >= reference["loglik"] - 1.5).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_papers_shapley_selection(shapley):
    result = ladjax.compare(
        ladjax.fit([models.GaussianMixture(k) for k in range(1, 11)], shapley[:4000])
    )
    assert [result.selected(delta) for delta in (0.30, 0.12, 0.06)] == [["k=2"], ["k=3"], ["k=4"]]


@pytest.mark.slow
def test_far_clusters_get_a_caveat_and_a_prior_that_finds_them():
    centres = np.array([0.0, 10.0, 1000.0])
    rng = np.random.default_rng(0)
    x = rng.choice(centres, 300) + rng.normal(size=300)
    with pytest.warns(ladjax.LadjaxWarning) as caught:
        ladjax.fit(models.GaussianMixture(3, 8), x)
    caveats = " ".join(str(warning.message) for warning in caught)
    assert 'prior="within"' in caveats
    assert "empty component" in caveats
    fits = ladjax.fit([models.GaussianMixture(k, 8, prior="within") for k in range(1, 5)], x)
    assert fits.params["k=3"]["means"] == pytest.approx(centres, abs=0.4)
    assert ladjax.compare(fits, delta=0.05).selected(0.05) == ["k=3"]


@pytest.mark.slow
def test_the_within_prior_leaves_a_tight_cluster_tight():
    x = np.random.default_rng(0).normal([0, 10], [0.1, 3], (150, 2)).ravel()
    fits = ladjax.fit([models.GaussianMixture(k, 8, prior="within") for k in (1, 2)], x)
    exact = -stats.norm.logpdf(x, np.tile([0, 10], 150), np.tile([0.1, 3], 150)).mean() + np.log(2)
    assert fits.losses[:, 1].mean() < exact + 0.01
