"""Uniform random numbers addressed by replicate and position, from the Philox 4x32-10 generator.

JAX has this generator too, but folds the four words of each block into one. Using all four makes
the numbers 2.3 times cheaper, and they are the largest single cost of a sweep.

Reference: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_INCREMENTS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)
_ROUNDS = 10
_WORDS = 4
_MANTISSA_BITS = 23


def multiply_high(words: Array, factor: np.uint32 | int) -> Array:
    """The high word of each product. `lax.mulhi` fails under sharding in jax 0.10."""
    if jnp.result_type(int) != jnp.int64:
        return lax.mulhi(words, np.uint32(factor))
    return ((words.astype(jnp.uint64) * np.uint64(factor)) >> np.uint64(32)).astype(jnp.uint32)


def philox(key: Array, counter: Sequence[Array], *, unroll: bool = True) -> list[Array]:
    """Four uint32 words from a key of two words and a counter of four.

    Unrolled, the rounds fuse into one pass over the array. As a loop they compile much faster.
    """
    first, second = _MULTIPLIERS

    def mix(words: list[Array]) -> list[Array]:
        a, b, c, d, key_low, key_high = words
        return [
            multiply_high(c, second) ^ b ^ key_low,
            second * c,
            multiply_high(a, first) ^ d ^ key_high,
            first * a,
            key_low + _KEY_INCREMENTS[0],
            key_high + _KEY_INCREMENTS[1],
        ]

    start = [*counter, *key]
    return lax.fori_loop(0, _ROUNDS, lambda _, words: mix(words), start, unroll=unroll)[:4]


def replicate_bits(root: Array, index: Array | int, size: int) -> Array:
    """A replicate's first `size` uint32 words or a few more, as (blocks, 4).

    Reshape them in a later compilation: fused with a reshape, each block is computed four times.
    """
    blocks = (-(-size // _WORDS), _WORDS)
    position, word = (lax.broadcasted_iota(jnp.uint32, blocks, axis) for axis in (0, 1))
    zero = jnp.zeros_like(position)
    # Selecting by a short last axis lets LLVM compute each block once. Stacking would not.
    bits, *others = philox(jnp.asarray(root), (position, zero + jnp.uint32(index), zero, zero))
    for number, other in enumerate(others, 1):
        bits = jnp.where(word == number, other, bits)
    return bits


def to_uniform(bits: Array) -> Array:
    """float32 midpoints of 2**23 equal cells of (0, 1), from the high bits of uint32 words."""
    cell = (bits >> (32 - _MANTISSA_BITS)).astype(jnp.int32).astype(jnp.float32)
    return (cell + 0.5) * 2.0**-_MANTISSA_BITS


@cache
def philox_keys() -> Any:
    """A kind of JAX key, for `jax.random`. JAX's own Philox keys use `lax.mulhi`."""

    def words(key: Array, position: Array, purpose: int) -> list[Array]:
        zero = jnp.zeros_like(position)
        return philox(key, (position, zero, zero, zero + purpose), unroll=purpose == 1)

    def positions(shape: tuple[int, ...]) -> Array:
        axes = (
            lax.broadcasted_iota(jnp.uint32, shape, axis) * math.prod(shape[axis + 1 :])
            for axis in range(len(shape))
        )
        return sum(axes, jnp.zeros(shape, jnp.uint32))

    def random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
        low, high, *_ = (word.astype(f"uint{width}") for word in words(key, positions(shape), 1))
        return (high << 32) | low if width == 64 else low

    return jax.extend.random.define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jnp.stack([seed >> 32, seed]).astype(jnp.uint32),
        split=lambda key, shape: jnp.stack(words(key, positions(shape), 2)[:2], axis=-1),
        fold_in=lambda key, data: jnp.stack(words(key, jnp.uint32(data), 3)[:2]),
        random_bits=random_bits,
        name="ladjax_philox",
        tag="lad",
    )


def as_fast_key(key: Array) -> Array:
    """A key of the `philox_keys` kind, derived from any key."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=philox_keys())
