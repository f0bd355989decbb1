"""Newton's method for many models at once, each on some of the columns of one design."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ladjax.numerics.arrays import fusion_barrier, matmul, take_rows
from ladjax.numerics.device import current_device
from ladjax.numerics.linalg import solve_positive

_COLLINEAR_VARIANCE, _NESTED_SLACK = 1e-12, 1e-6
_LARGEST_TABLE_OF_PRODUCTS = 2**24
# On a CPU a round advances this many models: enough to hide its overhead, and few enough that one
# slow model does not keep the rest at work.
_MODELS_IN_A_ROUND = 16
# Where a loss is not convex, a Newton step that promises more than this may leave its basin.
_MOST_TRUSTED_DECREMENT = 0.05


class Objective(NamedTuple):
    """A loss that depends on the coefficients through a linear predictor.

    Attributes:
        losses: From one model's (n,) predictor and its dispersion to each row's loss.
        refit: From the same to a better dispersion, and its gain in loss.
        share: (n,) weights that sum to 1.
        design: (columns, n), standardised.
        weighted: Their product.
        gram: For least squares, the weighted mean products of the columns. Every Hessian is then
            a multiple of it.
        rounding: The squared change in the predictor that the response is too coarse to show.
        safe_curvature: For a loss that is not convex, a positive stand-in for its second
            derivative, with the arguments of `losses`.
    """

    losses: Callable[[Array, Array], Array]
    refit: Callable[[Array, Array], tuple[Array, Array]]
    share: Array
    design: Array
    weighted: Array
    gram: Array | None
    rounding: Array | None = None
    safe_curvature: Callable[[Array, Array], Array] | None = None


class Newton(NamedTuple):
    """Each model's state, by row.

    `step` is the last full Newton step. It stays long when the optimum is at infinity.
    """

    coefficients: Array
    dispersion: Array
    value: Array
    step: Array
    step_size: Array
    gradient_norm: Array
    steps: Array
    converged: Array

    @classmethod
    def at(cls, coefficients: Array, dispersion: Array, steps: Array) -> "Newton":
        """Before anything has been evaluated."""
        one, no_step = jnp.ones(len(steps), coefficients.dtype), jnp.zeros_like(coefficients)
        infinity, no = jnp.full_like(one, jnp.inf), jnp.zeros_like(one, bool)
        return cls(coefficients, dispersion, infinity, no_step, one, infinity, steps, no)

    @property
    def solution(self) -> Array:
        """The last step is taken without a check. It squares the decrement."""
        return self.coefficients + jnp.where(self.converged[:, None], self.step, 0)


def first_step(objective: Objective, active: Array, start: Array, dispersion: Array) -> Newton:
    """Begin all models at one (columns,) point, where they share a gradient and a Hessian.

    For least squares, the step that it finds leads to the solution.
    """
    alone = Newton.at(start[None], dispersion[None].astype(start.dtype), jnp.zeros(1, jnp.int32))
    state = _advance(objective, None, alone, active, tolerance=-jnp.inf)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(active), *leaf.shape[1:])), state)


def newton(
    objective: Objective, active: Array, state: Newton, tolerance: float, max_steps: int
) -> Newton:
    """Iterate until each model's decrement is below `tolerance`, halving any step that fails.

    `active` is (models, columns); the other coefficients stay as they start.
    """
    products = _products(objective, len(active))

    def unfinished(state: Newton) -> Array:
        return ~state.converged & (state.steps < max_steps)

    def advance(state: Newton, active: Array) -> Newton:
        advanced = _advance(objective, products, state, active, tolerance)
        return _choose(unfinished(state), advanced, state)

    if len(active) <= _MODELS_IN_A_ROUND or current_device().in_lockstep:
        return lax.while_loop(lambda s: unfinished(s).any(), lambda s: advance(s, active), state)

    # With each model's state in one row, a round takes one gather and one scatter.
    pack = jax.vmap(lambda own: ravel_pytree(own)[0])
    unpack = jax.vmap(ravel_pytree(jax.tree.map(lambda leaf: leaf[0], state))[1])

    def advance_some(rows: Array) -> Array:
        some = lax.top_k(unfinished(unpack(rows)).astype(jnp.float32), _MODELS_IN_A_ROUND)[1]
        advanced = advance(unpack(take_rows(rows, some)), take_rows(active, some))
        return rows.at[some].set(pack(advanced), mode="promise_in_bounds", unique_indices=True)

    return unpack(lax.while_loop(lambda r: unfinished(unpack(r)).any(), advance_some, pack(state)))


def newton_from_nested(
    objective: Objective, active: Array, state: Newton, tolerance: float, max_steps: int
) -> Newton:
    """`newton` for a loss with several minima. No model ends above one that it contains."""
    contains = matmul((~active).astype("float32"), active.T.astype("float32")) == 0

    def solve(carry: tuple[Newton, Array]) -> tuple[Newton, Array]:
        ended = newton(objective, active, carry[0], tolerance, max_steps)
        best = jnp.where(contains, ended.value[None], jnp.inf).argmin(axis=1)
        is_above = ended.value[best] < ended.value - _NESTED_SLACK
        again = Newton.at(ended.coefficients[best], ended.dispersion[best], 0 * ended.steps)
        return _choose(is_above, again, ended), jnp.where(is_above.any(), carry[1] + 1, -1)

    def unfinished(carry: tuple[Newton, Array]) -> Array:
        return (carry[1] >= 0) & (carry[1] <= active.shape[1])

    return lax.while_loop(unfinished, solve, (state, jnp.int32(0)))[0]


def _advance(
    objective: Objective, products: Array | None, state: Newton, active: Array, tolerance: float
) -> Newton:
    """Try each model's pending step. If the loss did not rise, take it and find the next."""
    design, eps = objective.design, jnp.finfo(objective.design.dtype).eps
    trial = state.coefficients + state.step_size[:, None] * state.step
    predictor = matmul(trial, design)
    dispersion, gain = jax.vmap(objective.refit)(predictor, state.dispersion)
    losses, slope, curvature = derivatives(
        lambda predictor: jax.vmap(objective.losses)(predictor, dispersion), predictor
    )
    # On a CPU, XLA sums a row several times faster as a matrix product than as a reduction.
    value = matmul(losses, objective.share)

    # The small systems have the models last, so that their elimination vectorises.
    free, diagonal = active.T, jnp.eye(len(design), dtype=design.dtype)[..., None]
    gradient = jnp.where(free, matmul(slope, objective.weighted.T).T, 0)

    def step_with(curvature: Array) -> tuple[Array, Array]:
        hessian = _hessians(objective, products, curvature)
        hessian = jnp.where(free[:, None] & free[None], hessian, 0)
        trace = jnp.trace(hessian)
        ridge = jnp.where(free, 16 * eps * trace[None], 1)
        return -solve_positive(hessian + diagonal * ridge[None], gradient), trace

    step, trace = step_with(curvature)
    if objective.safe_curvature is not None:
        safe_step, trace = step_with(jax.vmap(objective.safe_curvature)(predictor, dispersion))
        is_trusted = -(gradient * step).sum(axis=0) < _MOST_TRUSTED_DECREMENT
        step = jnp.where(is_trusted[None], step, safe_step)
    decrement = gain - (gradient * step).sum(axis=0)
    reachable = tolerance if objective.rounding is None else tolerance + objective.rounding * trace

    steps, whole, norm = state.steps + 1, jnp.ones_like(value), jnp.linalg.norm(gradient, axis=0)
    accepted = Newton(trial, dispersion, value, step.T, whole, norm, steps, decrement < reachable)
    halved = state._replace(step_size=state.step_size / 2, steps=steps)
    no_worse = value <= state.value + jnp.sqrt(eps) * (1 + jnp.abs(value))
    return _choose(no_worse & jnp.isfinite(value + decrement), accepted, halved)


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, slope and curvature of a function that acts on each element alone."""
    ones = jnp.ones_like(x)
    (value, slope), (_, curvature) = jax.jvp(
        lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,)
    )
    return value, slope, curvature


def _products(objective: Objective, n_models: int) -> Array | None:
    """(pairs, n) weighted products of columns, if there are enough models to repay the table."""
    columns, n = objective.design.shape
    first, second = np.triu_indices(columns)
    if n_models < columns or len(first) * n > _LARGEST_TABLE_OF_PRODUCTS:
        return None
    return take_rows(objective.weighted, first) * take_rows(objective.design, second)


def _hessians(objective: Objective, products: Array | None, curvature: Array) -> Array:
    """(columns, columns, models), from (models, n) second derivatives."""
    design = objective.design
    if objective.gram is not None:
        return objective.gram[..., None] * curvature[:, 0][None, None]
    if products is None:
        return matmul(design[None] * curvature[:, None], objective.weighted.T).T
    pair = np.zeros((len(design),) * 2, np.int32)
    pair[np.triu_indices(len(design))] = range(len(products))
    return take_rows(matmul(products, curvature.T), np.maximum(pair, pair.T))


def _choose(condition: Array, if_true: Newton, if_false: Newton) -> Newton:
    def by_row(first: Array, second: Array) -> Array:
        return jnp.where(condition[:, None] if first.ndim == 2 else condition, first, second)

    return jax.tree.map(by_row, if_true, if_false)


def unexplained_variance(gram: Array, wanted: Array) -> Array:
    """(models, columns): the share of each column's variance that a model's earlier ones leave.

    It is 0 for a column that is not `wanted`, or that is a combination of those before it.
    """
    tolerance = max(_COLLINEAR_VARIANCE, 64 * jnp.finfo(gram.dtype).eps)

    def eliminate(remainder: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        column, is_wanted = step
        row = lax.dynamic_index_in_dim(remainder, column, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, column, 0, False, allow_negative_indices=False)
        keep = is_wanted & (pivot > tolerance)
        explained = (
            row[:, None] * fusion_barrier(lambda: row * jnp.where(keep, 1 / pivot, 0)[None])[None]
        )
        return remainder - explained, jnp.where(keep, pivot, 0)

    by_model = jnp.broadcast_to(gram[..., None], (*gram.shape, len(wanted)))
    return lax.scan(eliminate, by_model, (jnp.arange(len(gram)), wanted.T))[1].T
