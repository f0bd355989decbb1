"""Newton's method for a loss that is convex in a linear predictor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import inverse_cholesky, solve_with

_MAX_STEPS = 200
# In nats per observation. One more step is taken after it is met, which squares it.
_DECREMENT_TOLERANCE = 1e-12
_COLLINEAR_VARIANCE = 1e-12


class Newton(NamedTuple):
    """`step` is the last full Newton step. It stays long when the optimum is at infinity."""

    coefficients: Array
    dispersion: Array
    value: Array
    step: Array
    step_size: Array
    gradient_norm: Array
    steps: Array
    converged: Array


def newton(
    loss: Callable[[Array, Array], Array],
    refit_dispersion: Callable[[Array, Array], tuple[Array, Array]],
    design: Array,
    active: Array,
    start: Array,
    dispersion: Array,
) -> Newton:
    """Minimise `loss(coefficients @ design, dispersion)`, halving any step that fails.

    Args:
        loss: A weighted mean over observations.
        refit_dispersion: From a predictor and a dispersion to a better one and its gain in loss.
        design: (columns, n), standardised.
        active: (columns,); the other coefficients stay as they start.
        start: (columns,).
        dispersion: Its first value.
    """
    eps = jnp.finfo(design.dtype).eps
    both_active = active[:, None] & active[None]

    def iterate(state: Newton) -> Newton:
        trial = state.coefficients + state.step_size * state.step
        predictor = matmul(trial, design)
        dispersion, dispersion_gain = refit_dispersion(predictor, state.dispersion)
        # Observations do not interact, so one tangent of ones gives every second derivative.
        (value, slope), (_, curvature) = jax.jvp(
            jax.value_and_grad(lambda eta: loss(eta, dispersion)),
            (predictor,),
            (jnp.ones_like(predictor),),
        )
        gradient = jnp.where(active, matmul(design, slope), 0)
        hessian = jnp.where(both_active, matmul(design * curvature[None], design.T), 0)
        ridge = jnp.where(active, 16 * eps * jnp.trace(hessian), 1)
        step = -solve_with(inverse_cholesky(hessian + jnp.diag(ridge)), gradient)
        decrement = -gradient @ step + dispersion_gain

        steps = state.steps + 1
        converged = decrement < jnp.maximum(_DECREMENT_TOLERANCE, eps)
        accepted = Newton(
            trial,
            dispersion,
            value,
            step,
            jnp.ones_like(value),
            jnp.linalg.norm(gradient),
            steps,
            converged,
        )
        halved = state._replace(step_size=state.step_size / 2, steps=steps)
        improved = (value <= state.value + jnp.sqrt(eps) * (1 + jnp.abs(value))) & jnp.isfinite(
            value + decrement
        )
        return jax.tree.map(lambda new, old: jnp.where(improved, new, old), accepted, halved)

    infinity, one = jnp.full((), jnp.inf, design.dtype), jnp.ones((), design.dtype)
    first = Newton(
        start,
        dispersion,
        infinity,
        jnp.zeros_like(start),
        one,
        infinity,
        jnp.int32(0),
        jnp.bool_(False),
    )
    last = lax.while_loop(
        lambda state: ~state.converged & (state.steps < _MAX_STEPS), iterate, first
    )
    return last._replace(coefficients=last.coefficients + jnp.where(last.converged, last.step, 0))


def independent_columns(gram: Array, wanted: Array) -> Array:
    """Which `wanted` columns are not combinations of earlier ones, given their correlations."""
    tolerance = jnp.maximum(_COLLINEAR_VARIANCE, 64 * jnp.finfo(gram.dtype).eps)

    def eliminate(remainder: Array, column: Array) -> tuple[Array, Array]:
        pivot = remainder[column, column]
        keep = wanted[column] & (pivot > tolerance)
        explained = jnp.outer(remainder[column], remainder[column]) / jnp.where(
            keep, pivot, jnp.inf
        )
        return remainder - explained, keep

    return lax.scan(eliminate, gram, jnp.arange(len(gram)))[1]
