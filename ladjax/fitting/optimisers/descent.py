"""Minimise a mean loss with any optax optimiser, and judge the result by its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.fitting.candidate import weighted_mean
from ladjax.fitting.data import Data
from ladjax.fitting.status import Status, first_that_holds

_PROBES = 4
_STEPS_BETWEEN_CHECKS = 10
# The loop aims well below the tolerance that it is judged by, since the last steps are cheap.
_AIM = 0.01
_NEGLIGIBLE_SLOPE = 1e-9


class Problem(NamedTuple):
    """Minimise (sum of `weights * losses(vector, data)` + `penalty(vector)`) / sum of weights."""

    losses: Callable[[Array, Data], Array]
    penalty: Callable[[Array], Array | float]
    data: Data
    weights: Array

    def objective(self, vector: Array) -> Array:
        mean_loss = weighted_mean(self.losses(vector, self.data), self.weights)
        return mean_loss + self.penalty(vector) / self.weights.sum()

    def minibatch(self, rows: Array) -> Callable[[Array], Array]:
        """An unbiased estimate of the objective, from rows drawn with equal probability."""
        data, weights = jax.tree.map(lambda leaf: leaf[rows], (self.data, self.weights))

        def objective(vector: Array) -> Array:
            total = (weights * self.losses(vector, data)).mean() * len(self.weights)
            return (total + self.penalty(vector)) / self.weights.sum()

        return objective


class Descent(NamedTuple):
    vector: Array
    value: Array
    status: Array
    steps: Array
    gradient_norm: Array


class _State(NamedTuple):
    vector: Array
    optimiser: Any
    steps: Array
    stalled: Array


def minimise(
    key: Array,
    problem: Problem,
    start: Array,
    optimiser: Any,
    batch_size: int | None,
    max_steps: int,
    tolerance: float,
) -> Descent:
    """Descend from `start`, with L-BFGS if `optimiser` is None.

    The fit has converged when each coordinate of the gradient is below `tolerance` times its
    spread over observations, a test that does not depend on units. A line search's own verdict is
    not used, because optax takes a zero step without a word when the search fails.
    """
    probe_key, batch_key = jax.random.split(key)
    n = len(problem.weights)
    if optimiser is None:
        first, step = _lbfgs(problem, start)
    else:
        first, step = _custom(problem, start, optimiser, batch_key, batch_size)
    stride = _STEPS_BETWEEN_CHECKS * (1 if batch_size is None else -(-n // batch_size))
    loss_scale = jnp.minimum(
        weighted_mean(jnp.abs(problem.losses(start, problem.data)), problem.weights), 1
    )
    signs = jax.random.rademacher(probe_key, (_PROBES, n), start.dtype)

    def assess(vector: Array) -> tuple[Array, Array, Array]:
        value, gradient = jax.value_and_grad(problem.objective)(vector)
        # Sums with random signs estimate the spread without an (n, parameters) matrix.
        pull_back = jax.vjp(lambda v: problem.losses(v, problem.data), vector)[1]
        (probes,) = jax.vmap(pull_back)(
            signs * jnp.sqrt(problem.weights / problem.weights.sum())[None]
        )
        spread = jnp.sqrt(jnp.mean(probes**2, axis=0))
        # At an exact fit, or a limit at infinity, the spread vanishes with the gradient.
        flat = jnp.maximum(jnp.abs(gradient), spread) * jnp.maximum(jnp.abs(vector), 1)
        ratio = jnp.where(flat <= _NEGLIGIBLE_SLOPE * loss_scale, 0, jnp.abs(gradient) / spread)
        return value, jnp.linalg.norm(gradient), ratio.max(initial=0)

    def advance(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        pause = jnp.minimum(carry[0].steps + stride, max_steps)
        state = lax.while_loop(lambda s: ~s.stalled & (s.steps < pause), step, carry[0])
        return state, assess(state.vector)

    def unfinished(carry: tuple[_State, Any]) -> Array:
        state, (value, _, ratio) = carry
        return (
            ~state.stalled
            & (state.steps < max_steps)
            & (ratio > _AIM * tolerance)
            & ~jnp.isnan(value)
        )

    unassessed = (jnp.full((), jnp.inf, start.dtype),) * 3
    last, (value, gradient_norm, ratio) = lax.while_loop(unfinished, advance, (first, unassessed))
    status = first_that_holds(
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (ratio <= tolerance, Status.CONVERGED),
        (last.steps >= max_steps, Status.STEP_LIMIT),
        (jnp.bool_(True), Status.STALLED),
    )
    return Descent(last.vector, value, status, last.steps, gradient_norm)


def trial_update(optimiser: Any, vector: Array) -> Array:
    """One step on a simple objective, to find out whether the optimiser can work here at all."""
    problem = Problem(
        lambda vector, data: data * (vector @ vector), lambda _: 0.0, *jnp.ones((2, 1))
    )
    first, step = _custom(problem, vector, optimiser, vector, None)
    return step(first).vector


def _lbfgs(problem: Problem, start: Array) -> tuple[_State, Callable[[_State], _State]]:
    import optax

    # The first step's length is the gradient's, so measure both in units that make it 1.
    unit = jnp.maximum(jnp.abs(start), 1)
    first_value, first_gradient = jax.value_and_grad(problem.objective)(start)
    slope = jnp.linalg.norm(unit * first_gradient)
    slope = jnp.where((slope > 0) & jnp.isfinite(slope), slope, 1)

    def objective(scaled: Array) -> Array:
        return problem.objective(scaled * unit) / slope

    search = optax.scale_by_zoom_linesearch(50, initial_guess_strategy="one")
    optimiser = optax.lbfgs(linesearch=search)

    def step(state: _State) -> _State:
        scaled = state.vector / unit
        value, gradient = (optax.tree.get(state.optimiser, name) for name in ("value", "grad"))
        update, inner = optimiser.update(
            gradient, state.optimiser, scaled, value=value, grad=gradient, value_fn=objective
        )
        reached = optax.tree.get(inner, "value")
        vector = jnp.where(jnp.isfinite(reached), (scaled + update) * unit, state.vector)
        return _State(vector, inner, state.steps + 1, ~(reached < value))

    # The line search keeps each value and gradient. Given the first too, no step compiles its own.
    known = {"value": first_value / slope, "grad": unit * first_gradient / slope}
    inner = optax.tree.set(optimiser.init(start), **known)
    return _State(start, inner, jnp.int32(0), jnp.bool_(False)), step


def _custom(
    problem: Problem, start: Array, optimiser: Any, key: Array, batch_size: int | None
) -> tuple[_State, Callable[[_State], _State]]:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(state: _State) -> _State:
        objective: Callable[[Array], Array] = problem.objective
        if batch_size is not None:
            batch_key = jax.random.fold_in(key, state.steps)
            objective = problem.minibatch(
                jax.random.randint(batch_key, (batch_size,), 0, len(problem.weights))
            )
        value, gradient = jax.value_and_grad(objective)(state.vector)
        update, inner = optimiser.update(
            gradient, state.optimiser, state.vector, value=value, grad=gradient, value_fn=objective
        )
        return _State(state.vector + update, inner, state.steps + 1, jnp.isnan(value))

    return _State(start, optimiser.init(start), jnp.int32(0), jnp.bool_(False)), step
