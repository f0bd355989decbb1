import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from ladjax.numerics.arrays import fusion_barrier
from ladjax.numerics.device import CPU, current_device
from tests.helpers import choices_of


def test_the_default_device_decides_what_is_done_for_a_cpu():
    with choices_of(None), jax.default_device(jax.devices("cpu")[0]):
        assert current_device() is CPU
    with choices_of(None), jax.default_device("gpu"):
        assert current_device().name == "GPU"


def test_a_step_stays_apart_under_vmap_and_keeps_its_gradient():
    batched = jax.vmap(lambda x: fusion_barrier(jnp.exp, x) ** 2)
    with choices_of(CPU):
        assert " conditional(" in jax.jit(batched).lower(np.ones((2, 3))).compile().as_text()
        assert_allclose(jax.grad(lambda x: batched(x).sum())(np.zeros((2, 3))), 2)
