"""Best subset: of every subset of each size, the one of least loss.

All are tried, so the answer is exact and its time does not depend on the data. For least squares a
subset is a head, among the first terms, and a tail, among the rest. Each head is eliminated from
the Gram matrix. Each term of the tail then doubles the matrices, with it and without, and shrinks
them, so that a subset costs a dozen operations.
"""

import math
from functools import partial
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.errors import InputError
from ladjax.models.search.space import COLLINEAR_SHARE, FITTED_TOGETHER, Problem, Space
from ladjax.numerics.arrays import fusion_barrier, matmul, one_at_a_time, take_rows

MOST_FITTED_SUBSETS = 2**12
_MOST_OPERATIONS, _LONGEST_TAIL, _VALUES_IN_A_BATCH = 2**31, 10, 2**16


def count_subsets(terms: int, max_terms: int) -> int:
    return sum(math.comb(terms, size) for size in range(max_terms + 1))


def operations(space: Space, max_terms: int) -> tuple[int, int]:
    """Roughly those of a least-squares search, and the number of terms in its cheapest tail."""

    def with_tail(tail: int) -> int:
        head = space.n_terms - tail
        ends = list(accumulate(reversed(space.widths[head:]), initial=1))
        eliminated = sum(sorted(space.widths[:head], reverse=True)[:max_terms])
        each = 4 * sum(space.widths[:head]) + sum(
            (ends[-1] + j + 1) ** 2 for j in range(eliminated)
        )
        each += sum(2 ** (tail - j) * end**2 for j, end in enumerate(ends))
        return count_subsets(head, max_terms) * each

    return min((with_tail(tail), tail) for tail in range(min(_LONGEST_TAIL, space.n_terms - 1) + 1))


def require_feasible(space: Space, is_linear: bool) -> None:
    def is_feasible(size: int) -> bool:
        if is_linear:
            return operations(space, size)[0] <= _MOST_OPERATIONS
        return count_subsets(space.n_terms, size) <= MOST_FITTED_SUBSETS

    too_large = next((size for size in range(1, space.max_terms + 1) if not is_feasible(size)), 0)
    if too_large:
        fewer = f"max_terms={too_large - 1} or less, or " if too_large > 1 else ""
        raise InputError(
            f"Best subset among {space.n_terms:,} terms would take too long up to the size "
            f"{space.max_terms:,}. Give {fewer}subsets='forward'."
        )


def best(problem: Problem) -> Array:
    """(sizes, terms) masks."""
    if problem.glm.distribution.name == "gaussian":
        columns = problem.centred()
        gram = matmul(columns * problem.weights[None], columns.T)
        return one_at_a_time(partial(_by_elimination, problem.space, problem.glm.intercept))(gram)
    space = problem.space
    ranks = jnp.arange(count_subsets(space.n_terms, space.max_terms))
    chosen = _subsets(ranks, space.n_terms, space.max_terms).T
    losses = problem.mean_losses(chosen, FITTED_TOGETHER * space.max_terms)
    is_allowed = ~(chosen & space.lacks_inner(chosen)).any(axis=1)
    sizes = jnp.where(is_allowed, chosen.sum(axis=1), -1)
    has_size = sizes[None] == jnp.arange(space.max_terms + 1)[:, None]
    return chosen[jnp.where(has_size, losses[None], jnp.inf).argmin(axis=1)]


def _subsets(ranks: Array, terms: int, max_terms: int) -> Array:
    """(terms, ranks) masks: the subsets of at most `max_terms`, the earliest terms first."""
    with_term = [
        [count_subsets(terms - term - 1, room - 1) for room in range(max_terms + 1)]
        for term in range(terms)
    ]

    def decide(state: tuple[Array, Array], counts: Array) -> tuple[tuple[Array, Array], Array]:
        rank, room = state
        count = take_rows(counts, room)
        has_it = rank < count
        return (jnp.where(has_it, rank, rank - count), room - has_it), has_it

    return lax.scan(decide, (ranks, jnp.full_like(ranks, max_terms)), np.array(with_term))[1]


def _by_elimination(space: Space, intercept: bool, gram: Array) -> Array:
    most, tail = space.max_terms, operations(space, space.max_terms)[1]
    head = space.n_terms - tail
    scale = lax.rsqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    gram = (gram * jnp.outer(scale, scale))[int(not intercept) :, int(not intercept) :]
    gram = _eliminated(gram[..., None], space.n_fixed + intercept)[..., 0]

    term_of_column = space.term_of_column[space.term_of_column < head]
    slots = sum(sorted(space.widths[:head], reverse=True)[:most])
    rest, blank = np.arange(len(term_of_column), len(gram)), len(gram)
    padded = jnp.pad(gram, (0, 1)).ravel()
    total = count_subsets(head, most)
    batch = min(total, max(_VALUES_IN_A_BATCH // max((slots + len(rest)) ** 2, 2 ** (tail + 1)), 4))
    tails = (np.arange(2**tail)[:, None] >> np.arange(tail)[None]) & 1 > 0
    sizes, worst = jnp.arange(most + 1), jnp.iinfo(jnp.int64).max

    def try_heads(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks = jnp.minimum(number * batch + jnp.arange(batch), total - 1)
        heads = _subsets(ranks, head, most)
        before = lax.scan(lambda n, has: (n + has,) * 2, 0 * ranks, heads[term_of_column])[1]
        columns = (before[:, None] <= jnp.arange(slots)[None, :, None]).sum(axis=0)
        columns = jnp.where(columns < len(term_of_column), columns, blank)
        columns = jnp.vstack([columns, jnp.tile(rest[:, None], (1, batch))])
        matrices = take_rows(padded, columns[:, None] * (blank + 1) + columns[None])
        squares = _with_each_tail(_eliminated(matrices, slots), space.widths[head:])
        # Such floats sort as their bits do. With the tail's number in the last of them, a minimum
        # also says where it is, in a fraction of the time of an argmin.
        keys = lax.bitcast_convert_type(jnp.where(squares > 0, squares, 0), jnp.int64)
        keys = (keys >> tail << tail) | jnp.arange(2**tail)[:, None]
        if any(space.inside):
            keys = jnp.where(_is_allowed(space, heads, tails), keys, worst)
        by_size = [keys[tails.sum(axis=1) == size].min(axis=0) for size in range(tail + 1)]
        own_size = heads.sum(axis=0)[None] + jnp.arange(tail + 1)[:, None]
        has_size = own_size[None] == sizes[:, None, None]
        keys = jnp.where(has_size, jnp.stack(by_size)[None], worst).min(axis=1)
        least = keys.min(axis=1)
        rank = jnp.where(keys == least[:, None], ranks[None], total).min(axis=1)
        return jnp.minimum(least, found[0]), jnp.where(least < found[0], rank, found[1])

    nothing = jnp.full(most + 1, worst), jnp.zeros(most + 1, int)
    keys, ranks = lax.fori_loop(0, -(-total // batch), try_heads, nothing)
    return jnp.hstack([_subsets(ranks, head, most).T, jnp.asarray(tails)[keys % 2**tail]])


def _with_each_tail(matrices: Array, widths: tuple[int, ...]) -> Array:
    """(tails, heads) residual sums of squares, from (columns, columns, heads) matrices."""

    def doubled(matrices: Array, width: int) -> Array:
        return jnp.concatenate([matrices[width:, width:], _eliminated(matrices, width)], axis=2)

    heads = matrices.shape[2]
    for width in widths:
        matrices = fusion_barrier(doubled, matrices, width)
    return matrices.reshape(-1, heads)


def _eliminated(matrices: Array, count: int) -> Array:
    """What is left of (columns, columns, batch) matrices once the first `count` columns are out."""

    def without_first(matrices: Array) -> Array:
        pivot, row = matrices[0, 0], matrices[0, 1:]
        inverse = 1 / jnp.where(pivot > COLLINEAR_SHARE, pivot, jnp.inf)
        return matrices[1:, 1:] - row[:, None] * fusion_barrier(lambda: row * inverse[None])[None]

    for _ in range(count):
        matrices = without_first(matrices)
    return matrices


def _is_allowed(space: Space, heads: Array, tails: np.ndarray) -> Array:
    """(tails, heads): whether every term of the subset comes with those inside it."""
    needs, head = space.needs.astype("float32"), len(heads)
    lacking = matmul(needs[:, :head], (~heads).astype("float32"))
    is_whole = ~(tails & (~tails @ space.needs[head:, head:].T)).any(axis=1)
    in_heads = (lacking[:head] * heads).sum(axis=0)[None]
    return is_whole[:, None] & (in_heads + matmul(tails.astype("float32"), lacking[head:]) == 0)
