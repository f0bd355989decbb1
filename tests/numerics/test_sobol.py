import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from ladjax.numerics import sobol


@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize(
    ("dimensions", "count"), [(1, 1), (2, 2), (14, 1000), (20_000, 5), (700, 2**14)]
)
def test_the_points_are_scipys(dimensions, count, has_table, monkeypatch, tmp_path):
    if not has_table:
        monkeypatch.setattr(sobol, "files", lambda package: tmp_path)
    theirs = qmc.Sobol(dimensions, scramble=False, bits=32).random_base2((count - 1).bit_length())
    ours = sobol.sobol_points.__wrapped__(dimensions, count)
    assert ours.dtype == np.uint32
    assert_array_equal(ours, theirs[:count].T * 2.0**32)
