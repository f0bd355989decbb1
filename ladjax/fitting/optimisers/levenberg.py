"""Bounded nonlinear least squares by Levenberg-Marquardt with geodesic acceleration.

Every test in it is a ratio, so the units of the data and of the parameters do not matter.

References: More (1978), The Levenberg-Marquardt algorithm: implementation and theory.
Transtrum and Sethna (2012), Improvements to the Levenberg-Marquardt algorithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.fitting.status import Status, first_that_holds
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import inverse_cholesky, solve_with

_FIRST_DAMPING = 1e-2
_MOST_DAMPING = 1e12
_PROBE_STEP = 0.1
_MOST_ACCELERATION = 0.75
_SCALE_MEMORY = 0.8
# The residuals are orthogonal to the Jacobian when no cosine between them exceeds this.
_COSINE_TOLERANCE = 1e-5


class LeastSquares(NamedTuple):
    """`auxiliary` is the residual function's second output at `vector`."""

    vector: Array
    auxiliary: Array
    squares: Array
    status: Array
    steps: Array
    gradient: Array


class _Point(NamedTuple):
    vector: Array
    auxiliary: Array
    residuals: Array
    jacobian: Array
    squares: Array


class _State(NamedTuple):
    point: _Point
    damping: Array
    scale: Array
    steps: Array
    done: Array


def least_squares(
    residuals: Callable[[Array], tuple[Array, Array]],
    start: Array,
    lower: Array,
    upper: Array,
    max_steps: int,
    negligible: Array,
) -> LeastSquares:
    """Minimise a sum of squared residuals in a box. A sum below `negligible` is rounding error."""
    eps = jnp.finfo(start.dtype).eps

    def linearise(vector: Array) -> _Point:
        def with_value(vector: Array) -> tuple[Array, tuple[Array, Array]]:
            output = residuals(vector)
            return output[0], output

        jacobian, (current, auxiliary) = jax.jacfwd(with_value, has_aux=True)(vector)
        slope = matmul(current, jacobian)
        pinned = ((vector <= lower) & (slope >= 0)) | ((vector >= upper) & (slope <= 0))
        jacobian = jnp.where((pinned | (lower == upper))[None], 0, jacobian)
        return _Point(vector, auxiliary, current, jacobian, current @ current)

    def iterate(state: _State) -> _State:
        vector, _, current, jacobian, squares = state.point
        curvature = matmul(jacobian.T, jacobian)
        # Remembering past curvature keeps a parameter from racing off once it stops mattering.
        scale = jnp.maximum(_SCALE_MEMORY * state.scale, jnp.diagonal(curvature))
        metric = jnp.where(scale > 0, scale, 1)
        factor = inverse_cholesky(curvature + jnp.diag(state.damping * metric))
        velocity = -solve_with(factor, matmul(current, jacobian))
        change = matmul(jacobian, velocity)
        promised = -(2 * current + change) @ change

        nudge = _PROBE_STEP * (jnp.clip(vector + velocity, lower, upper) - vector)
        bend = residuals(vector + nudge)[0] - current - matmul(jacobian, nudge)
        acceleration = -solve_with(factor, matmul(bend, jacobian)) * (2 / _PROBE_STEP**2)
        # Close to the optimum the probe measures only rounding error.
        acceleration = jnp.where(promised > jnp.sqrt(eps) * squares, acceleration, 0)
        gentle = 4 * metric @ acceleration**2 <= _MOST_ACCELERATION**2 * metric @ velocity**2

        trial = linearise(jnp.clip(vector + velocity + acceleration / 2, lower, upper))
        accepted = gentle & (trial.squares < squares)
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, state.point)
        damping = jnp.maximum(state.damping * jnp.where(accepted, 1 / 3, 4), 8 * eps)
        exhausted = (jnp.abs(promised) <= 8 * eps * point.squares) & ~accepted
        return _State(point, damping, scale, state.steps + 1, exhausted | (damping > _MOST_DAMPING))

    # From a blank point the first step has length 0 and evaluates the start. So the residual
    # function, which is most of the compile time, is not compiled again outside the loop.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise, start))
    blank = blank._replace(vector=jnp.clip(start, lower, upper), squares=blank.squares + jnp.inf)
    damping = jnp.asarray(_FIRST_DAMPING, start.dtype)
    first = _State(blank, damping, jnp.zeros_like(start), jnp.int32(-1), jnp.bool_(False))
    last = lax.while_loop(lambda state: ~state.done & (state.steps < max_steps), iterate, first)

    vector, auxiliary, current, jacobian, squares = last.point
    slope = matmul(current, jacobian)
    allowed = (_COSINE_TOLERANCE**2 * squares + negligible) * (jacobian**2).sum(axis=0)
    status = first_that_holds(
        (~jnp.isfinite(squares), Status.NOT_FINITE),
        (~last.done, Status.STEP_LIMIT),
        (~(slope**2 <= allowed).all(), Status.STALLED),
    )
    return LeastSquares(vector, auxiliary, squares, status, last.steps, 2 * slope)
