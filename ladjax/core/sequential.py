"""Bounds on the differences between models that hold at every number of rows at once.

Each pair of models has Robbins's normal-mixture boundary with an estimated variance, so the bounds
are asymptotic. Bonferroni's inequality joins the pairs. This is not in the paper.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ladjax.core.confidence import set_from_bounds
from ladjax.core.moments import Moments, centred_moments, merge_moments

# No bound is taken from fewer rows, whose variance is unreliable. It is also the mixture's scale.
FEWEST_ROWS = 100


class Tracked(NamedTuple):
    """All that is kept of the rows so far.

    Attributes:
        moments: Of K + 1 columns: the losses, less a shift for each row, and the rows' counts. They
            mean nothing for a model that has been dropped.
        lower: (K, K), the highest lower bound so far on one model's expected loss less another's.
    """

    moments: Moments
    lower: Array


class Standing(NamedTuple):
    """What the bounds imply at one tolerance.

    Attributes:
        gap_lower, gap_upper: (K,) bounds on each model's gap to the best.
        in_set: (K,) whether a model may be a best one of the simplest within the tolerance.
        active: (K,) whether it is in the set or may be the best, and so needs more rows.
        settled: Whether one complexity remains in the set.
        contradicted: Whether the bounds exclude every value, which shows that one has failed.
    """

    gap_lower: Array
    gap_upper: Array
    in_set: Array
    active: Array
    settled: Array
    contradicted: Array


def start_tracking(size: int) -> Tracked:
    """Before any rows of `size` models."""
    moments = Moments(jnp.zeros(()), jnp.zeros(size + 1), jnp.zeros((size + 1, size + 1)))
    return Tracked(moments, jnp.where(jnp.eye(size, dtype=bool), 0, jnp.full((1, 1), -jnp.inf)))


def add_rows(
    tracked: Tracked, losses: Array, active: Array, counts: Array, is_row: Array | None = None
) -> Tracked:
    """Take in (rows, K) losses, each a total over its row's count. The bounds stay as they were.

    Models that are not `active` may hold anything, as may the padding where `is_row` is false.
    """
    # What a row's models share would only cost precision, since it cancels in every difference.
    shifted = jnp.where(active[None], losses - losses[:, jnp.argmax(active), None], 0)
    block = centred_moments(jnp.column_stack([shifted, counts]), is_row)
    return tracked._replace(moments=merge_moments(tracked.moments, block))


def tighten(tracked: Tracked, active: Array, level: ArrayLike, scale: ArrayLike) -> Tracked:
    """Look at the rows so far, and keep the better of each active pair's old and new bound."""
    differences, spread = pair_moments(tracked.moments)
    n, size = tracked.moments.n, len(active)
    # Models that have always agreed may yet differ, so each pair is given two rows `scale` apart.
    error = jnp.sqrt(spread + 2 * jnp.square(scale)) / n
    lower = differences - boundary(n, max(size * (size - 1) // 2, 1), level) * error
    is_open = active[:, None] & active[None] & (n >= FEWEST_ROWS)
    return tracked._replace(
        lower=jnp.where(is_open & (lower > tracked.lower), lower, tracked.lower)
    )


def pair_moments(moments: Moments) -> tuple[Array, Array]:
    """(K, K) differences per unit counted, and the scatter of the rows about them."""
    mean, count = moments.mean[:-1], moments.mean[-1]
    scatter, with_count = moments.scatter[:-1, :-1], moments.scatter[:-1, -1]
    own, ratios = jnp.diagonal(scatter), (mean[:, None] - mean[None]) / count
    residual = (
        (own[:, None] + own[None] - 2 * scatter)
        - 2 * ratios * (with_count[:, None] - with_count[None])
        + ratios**2 * moments.scatter[-1, -1]
    )
    return ratios, jnp.maximum(residual, 0) / count**2


def boundary(n: Array, pairs: int, level: ArrayLike) -> Array:
    """The number of standard errors that, at this confidence, no pair ever strays by."""
    growth = jnp.log1p(n / FEWEST_ROWS) + 2 * jnp.log(pairs / (1 - jnp.asarray(level)))
    return jnp.sqrt((1 + FEWEST_ROWS / n) * growth)


def standing(lower: Array, complexity: Array, delta: ArrayLike) -> Standing:
    """As the bounds tighten, a model never returns to the set or becomes active again."""
    is_behind = lower > 0
    beaten = is_behind.any(axis=1)
    gap_lower = lower.max(axis=1)
    # A beaten model is not the best, so nobody's gap waits on rows that it may no longer get.
    gap_upper = jnp.where(beaten[None], 0, -lower.T).max(axis=1)
    in_set = set_from_bounds(gap_lower, gap_upper, is_behind, complexity, jnp.atleast_1d(delta))[0]
    simplest = jnp.where(in_set, complexity, jnp.inf).min()
    return Standing(
        gap_lower,
        gap_upper,
        in_set,
        active=in_set | ~beaten,
        settled=~(in_set & (complexity > simplest)).any(),
        contradicted=(lower + lower.T > 0).any() | beaten.all() | ~in_set.any(),
    )
