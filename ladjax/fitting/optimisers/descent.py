"""Minimise a mean loss with any optax optimiser, and judge the result by its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.fitting.candidate import weighted_mean
from ladjax.fitting.optimisers.inspection import OptimiserState, Stepper
from ladjax.fitting.optimisers.problem import (
    AIM,
    NO_TROUBLE,
    Descent,
    Problem,
    Trouble,
    least_slope,
)
from ladjax.fitting.status import Status, first_that_holds

_PROBES = 4
_STEPS_BETWEEN_CHECKS = 10
# A gradient above this share of its spread is put down to weight decay only after a second run.
_STEEP = 0.1


class _State(NamedTuple):
    vector: Array
    optimiser: OptimiserState
    steps: Array
    stalled: Array


class _Assessment(NamedTuple):
    """`ratio` is the largest of the gradient's coordinates, each as a share of its spread."""

    value: Array
    gradient_norm: Array
    ratio: Array


def minimise(
    key: Array,
    problem: Problem,
    start: Array,
    stepper: Stepper | None,
    batch_size: int | None,
    max_steps: int,
    tolerance: float,
) -> Descent:
    """Descend from `start`, with L-BFGS if `stepper` is None.

    The fit has converged when each coordinate of the gradient is below `tolerance` times its
    spread over observations, a test that does not depend on units. A line search's own verdict is
    not used, because optax takes a zero step without a word when the search fails.
    """
    probe_key, batch_key = jax.random.split(key)
    problem, n_used = _used_rows_first(problem)
    if stepper is None:
        first, step = _lbfgs(problem, start)
    else:
        first, step = _custom(problem, start, stepper, batch_key, batch_size, max_steps)
    stride = _STEPS_BETWEEN_CHECKS * (1 if batch_size is None else -(-n_used // batch_size))
    loss_scale = weighted_mean(jnp.abs(problem.losses(start, problem.data)), problem.weights)
    # Drawn row by row, so that further rows leave the earlier rows' signs as they are.
    signs = jax.random.rademacher(probe_key, (len(problem.weights), _PROBES), start.dtype).T

    def assess(vector: Array, is_settled: Array | bool = False) -> _Assessment:
        value, gradient = jax.value_and_grad(problem.objective)(vector)
        # Sums with random signs estimate the spread without an (n, parameters) matrix.
        pull_back = jax.vjp(lambda v: problem.losses(v, problem.data), vector)[1]
        (probes,) = jax.vmap(pull_back)(
            signs * jnp.sqrt(problem.weights / problem.weights.sum())[None]
        )
        spread = jnp.sqrt(jnp.mean(probes**2, axis=0))
        flat = jnp.maximum(jnp.abs(gradient), spread) <= least_slope(vector, loss_scale)
        ratio = jnp.where(flat, 0, jnp.abs(gradient) / spread)
        if stepper is not None:
            # Under weight decay the loss comes to rest while it still wants larger weights.
            held = stepper.layout.by_coordinate(stepper.decayed) & (gradient * vector < 0)
            excused = stepper.layout.by_coordinate(stepper.frozen) | (held & is_settled)
            gradient, ratio = jnp.where(excused, 0, gradient), jnp.where(excused, 0, ratio)
        return _Assessment(value, jnp.linalg.norm(gradient), ratio.max(initial=0))

    def advance(carry: tuple[_State, _Assessment]) -> tuple[_State, _Assessment]:
        pause = jnp.minimum(carry[0].steps + stride, max_steps)
        state = lax.while_loop(lambda s: ~s.stalled & (s.steps < pause), step, carry[0])
        return state, assess(state.vector)

    def unfinished(carry: tuple[_State, _Assessment]) -> Array:
        state, (value, _, ratio) = carry
        return (
            ~state.stalled
            & (state.steps < max_steps)
            & (ratio > AIM * tolerance)
            & ~jnp.isnan(value)
        )

    unassessed = _Assessment(*[jnp.full((), jnp.inf, start.dtype)] * 3)
    last, (value, gradient_norm, ratio) = lax.while_loop(unfinished, advance, (first, unassessed))
    vector, trouble = last.vector, jnp.int32(NO_TROUBLE)
    if stepper is not None:
        mean, is_settled, trouble = _review(problem, start, last, value, max_steps, tolerance)
        vector = jnp.where(ratio <= tolerance, vector, mean)
        if any(stepper.decayed):
            # An ended schedule is at rest too. If decay holds the weights, it holds them again.
            steps = jnp.where(is_settled & (ratio > _STEEP), max_steps, 0)
            again = lax.while_loop(lambda s: s.steps < steps, step, first._replace(vector=vector))
            before, reached, after = lax.map(
                problem.objective, jnp.stack([start, vector, again.vector])
            )
            margin = jnp.minimum(_deviation(problem, vector) / 20, (before - reached) / 10)
            is_settled &= reached - after <= margin
        value, gradient_norm, ratio = assess(vector, is_settled)
    status = first_that_holds(
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (ratio <= tolerance, Status.CONVERGED),
        (last.steps >= max_steps, Status.STEP_LIMIT),
        (jnp.bool_(True), Status.STALLED),
    )
    return Descent(vector, value, status, last.steps, gradient_norm, trouble)


def _used_rows_first(problem: Problem) -> tuple[Problem, Array]:
    """The same problem with the rows of weight 0 last, and the number of the others."""
    used = problem.weights > 0
    order = jnp.argsort(~used, stable=True)
    data, weights = jax.tree.map(
        lambda leaf: jnp.asarray(leaf)[order], (problem.data, problem.weights)
    )
    return problem._replace(data=data, weights=weights), used.sum()


def _minibatch(problem: Problem, key: Array, size: int) -> Callable[[Array], Array]:
    """An unbiased estimate of the objective. The rows of weight 0 must come last."""
    n_used = (problem.weights > 0).sum()
    rows = jax.random.randint(key, (size,), 0, n_used)
    data, weights = jax.tree.map(lambda leaf: leaf[rows], (problem.data, problem.weights))

    def objective(vector: Array) -> Array:
        total = (weights * problem.losses(vector, data)).mean() * n_used
        return (total + problem.penalty(vector)) / problem.weights.sum()

    return objective


def _review(
    problem: Problem, start: Array, last: _State, value: Array, max_steps: int, tolerance: float
) -> tuple[Array, Array, Array]:
    """The best of the last iterate and the late averages, whether they agree, and the trouble.

    Minibatches and a constant learning rate keep the iterates scattered about the optimum, and
    their average is far nearer to it than any of them (Polyak and Juditsky, 1992).
    """
    totals, counts = last.optimiser[1:]
    quarters = jnp.where(counts[:, None] > 0, totals / jnp.maximum(counts, 1)[:, None], last.vector)
    points = jnp.stack([start, *quarters, quarters.mean(axis=0)])
    first, third, fourth, half = lax.map(problem.objective, points)
    values = jnp.nan_to_num(jnp.stack([value, fourth, half]), nan=jnp.inf)
    best = jnp.stack([last.vector, *points[2:]])[values.argmin()]

    negligible = jnp.minimum(
        0.1 * tolerance * _deviation(problem, best), 0.01 * (first - values.min())
    )
    is_settled = (last.steps >= max_steps) & (jnp.abs(third - fourth) <= negligible)
    causes = [
        ~jnp.isfinite(first),
        ~(values.min() <= first),
        jnp.abs(quarters[1] - last.vector).max() <= 1e-4 * jnp.abs(last.vector - start).max(),
        value - fourth > jnp.minimum(third - fourth, 0),
    ]
    codes = [NO_TROUBLE, Trouble.DIVERGED, Trouble.STOPPED, Trouble.NOISY]
    trouble = jnp.select(causes, list(map(jnp.int32, codes)), jnp.int32(Trouble.STILL_FALLING))
    return best, is_settled, trouble


def _deviation(problem: Problem, vector: Array) -> Array:
    """The standard deviation of the rows' losses."""
    losses, weights = problem.losses(vector, problem.data), problem.weights
    return jnp.sqrt(weighted_mean((losses - weighted_mean(losses, weights)) ** 2, weights))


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
    problem: Problem, start: Array, stepper: Stepper, key: Array, batch: int | None, max_steps: int
) -> tuple[_State, Callable[[_State], _State]]:
    """The state also sums and counts the iterates of the third and fourth quarters of the run."""

    def step(state: _State) -> _State:
        objective: Callable[[Array], Array] = problem.objective
        if batch is not None:
            objective = _minibatch(problem, jax.random.fold_in(key, state.steps), batch)
        inner, totals, counts = state.optimiser
        vector, inner, value = stepper.step(objective, state.vector, inner)
        is_now = (max_steps - 1 - state.steps) // -(-max_steps // 4) == jnp.array([1, 0])
        totals += jnp.where(is_now[:, None], vector[None], 0)
        return _State(vector, (inner, totals, counts + is_now), state.steps + 1, jnp.isnan(value))

    inner = stepper.init(start), jnp.zeros((2, len(start))), jnp.zeros(2)
    return _State(start, inner, jnp.int32(0), jnp.bool_(False)), step
