"""Statistics that show when one (n,) difference in loss breaks the method's assumptions.

Each takes a NumPy array, and then compiles nothing, or a JAX array, and then works under
`jax.vmap`.
"""

import math
from typing import NamedTuple

from ladjax.core.serial import cosine_coefficients
from ladjax.support.types import NumpyOrJax

_SHAPE_GRID = 32


class Persistence(NamedTuple):
    """Two signs of dependence in the ranks, each with its normal score under independence.

    The scores are 0 for a difference that is nearly constant, where they would not be normal.

    Attributes:
        correlation: Between neighbouring rows.
        slow_energy: The variance at the lowest frequencies, over that at the others.
    """

    correlation: NumpyOrJax
    correlation_score: NumpyOrJax
    slow_energy: NumpyOrJax
    slow_energy_score: NumpyOrJax


def persistence(values: NumpyOrJax) -> Persistence:
    xp, n = values.__array_namespace__(), len(values)
    ordered = xp.sort(values)
    first, end = (xp.searchsorted(ordered, values, side=side) for side in ("left", "right"))
    ranks = (first + end - n).astype(values.dtype) / 2
    usable = n - (end - first).max() >= max(math.sqrt(3 * n), 10)
    total = xp.where(usable, (ranks**2).sum(), math.inf)
    correlation = (ranks[1:] * ranks[:-1]).sum() / total

    slow = max(int(0.4 * n ** (2 / 3)), 1)
    fast = max(n - 1 - slow, 1)
    share = (cosine_coefficients(ranks, slow) ** 2).sum() / total
    ratio = share / slow / (xp.maximum(1 - share, 1e-12) / fast)
    # Paulson's approximation: the cube root of an F ratio is nearly normal.
    root, a, b = ratio ** (1 / 3), 2 / (9 * slow), 2 / (9 * fast)
    score = ((1 - b) * root - (1 - a)) / xp.sqrt(a + b * root**2)
    return Persistence(correlation, correlation * math.sqrt(n), ratio, usable * score)


def tail_length(n: int) -> int:
    return int(min(n / 5, 3 * math.sqrt(n)))


def tail_shape(values: NumpyOrJax) -> NumpyOrJax:
    """The generalised Pareto shape of the largest deviations. From 0.5 the variance is infinite.

    It is 0 if they are mostly tied. Reference: Zhang and Stephens (2009), A new and efficient
    estimation method for the generalized Pareto distribution.
    """
    xp, count = values.__array_namespace__(), tail_length(len(values))
    largest = xp.sort(abs(values - xp.median(values)))[-count - 1 :]
    excess = largest[1:] - largest[0]
    usable = (xp.diff(largest) > 1e-9 * largest[-1]).mean() > 0.5
    excess = xp.where(usable, excess, xp.arange(1.0, count + 1))
    quartile = xp.maximum(excess[count // 4], 1e-9 * excess[-1])
    spacing = 1 - xp.sqrt(_SHAPE_GRID / (xp.arange(_SHAPE_GRID) + 0.5))
    rates = 1 / excess[-1] + spacing / (3 * quartile)
    shapes = xp.log1p(-rates[:, None] * excess[None]).mean(axis=1)
    likelihood = count * (xp.log(-rates / shapes) - shapes)
    weights = xp.exp(likelihood - likelihood.max())
    return usable * xp.log1p(-(rates * weights).sum() / weights.sum() * excess).mean()


def dominant_row(values: NumpyOrJax) -> tuple[NumpyOrJax, NumpyOrJax]:
    """The row farthest out, and how many standard deviations of the other rows that is."""
    xp, n = values.__array_namespace__(), len(values)
    row = xp.argmax(abs(values - values.mean()))
    others = xp.arange(n) != row
    centred = values - xp.where(others, values, 0).sum() / (n - 1)
    spread = xp.sqrt(xp.where(others, centred**2, 0).sum() / (n - 1))
    distance = abs(centred[row])
    return row, distance / xp.maximum(spread, 1e-12 * distance + xp.finfo(values.dtype).tiny)
