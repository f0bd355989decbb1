"""Fits from several sources in one table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning, LossTable
from ladjax.io.adapters.mixed import from_mixed, holds_fits
from ladjax.io.joining import join_tables

RNG, N = np.random.default_rng(0), 50
DATA = pd.DataFrame(RNG.normal(size=(N, 2)), pd.RangeIndex(100, 100 + N), ["x", "y"])
A = LossTable(
    ["a", "b"],
    RNG.normal(size=(N, 2)),
    np.array([1.0, 2.0]),
    signed=True,
    rows=DATA.index,
    response=DATA.y.to_numpy(),
)
B = replace(A, names=["c"], losses=RNG.normal(size=(N, 1)), n_params=np.array([3.0]))


def test_rows_are_matched_and_what_is_known_is_kept():
    order, groups = RNG.permutation(N), np.arange(N) // 5
    first = replace(A, effective_params=np.array([1.5, 2.5]), noise=2.0, caveats=("doubt",))
    second = replace(
        B,
        losses=B.losses[order],
        rows=B.rows[order],
        response=B.response[order],
        groups=groups[order],
        complexity=np.array([9.0]),
        integration_error=np.array([0.1]),
    )
    table = join_tables([first, second])
    assert (table.names, table.noise, table.caveats) == (["a", "b", "c"], 2.0, ("doubt",))
    assert_array_equal(table.losses, np.hstack([A.losses, B.losses]))
    assert_array_equal(table.groups, groups)
    assert_array_equal(table.n_params, [1, 2, 3])
    assert_array_equal(table.effective_params, [1.5, 2.5, 3])
    assert_array_equal(table.complexity, [1, 2, 9])
    assert_array_equal(table.integration_error, [0, 0, 0.1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"names": ["b"]}, "used twice"),
        ({"rows": DATA.index + 1}, "different observations"),
        ({"rows": None, "losses": B.losses[1:]}, "same observations"),
        ({"response": 2 * B.response}, "different responses"),
        ({"unit": "squared error"}, "different units"),
        ({"held_out": True}, "held out"),
        ({"groups": np.arange(N) % 5}, "different groups"),
    ],
)
def test_losses_that_cannot_be_compared_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        join_tables([replace(A, groups=np.arange(N) // 5), replace(B, **change)])


def test_a_model_that_estimates_nothing_goes_with_held_out_losses():
    assert join_tables([replace(A, held_out=True), replace(B, n_params=np.zeros(1))]).held_out


def test_named_classes_match_their_codes():
    codes = RNG.integers(3, size=N)
    named = replace(B, response=np.array(["low", "mid", "high"])[codes])
    assert len(join_tables([replace(A, response=codes), named]).names) == 3
    with pytest.raises(InputError, match="different responses"):
        join_tables([replace(A, response=codes[::-1]), named])


def test_what_cannot_be_kept_is_said():
    with pytest.warns(LadjaxWarning, match="parameters of 'c' cannot be counted"):
        table = join_tables([replace(A, noise=1.0), replace(B, noise=2.0, n_params=None)])
    assert (table.n_params, table.noise) == (None, None)
    assert "noise models differ" in table.notes[0]


def test_results_and_fits_keep_their_order():
    flat, line = (smf.ols(formula, DATA).fit() for formula in ("y ~ 1", "y ~ x"))
    fits = ladjax.fit([ladjax.models.Formula("y ~ x")], DATA)
    table = from_mixed({"line": line, "ours": fits, "two": A, "flat": flat})
    assert table.names == ["line", "ours", "two: a", "two: b", "flat"]
    assert_array_equal(table.n_params, [3, 3, 1, 2, 2])
    assert_allclose(table.losses[:, 0], table.losses[:, 1], atol=1e-4)
    assert_allclose(table.losses[:, -1].sum(), -flat.llf)
    assert from_mixed([A, line]).names == ["a", "b", "model_2"]
    ladjax.compare(table, delta=0.1)


def test_numbers_alone_are_not_fits():
    assert all(map(holds_fits, ([A], {"a": A, "b": B.losses[:, 0]})))
    assert not any(map(holds_fits, (A, DATA, [DATA], [[1.0, 2.0]], {"a": DATA.x}, [], "path")))
