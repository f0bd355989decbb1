import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ladjax.engine.keys import replicate_key
from ladjax.numerics.philox import replicate_bits, to_uniform

pytestmark = pytest.mark.usefixtures("x64")
ROOT = np.array([123, 2**32 - 7], np.uint32)


def test_philox_is_the_generator_that_jax_folds():
    ours = np.bitwise_xor.reduce(np.asarray(replicate_bits(ROOT, 5, 4)), axis=1)
    # JAX's counter for element i is (0, i, 0, 0), which is block 0 of our replicate i.
    theirs = jax.random.bits(jax.random.wrap_key_data(ROOT, impl="philox4x32"), (6,), jnp.uint32)
    assert ours[0] == theirs[5]


def test_uniforms_are_uniform_open_and_unrelated_between_replicates():
    uniforms = np.array([to_uniform(replicate_bits(ROOT, i, 100_000)).ravel() for i in range(3)])
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3
    series = np.vstack([uniforms[:, word::4] for word in range(4)])
    assert np.abs(np.corrcoef(series) - np.eye(12)).max() < 4.5 / np.sqrt(25_000)
    low, high = to_uniform(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert 0 < low < high < 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fast_keys_give_unrelated_normals_through_fold_in_and_split(dtype):
    keys = [
        replicate_key(ROOT, 0),
        replicate_key(ROOT, 1),
        *jax.random.split(replicate_key(ROOT, 0)),
    ]
    series = np.vstack([jax.random.normal(key, (3, 20_000), dtype) for key in keys])
    assert stats.kstest(series.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(series) - np.eye(12)).max() < 4.5 / np.sqrt(20_000)
