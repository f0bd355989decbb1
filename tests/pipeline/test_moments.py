"""Many models and long input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError
from tests.helpers import N_PARAMS, sparse_normal_losses

LOSSES = sparse_normal_losses()
OPTIONS = {"n_params": N_PARAMS, "delta": [0.18, 0.2, 0.3]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only 300 observations")
@pytest.mark.parametrize("own_class", [False, True])
def test_1024_subsets_with_fewer_rows_than_models(own_class):
    data = np.random.default_rng(0).normal([1.5, 1, 1, 0, 0, 0, 0, 0, 0, 0], size=(300, 10))
    masks = (np.arange(1024)[:, None] >> np.arange(10)) & 1
    losses = ((data[:, None] - masks * data.mean(axis=0)) ** 2).sum(axis=2) / 2
    complexity = masks.sum(axis=1) + own_class * np.arange(1024) / 2048
    result = ladjax.compare(losses, n_params=masks.sum(axis=1), complexity=complexity, delta=[0.1])
    assert result.selected(0.1) == ["model_8"]
    assert "model_8" in str(result)
    assert_allclose(
        np.var(result.mean_draws[:, 0] - result.mean_draws[:, 7]),
        np.var(losses[:, 0] - losses[:, 7]) / 300,
        rtol=0.2,
    )


def test_blocks_and_mapped_files_give_the_same_result(tmp_path):
    losses = sparse_normal_losses(140_000)
    options = {"n_params": N_PARAMS, "tau": [0.15, 0.5], "noise": 10.0}
    whole = ladjax.compare(losses, **options)
    np.save(tmp_path / "losses.npy", losses)
    frames = [pd.DataFrame(part) for part in np.split(losses, [1, 1, 131_000, 131_100])]
    frames[3] = frames[3].iloc[:, ::-1]
    for source in (np.load(tmp_path / "losses.npy", mmap_mode="r"), iter(frames)):
        result = ladjax.compare(source, **options)
        assert result.n == 140_000
        assert_allclose(result.posterior.scale, whole.posterior.scale)
        assert_allclose(result.scores, whole.scores, atol=1e-6)


def test_changes_to_a_copy_on_write_mapping_survive(tmp_path):
    np.save(tmp_path / "losses.npy", LOSSES)
    mapped = np.load(tmp_path / "losses.npy", mmap_mode="c")
    mapped += 1
    assert_allclose(
        ladjax.compare(mapped, **OPTIONS).mean_loss, LOSSES.mean(axis=0) + 1 + N_PARAMS / 1000
    )


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([], "empty"),
        ([LOSSES[:1]], "at least 2"),
        ([LOSSES, LOSSES[:, :3]], "same columns"),
        ([LOSSES, LOSSES * np.nan], "row 500"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(InputError, match=message):
        ladjax.compare(iter(blocks), **OPTIONS)
