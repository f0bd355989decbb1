"""Any model whose loss can be written in JAX."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.engine.digests import (
    Fingerprinted,
    any_key,
    differentiable,
    fingerprinted,
    trace_afresh,
)
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Coordinates, Estimate, Fitter, Params, closed_form
from ladjax.fitting.data import Data
from ladjax.fitting.optimisers.constraints import Layout, layout_of
from ladjax.fitting.optimisers.damped_newton import (
    MOST_IN_FORWARD_MODE,
    damped_newton,
    suits_newton,
)
from ladjax.fitting.optimisers.descent import minimise
from ladjax.fitting.optimisers.inspection import Stepper, inspect_optimiser
from ladjax.fitting.optimisers.problem import Descent, Problem, Trouble, fail_if_run_off
from ladjax.fitting.optimisers.restarts import best_restart, map_restarts, restart_batch
from ladjax.fitting.status import Status
from ladjax.support.checks import positive_number, whole_number
from ladjax.support.limits import MOST_RESTARTS, MOST_STEPS
from ladjax.support.tracing import pytree, require_shape, static, users_code

if TYPE_CHECKING:
    from optax import GradientTransformation

_DEFAULT_STEPS, _DEFAULT_TOLERANCE = 1000, 1e-5
_OTHER_STEPS, _OTHER_TOLERANCE = 10_000, 1e-2
_MOST_BATCH = 10**7
_TROUBLES = {
    Trouble.DIVERGED: "the optimiser diverged. Lower its learning rate, or clip its gradients.",
    Trouble.STOPPED: (
        "the optimiser had stopped moving, as when a schedule reaches 0. Make the schedule as long "
        "as max_steps, or raise the learning rate."
    ),
    Trouble.NOISY: (
        "the loss had stopped falling, and the steps only scatter about. Lower the learning rate "
        "or let a schedule decay it, or raise any batch_size."
    ),
    Trouble.STILL_FALLING: (
        "the loss was still falling. Raise max_steps, with the length of any schedule, or the "
        "learning rate. If stopping early is intended, raise tolerance."
    ),
    Trouble.RAN_OFF: (
        "the parameters ran off to where the loss is only rounding error. Start nearer to the "
        "data, or bound the parameters with constraints or a penalty."
    ),
}


class Custom(Candidate):
    """A model given by its loss on one observation.

    Args:
        name: The model's name.
        loss: `loss(params, observation)` gives a scalar, usually a negative log density. The
            observation is one row of the data, with the data's structure.
        init: Starting parameters, as any pytree, or a function `init(key, data)` that gives them.
        constraints: A dict by parameter of "positive", "simplex" (along the last axis) or
            `(lower, upper)`, nested like the parameters.
        penalty: `penalty(params)` is added to the total loss while fitting, like a negative log
            prior. It is left out of the reported losses.
        optimiser: Any optax optimiser. It sees the parameters in their own structure, so masks
            work, with constrained ones on their free scale. Those that it never moves are not
            counted. If the last iterate has not converged, a late average may take its place. The
            default is a damped Newton method for up to 16 free parameters, and L-BFGS for more, for
            a loss without second derivatives, and wherever Newton's method does not converge.
        batch_size: Rows per step, for large data. Needs a stochastic `optimiser`.
        restarts: How many starts. Those after the first perturb `init`, or call it with new keys.
        max_steps: The default is 1,000, or 10,000 with an `optimiser`.
        tolerance: The fit has converged when each coordinate of the gradient is below this share
            of its spread over observations. The default is 1e-5, or 0.01 with an `optimiser`.
        n_params: Overrides the count of free parameters, for redundant or penalised ones.
        predict: `predict(params, x)` gives the mean for one row of what `Fits.predict` is given.
            Without it, `Fits.predict` gives the density, exp(-loss).

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> from jax.scipy import stats
        >>> def loss(params, x):
        ...     return -stats.gamma.logpdf(x, params["shape"], scale=params["scale"])
        >>> start = {"shape": 1.0, "scale": 1.0}
        >>> gamma = ladjax.models.Custom("gamma", loss, start, constraints="positive")
        >>> fits = ladjax.fit([gamma], np.random.default_rng(0).gamma(3.0, 2.0, size=20_000))
        >>> round(float(fits.params["gamma"]["shape"]))
        3
    """

    def __init__(
        self,
        name: str,
        loss: Callable[[Params, Data], Array],
        init: Params | Callable[[Array, Data], Params],
        *,
        constraints: Any = None,
        penalty: Callable[[Params], Array | float] | None = None,
        optimiser: "GradientTransformation | None" = None,
        batch_size: int | None = None,
        restarts: int = 1,
        max_steps: int | None = None,
        tolerance: float | None = None,
        n_params: int | None = None,
        predict: Callable[[Params, Data], Array] | None = None,
    ) -> None:
        self._mean = predict
        self.name, self.loss, self.init = str(name), loss, init
        self.constraints, self.penalty, self.optimiser = constraints, penalty, optimiser
        if optimiser is not None and not hasattr(optimiser, "update"):
            raise InputError("optimiser must be an optax optimiser, such as optax.adam(1e-2).")
        if batch_size is not None and optimiser is None:
            raise InputError("batch_size needs a stochastic optimiser, such as optax.adam(1e-2).")
        defaults = (
            (_DEFAULT_STEPS, _DEFAULT_TOLERANCE)
            if optimiser is None
            else (_OTHER_STEPS, _OTHER_TOLERANCE)
        )
        self.batch_size = (
            None if batch_size is None else whole_number(batch_size, "batch_size", most=_MOST_BATCH)
        )
        self.restarts = whole_number(restarts, "restarts", most=MOST_RESTARTS)
        self.max_steps = whole_number(
            defaults[0] if max_steps is None else max_steps, "max_steps", most=MOST_STEPS
        )
        self.tolerance = positive_number(
            defaults[1] if tolerance is None else tolerance, "tolerance"
        )
        self.n_params = None if n_params is None else whole_number(n_params, "n_params", 0)

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "CustomFitter":
        # A pytree of parameters can itself be callable, as a neural network's module is.
        drawn = callable(self.init) and jax.tree_util.all_leaves([self.init])
        if drawn:
            with users_code(f"Model {self.name!r}: init"):
                draw_start, params = fingerprinted(self.init, any_key(), data)
        else:
            draw_start, params = None, jax.tree.map(lambda leaf: np.asarray(leaf, float), self.init)
        layout = layout_of(params, self.constraints, self.name)
        if not drawn:
            layout.check(params, self.name)

        stepper, free = None, layout.size
        if self.optimiser is not None and layout.size:
            stepper = inspect_optimiser(self.optimiser, layout, self.max_steps, self.name)
            free -= int(layout.by_coordinate(stepper.frozen).sum())

        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
        with users_code(f"Model {self.name!r}: loss"):
            loss, output = differentiable(self.loss, params, row)
        with users_code(f"Model {self.name!r}: penalty"):
            penalty = self.penalty and differentiable(self.penalty, params)[0]
        need = f"Model {self.name!r}: loss must give one number for one observation"
        require_shape(output, (), need=need, fix="Sum over the observation's coordinates.")

        def objective(vector: Array, row: Data) -> Array:
            params = layout.to_params(vector)
            return self.loss(params, row) + (0 if self.penalty is None else self.penalty(params))

        uses_newton = self.optimiser is None and suits_newton(objective, layout.size, row)
        has_reverse_mode = True
        try:
            with users_code(
                f"Model {self.name!r}: the gradient of loss", "Use jax.lax.scan for loops."
            ):
                trace_afresh(
                    jax.grad(lambda *at: jnp.asarray(objective(*at), float)),
                    np.ones(layout.size),
                    row,
                )
        except InputError:
            has_reverse_mode = False
            if layout.size > (MOST_IN_FORWARD_MODE if uses_newton else 0):
                raise

        return CustomFitter(
            start=None if drawn else params,
            draw_start=draw_start,
            layout=layout,
            loss=loss,
            penalise=penalty,
            stepper=stepper,
            uses_newton=uses_newton,
            has_fallback=uses_newton and has_reverse_mode,
            batch_size=self.batch_size,
            restarts=self.restarts,
            max_steps=self.max_steps,
            tolerance=self.tolerance,
            n_params=free if self.n_params is None else self.n_params,
        )

    def predict(self, params: Params, x: Data) -> Array:
        if self._mean is not None:
            with users_code(f"Model {self.name!r}: predict"):
                means = jax.vmap(self._mean, (None, 0))(params, x)
            need = f"Model {self.name!r}: predict must give one number for one row"
            require_shape(means, (None,), need=need)
            return means
        fix = "Without a predict function the density is given, so pass whole observations."
        with users_code(f"Model {self.name!r}: loss", fix):
            return jnp.exp(-jax.vmap(self.loss, (None, 0))(params, x))


@pytree
class CustomFitter(Fitter):
    start: Params
    draw_start: Fingerprinted | None = static()
    layout: Layout = static()
    loss: Fingerprinted = static()
    penalise: Fingerprinted | None = static()
    stepper: Stepper | None = static()
    uses_newton: bool = static()
    has_fallback: bool = static()
    batch_size: int | None = static()
    restarts: int = static()
    max_steps: int = static()
    tolerance: float = static()
    n_params: int = static()

    @property
    def passes(self) -> int:
        return self.restarts * (8 if self.uses_newton else self.max_steps // 8 + 8)

    @property
    def allows_padding(self) -> bool:
        """A start that is drawn from the data would see the padding."""
        return self.draw_start is None

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        to_params = self.layout.to_params
        if not self.layout.size:
            return closed_form(to_params(jnp.zeros(0)))
        # An omitted row with an infinite gradient would still turn the whole gradient into NaN.
        stand_in = jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
        data = jax.tree.map(lambda leaf: jnp.asarray(leaf)[stand_in], data)
        problem = Problem(
            lambda vector, rows: self.losses(to_params(vector), rows),
            lambda vector: self.penalty(to_params(vector)),
            data,
            weights,
        )

        def descend(key: Array, restart: Array | int) -> Descent:
            start_key, key = jax.random.split(key)
            start = self._start(start_key, restart, data)
            limits = self.max_steps, self.tolerance
            if self.uses_newton:
                descent = damped_newton(problem, start, *limits)
                # Newton's method never steps into rounding error, but a restart may begin there.
                return descent if self.restarts == 1 else fail_if_run_off(problem, descent)
            descent = minimise(key, problem, start, self.stepper, self.batch_size, *limits)
            return fail_if_run_off(problem, descent) if self.stepper is None else descent

        if self.restarts == 1:
            best = descend(jax.random.split(key, 1)[0], 0)
        else:
            runs = map_restarts(descend, key, self.restarts, len(weights) * self.layout.size)
            slack = 1e-10 * jnp.abs(jnp.nanmin(runs.value))
            best = best_restart(runs, runs.value, runs.status == Status.CONVERGED, slack)
        troubles = best.trouble == jnp.arange(len(Trouble))
        return Estimate(
            to_params(best.vector), best.status, best.steps, best.gradient_norm, troubles
        )

    def values_held(self, n: int) -> int:
        # Twice the usual guess, since the loss is the user's.
        return 2 * n * self.values_per_row() * restart_batch(self.restarts, n * self.layout.size)

    def fallback(self) -> "CustomFitter | None":
        """The L-BFGS fitter, for data on which Newton's method does not converge."""
        return replace(self, uses_newton=False, has_fallback=False) if self.has_fallback else None

    def _start(self, key: Array, restart: Array | int, data: Data) -> Array:
        if self.draw_start is not None:
            key = _usual_kind(key, self.draw_start, data)
            return self.layout.to_vector(self.draw_start(key, data))
        start = self.layout.to_vector(self.start)
        if self.restarts == 1:
            return start
        noise = jax.random.normal(key, start.shape) * jnp.maximum(jnp.abs(start), 1)
        return start + (restart > 0) * noise * self._is_free

    @property
    def _is_free(self) -> np.ndarray:
        if self.stepper is None:
            return np.ones(self.layout.size, bool)
        return ~self.layout.by_coordinate(self.stepper.frozen)

    def explain(self, estimate: Estimate) -> list[str]:
        troubles = np.flatnonzero(() if estimate.flagged is None else estimate.flagged)
        if estimate.status == Status.CONVERGED or not len(troubles):
            return super().explain(estimate._replace(flagged=None))
        trouble = Trouble(troubles[0])
        if estimate.status != Status.NOT_FINITE:
            return [f"did not converge within its step limit: {_TROUBLES[trouble]}"]
        cause = trouble if trouble == Trouble.RAN_OFF else Trouble.DIVERGED
        return [f"has no finite loss: {_TROUBLES[cause]}"]

    def losses(self, params: Params, data: Data) -> Array:
        return jax.vmap(self.loss, (None, 0))(params, data).astype(float)

    def count_params(self) -> int:
        return self.n_params

    def coordinates(self, params: Params) -> Coordinates:
        free = None if self._is_free.all() else jnp.asarray(self._is_free)
        return Coordinates(self.layout.to_vector(params), self.layout.to_params, free)

    def coefficient_names(self, params: Params) -> list[str]:
        leaves = zip(self.layout.names, self.layout.shapes, strict=True)
        return [f"{name}{list(at) or ''}" for name, shape in leaves for at in np.ndindex(shape)]

    def penalty(self, params: Params) -> Array | float:
        return 0.0 if self.penalise is None else self.penalise(params)


def _usual_kind(key: Array, draw: Callable[[Array, Data], Params], data: Data) -> Array:
    """The key, or one of JAX's usual kind if `draw` calls a sampler that refuses ours."""
    try:
        jax.eval_shape(draw, key, data)
    except NotImplementedError:
        return jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
    return key
