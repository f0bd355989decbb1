"""Sobol points, which JAX lacks: one set, which each replicate randomises by a digital shift.

XOR with uniform bits makes every point uniform, so averages stay unbiased. Replicates have their
own bits, so they stay independent. And it takes one random word per dimension, not per number.
"""

from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4)
def sobol_points(dimensions: int, count: int) -> np.ndarray:
    """(dimensions, count) uint32 words. Fewer dimensions give the leading rows of the same set."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False, bits=32).random_base2((count - 1).bit_length())
    words = np.ascontiguousarray((points[:count].T * 2.0**32).astype(np.uint32))
    words.flags.writeable = False
    return words
