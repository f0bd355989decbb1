"""Nonlinear least squares with a normal likelihood."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.engine.digests import any_key, differentiable, fingerprinted
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Params, Peers
from ladjax.fitting.data import Data
from ladjax.fitting.optimisers.constraints import as_interval
from ladjax.models.curve.data import CONSTANT_MEAN, SD, check_curve_data, curve_data
from ladjax.models.curve.fitter import CurveFitter, DeriveBounds, DrawStart, Form, Mean, Stage
from ladjax.support.checks import finite_number, listing, whole_number
from ladjax.support.limits import MOST_RESTARTS, MOST_STEPS
from ladjax.support.tracing import require_shape, users_code
from ladjax.support.types import PyTree

Bounds = Mapping[str, tuple[float | None, float | None]]


class Curve(Candidate):
    """y ~ N(mean(params, x), residual_sd^2), fitted by Levenberg-Marquardt from several starts.

    The data are `(x, y)`, or a table of two columns in that order. `residual_sd` is added to the
    fitted parameters and to their count. The noise model is a constant mean.

    Args:
        name: The model's name.
        mean: `mean(params, x)` gives the (n,) means from a dict of scalars and all of x.
        init: Starting values by parameter, which the restarts after the first perturb. Or a
            function `init(key, x, y, weights)` that draws a start from the data.
        bounds: `(lower, upper)` by parameter, with None for no limit, or a function
            `bounds(x, y, weights)` that gives them. Equal bounds fix a parameter.
        restarts: How many starts.
        max_steps: The most steps from each start.
        amplitude: A parameter that multiplies the whole mean. It is then solved for exactly at
            every step, which makes hard fits much more reliable.
        n_params: Overrides the count of free parameters.
        contains: `(curve, values)`: a simpler curve, and the values of this one's other parameters
            at which the two are the same. The last start is then that curve's fit, so this one
            never ends worse. They need the same `restarts` and `max_steps`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import ladjax
        >>> x = np.linspace(0, 5, 200)
        >>> y = 3 * np.exp(-0.7 * x) + np.random.default_rng(0).normal(0, 0.01, 200)
        >>> decay = ladjax.models.Curve(
        ...     "decay", lambda p, x: p["a"] * jnp.exp(-p["rate"] * x), {"a": 1, "rate": 1}
        ... )
        >>> round(ladjax.fit([decay], (x, y)).params["decay"]["rate"], 2)
        0.7
    """

    has_squared_error = True

    def __init__(
        self,
        name: str,
        mean: Mean,
        init: Mapping[str, float] | DrawStart,
        bounds: Bounds | DeriveBounds | None = None,
        *,
        restarts: int = 16,
        max_steps: int = 2000,
        amplitude: str | None = None,
        n_params: int | None = None,
        contains: "tuple[Curve, Mapping[str, float]] | None" = None,
    ) -> None:
        self.name, self.mean, self.init, self.bounds = str(name), mean, init, bounds or {}
        if not all(callable(value) or isinstance(value, Mapping) for value in (init, self.bounds)):
            raise InputError(f"Model {name!r}: init and bounds must be dicts by parameter name.")
        self.restarts = whole_number(restarts, "restarts", most=MOST_RESTARTS)
        self.max_steps = whole_number(max_steps, "max_steps", most=MOST_STEPS)
        self.amplitude = amplitude
        self._names: tuple[str, ...] = ()
        self.n_params = None if n_params is None else whole_number(n_params, "n_params", 0)
        self.contains = contains
        self._overrides: Bounds = {}
        match contains:
            case None:
                pass
            case (Curve() as inner, Mapping()) if inner._effort == self._effort:
                pass
            case _:
                raise InputError(
                    f"Model {name!r}: contains must be a Curve with the same restarts and "
                    'max_steps, and a dict of the other parameters, as in (line, {"power": 1}).'
                )

    def with_bounds(self, bounds: Bounds) -> Self:
        """A copy with these `(lower, upper)` bounds by parameter in place of its own."""
        changed = copy(self)
        changed._overrides, changed._names = {**self._overrides, **bounds}, ()
        return changed

    @property
    def _effort(self) -> tuple[int, int]:
        return self.restarts, self.max_steps

    @property
    def _chain(self) -> "list[Curve]":
        """The curves inside this one, the simplest first, and then itself."""
        return [*(self.contains[0]._chain if self.contains else ()), self]

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> CurveFitter:
        x, y = jax.tree.map(_float_shape, curve_data(data, self.name))
        alike = [p for p in (*peers, self) if isinstance(p, Curve) and p._effort == self._effort]
        known = peers.shared if isinstance(peers, Peers) else {}
        links = [link for curve in alike for link in curve._chain]
        known |= {link: link._form(x, y) for link in dict.fromkeys(links) if link not in known}
        forms = tuple(dict.fromkeys(known[link] for link in links))
        stages = [curve._stage(forms, known[curve]) for curve in self._chain]
        unused = max(len(curve._chain) for curve in alike) - len(stages)
        free = int(np.less(*stages[-1].box.T).sum())
        return CurveFitter(
            stages=Stage(*map(np.stack, zip(*stages[:1] * unused, *stages, strict=True))),
            first=np.int32(unused),
            n_params=np.int32(free + 1 if self.n_params is None else self.n_params),
            forms=forms,
            restarts=self.restarts,
            max_steps=self.max_steps,
        )

    def _stage(self, forms: tuple[Form, ...], form: Form) -> Stage:
        inner, values = (
            ((), {}) if not self.contains else (self.contains[0]._names, self.contains[1])
        )
        if self.contains and sorted([*inner, *values]) != sorted(form.names):
            raise InputError(
                f"Model {self.name!r} has the parameters {listing(form.names)}, and the curve that "
                f"it contains has {listing(inner)}. Give a value for each of the others, no more."
            )
        box, spare = self._box(form.names), max(len(f.names) for f in forms) - len(form.names)
        start = np.zeros(len(box)) if callable(self.init) else self._checked_start(self.init, box)
        special = [finite_number(values.get(name, 0), f"contains[{name!r}]") for name in form.names]
        stated = self.bounds if isinstance(self.bounds, Mapping) else {}
        for name in set(values) & set(stated):
            lower, upper = as_interval(stated[name], f"The bounds of {name!r}")
            if not lower <= values[name] <= upper:
                raise InputError(
                    f"Model {self.name!r} contains the other curve at {name} = {values[name]:g}, "
                    "which is outside its bounds. Widen them, or leave out contains."
                )
        return Stage(
            which=np.array(forms.index(form), np.int32),
            start=np.pad(start, (0, spare)),
            box=np.pad(box, ((0, spare), (0, 0))),
            is_amplitude=np.pad([name == self.amplitude for name in form.names], (0, spare)),
            inherited=np.array(
                [inner.index(n) if n in inner else -1 for n in form.names] + [-1] * spare
            ),
            special=np.pad(special, (0, spare)),
        )

    def check(self, data: Data) -> None:
        check_curve_data(data, self.name)

    def predict(self, params: Params, x: PyTree) -> Array:
        given = {name: jnp.asarray(value) for name, value in params.items() if name != SD}
        return self.mean(given, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x))

    def noise_model(self) -> Candidate:
        return CONSTANT_MEAN

    def _form(self, x: PyTree, y: jax.ShapeDtypeStruct) -> Form:
        """Its functions are known by what they compute, so that no stale program is used."""
        init, bounds, draw, derive = self.init, self.bounds, None, None
        started: Iterable[str] = () if callable(init) else init
        bounded: Iterable[str] = () if callable(bounds) else bounds
        if callable(init):
            with users_code(f"Model {self.name!r}: init"):
                draw, started = fingerprinted(lambda *given: dict(init(*given)), any_key(), x, y, y)
        if callable(bounds):
            with users_code(f"Model {self.name!r}: bounds"):
                derive, bounded = fingerprinted(lambda *given: dict(bounds(*given)), x, y, y)
        if not self._names:
            self._names = self._checked_names(tuple(started), (*bounded, *self._overrides))
        with users_code(f"Model {self.name!r}: mean"):
            mean, output = differentiable(self.mean, dict.fromkeys(self._names, np.float64(1)), x)
        need = f"Model {self.name!r}: mean must give shape {y.shape}, like y"
        require_shape(output, y.shape, (), need=need)
        return Form(self._names, mean, draw, derive, tuple(self._overrides) if derive else ())

    def _checked_names(self, names: tuple[str, ...], bounded: tuple[str, ...]) -> tuple[str, ...]:
        if not names or SD in names:
            raise InputError(f"Model {self.name!r} needs parameters in init, none named {SD!r}.")
        if unknown := [
            name for name in (*bounded, self.amplitude or names[0]) if name not in names
        ]:
            raise InputError(
                f"Model {self.name!r} has no parameter {listing(unknown)}. It has {listing(names)}."
            )
        return names

    def _box(self, names: tuple[str, ...]) -> np.ndarray:
        """(parameters, 2) bounds. Those that depend on the data are filled in by the fitter."""
        given = {**({} if callable(self.bounds) else self.bounds), **self._overrides}
        pairs = ((given.get(name, (None, None)), f"The bounds of {name!r}") for name in names)
        return np.array([as_interval(*pair) for pair in pairs])

    def _checked_start(self, init: Mapping[str, float], box: np.ndarray) -> np.ndarray:
        start = np.array(
            [finite_number(value, f"The start of {name!r}") for name, value in init.items()]
        )
        for name, value, (lower, upper) in zip(init, start, box, strict=True):
            if not lower <= value <= upper:
                raise InputError(
                    f"Model {self.name!r}: {name!r} starts at {value:g}, outside its bounds "
                    f"({lower:g}, {upper:g}). Move the start or the bounds."
                )
        return start


def _float_shape(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(float))
