"""Which fold each row is in. A seed's results depend on how they are drawn."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.engine.keys import replicate_key
from ladjax.engine.light import Fixed, light_stage
from ladjax.engine.programs import stage
from ladjax.errors import InputError
from ladjax.fitting.grouping import Groups, label_codes
from ladjax.numerics.arrays import namespace
from ladjax.support.checks import whole_number
from ladjax.support.types import Data, NumpyOrJax


def assign_folds(groups: Groups, folds: Data, root: np.ndarray) -> tuple[np.ndarray, int]:
    """Each row's fold and their number: the labels given, or an even split of each data set."""
    n, sizes = len(groups.order), groups.sizes
    if np.ndim(folds):
        distinct, fold = label_codes(folds, n, "folds")
        return fold, whole_number(len(distinct), "The number of distinct folds", 2)
    count = whole_number(folds, "folds", 2)
    if count > sizes.min():
        raise InputError(f"folds is {count}, but a data set has only {sizes.min()} rows.")
    group = np.repeat(np.arange(len(sizes)), sizes)
    shuffled = groups.order[np.lexsort((np.random.default_rng(root).random(n), group))]
    fold = np.empty(n, int)
    fold[shuffled] = np.arange(n) % count
    return fold, count


def study_folds(
    root: np.ndarray, index: np.ndarray, n: int, folds: int, is_serial: bool
) -> NumpyOrJax:
    """(replicates, n) even splits: at random, or for a series into blocks of consecutive rows."""
    if is_serial:
        return np.tile(np.arange(n) * folds // n, (len(index), 1))
    # The first n words do not depend on how many are drawn, so nearby n share a program.
    bits = _fold_bits((root, np.uint32(folds), np.empty(1 << n.bit_length(), bool)), index)
    return _folds_from_bits((Fixed(n), np.uint32(folds)), bits)


@light_stage
def _folds_from_bits(shared: tuple[Fixed[int], np.uint32], bits: NumpyOrJax) -> NumpyOrJax:
    n, folds = shared[0].value, shared[1]
    # With each row's number in the low bits, a plain sort does a stable argsort's work far faster.
    keys = bits[:, :n].astype(np.uint64) << 32 | np.arange(n, dtype=np.uint64)[None]
    return (namespace(bits).sort(keys).astype(np.uint32) % folds).astype(int)


@stage
def _fold_bits(shared: tuple[Array, Array, Array], index: Array) -> Array:
    root, folds, like = shared

    def of_replicate(replicate: Array) -> Array:
        key = jax.random.fold_in(replicate_key(root, replicate), folds)
        return jax.random.bits(key, like.shape, jnp.uint32)

    return jax.vmap(of_replicate)(index)
