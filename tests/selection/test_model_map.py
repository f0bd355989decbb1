import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform
from sklearn.decomposition import PCA

import ladjax
from ladjax import InputError

RNG = np.random.default_rng(0)
FAMILY = np.arange(12) % 3
LOSSES = RNG.normal([0.4, 0, 0.8], size=(400, 3))[:, FAMILY] + RNG.normal(0, 0.02, (400, 12))


def test_near_duplicates_cluster_whatever_the_units_and_the_shared_noise():
    for losses in (LOSSES, 1e9 * LOSSES, LOSSES + RNG.normal(0, 1e4, (400, 1))):
        assert ladjax.model_map(losses).clusters.tolist() == np.array([1, 0, 2])[FAMILY].tolist()
    assert ladjax.model_map(LOSSES, clusters=5).clusters.max() == 4
    found = ladjax.model_map(LOSSES, distance=0.0285)
    together = found.clusters[:, None] == found.clusters
    assert 0 < squareform(pdist(LOSSES.T) / 20)[together].max() <= 0.0285


def test_the_coordinates_are_principal_components_and_a_biplot():
    found, theirs = ladjax.model_map(LOSSES), PCA(2, svd_solver="full").fit(LOSSES.T / 20)
    assert_allclose(np.abs(found.models), np.abs(theirs.transform(LOSSES.T / 20)), atol=1e-9)
    assert_allclose(found.explained, theirs.explained_variance_ratio_)
    advantage = found.observations @ (found.models[0] - found.models[1])
    assert_allclose(advantage, LOSSES[:, 1] - LOSSES[:, 0], atol=0.12)


def test_a_far_out_model_flattens_nothing_and_a_telling_row_is_found():
    losses = np.column_stack([LOSSES, RNG.normal(1e6, 1e5, 400)])
    losses[17, :12] += 9 * (FAMILY == 0)
    found = ladjax.model_map(losses)
    assert (found.far_out.nonzero()[0].tolist(), found.clusters.max()) == ([12], 3)
    assert found.telling(1).tolist() == [17]
    assert "lies far out: 'model_13'" in " ".join(str(found).split())


def test_the_representatives_are_the_simplest_and_can_be_compared(tmp_path):
    found = ladjax.model_map(LOSSES, n_params=12 - np.arange(12))
    assert found.representatives == ["model_11", "model_10", "model_12"]
    table = found.reduced()
    assert_allclose(table.losses, LOSSES[:, [10, 9, 11]])
    assert (table.n_params.tolist(), table.held_out) == ([2, 3, 1], False)
    both = ladjax.model_map(LOSSES, n_params=np.ones(12), complexity=np.arange(12)).reduced()
    result = ladjax.compare(both, delta=0.1)
    assert (result.complexity.tolist(), result.n_params.tolist()) == ([1, 0, 2], [1, 1, 1])
    found.save(tmp_path / "map")
    assert str(ladjax.load(tmp_path / "map")) == str(found)


@pytest.mark.parametrize(
    ("losses", "options", "message"),
    [
        (LOSSES[:, :1], {}, "at least 2 models"),
        (LOSSES, {"clusters": 2, "distance": 1}, "not both"),
        (LOSSES, {"distance": -1}, "distance"),
        (LOSSES * np.nan, {}, "NaN"),
    ],
)
def test_refusals(losses, options, message):
    with pytest.raises(InputError, match=message):
        ladjax.model_map(losses, **options)


def test_a_tables_weights_count_as_that_many_copies():
    copies, names = 1 + np.arange(len(LOSSES)) % 3, list(map(str, range(LOSSES.shape[1])))
    weighted = ladjax.model_map(ladjax.LossTable(names, LOSSES, sample_weight=copies))
    repeated = ladjax.model_map(LOSSES.repeat(copies, axis=0))
    assert weighted.mean_loss == pytest.approx(repeated.mean_loss)
    assert weighted.distance == pytest.approx(repeated.distance)
