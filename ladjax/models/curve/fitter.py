"""The pure fitter behind `Curve`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ladjax.fitting.candidate import Coordinates, Estimate, Fitter, Params
from ladjax.fitting.data import Data
from ladjax.fitting.optimisers.levenberg import LeastSquares, least_squares
from ladjax.fitting.optimisers.restarts import best_restart, map_restarts
from ladjax.fitting.status import Status, first_that_holds
from ladjax.models.curve.data import SD, float_curve_data
from ladjax.models.gaussian import fitted_sd, normal_loss, rounding_variance
from ladjax.support.tracing import pytree, static
from ladjax.support.types import NumpyOrJax, PyTree

Limits = tuple[Array | float | None, Array | float | None]
# Each takes x, which is one array or several.
Mean = Callable[[dict[str, Array], PyTree], Array]
DrawStart = Callable[[Array, PyTree, Array, Array], Mapping[str, ArrayLike]]
DeriveBounds = Callable[[PyTree, Array, Array], Mapping[str, Limits]]

_LARGEST_PERTURBATION = 1.5
# An amplitude beyond this or its inverse would overflow, or round to 0, in the curve's own formula.
_LOG_LARGEST = math.log(1e280)


@dataclass(frozen=True)
class Form:
    """The code of one curve. Its methods take parameter vectors, perhaps padded at the end."""

    names: tuple[str, ...]
    mean: Mean
    draw_start: DrawStart | None
    derive_bounds: DeriveBounds | None
    stated_bounds: tuple[str, ...]

    def means(self, vector: Array, x: PyTree, y: Array) -> Array:
        params = {name: vector[index] for index, name in enumerate(self.names)}
        return jnp.broadcast_to(self.mean(params, x), y.shape).astype(y.dtype)

    def start(self, given: Array, key: Array, *data: PyTree) -> Array:
        if self.draw_start is None:
            return given
        drawn = self.draw_start(key, *data)
        padding = [0.0] * (len(given) - len(self.names))
        return jnp.array([*(drawn[name] for name in self.names), *padding], given.dtype)

    def box(self, given: Array, *data: PyTree) -> Array:
        if self.derive_bounds is None:
            return given
        for name, pair in self.derive_bounds(*data).items():
            for side, limit in enumerate(pair):
                if limit is not None and name not in self.stated_bounds:
                    given = given.at[self.names.index(name), side].set(limit)
        return given


class Stage(NamedTuple):
    """One curve to fit, `forms[which]`. Its arrays have a row for each parameter.

    Its last start is the previous stage's fit, if there is one: each parameter takes the value at
    position `inherited` there, or where that is -1, its own in `special`.
    """

    which: NumpyOrJax
    start: NumpyOrJax
    box: NumpyOrJax
    is_amplitude: NumpyOrJax
    inherited: NumpyOrJax
    special: NumpyOrJax


@pytree
class CurveFitter(Fitter):
    """Fits the last of `stages`, which are stacked. From `first` on, each contains the one before.

    The optimiser takes far longer to compile than a curve does. So curves that are fitted together
    share one copy of it and switch between their forms, padded to the most parameters among them.
    """

    stages: Stage
    first: np.int32
    n_params: np.int32
    forms: tuple[Form, ...] = static()
    restarts: int = static()
    max_steps: int = static()

    branches: ClassVar[bool] = True

    @property
    def own(self) -> Stage:
        return Stage(*(part[-1] for part in self.stages))

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        def advance(index: Array | int, previous: Array) -> Estimate:
            stage = Stage(*(jnp.asarray(part)[index] for part in self.stages))
            nested = jnp.where(stage.inherited < 0, stage.special, previous[stage.inherited])
            return self._fit_stage(stage, nested, index > self.first, key, data, weights)

        size, depth = len(self.own.start), len(self.stages.which)
        if depth == 1:
            return advance(0, jnp.zeros(size))
        zero = jnp.int32(0)
        blank = Estimate(jnp.zeros(size + 1), zero, zero, jnp.zeros(()), jnp.zeros(size, bool))
        return lax.fori_loop(self.first, depth, lambda i, last: advance(i, last.params), blank)

    def _fit_stage(
        self,
        stage: Stage,
        nested: Array,
        has_nested: Array | np.bool_,
        key: Array,
        data: Data,
        weights: Array,
    ) -> Estimate:
        x, y = float_curve_data(data)
        root_weights, is_amplitude = jnp.sqrt(weights / weights.sum()), stage.is_amplitude
        lower, upper = self._switch(stage, Form.box, stage.box, x, y, weights).T
        least_size, most_size = (jnp.where(is_amplitude, side, 0).sum() for side in (lower, upper))
        negligible = rounding_variance(y, weights)

        def weighted(values: Array) -> Array:
            return jnp.where(weights > 0, root_weights * values, 0)

        def residuals(vector: Array) -> tuple[Array, Array]:
            """The residuals at the best amplitude, and that amplitude: 1 if there is none."""
            shape = weighted(self._switch(stage, Form.means, vector, x, y))
            # The square of a shape can overflow where the shape itself does not.
            peak = lax.stop_gradient(jnp.where(is_amplitude.any(), jnp.abs(shape).max(), 1))
            shape /= peak
            size = jnp.clip(
                shape @ weighted(y) / (shape @ shape), least_size * peak, most_size * peak
            )
            size = jnp.where(is_amplitude.any(), size, 1)
            in_range = (size == 0) | (jnp.abs(jnp.log(jnp.abs(size / peak))) < _LOG_LARGEST)
            return jnp.where(in_range, size * shape - weighted(y), jnp.inf), size / peak

        def solve(key: Array, restart: Array) -> LeastSquares:
            # Factors respect each parameter's units. Their spread grows from 0 with the restart.
            spread = _LARGEST_PERTURBATION * restart / self.restarts
            noise = spread * jax.random.normal(key, stage.start.shape)
            perturbed = jnp.where(stage.start == 0, noise, stage.start * jnp.exp(noise))
            start = self._switch(stage, Form.start, perturbed, key, x, y, weights)
            start = jnp.where(has_nested & (restart == self.restarts - 1), nested, start)
            box = (jnp.where(is_amplitude, 1, side) for side in (lower, upper))
            return least_squares(residuals, start, next(box), next(box), self.max_steps, negligible)

        runs = map_restarts(solve, key, self.restarts, len(y) * len(stage.start))
        slack = 1e-7 * jnp.nanmin(runs.squares) + negligible
        best = best_restart(runs, runs.squares, runs.status == Status.CONVERGED, slack)
        vector = jnp.where(is_amplitude, best.auxiliary, best.vector)
        sd, exact = fitted_sd(jnp.full_like(y, jnp.sqrt(best.squares)), y, weights)
        on_bound = ((vector <= lower) | (vector >= upper)) & (lower < upper)
        status = first_that_holds(
            (exact, Status.EXACT_FIT),
            (best.status != Status.CONVERGED, best.status),
            (on_bound.any(), Status.ON_BOUND),
        )
        gradient_norm = jnp.linalg.norm(best.gradient) / (2 * sd**2)
        return Estimate(jnp.append(vector, sd), status, best.steps, gradient_norm, on_bound)

    def losses(self, params: Params, data: Data) -> Array:
        x, y = float_curve_data(data)
        return normal_loss(y - self._switch(self.own, Form.means, params[:-1], x, y), params[-1])

    def is_discrete(self, params: Params) -> bool:
        return False

    def squared_errors(self, params: Params, data: Data) -> Array:
        x, y = float_curve_data(data)
        return (y - self._switch(self.own, Form.means, params[:-1], x, y)) ** 2

    def count_params(self) -> int:
        return int(self.n_params)

    def coordinates(self, params: Params) -> Coordinates:
        lower, upper = self.own.box.T
        is_inside = (lower < params[:-1]) & (params[:-1] < upper)
        return Coordinates(params, lambda vector: vector, jnp.append(is_inside, True))

    def coefficient_names(self, params: Params) -> list[str]:
        return self.labels()

    def labels(self) -> list[str]:
        return list(self.forms[self.own.which].names)

    def explain(self, estimate: Estimate) -> list[str]:
        how = "bounds to Curve or thermal_curves, or --bound."
        amplitude = abs(float(estimate.params[:-1] @ self.own.is_amplitude))
        if estimate.status == Status.STALLED and abs(math.log(amplitude or 1)) > _LOG_LARGEST - 1:
            return [
                "did not converge: its parameters run to infinity, and it stopped at the end of "
                "the range of floating point, a little above its least loss. To hold them, give "
                + how
            ]
        advice = f" Give {how}" if estimate.status == Status.ON_BOUND else ""
        return [doubt + advice for doubt in super().explain(estimate)]

    def present(self, params: Params) -> Params:
        return dict(zip(self.labels(), map(float, params), strict=False)) | {SD: float(params[-1])}

    def values_per_row(self) -> int:
        return 8 * self.restarts * len(self.own.start)

    def _switch(self, stage: Stage, method: Callable[..., Array], *arguments: PyTree) -> Array:
        branches = [lambda *values, form=form: method(form, *values) for form in self.forms]
        return lax.switch(stage.which, branches, *jax.tree.map(jnp.asarray, arguments))
