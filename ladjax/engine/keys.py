"""Random keys that depend on the seed and the replicate's index, and on nothing else.

So chunk size, threads, devices and workers cannot change a result.
"""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.numerics.philox import philox_keys
from ladjax.support.checks import abbreviate

Seed = int | Array | np.ndarray


class Stream(IntEnum):
    """The independent uses of one seed."""

    DRAWS = 0
    JOINT_DRAWS = 1
    FITS = 2
    FOLDS = 3
    RESAMPLING = 4
    DATA = 5
    CHAINS = 6
    TRUTH = 7
    TEST = 8


def as_seed_state(seed: Seed) -> np.ndarray:
    """Two uint32 words from an int or a JAX key. `s` and `jax.random.key(s)` give the same."""
    if isinstance(seed, Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        state = np.asarray(jax.random.key_data(seed)) if seed.ndim == 0 else None
    elif isinstance(seed, Array | np.ndarray) and seed.dtype == np.uint32 and seed.shape == (2,):
        state = np.asarray(seed)
    elif np.ndim(seed) == 0 and np.asarray(seed).dtype.kind in "iu" and int(seed) >= 0:
        state = np.array(divmod(int(seed), 2**32), np.uint32)
    else:
        state = None
    if state is None:
        raise InputError(
            f"seed must be one JAX key or an int from 0 to 2**64 - 1, not {abbreviate(seed)}."
        )
    return state


def stream_root(state: np.ndarray, stream: Stream, *labels: int) -> np.ndarray:
    """The root of one stream, hashed on the host so that nothing compiles."""
    return np.random.SeedSequence(state.tolist(), spawn_key=(stream, *labels)).generate_state(2)


def replicate_key(root: Array | np.ndarray, index: Array | int, *, fast: bool = True) -> Array:
    """The key of one replicate.

    Fast keys cost several times less on CPUs. The others are JAX's usual kind, which samplers such
    as `jax.random.poisson` insist on.
    """
    kind = philox_keys() if fast else "threefry2x32"
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(root), impl=kind), index)
