"""The paper's nine thermal performance curves, with starts and bounds derived from the data.

The formulas are those collected by Kontopoulos et al. (2024), in degrees Celsius. A curve is zero
outside the range on which its formula is defined.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, weighted_mean
from ladjax.fitting.data import Data, require_rows
from ladjax.models.curve.candidate import Bounds, Curve
from ladjax.models.curve.data import MEAN_AT_EACH_X, curve_data
from ladjax.models.curve.fitter import DeriveBounds, DrawStart, Limits, Mean
from ladjax.support.checks import abbreviate, listing
from ladjax.support.tracing import require_shape

Values = dict[str, Array]
Start = dict[str, Array | float]

_ZERO_CELSIUS = 273.15
_GAS_CONSTANT = 1.987  # cal / (mol K)
_HOTTEST = 150
_POSITIVE = (0, None)
_BRIERE_POWERS = {"b": 1.0, "c": 0.5}
_PEAK = {"t_pk": (-_HOTTEST, _HOTTEST)}
# A rate below this share of the highest may lie beyond the range of a Briere curve, where it is 0.
_NEGLIGIBLE_RATE = 0.05


def thermal_curves(
    *, restarts: int = 32, max_steps: int = 500, bounds: Bounds | None = None
) -> list[Curve]:
    """The nine curves in the paper's order. The data are `(temperature, rate)`, in any rate unit.

    They are eubank, gaussian, mitchell_angilletta, briere1, weibull, modified_gaussian,
    extended_briere, poly5 and sharpe_schoolfield. For tau, the noise model is a constant rate. If
    temperatures are replicated, the floor is a free mean at each one.

    Args:
        restarts: How many starts for each curve.
        max_steps: The most steps from each start.
        bounds: `(lower, upper)` in place of the built-in bounds, with None for no limit: for one
            curve, as in `{"briere1.t_max": (30, None)}`, or for all that have the parameter, as in
            `{"t_pk": (10, 45)}`. Equal bounds fix a parameter.
    """
    if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
        raise InputError(f'bounds must be like {{"t_pk": (10, 45)}}, not {abbreviate(bounds)}.')
    curves: dict[Mean, Curve] = {}
    known: dict[str, None] = {}
    make = partial(_ThermalCurve, restarts=restarts, max_steps=max_steps)

    def add(
        mean: Mean,
        names: str,
        start: Mapping[str, float] | DrawStart,
        limits: Bounds | DeriveBounds | None,
        amplitude: str | None,
        contains: tuple[Curve, Mapping[str, float]] | None = None,
    ) -> None:
        keys = {key: name for name in names.split() for key in (name, f"{mean.__name__}.{name}")}
        known.update(dict.fromkeys(keys))
        curve = make(mean.__name__, mean, start, limits, amplitude=amplitude, contains=contains)
        curves[mean] = curve.with_bounds({keys[key]: bounds[key] for key in keys if key in bounds})

    def positive(*names: str) -> dict[str, tuple[float | None, float | None]]:
        return dict.fromkeys(names, _POSITIVE)

    add(eubank, "a b t_pk", _eubank_start, positive("a", "b") | _PEAK, "a")
    add(gaussian, "a b_pk t_pk", _gaussian_start, positive("a", "b_pk") | _PEAK, "b_pk")
    add(mitchell_angilletta, "a b t_pk", _mitchell_start, positive("a", "b") | _PEAK, "a")
    add(briere1, "a t_min t_max", _briere_start, _briere_bounds, "a")
    # The paper asks for b > 0, but its own fit has b < 0, which skews the curve to the left.
    limits = positive("b_pk") | {"c": (1, None)} | _PEAK
    add(weibull, "b c b_pk t_pk", _weibull_start, limits, "b_pk")
    limits, inner = positive("a", "b", "b_pk") | _PEAK, (curves[gaussian], {"b": 2.0})
    add(modified_gaussian, "a b b_pk t_pk", _modified_start, limits, "b_pk", contains=inner)
    names, inner = "a b c t_min t_max", (curves[briere1], _BRIERE_POWERS)
    add(extended_briere, names, _extended_start, _extended_bounds, "a", contains=inner)
    add(poly5, "a b c d f g", dict.fromkeys("abcdfg", 0.0), None, None)
    # The other parameters can absorb `a`, so it is fixed. It is counted, as in the paper.
    limits = positive("b_0", "dh_a", "dh_l", "dh_h") | {"a": (1, 1)}
    names = "b_0 t_l50 t_h50 dh_l dh_a dh_h"
    add(sharpe_schoolfield, names, _schoolfield_start, limits, "b_0")
    stated = curves[sharpe_schoolfield]._box(tuple(names.split()))
    curves[sharpe_schoolfield].n_params = 2 + int(np.less(*stated.T).sum())
    if unknown := [key for key in bounds if key not in known]:
        raise InputError(
            f"bounds has {listing(unknown)}, which no curve has. Give a parameter, perhaps after "
            f"its curve and a dot. They are {', '.join(key for key in known if '.' not in key)}."
        )
    return list(curves.values())


class _ThermalCurve(Curve):
    def check(self, data: Data) -> None:
        super().check(data)
        t = curve_data(data, self.name)[0]
        require_shape(t, (None,), need="The thermal curves take one temperature for each rate")
        require_rows(t, np.abs(t) <= _HOTTEST, "The temperature", f"in Celsius, up to {_HOTTEST}")

    def floor_model(self) -> Candidate:
        return MEAN_AT_EACH_X


def eubank(p: Values, t: Array) -> Array:
    return p["a"] / ((t - p["t_pk"]) ** 2 + p["b"])


def gaussian(p: Values, t: Array) -> Array:
    return p["b_pk"] * jnp.exp(-(((t - p["t_pk"]) / p["a"]) ** 2) / 2)


def mitchell_angilletta(p: Values, t: Array) -> Array:
    return p["a"] / (2 * p["b"]) * (1 + jnp.cos(jnp.pi * (t - p["t_pk"]) / p["b"]))


def briere1(p: Values, t: Array) -> Array:
    return extended_briere(cast(Values, p | _BRIERE_POWERS), t)


def weibull(p: Values, t: Array) -> Array:
    c = p["c"]
    at_peak = (c - 1) / c
    ratio = 1 + (t - p["t_pk"]) / (p["b"] * at_peak ** (1 / c))
    # The paper's formula, with its base measured relative to its value at the peak.
    log_power = jnp.minimum(c * _safe_log(ratio), 50)
    return jnp.where(
        ratio > 0, p["b_pk"] * jnp.exp(at_peak * (log_power - jnp.expm1(log_power))), 0
    )


def modified_gaussian(p: Values, t: Array) -> Array:
    distance = jnp.abs(t - p["t_pk"]) / p["a"]
    power = jnp.exp(jnp.minimum(p["b"] * _safe_log(distance), 50))
    return p["b_pk"] * jnp.exp(-jnp.where(distance > 0, power, 0) / 2)


def extended_briere(p: Values, t: Array) -> Array:
    above, below = t - p["t_min"], p["t_max"] - t
    powers = jnp.exp(p["b"] * _safe_log(above) + p["c"] * _safe_log(below))
    return jnp.where((above > 0) & (below > 0), p["a"] * t * powers, 0)


def poly5(p: Values, t: Array) -> Array:
    return jnp.polyval(jnp.stack([p[name] for name in "gfdcba"]), t)


def sharpe_schoolfield(p: Values, t: Array) -> Array:
    kelvin = t + _ZERO_CELSIUS

    def exponent(enthalpy: Array, reference: Array | float) -> Array:
        return enthalpy / _GAS_CONSTANT * (1 / (reference + _ZERO_CELSIUS) - 1 / kelvin)

    inactive = jnp.logaddexp(exponent(p["dh_l"], p["t_l50"]), exponent(p["dh_h"], p["t_h50"]))
    log_rate = exponent(p["dh_a"], 0.0) - jnp.logaddexp(jnp.log(p["a"]), inactive)
    return p["b_0"] * kelvin / _ZERO_CELSIUS * jnp.exp(log_rate)


def _safe_log(values: Array) -> Array:
    """The logarithm where it exists, with finite derivatives where it does not."""
    return jnp.log(jnp.where(values > 0, values, 1))


class _Sketch(NamedTuple):
    """Where the data lie and peak, and a source of random factors for one start."""

    coldest: Array
    span: Array
    peak: Array
    active: tuple[Array, Array]
    uniforms: Array

    def between(self, index: int, low: float, high: float) -> Array:
        """A log-uniform number."""
        return low * (high / low) ** self.uniforms[index]


def _limits(t: Array, weights: Array) -> tuple[Array, Array]:
    used = weights > 0
    return t.min(where=used, initial=jnp.inf), t.max(where=used, initial=-jnp.inf)


def _active(t: Array, rate: Array, weights: Array) -> tuple[Array, Array]:
    """The coldest and hottest temperatures with a rate that is clearly above 0, if any has."""
    highest = rate.max(where=weights > 0, initial=-jnp.inf)
    return _limits(t, weights * ((rate > _NEGLIGIBLE_RATE * highest) | (highest <= 0)))


def _from_sketch(start: Callable[[_Sketch], Start]) -> DrawStart:
    def draw(key: Array, t: Array, rate: Array, weights: Array) -> Start:
        coldest, hottest = _limits(t, weights)
        span = jnp.maximum(hottest - coldest, 1)
        excess = rate - rate.min(where=weights > 0, initial=jnp.inf)
        peak = jnp.nan_to_num(weighted_mean(t, weights * (excess / excess.max()) ** 4))
        uniforms = jax.random.uniform(key, (6,))
        peak += span * (uniforms[5] - 0.5) / 2
        return start(_Sketch(coldest, span, peak, _active(t, rate, weights), uniforms))

    # Named after the function it replaces, so that it can be pickled for a cluster.
    draw.__qualname__ = draw.__name__ = start.__name__
    return draw


@_from_sketch
def _eubank_start(s: _Sketch) -> Start:
    return {"a": 1, "b": (s.span * s.between(0, 0.05, 1)) ** 2, "t_pk": s.peak}


@_from_sketch
def _gaussian_start(s: _Sketch) -> Start:
    return {"a": s.span * s.between(0, 0.1, 1), "b_pk": 1, "t_pk": s.peak}


@_from_sketch
def _mitchell_start(s: _Sketch) -> Start:
    return {"a": 1, "b": s.span * s.between(0, 0.4, 2), "t_pk": s.peak}


@_from_sketch
def _briere_start(s: _Sketch) -> Start:
    return _briere_limits(s)


@_from_sketch
def _weibull_start(s: _Sketch) -> Start:
    c = 1 + s.between(0, 0.1, 10)
    width = s.span * c * s.between(1, 0.1, 0.6)
    return {"b": jnp.where(s.uniforms[2] < 0.5, -width, width), "c": c, "b_pk": 1, "t_pk": s.peak}


@_from_sketch
def _modified_start(s: _Sketch) -> Start:
    width = s.span * s.between(0, 0.1, 0.6)
    return {"a": width, "b": s.between(1, 1, 8), "b_pk": 1, "t_pk": s.peak}


@_from_sketch
def _extended_start(s: _Sketch) -> Start:
    return _briere_limits(s) | {"b": s.between(2, 0.2, 4), "c": s.between(3, 0.2, 4)}


@_from_sketch
def _schoolfield_start(s: _Sketch) -> Start:
    # An enthalpy of this size changes a rate by a factor of e over the data's range.
    unit = _GAS_CONSTANT * (s.peak + _ZERO_CELSIUS) ** 2 / s.span
    activation = unit * s.between(0, 2, 30)
    return {
        "a": 1,
        "b_0": 1,
        "t_l50": s.coldest + (s.peak - s.coldest) * s.uniforms[3],
        "t_h50": s.peak - s.span * s.uniforms[4] / 3,
        "dh_l": activation * s.between(1, 0.5, 1),
        "dh_a": activation,
        "dh_h": activation + unit * s.between(2, 3, 30),
    }


def _briere_limits(s: _Sketch) -> Start:
    t_min = s.active[0] - s.span * s.between(0, 0.01, 1)
    t_max = s.active[1] + s.span * s.between(1, 0.005, 0.5)
    return {"a": 1, "t_min": t_min, "t_max": t_max}


def _briere_bounds(t: Array, rate: Array, weights: Array) -> dict[str, Limits]:
    """The paper's t_min < t < t_max where there is growth. The margin keeps slopes finite."""
    coldest, hottest = _active(t, rate, weights)
    return {"a": _POSITIVE, "t_min": (None, coldest - 1e-6), "t_max": (hottest + 1e-6, None)}


def _extended_bounds(t: Array, rate: Array, weights: Array) -> dict[str, Limits]:
    return _briere_bounds(t, rate, weights) | {"b": _POSITIVE, "c": _POSITIVE}
