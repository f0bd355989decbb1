"""Sobol points, which JAX lacks: one set, which each replicate randomises by a digital shift.

XOR with uniform bits makes every point uniform, so averages stay unbiased. Replicates have their
own bits, so they stay independent. And it takes one random word per dimension, not per number.
"""

from functools import lru_cache
from importlib.resources import files

import numpy as np


@lru_cache(maxsize=4)
def sobol_points(dimensions: int, count: int) -> np.ndarray:
    """(dimensions, count) uint32 words. Fewer dimensions give the leading rows of the same set."""
    position, bits = np.arange(count), (count - 1).bit_length()
    gray, words = position ^ position >> 1, np.zeros((dimensions, count), np.uint32)
    for bit, direction in enumerate(_directions(dimensions, bits).T):
        words[:, gray >> bit & 1 == 1] ^= direction[:, None]
    words.flags.writeable = False
    return words


def _directions(dimensions: int, bits: int) -> np.ndarray:
    """(dimensions, bits), from SciPy's table of Joe and Kuo's numbers.

    It is read as a file, since importing `scipy.stats` takes longer than a small study.
    """
    try:
        with (files("scipy") / "stats/_sobol_direction_numbers.npz").open("rb") as file:
            table = np.load(file)
            polynomials, initial = table["poly"][:dimensions], table["vinit"][:dimensions]
    except (OSError, KeyError):
        from scipy.stats import qmc

        points = qmc.Sobol(dimensions, scramble=False, bits=32).random_base2(bits)
        return (points[2 ** np.arange(1, bits + 1) - 1].T * 2.0**32).astype(np.uint32)
    directions = np.tile(1 << 31 - np.arange(bits), (dimensions, 1))
    for degree in np.unique(degrees := np.log2(polynomials).astype(int))[1:]:
        own, taps = directions[degrees == degree], polynomials[degrees == degree]
        own[:, :degree] *= initial[degrees == degree, : min(degree, bits)]
        for bit in range(degree, bits):
            own[:, bit] = own[:, bit - degree] >> degree
            for lag in range(1, degree + 1):
                own[:, bit] ^= own[:, bit - lag] * (taps >> degree - lag & 1)
        directions[degrees == degree] = own
    return directions.astype(np.uint32)
