"""Bad input is refused by name, before anything compiles."""

import numpy as np
import pandas as pd
import pytest

import ladjax
from ladjax import InputError, Prior

LOSSES = np.random.default_rng(0).normal(size=(37, 3))


def spoiled(value, losses=LOSSES):
    losses = losses.astype(type(value))
    losses[..., 5, 1] = value
    return losses


BAD_LOSSES = [
    (spoiled(np.nan), r"row 5, column 1 \(model 'model_2'\) is NaN"),
    (pd.DataFrame(spoiled(-np.inf), columns=list("abc")), r"row 5.*'b'.* is -inf"),
    (spoiled(1j), "not a real number"),
    (np.ma.masked_invalid(spoiled(np.nan)), r"\[5, 1\] is masked"),
    (pd.DataFrame({"a": [1, 2], "b": ["x", "y"], "c": [1, 2]}), "model 'b'.*'x'"),
    (pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": 1, "c": 2}), "model 'a'"),
    (pd.DataFrame(LOSSES, columns=["a", "b", "a"]), "'a' is used twice"),
    (LOSSES[:1], "at least 2 observations"),
    (LOSSES[:0], "at least 2 observations"),
    (LOSSES.mean(axis=0), "neither summed nor averaged"),
    (LOSSES[None], "ladjax.sweep"),
    (LOSSES[:, :0], "no columns"),
    ({}, "no columns"),
    ([[1, 2, 3], [1, 2]], "differ in length"),
    ({"a": [1, 2, 3], "b": [1, 2]}, "same observations"),
    ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 7])}, "index labels 0, 7"),
    ({"a": pd.Series([1, 2, 3], [0, 0, 1]), "b": pd.Series([1, 2, 3], [0, 1, 0])}, "unique index"),
    ("losses.csv", "read_losses"),
]
BAD_OPTIONS = [
    ({"n_params": None}, "give n_params"),
    ({"n_params": [1, 2]}, "2 values, but there are 3 models"),
    ({"n_params": {"model_1": 1, "model_2": 2, "x": 3}}, "lacks 'model_3' and has the unknown 'x'"),
    ({"complexity": [1, -2, 3]}, r"complexity\[1\] is -2"),
    ({"complexity": [1, np.nan, 3]}, "must be finite"),
    ({"delta": [0.1, -0.1]}, r"delta\[1\] is -0.1"),
    ({"delta": []}, "delta must be a number or a list"),
    ({"delta": "wide"}, "must hold real numbers"),
    ({"tau": 0.1}, "tau needs noise"),
    ({"floor": 0.1}, "floor needs noise"),
    ({"tau": 0.1, "delta": 0.1, "noise": 5}, "not both"),
    ({"tau": 0.1, "noise": -5}, "no worse than the best model"),
    ({"tau": 0.1, "noise": 5, "floor": 5}, "no worse than the floor"),
    ({"tau": 0.1, "noise": [5, 6, 7]}, "noise has shape"),
    ({"draws": 0}, "draws must be a whole number"),
    ({"draws": 10.5}, "draws must be a whole number"),
    ({"temperature": 0}, "temperature must be above zero"),
    ({"covariance": "diag"}, "'full', 'diagonal'"),
    ({"within": None}, "'soft', 'hard'"),
    ({"sampler": "halton"}, "sampler must be one of"),
    ({"names": ["a", "b"]}, "one name for each"),
    ({"prior": "flat"}, "ladjax.Prior"),
    ({"prior": Prior(df=2)}, "above K - 1 = 2"),
    ({"prior": Prior(strength=0)}, "strength must be above zero"),
    ({"prior": Prior(mean=[0, 0])}, "mean has shape"),
    ({"prior": Prior(scale=-1)}, "scale must be above zero"),
    ({"prior": Prior(scale=np.eye(2))}, "scale has shape"),
    ({"prior": Prior(scale=np.tri(3))}, "not symmetric"),
    ({"prior": Prior(scale=np.ones((3, 3)))}, "not positive definite"),
]


@pytest.mark.parametrize(("losses", "message"), BAD_LOSSES)
def test_bad_losses(losses, message, compilations):
    with pytest.raises(InputError, match=message):
        ladjax.compare(losses, n_params=[1, 2, 3])
    assert not compilations


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS)
@pytest.mark.parametrize("entry", ["compare", "sweep"])
def test_bad_options(entry, options, message, compilations):
    losses = LOSSES if entry == "compare" else np.stack([LOSSES, LOSSES])
    with pytest.raises(ValueError, match=message):
        getattr(ladjax, entry)(losses, **{"n_params": [1, 2, 3]} | options)
    assert not compilations


def test_a_sweep_names_the_replicate():
    stack = np.tile(LOSSES, (5000, 1, 1))
    stack[4321, 5, 1] = np.inf
    with pytest.raises(InputError, match="replicate 4321, row 5, column 1"):
        ladjax.sweep(stack, n_params=[1, 2, 3])
    with pytest.raises(InputError, match="noise loss in replicate 1"):
        ladjax.sweep(stack[:2], n_params=[1, 2, 3], tau=0.1, noise=[5, -5])
    with pytest.raises(InputError, match=r"ladjax\.compare for a single matrix"):
        ladjax.sweep(LOSSES, n_params=[1, 2, 3])


@pytest.mark.parametrize("value", [1e40, 1e300])
def test_overflow_is_an_error_and_not_a_nan(value):
    with pytest.raises(InputError, match="outside the range"):
        ladjax.compare(spoiled(value), n_params=[1, 2, 3], delta=0.1)
    with pytest.raises(InputError, match="in replicate 1 are outside the range"):
        ladjax.sweep([LOSSES, spoiled(value)], n_params=[1, 2, 3], delta=0.1)


def test_absurd_requests_are_refused_with_their_size(compilations):
    with pytest.raises(InputError, match="TB of memory"):
        ladjax.compare(LOSSES, draws=1e12, n_params=[1, 2, 3])
    with pytest.raises(InputError, match=r"100,000 columns.*80 GB.*transposed"):
        ladjax.compare(np.zeros((3, 100_000)), n_params=1)
    with pytest.raises(InputError, match="in 1,000,000,000 replicates would need"):
        ladjax.sweep(np.broadcast_to(LOSSES, (10**9, 37, 3)), n_params=[1, 2, 3])
    assert not compilations
