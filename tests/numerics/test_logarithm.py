import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ladjax.numerics.logarithm import log


def test_it_is_within_two_units_in_the_last_place(x64):
    rng = np.random.default_rng(0)
    near_one = 1 + rng.normal(size=20_000) * 10.0 ** rng.uniform(-16, -1, 20_000)
    x = np.concatenate(
        [10.0 ** rng.uniform(-307, 308, 20_000), rng.uniform(0.5, 2, 20_000), near_one]
    )
    assert (abs(jax.jit(log)(x) - np.log(x)) <= 2 * np.spacing(abs(np.log(x)))).all()


def test_edges_and_derivatives(x64):
    edges = np.array([0.0, -0.0, -1, np.inf, -np.inf, np.nan, 1])
    assert_array_equal(jax.jit(log)(edges), [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, 0])
    assert_allclose(jax.jit(jax.grad(jax.grad(log)))(4.0), -1 / 16)
