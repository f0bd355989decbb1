import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ladjax.engine.aligned import aligned_view


@given(
    st.sampled_from(["f8", "f4", "i2", "u1"]),
    st.integers(0, 70),
    st.integers(0, 39),
    st.sampled_from([1, 2, -1]),
)
def test_a_loan_is_aligned_and_holds_the_part(dtype, offset, start, step):
    whole = np.arange(offset + 40 * 15).astype(dtype)
    part = whole[offset:].reshape(40, 5, 3)[start : start + 8][::step]
    view = aligned_view(part)
    assert view.window.ctypes.data % 64 == 0
    assert view.window.nbytes == part.nbytes + 64
    assert_array_equal(view.window[view.skip :][: part.size].reshape(view.shape), part)
    if step == 1 and 5 <= start <= 27:
        assert np.shares_memory(view.window, whole)
