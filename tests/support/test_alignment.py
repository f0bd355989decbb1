import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ladjax import InputError
from ladjax.io.loss_table import as_loss_table


@pytest.mark.parametrize("other", [lambda a: a + 1, np.square])
def test_a_numbered_index_is_trusted_unless_it_was_evidently_reset(other):
    a = pd.Series(np.random.default_rng(0).normal(size=300))
    b = other(a).sample(frac=1, random_state=0)
    assert_allclose(as_loss_table({"a": a, "b": b}).losses, np.c_[a, other(a)])
    with pytest.raises(InputError, match="related only in the order given"):
        as_loss_table({"a": a[b.index].reset_index(drop=True), "b": b})
