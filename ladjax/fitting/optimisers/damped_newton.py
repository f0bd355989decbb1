"""Newton's method with Levenberg's damping, for any smooth loss with few parameters.

A short study spends most of its time compiling. So the loss appears at one place in one loop, and
the loop carries one array, since each array costs a compiled kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ladjax.engine.digests import trace_afresh
from ladjax.fitting.data import Data
from ladjax.fitting.optimisers.problem import AIM, NO_TROUBLE, Descent, Problem, least_slope
from ladjax.fitting.status import Status, first_that_holds
from ladjax.numerics.arrays import matmul, take_rows
from ladjax.numerics.linalg import solve_positive

# With more parameters, the cheaper steps of L-BFGS soon repay its slower compilation.
MOST_PARAMETERS = 16
# Forward mode alone compiles fastest, but takes a pass for each pair of parameters.
MOST_IN_FORWARD_MODE = 3
# A fit that needs more steps is crawling along a kink or a valley, and holds up its whole batch.
_MOST_STEPS = 200
_FIRST_DAMPING, _MOST_DAMPING = 0.1, 1e8
_EASING, _STIFFENING = 8, 4
# A fall of more than this multiple of what the slope promised may be the loss's rounding error.
_MOST_SURPRISE = 4
_ROUNDING = 1e-13
# Enough to pass a ridge of equal fits as a minimum, but not a saddle or a loss without curvature.
_RIDGE = 1e-6
_TINY = 1e-200


class _Point(NamedTuple):
    """`magnitude` is the rows' mean absolute loss, and `variance` their mean squared gradient."""

    vector: Array
    value: Array
    magnitude: Array
    gradient: Array
    variance: Array
    curvature: Array
    hessian: Array


class _State(NamedTuple):
    """`best` is a packed `_Point`, and the next trial subtracts `step` from its vector."""

    best: Array
    step: Array
    loss_scale: Array
    damping: Array
    steps: Array
    converged: Array
    ended: Array


def suits_newton(loss: Callable[[Array, Data], Array], size: int, row: Data) -> bool:
    """Whether `loss(vector, row)` has few parameters, and second derivatives in forward mode."""
    if not 0 < size <= MOST_PARAMETERS:
        return False
    try:
        trace_afresh(lambda v, row: _along(lambda at: loss(at, row), v, v, v), np.ones(size), row)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def damped_newton(problem: Problem, start: Array, max_steps: int, tolerance: float) -> Descent:
    """Descend from `start`. Each trial counts as a step, whether or not it is taken.

    The fit has converged when each coordinate of the gradient is below `tolerance` times its
    spread over observations, and the Hessian shows a minimum.
    """
    size = len(start)

    def advance(state: _State) -> _State:
        before, is_first = _unpack(state.best, size), state.steps < 0
        tried = _expand(problem, before.vector - state.step)
        fall, slack = before.value - tried[size], _ROUNDING * before.magnitude
        promise = (before.gradient * state.step).sum()
        is_better = (-slack <= fall) & (fall <= _MOST_SURPRISE * promise + slack)
        is_taken = is_first | (is_better & jnp.isfinite(tried).all())
        best = jnp.where(is_taken, tried, state.best)
        stiffer = jnp.maximum(state.damping * _STIFFENING, _FIRST_DAMPING)
        damping = jnp.where(is_taken, state.damping / _EASING, stiffer)
        point, steps = _unpack(best, size), state.steps + 1
        loss_scale = jnp.where(is_first, point.magnitude, state.loss_scale)

        slope, spread = jnp.abs(point.gradient), jnp.sqrt(point.variance)
        negligible = least_slope(point.vector, loss_scale)
        flat = jnp.maximum(slope, spread) <= negligible
        ratio = jnp.where(flat, 0, slope / spread).max()
        is_stuck = (damping > _MOST_DAMPING) | ~jnp.isfinite(point.value)
        at_rest = (ratio <= AIM * tolerance) | is_stuck | (steps >= max_steps)

        # The slope's term keeps a step within about the size of the parameter, or 1, and vanishes
        # at the optimum. At rest the step is not taken, and only tests the Hessian.
        curvature = jnp.abs(point.curvature)
        restraint = jnp.where(at_rest, 0, damping * spread + slope)
        restraint += jnp.where(flat, negligible + _TINY, 0)
        added = (jnp.where(at_rest, _RIDGE, damping) + 2 * flat) * curvature
        added += restraint / jnp.maximum(jnp.abs(point.vector), 1)
        damped = point.hessian + np.eye(size) * added[None]
        # The step is NaN unless the matrix is positive definite, and so fails like any bad step.
        step = solve_positive(damped[..., None], point.gradient[:, None])[:, 0]
        converged = at_rest & (ratio <= tolerance) & jnp.isfinite(step[-1])
        ended = at_rest | (steps >= _MOST_STEPS)
        return _State(best, step, loss_scale, damping, steps, converged, ended)

    # The first trial is the start itself.
    blank = jnp.pad(start, (0, 2 + 2 * size + len(_pairs(size))))
    damping, no = jnp.array(_FIRST_DAMPING * _EASING, float), jnp.bool_(False)
    first = _State(blank, jnp.zeros(size), jnp.zeros(()), damping, jnp.int32(-1), no, no)
    last = _run_packed(advance, first)
    point = _unpack(last.best, size)
    status = first_that_holds(
        (~jnp.isfinite(point.value), Status.NOT_FINITE),
        (last.converged, Status.CONVERGED),
        (last.steps >= max_steps, Status.STEP_LIMIT),
        (jnp.bool_(True), Status.STALLED),
    )
    gradient_norm = jnp.linalg.norm(point.gradient)
    return Descent(
        point.vector, point.value, status, last.steps, gradient_norm, jnp.int32(NO_TROUBLE)
    )


def _run_packed(advance: Callable[[_State], _State], first: _State) -> _State:
    """Advance until `ended`, which is the last entry of the one array that the loop carries."""
    packed, unravel = ravel_pytree(first)

    def advance_packed(packed: Array) -> Array:
        return ravel_pytree(advance(unravel(packed)))[0]

    return unravel(lax.while_loop(lambda packed: packed[-1] == 0, advance_packed, packed))


def _pairs(size: int) -> np.ndarray:
    """(pairs, 2) indices of one triangle of a matrix, with the diagonal first."""
    return np.array([(row, row + offset) for offset in range(size) for row in range(size - offset)])


def _along(
    function: Callable[[Array], Array], vector: Array, first: Array, second: Array
) -> tuple[Array, Array, Array]:
    """The value, its slope in the first direction, and that slope's slope in the second."""

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (first,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (vector,), (second,))
    return value, slope, bend


def _expand(problem: Problem, vector: Array) -> Array:
    """The packed `_Point` at `vector`."""
    size, total = len(vector), problem.weights.sum()
    shares = problem.weights / total

    def losses(vector: Array) -> Array:
        return problem.losses(vector, problem.data) + problem.penalty(vector) / total

    def objective(vector: Array) -> tuple[Array, Array]:
        by_row = losses(vector)
        return matmul(by_row, shares), by_row

    def means(values: Array, slopes: Array, *others: Array) -> Array:
        parts = [values[None], jnp.abs(values)[None], slopes, slopes**2, *others]
        return matmul(jnp.concatenate(parts), shares)

    axes, pairs = np.eye(size), _pairs(size).T
    if size <= MOST_IN_FORWARD_MODE:
        along_pairs = jax.vmap(partial(_along, losses, vector), out_axes=(None, 0, 0))
        values, slopes, bends = along_pairs(*axes[pairs])
        return jnp.concatenate([vector, means(values, slopes[:size], bends)])
    along_axis = partial(jax.jvp, jax.grad(objective, has_aux=True), (vector,))
    (_, values), (hessian, slopes) = jax.vmap(along_axis, out_axes=(None, 0))((axes,))
    return jnp.concatenate([vector, means(values, slopes), hessian[pairs[0], pairs[1]]])


def _unpack(packed: Array, size: int) -> _Point:
    vector, scalars, gradient, variance, bends = jnp.split(packed, np.cumsum([size, 2, size, size]))
    rows, columns = _pairs(size).T
    place = np.empty((size, size), int)
    place[rows, columns] = place[columns, rows] = range(len(rows))
    return _Point(
        vector, scalars[0], scalars[1], gradient, variance, bends[:size], take_rows(bends, place)
    )
