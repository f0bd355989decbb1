import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ladjax import LadjaxWarning
from ladjax.io.loss_table import as_loss_table


@pytest.mark.parametrize("other", [lambda a: a + 1, np.square])
def test_a_numbered_index_is_told_from_a_reset_one_by_the_values(other):
    a = pd.Series(np.random.default_rng(0).normal(size=300))
    b = other(a).sample(frac=1, random_state=0)
    labelled = as_loss_table({"a": a, "b": b})
    with pytest.warns(LadjaxWarning, match="matched by position"):
        reset = as_loss_table({"a": a[b.index].reset_index(drop=True), "b": b})
    for table in (labelled, reset):
        assert_allclose(table.losses, np.c_[a, other(a)][table.rows])
