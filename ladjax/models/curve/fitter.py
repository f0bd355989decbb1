"""The pure fitter behind `Curve`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.fitting.candidate import Coordinates, Estimate, Fitter, Params
from ladjax.fitting.data import Data
from ladjax.fitting.optimisers.levenberg import LeastSquares, least_squares
from ladjax.fitting.optimisers.restarts import best_restart, map_restarts
from ladjax.fitting.status import Status, first_that_holds
from ladjax.models.curve.data import SD, float_curve_data
from ladjax.models.gaussian import fitted_sd, normal_loss, rounding_variance
from ladjax.support.tracing import pytree, static

Mean = Callable[[dict[str, Array], Any], Array]
DrawStart = Callable[[Array, Any, Array, Array], Mapping[str, Any]]
DeriveBounds = Callable[[Any, Array, Array], Mapping[str, tuple[Any, Any]]]

_LARGEST_PERTURBATION = 1.5


@dataclass(frozen=True)
class Form:
    """The code of one curve. Its methods take parameter vectors, perhaps padded at the end."""

    names: tuple[str, ...]
    mean: Mean
    draw_start: DrawStart | None
    derive_bounds: DeriveBounds | None

    def means(self, vector: Array, x: Any, y: Array) -> Array:
        params = {name: vector[index] for index, name in enumerate(self.names)}
        return jnp.broadcast_to(self.mean(params, x), y.shape).astype(y.dtype)

    def start(self, given: Array, key: Array, *data: Any) -> Array:
        if self.draw_start is None:
            return given
        drawn = self.draw_start(key, *data)
        padding = [0.0] * (len(given) - len(self.names))
        return jnp.array([*(drawn[name] for name in self.names), *padding], given.dtype)

    def box(self, given: Array, *data: Any) -> Array:
        if self.derive_bounds is None:
            return given
        derived = self.derive_bounds(*data)
        pairs = [derived.get(name, (None, None)) for name in self.names]
        pairs += [(0.0, 0.0)] * (len(given) - len(pairs))
        limits = [
            default if limit is None else limit
            for pair in pairs
            for limit, default in zip(pair, (-jnp.inf, jnp.inf), strict=True)
        ]
        return jnp.array(limits, given.dtype).reshape(given.shape)


@pytree
class CurveFitter(Fitter):
    """Fits the curve `forms[which]`.

    The optimiser takes far longer to compile than a curve does. So curves that are fitted together
    share one copy of it and switch between their forms, padded to the most parameters among them.
    """

    which: Any
    start: Any
    box: Any
    is_amplitude: Any
    n_params: Any
    forms: tuple[Form, ...] = static()
    restarts: int = static()
    max_steps: int = static()

    branches: ClassVar[bool] = True

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        x, y = float_curve_data(data)
        root_weights = jnp.sqrt(weights / weights.sum())
        lower, upper = self._switch(Form.box, self.box, x, y, weights).T
        least_size, most_size = (
            jnp.where(self.is_amplitude, side, 0).sum() for side in (lower, upper)
        )
        negligible = rounding_variance(y, weights)

        def weighted(values: Array) -> Array:
            return jnp.where(weights > 0, root_weights * values, 0)

        def residuals(vector: Array) -> tuple[Array, Array]:
            """The residuals at the best amplitude, and that amplitude: 1 if there is none."""
            shape = weighted(self._switch(Form.means, vector, x, y))
            # The square of a shape can overflow where the shape itself does not.
            peak = lax.stop_gradient(jnp.where(self.is_amplitude.any(), jnp.abs(shape).max(), 1))
            shape /= peak
            size = jnp.clip(
                shape @ weighted(y) / (shape @ shape), least_size * peak, most_size * peak
            )
            size = jnp.where(self.is_amplitude.any(), size, 1)
            return size * shape - weighted(y), size / peak

        def solve(key: Array, restart: Array) -> LeastSquares:
            # Factors respect each parameter's units. Their spread grows from 0 with the restart.
            spread = _LARGEST_PERTURBATION * restart / self.restarts
            noise = spread * jax.random.normal(key, self.start.shape)
            perturbed = jnp.where(self.start == 0, noise, self.start * jnp.exp(noise))
            start = self._switch(Form.start, perturbed, key, x, y, weights)
            box = (jnp.where(self.is_amplitude, 1, side) for side in (lower, upper))
            return least_squares(residuals, start, next(box), next(box), self.max_steps, negligible)

        runs = map_restarts(solve, key, self.restarts, len(y) * len(self.start))
        slack = 1e-7 * jnp.nanmin(runs.squares) + negligible
        best = best_restart(runs, runs.squares, runs.status == Status.CONVERGED, slack)
        vector = jnp.where(self.is_amplitude, best.auxiliary, best.vector)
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
        return normal_loss(y - self._switch(Form.means, params[:-1], x, y), params[-1])

    def count_params(self) -> int:
        return int(self.n_params)

    def coordinates(self, params: Params) -> Coordinates:
        return Coordinates(
            params, lambda vector: vector, jnp.append(self.box[:, 0] < self.box[:, 1], True)
        )

    def labels(self) -> list[str]:
        return list(self.forms[self.which].names)

    def present(self, params: Params) -> Params:
        return dict(zip(self.labels(), map(float, params), strict=False)) | {SD: float(params[-1])}

    def values_per_row(self) -> int:
        return 8 * self.restarts * len(self.start)

    def _switch(self, method: Callable[..., Array], *arguments: Any) -> Array:
        branches = [lambda *values, form=form: method(form, *values) for form in self.forms]
        return lax.switch(self.which, branches, *jax.tree.map(jnp.asarray, arguments))
