"""The order in which terms enter the lasso's path, as the penalty falls.

Columns are standardised. Between two events, where a column enters or leaves, the path of a
quadratic loss is a line. For other losses, Newton's method finds each event on the curved path.

References: Efron, Hastie, Johnstone and Tibshirani (2004), Least angle regression. Park and Hastie
(2007), L1-regularization path algorithm for generalized linear models.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.fitting.optimisers.newton import derivatives, unexplained_variance
from ladjax.models.search.space import MOST_COLUMNS_FOR_A_STEP, Problem, Space
from ladjax.numerics.arrays import matmul, take_rows
from ladjax.numerics.linalg import inverse_cholesky

# Of the linear predictor: the longest move that is trusted, and one short enough to stop at.
_LONGEST_MOVE, _SETTLED_MOVE = 2.0, 1e-5
_MOST_MOVES_TO_AN_EVENT, _MOST_EVENTS_FOR_A_COLUMN = 60, 8
# The path has ended at this share of the first penalty. Beyond it, rounding decides.
_LEAST_PENALTY = 1e-10
# A column whose gradient falls with the penalty, to within this, is a copy of those that are in.
_PARALLEL = 1e-9


class _Path(NamedTuple):
    """By column. `sign` is 0 for one that is out or is not penalised, and `entry` counts events."""

    coefficients: Array
    is_in: Array
    sign: Array
    entry: Array
    events: Array
    moves: Array
    first_penalty: Array
    has_ended: Array


def lasso(problem: Problem) -> Array:
    """Each term's place in the order. It enters with its first column, after those inside it."""
    space, glm, weights = problem.space, problem.glm, problem.weights
    share, is_linear = weights / weights.sum(), glm.distribution.name == "gaussian"
    design = glm.standardised(problem.raw, share[None])[0]
    capacity, columns = space.most_columns(space.max_terms), jnp.arange(len(design))
    never = _MOST_EVENTS_FOR_A_COLUMN * capacity

    def losses(predictor: Array) -> Array:
        kept = jnp.where(weights > 0, predictor + problem.offset, 0)
        return glm.family.loss(kept, problem.y, jnp.zeros(()))

    def pull_and_hessian(coefficients: Array, rows: Array) -> tuple[Array, Array]:
        """The gradient's negative, and the Hessian's rows for these (rows, n) columns."""
        _, slope, curvature = derivatives(losses, matmul(coefficients, design))
        return -matmul(design, slope * share), matmul(rows * (curvature * share)[None], design.T)

    # A quadratic loss has one Hessian, which repays computing whole unless it is wide.
    has_gram = is_linear and len(design) <= MOST_COLUMNS_FOR_A_STEP * capacity
    if has_gram:
        first_pull, gram = pull_and_hessian(jnp.zeros(len(design)), design)

    def advance(path: _Path) -> _Path:
        slots = jnp.argsort(~path.is_in, stable=True)[:capacity]
        is_used = path.is_in[slots]
        own = take_rows(design, slots) * is_used[:, None]
        if has_gram:
            hessian = take_rows(gram, slots) * is_used[:, None]
            pull = first_pull - matmul(path.coefficients[slots], hessian)
        else:
            pull, hessian = pull_and_hessian(path.coefficients, own)
        root = inverse_cholesky(hessian[:, slots] * is_used[None] + jnp.diag(~is_used))
        right = jnp.stack([pull, path.sign])[:, slots] * is_used[None]
        step, shrink = solved = matmul(matmul(right, root.T), root)

        # At the penalty t, the coefficients move by step - t shrink, and the pull is rest + t rate.
        through_step, rate = matmul(solved, hessian)
        rest = pull - through_step
        side = jnp.sign(rest)
        can_enter = ~path.is_in & (columns >= space.first) & (1 - side * rate > _PARALLEL)
        enters = jnp.where(can_enter, side * rest / jnp.where(can_enter, 1 - side * rate, 1), 0)
        can_leave = is_used & (path.sign[slots] * shrink < 0)
        leaves = (path.coefficients[slots] + step) / jnp.where(can_leave, shrink, jnp.inf)
        penalties = enters.at[slots].max(leaves)
        penalty = penalties.max()
        # Of columns that tie, as copies do, the first goes first.
        is_next = columns == jnp.argmax(penalties >= penalty * (1 - _PARALLEL))

        move = step - penalty * shrink
        length = 0.0 if is_linear else jnp.where(weights > 0, jnp.abs(matmul(move, own)), 0).max()
        move /= jnp.maximum(length / _LONGEST_MOVE, 1)
        moved = path._replace(
            coefficients=path.coefficients.at[slots].add(move),
            moves=path.moves + 1,
            has_ended=~jnp.isfinite(penalty + length),
        )
        first_penalty = jnp.maximum(path.first_penalty, penalty)
        has_ended = ~(penalty > _LEAST_PENALTY * first_penalty)
        is_next &= ~has_ended
        at_event = _Path(
            jnp.where(is_next, 0, moved.coefficients),
            path.is_in ^ is_next,
            jnp.where(is_next, side * ~path.is_in, path.sign),
            jnp.minimum(path.entry, jnp.where(is_next, path.events, never)),
            path.events + 1,
            jnp.zeros_like(path.moves),
            first_penalty,
            has_ended,
        )
        has_settled = (length < _SETTLED_MOVE) | (path.moves == _MOST_MOVES_TO_AN_EVENT)
        return jax.tree.map(lambda a, b: jnp.where(has_settled, a, b), at_event, moved)

    def goes_on(path: _Path) -> Array:
        entered = (_entry_by_term(space, path.entry) < never).sum()
        return (entered < space.max_terms) & (path.events < never) & ~path.has_ended

    fixed = design[: space.first]
    wanted = problem.columns_of(jnp.zeros((1, space.n_terms), bool))[:, : space.first]
    is_in = unexplained_variance(matmul(fixed * share[None], fixed.T), wanted)[0] > 0
    intercept = glm.family.intercept(problem.y, problem.offset, weights) * glm.intercept
    zeros, none = jnp.zeros(len(design)), jnp.zeros((), int)
    start = _Path(
        zeros.at[0].set(intercept),
        jnp.pad(is_in, (0, len(design) - space.first)),
        zeros,
        jnp.full(len(design), never),
        none,
        none,
        jnp.zeros(()),
        jnp.bool_(False),
    )
    entry = _entry_by_term(space, lax.while_loop(goes_on, advance, start).entry)
    return jnp.argsort(jnp.argsort(entry, stable=True))


def _entry_by_term(space: Space, by_column: Array) -> Array:
    """The first event that brought in a column of the term, or of one that contains it."""
    entry = jax.ops.segment_min(by_column[space.first :], space.term_of_column, space.n_terms)
    if not any(space.inside):
        return entry
    return jnp.minimum(entry, jnp.where(space.needs, entry[:, None], entry.max()).min(axis=0))
