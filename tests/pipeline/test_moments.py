"""Many models and long input."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError
from ladjax.pipeline import moments
from ladjax.pipeline.moments import Reading, RowDependence, summarise_stack
from ladjax.pipeline.table import stream_moments
from tests.helpers import N_PARAMS, sparse_normal_losses

LOSSES = sparse_normal_losses()
OPTIONS = {"n_params": N_PARAMS, "delta": [0.18, 0.2, 0.3]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only 300 observations")
@pytest.mark.parametrize("own_class", [False, True])
@pytest.mark.exhaustive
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


def awkward(kind):
    """(6, 500, 7) losses, of which one replicate would defeat a naive single pass."""
    stack, rng = sparse_normal_losses(replicates=6), np.random.default_rng(1)
    if kind == "shared offset":
        stack[3] += rng.normal(1e9, 1e7, size=(500, 1))
    elif kind == "far first row":
        stack[3, 0] += 1e7 * rng.normal(size=7)
    elif kind == "wild last model":
        stack[3, :, -1] += rng.exponential(1e9, 500)
    elif kind == "distant last model":
        stack[3, :, -1] = 1e12
    elif kind == "duplicates":
        stack[3, :, 1] = stack[3, :, 2] = stack[3, :, 2] - 5
    return stack


@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "shared offset",
        "far first row",
        "wild last model",
        "distant last model",
        "duplicates",
    ],
)
def test_a_stacks_moments_keep_their_digits(kind, x64):
    stack = awkward(kind)
    evidence, _ = summarise_stack(
        Reading(-1.0, np.zeros(7), RowDependence(None, 0, False, False), True),
        np.arange(6),
        (-stack, None),
    )
    (_, means, scatters), references = jax.device_get(evidence.data)
    for losses, mean, scatter, reference in zip(stack, means, scatters, references, strict=True):
        exact = losses.astype(np.longdouble)
        assert reference == (exact - exact[:, :1]).mean(axis=0).argmin()
        exact -= exact[:, [reference]] * (np.arange(7) != reference)
        centred = exact - exact.mean(axis=0)
        spread = np.sqrt((centred**2).sum(axis=0))
        # A loss near 1e12 is itself stored to no better than 1e-4.
        stored = np.spacing(abs(mean)) * np.sqrt(500) * (abs(mean) > 1e11)
        allowed = np.outer(spread, 1e-11 * spread + stored)
        assert (abs(scatter - centred.T @ centred) <= allowed + allowed.T).all()
        assert (abs(mean - exact.mean(axis=0)) <= 1e-13 * (spread + abs(mean))).all()


def test_ordinary_stacks_are_read_once(monkeypatch):
    readings, stage = [], moments.stack_stage
    monkeypatch.setattr(
        moments, "stack_stage", lambda *given: readings.append(given[0]) or stage(*given)
    )
    ladjax.sweep(awkward("shared offset"), **OPTIONS)
    assert [reading.one_pass for reading in readings] == [True]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("row", "column"), [(0, 6), (499, 2)])
@pytest.mark.parametrize("tolerances", [{}, {"delta": None, "tau": [0.1, 0.2, 0.3], "noise": 11}])
def test_a_stack_that_is_not_finite_is_refused_by_place(value, row, column, tolerances):
    stack = awkward("plain")
    stack[4, row, column] = value
    with pytest.raises(InputError, match=f"replicate 4, row {row}, column {column}"):
        ladjax.sweep(stack, **OPTIONS | tolerances)


def test_moments_of_many_models_on_the_host(cpu_choices):
    losses = np.random.default_rng(0).normal(1e6, 1, size=(3000, 256))
    (n, mean, scatter), reference = stream_moments(np.split(losses, [5, 5, 2500]), None, 256, -1.0)
    contrasts = losses[:, [reference]] * (np.arange(256) != reference) - losses
    assert n == 3000
    assert_allclose(mean, contrasts.mean(axis=0), rtol=1e-10)
    assert_allclose(scatter, 2999 * np.cov(contrasts.T), atol=1e-7)


@pytest.mark.slow
def test_a_tie_for_the_best_model_is_broken_alike_in_every_chunk():
    stack = 1.0 * (np.random.default_rng(0).random((64, 100, 4)) < [0.3, 0.25, 0.25, 0.4])
    stack[63, :, 2] = stack[63, :, 1]
    options = {"complexity": [1, 2, 2, 3], "delta": [0.005, 0.025, 0.055]}
    small, large = (ladjax.sweep(stack, chunk_size=size, **options).scores for size in (16, 64))
    assert_allclose(small, large, atol=1e-6)


def test_a_stack_that_is_not_finite_does_not_claim_the_checkpoint(tmp_path):
    with pytest.raises(InputError, match="is NaN"):
        ladjax.sweep(awkward("plain") * np.nan, checkpoint=tmp_path, **OPTIONS)
    assert not list(tmp_path.iterdir())
