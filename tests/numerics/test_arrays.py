import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from ladjax.numerics.arrays import fusion_barrier, on_cpu


def test_the_default_device_decides_what_is_done_for_a_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        assert on_cpu()
    with jax.default_device("gpu"):
        assert not on_cpu()


def test_a_step_stays_apart_under_vmap_and_keeps_its_gradient():
    batched = jax.vmap(lambda x: fusion_barrier(jnp.exp, x) ** 2)
    with jax.default_device("cpu"):
        assert " conditional(" in jax.jit(batched).lower(np.ones((2, 3))).compile().as_text()
        assert_allclose(jax.grad(lambda x: batched(x).sum())(np.zeros((2, 3))), 2)
