import jax
import numpy as np
import pytest

from ladjax import InputError
from ladjax.engine.keys import as_seed_state


def test_an_int_and_its_key_are_the_same_seed():
    for seed in (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert as_seed_state(seed).tolist() == [0, 7]


@pytest.mark.parametrize("seed", [-1, 2**64, 1.5, None, "1", True, [1, 2]])
def test_other_seeds_are_refused(seed):
    with pytest.raises(InputError, match="seed must be"):
        as_seed_state(seed)
