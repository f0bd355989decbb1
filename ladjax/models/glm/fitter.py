"""Fit a set of GLMs as one problem, on the design that they share."""

import math
from collections.abc import Callable
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.fitting.candidate import INTERCEPT, Coordinates, Counted, Estimate, Fitter, Params
from ladjax.fitting.optimisers.newton import (
    Newton,
    Objective,
    first_step,
    newton,
    newton_from_nested,
    unexplained_variance,
)
from ladjax.fitting.status import Status, first_that_holds
from ladjax.models.gaussian import fitted_sd
from ladjax.models.glm.data import GlmSource
from ladjax.models.glm.families import INVERSE_LINKS, Distribution, Family
from ladjax.numerics.arrays import matmul, one_at_a_time
from ladjax.support.checks import listing
from ladjax.support.tracing import pytree, static
from ladjax.support.types import Data, NumpyOrJax

# Newton decrements, in nats per observation. The step after the rough one meets the final one.
_ROUGH_TOLERANCE, _TOLERANCE = 3e-7, 1e-12
# Coefficients and dispersions that are fitted in turn converge linearly, and need a finer one.
_ALTERNATING_TOLERANCE = 1e-17
_ROUGH_STEPS, _MAX_STEPS = 8, 200
# Fewer models than this do not repay compiling the shared first step and the rough ones.
_FEWEST_FOR_A_HEAD_START = 4
# From this many losses a set fills a CPU core, and so need not wait for other data sets' fits.
_FEWEST_LOSSES_ALONE = 2**11
# Above it, a least-squares solution from the Gram matrix gives losses to about 1e-10.
_LEAST_MARGIN = 1e-3
# A coefficient is among those that diverge if its last step is this share of the longest.
_RUNAWAY_SHARE = 0.25


@pytree
class GlmFitter(Fitter):
    """`included` masks the intercept and the columns, which are those of all the model's peers."""

    included: NumpyOrJax
    intercept: bool = static()
    distribution: Distribution = static()
    source: GlmSource = static()

    allows_padding = is_quick = True

    @property
    def family(self) -> Family:
        return self.distribution.family

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        estimates = self.fit_set(jnp.asarray(self.included)[None], *self.arrays(data), weights)
        return jax.tree.map(lambda leaf: leaf[0], estimates.estimate)

    def fit_stack(self, key: Array, data: Data, weights: Array, count: int) -> Counted:
        fit: Callable[..., Counted] = self.fit_set
        if count * len(weights) >= _FEWEST_LOSSES_ALONE:
            fit = one_at_a_time(fit)
        return fit(jnp.asarray(self.included), *self.arrays(data), weights)

    def losses(self, params: Params, data: Data) -> Array:
        raw, y, offset = self.arrays(data)
        predictor = matmul(params["coefficients"], raw) + offset
        return self.family.loss(predictor, y, params["log_dispersion"])

    @property
    def passes(self) -> int:
        return 1 if self.distribution.name == "gaussian" else 4

    @property
    def squared_columns(self) -> int:
        return len(self.source.columns) + 2 if self.distribution.name == "gaussian" else 0

    def as_squares(self, params: Params, data: Data) -> tuple[Array, Array]:
        """The columns are the predictors and the closest model's residuals."""
        (raw, y, offset), coefficients = self.arrays(data), params["coefficients"]
        closest = coefficients[jnp.argmin(params["log_dispersion"])]
        change, centre = closest[None] - coefficients, raw.mean(axis=1).at[0].set(0)
        change = change.at[:, 0].add(matmul(change, centre))
        columns = jnp.vstack([raw - centre[:, None], y - offset - matmul(closest, raw)])
        with_residuals = jnp.pad(change, ((0, 0), (0, 1)), constant_values=1)
        return with_residuals * jnp.exp(-params["log_dispersion"])[:, None], columns

    def least_squares(self, data: Data) -> tuple[Array, Array]:
        raw, y, offset = self.arrays(data)
        design, response = self.standardised(raw, jnp.ones((1, len(y))) / len(y))[0], y - offset
        return jnp.vstack([design, response - self.intercept * response.mean()]), jnp.asarray(
            self.included
        )

    def squared_errors(self, params: Params, data: Data) -> Array:
        raw, y, offset = self.arrays(data)
        mean = INVERSE_LINKS[self.distribution.link](matmul(params["coefficients"], raw) + offset)
        return (y - mean if y.ndim == 1 else y[0] - mean * y.sum(axis=0)) ** 2

    def count_params(self) -> int:
        return int(self.included.sum()) + (self.family.n_fitted)

    def coordinates(self, params: Params) -> Coordinates:
        size, dispersion = len(params["coefficients"]), params["log_dispersion"]
        is_fitted = jnp.arange(dispersion.size) < self.family.n_fitted
        return Coordinates(
            jnp.append(params["coefficients"], dispersion),
            lambda vector: {
                "coefficients": vector[:size],
                "log_dispersion": vector[size:].reshape(dispersion.shape),
            },
            jnp.append(self.included, is_fitted & ~self.family.on_bound(dispersion).ravel()),
        )

    def coefficient_names(self, params: Params) -> list[str | None]:
        each = zip(self.labels(), self.included, strict=False)
        return [label if is_included else None for label, is_included in each]

    def is_discrete(self, params: Params) -> bool:
        return self.distribution.is_discrete

    def labels(self) -> list[str]:
        return [INTERCEPT, *self.source.columns, *self.family.dispersions]

    def explain(self, estimate: Estimate) -> list[str]:
        if estimate.status == Status.ON_BOUND:
            return [f"ended with {self.labels()[-1]!r} on a bound. {self.family.bound_means}"]
        if estimate.status == Status.STEP_LIMIT:
            return [
                f"did not converge in {_MAX_STEPS} steps, so its loss may be too high. Check for "
                "extreme values, nearly collinear predictors, or too few rows for its parameters."
            ]
        if estimate.status == Status.COLLINEAR and estimate.flagged is not None:
            flagged = list(compress(self.labels(), estimate.flagged))
            advice = (
                "An empty cell of an interaction does no harm. If one fold or group lacks a level, "
                "merge it with another."
            )
            if any(sign in name for name in flagged for sign in ("**", "^", "raw=")):
                advice = (
                    "Powers of a column far from zero differ by little more than rounding error, "
                    "so write them with poly(x, 3) or center(x)."
                )
            return [
                f"has collinear columns: {listing(flagged)} can be made from the columns before. "
                f"They get coefficient 0, and are not counted as parameters. {advice}"
            ]
        return super().explain(estimate)

    def present(self, params: Params) -> Params:
        values = np.append(params["coefficients"], np.exp(params["log_dispersion"]))
        fitted = zip(self.labels(), values, [*self.included, True, True], strict=False)
        return {label: float(value) for label, value, included in fitted if included}

    def values_per_row(self) -> int:
        return 4 * (len(self.source.columns) + 4)

    def arrays(self, data: Data) -> tuple[Array, Array, Array]:
        """The (1 + columns, n) design, the response and the offset."""
        columns, y, offset = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float), self.source.read(data)
        )
        y = jnp.asarray(y)
        ones = jnp.ones(y.shape[-1], y.dtype)
        return jnp.stack([ones, *columns]), y, jnp.zeros_like(ones) if offset is None else offset

    def standardised(self, raw: Array, share: Array) -> tuple[Array, Array, Array]:
        """The design, and its columns' centres and spreads under (1, n) shares of the weight."""
        centre = ((raw * share).sum(axis=1) * self.intercept).at[0].set(0)
        spread = jnp.sqrt(((raw - centre[:, None]) ** 2 * share).sum(axis=1))
        # What is left of a constant column after centring is rounding error.
        varies = spread > 1024 * jnp.finfo(raw.dtype).eps * jnp.abs(centre)
        spread = jnp.where(varies, spread, jnp.inf)
        return (raw - centre[:, None]) / spread[:, None], centre, spread

    def fit_set(
        self, included: Array, raw: Array, y: Array, offset: Array, weights: Array
    ) -> Counted:
        """The estimates of the models with these (models, 1 + columns) masks."""
        share = (weights / weights.sum())[None]
        design, centre, spread = self.standardised(raw, share)
        gram = matmul(design * share, design.T)
        unexplained = unexplained_variance(gram, included)
        ended = self._minimise(unexplained, gram, design, y, offset, weights)

        def conclude(ended: Newton, solution: Array, collinear: Array) -> Estimate:
            dispersion, diverging = ended.dispersion, jnp.bool_(False)
            exact = self.family.is_exact(dispersion, y, weights)
            if self.distribution.name == "gaussian":
                sd, exact = fitted_sd(y - offset - matmul(solution, design), y, weights)
                dispersion = jnp.log(sd)
            if math.isfinite(longest := self.family.diverging_step):
                diverging = ((jnp.abs(matmul(ended.step, design)) > longest) & (weights > 0)).any()
            on_bound = self.family.on_bound(dispersion)
            status = first_that_holds(
                (exact, Status.EXACT_FIT),
                (~ended.converged, Status.STEP_LIMIT),
                (diverging, Status.SEPARATED),
                (collinear.any(), Status.COLLINEAR),
                (on_bound.any(), Status.ON_BOUND),
            )
            runaway = jnp.abs(ended.step) > _RUNAWAY_SHARE * jnp.abs(ended.step).max()
            runaway = runaway.at[0].set(runaway[0] & ~runaway[1:].any())
            flagged = jnp.where(status == Status.SEPARATED, runaway, collinear)
            coefficients = solution / spread
            coefficients = coefficients.at[0].add(-coefficients @ centre)
            params = {"coefficients": coefficients, "log_dispersion": dispersion}
            return Estimate(params, status, ended.steps, ended.gradient_norm, flagged)

        estimates = jax.vmap(conclude)(ended, ended.solution, included & (unexplained == 0))
        return Counted(estimates, (unexplained > 0).sum(axis=1, dtype=float) + self.family.n_fitted)

    def _minimise(
        self,
        unexplained: Array,
        gram: Array,
        design: Array,
        y: Array,
        offset: Array,
        weights: Array,
    ) -> Newton:
        """A set gets a head start, in float32 where that is safe. Only float64 steps can finish."""
        active, count = unexplained > 0, len(unexplained)
        objective = self._objective(gram, design, y, offset, weights)
        intercept = self.family.intercept(y, offset, weights) if self.intercept else 0
        start = jnp.zeros(len(design)).at[0].set(intercept)
        dispersion = self.family.start(offset + intercept, y, weights)
        dispersions = jnp.broadcast_to(dispersion, (count, *dispersion.shape))
        tolerance = max(_TOLERANCE, float(jnp.finfo(y.dtype).eps))
        state = Newton.at(jnp.tile(start, (count, 1)), dispersions, jnp.zeros(count, "int32"))
        if self.family.safe_curvature is not None:
            return newton_from_nested(objective, active, state, _ALTERNATING_TOLERANCE, _MAX_STEPS)
        if count < _FEWEST_FOR_A_HEAD_START:
            return newton(objective, active, state, tolerance, _MAX_STEPS)

        if self.family.starts_in_float32:
            rough = self._objective(
                *(a.astype("float32") for a in (gram, design, y, offset, weights))
            )
            state = first_step(rough, active, start.astype("float32"), dispersion)
            state = newton(rough, active, state, _ROUGH_TOLERANCE, _ROUGH_STEPS)
            state = Newton.at(state.solution.astype(float), dispersions, state.steps)
        else:
            state = first_step(objective, active, start, dispersion)
        if self.distribution.name == "gaussian":
            state = _accept_least_squares(state, gram, unexplained)
        return newton(objective, active, state, tolerance, _MAX_STEPS)

    def _objective(
        self, gram: Array, design: Array, y: Array, offset: Array, weights: Array
    ) -> Objective:
        family, share = self.family, weights / weights.sum()
        is_linear, safe = self.distribution.link == "identity", family.safe_curvature

        def losses(predictor: Array, dispersion: Array) -> Array:
            # An omitted row may overflow, and zero times that is not zero.
            kept = (
                predictor + offset if is_linear else jnp.where(weights > 0, predictor + offset, 1)
            )
            return family.loss(kept, y, dispersion)

        return Objective(
            losses,
            lambda predictor, dispersion: family.refit(predictor + offset, y, weights, dispersion),
            share,
            design,
            design * share[None],
            gram if self.distribution.name == "gaussian" else None,
            (4 * jnp.finfo(y.dtype).eps) ** 2 * matmul(y**2, share) if is_linear else None,
            safe and (lambda predictor, dispersion: safe(predictor + offset, y, dispersion)),
        )


def _accept_least_squares(state: Newton, gram: Array, unexplained: Array) -> Newton:
    """Mark as converged the solutions from the Gram matrix that need no refinement.

    Their error, in residual standard deviations, grows as the columns become collinear and as the
    residuals vanish. The step's squared length, in units of the response's variance, is R squared.
    """
    explained = (matmul(state.step, gram) * state.step).sum(axis=1) * jnp.exp(-2 * state.dispersion)
    margin = jnp.where(unexplained > 0, unexplained, 1).min(axis=1) * jnp.sqrt(1 - explained)
    accurate = (margin > _LEAST_MARGIN) & jnp.isfinite(state.value)
    return state._replace(
        converged=accurate, gradient_norm=jnp.where(accurate, 0, state.gradient_norm)
    )
