"""Tolerances: stated as delta, stated as tau, or chosen to cover every switch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ladjax.arguments.options import Options
from ladjax.core.units import delta_to_tau, tau_to_delta
from ladjax.errors import InputError
from ladjax.fitting.weighting import Weighting
from ladjax.io.loss_table import LossTable
from ladjax.support.checks import finite_array, non_negative_array

DEFAULT_GRID_SIZE = 101


@dataclass(frozen=True)
class Tolerances:
    """What the user asked for. Baselines are mean losses: one, or one for each replicate."""

    grid: np.ndarray | None
    is_tau: bool
    noise: np.ndarray | None
    floor: np.ndarray | None
    noise_is_optional: bool = False

    @property
    def size(self) -> int:
        return DEFAULT_GRID_SIZE if self.grid is None else len(self.grid)

    def explainable(self, mean_loss: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Noise loss minus best loss, the delta at which tau is 1. None without a noise model.

        `mean_loss` gives the corrected means, and is called only if they are needed.
        """
        if self.noise is None:
            return None
        best = mean_loss().min(axis=-1) if self.floor is None else self.floor
        noise, best = np.broadcast_arrays(self.noise, best)
        if (wrong := noise <= best).any():
            if self.noise_is_optional:
                return None
            first = np.argmax(wrong)
            where = f" in replicate {first}" if wrong.ndim else ""
            raise InputError(
                f"The noise loss{where}, {noise.flat[first]:g}, is no worse than "
                f"{'the best model' if self.floor is None else 'the floor'}, {best.flat[first]:g}, "
                "so tau has no meaning. Check the sign of noise and that it is a mean, not a "
                "total; choose a noise model with less signal; or give delta without noise."
            )
        return np.asarray(noise - best)

    def as_delta_and_tau(
        self, grid: np.ndarray, explainable: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The grid on both scales. The derived one has a row per replicate, if any."""
        if explainable is None:
            return grid, None
        if self.is_tau:
            return tau_to_delta(grid, explainable[..., None], 0.0), grid
        return grid, delta_to_tau(grid, explainable[..., None], 0.0)


def check_tolerances(
    options: Options, sign: float, table: LossTable, weighting: Weighting | None = None
) -> Tolerances:
    """Check the tolerance arguments. The table's own baselines fill in for those not given."""
    delta, tau, noise, floor = options.delta, options.tau, options.noise, options.floor
    # A family's noise model comes unasked, so it is no error if it turns out to fit best.
    optional = noise is None and tau is None
    if noise is None and table.noise is not None:
        noise = table.noise
    if floor is None and noise is not None:
        floor = table.floor
    row_shape = table.losses.shape[:-1]
    if delta is not None and tau is not None:
        raise InputError("Give delta or tau, not both. With noise, the result reports the other.")
    if noise is None and (tau is not None or floor is not None):
        raise InputError(
            f"{'floor' if tau is None else 'tau'} needs noise: the mean or pointwise loss of a "
            "model with no signal. Give noise, or state the tolerance as delta."
        )
    grid = None
    if tau is not None or delta is not None:
        grid = check_grid(delta, "delta") if tau is None else check_grid(tau, "tau")
    return Tolerances(
        grid=grid,
        is_tau=tau is not None,
        noise=_baseline(noise, "noise", sign, row_shape, weighting),
        floor=_baseline(floor, "floor", sign, row_shape, weighting),
        noise_is_optional=optional,
    )


def check_grid(values: Any, name: str) -> np.ndarray:
    """One or more non-negative tolerances, as a vector."""
    grid = np.atleast_1d(non_negative_array(values, name))
    if grid.ndim != 1 or not grid.size:
        raise InputError(
            f"{name} must be a number or a list of numbers, not of shape {grid.shape}."
        )
    return grid


def covering_grid(
    typical_gap: np.ndarray, largest_gap: np.ndarray, complexity: np.ndarray, size: int
) -> np.ndarray:
    """A grid from 0 to where the simplest class is sure to be chosen, with points in every range.

    It is even if that leaves no range between two switches without a point near its middle.
    Otherwise half the points are shared equally among the ranges.
    """
    top = _round_up(largest_gap[complexity == complexity.min()].min())
    best_first_in_class = np.lexsort((typical_gap, complexity))
    switches = np.minimum.accumulate(typical_gap[best_first_in_class] - typical_gap.min())
    first_of_class = np.unique(complexity[best_first_in_class], return_index=True)[1]
    knots = np.unique([0, *np.minimum(switches[first_of_class], top), top])
    size = max(size, 4 * len(first_of_class) + 1)
    if np.diff(knots).min() >= 2 * top / (size - 1):
        return np.linspace(0, top, size)
    return np.interp(np.linspace(0, 2, size), knots / top + np.linspace(0, 1, len(knots)), knots)


def _round_up(value: float) -> float:
    """The next number with two significant digits; 1 when there is no gap to cover."""
    if value <= 0:
        return 1.0
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{(np.floor(value / unit) + 1) * unit:.2g}")


def _baseline(
    values: Any, name: str, sign: float, row_shape: tuple[int, ...], weighting: Weighting | None
) -> np.ndarray | None:
    if values is None:
        return None
    array = sign * finite_array(values, name)
    if array.shape == row_shape and array.size:
        return np.asarray(array.mean(axis=-1) if weighting is None else array @ weighting.weights)
    if array.shape not in ((), row_shape[:-1]):
        per_replicate = f", one for each replicate {row_shape[:1]}" if len(row_shape) == 2 else ""
        pointwise = f", or one loss for each observation {row_shape}" if row_shape[-1] else ""
        raise InputError(
            f"{name} has shape {array.shape}. Give one mean loss{per_replicate}{pointwise}."
        )
    return np.broadcast_to(array, row_shape[:-1])
