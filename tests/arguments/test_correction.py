"""When the bias correction cannot be right."""

from dataclasses import replace

import numpy as np
import pytest

import ladjax
from ladjax import InputError, LadjaxWarning, LossTable

LOSSES = np.random.default_rng(0).normal([0.8, 0.3], 0.4, size=(500, 2))
COUNTS = np.array([1.0, 4])
FITTED = LossTable(["small", "large"], LOSSES, COUNTS, effective_params=2 * COUNTS)
DEPENDENT = [{"groups": np.arange(500) // 10}, {"dependence": "serial"}]


def test_a_networks_size_is_not_a_count():
    with pytest.raises(InputError, match=r"7,000,000,000 for model 'model_2'.* as complexity"):
        ladjax.compare(LOSSES, n_params=[5e8, 7e9], delta=0.01)
    assert ladjax.compare(LOSSES, complexity=[5e8, 7e9], delta=0.01).selected(0.01) == ["model_2"]


@pytest.mark.parametrize(("source", "counts"), [(np.array, [9, 900]), (iter, [5e8, 7e9])])
def test_more_parameters_than_rows_get_a_caveat(source, counts):
    losses = iter([LOSSES]) if source is iter else LOSSES
    with pytest.warns(LadjaxWarning) as caught:
        ladjax.compare(losses, n_params=counts, delta=0.01)
    assert any("give them as complexity" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("rows", DEPENDENT)
def test_a_correction_for_independent_rows_gets_a_caveat_on_dependent_ones(rows):
    assumed = replace(FITTED, assumes_independence=True)
    for source, counts, cause in [
        (LOSSES, COUNTS, "bias correction assumes"),
        (FITTED, COUNTS, "bias correction assumes"),
        (assumed, None, "bias correction assumes"),
        (replace(assumed, held_out=True), None, "folds were drawn"),
    ]:
        with pytest.warns(LadjaxWarning, match=cause):
            (caveat,) = ladjax.compare(source, n_params=counts, delta=0.01, **rows).caveats
        assert ("ladjax.fit" in caveat) == ("groups" in rows)
    assert not ladjax.compare(assumed, delta=0.01).caveats
    for source, sizes in [
        (FITTED, {}),
        (LOSSES, {"n_params": [2, 2]}),
        (LOSSES, {"complexity": COUNTS}),
    ]:
        assert not ladjax.compare(source, delta=0.01, **sizes, **rows).caveats
