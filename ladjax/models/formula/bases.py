"""Polynomials and splines, with R's arguments. Each checks its size before it is built.

`_state` is what formulaic keeps for a transform, from the fitted rows to new ones.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ladjax.models.formula.limits import MOST_COLUMNS, require_room

Basis = Mapping[int, np.ndarray] | np.ndarray
State = dict[str, object]


def require_width(x: ArrayLike, columns: int) -> None:
    """Refuse to make this many columns of `x`."""
    if columns > MOST_COLUMNS:
        raise ValueError(f"{columns:,} columns are above the limit of {MOST_COLUMNS:,}. Use fewer")
    require_room(np.shape(x)[0], columns)


def polynomial(x: ArrayLike, degree: int = 1, raw: bool = False, *, _state: State) -> Basis:
    from formulaic.transforms import poly

    if np.ndim(degree) or degree < 1 or degree % 1:
        raise ValueError(
            "it takes one column and a whole degree. For two columns, write poly(a, 2) * poly(b, 2)"
        )
    require_width(x, degree := int(degree))
    # Beyond that the recurrence gives rounding error, scaled up to look like a column.
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"its degree must be below the number of distinct values, {distinct}")
    basis: Basis = poly(x, degree, raw, _state=_state)
    return basis


def b_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
    _state: State,
) -> Basis:
    from formulaic.transforms import basis_spline

    inner = None if knots is None else np.sort(np.ravel(knots))
    require_width(x, max(df or 0, degree + (0 if inner is None else len(inner))))
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else sorted(Boundary_knots)
    spans = include_intercept or intercept
    basis: Basis = basis_spline(x, df, inner, degree, spans, *bounds, extrapolation, _state=_state)
    return basis


def cubic(spline: Callable[..., Basis]) -> Callable[..., Basis]:
    """One of formulaic's cubic regression splines."""

    def checked(
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        *rest: object,
        _state: State,
        **options: object,
    ) -> Basis:
        require_width(x, df or (0 if knots is None else np.size(knots)))
        return spline(x, df, knots, *rest, _state=_state, **options)

    return checked


def natural_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
    *,
    _state: State,
) -> Basis:
    """Cubic between knots at the quantiles, and straight beyond the boundary knots."""
    from formulaic import FactorValues
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    require_width(x, max(df or 0, 0 if knots is None else np.size(knots)))
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            if (count := (df or 1 + intercept) - 1 - intercept) < 0:
                raise ValueError(f"df must be at least {1 + intercept}")
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        inner = np.sort(np.ravel(knots))
        if not (np.diff([low, *inner, high])[[0, -1]] > 0).all():
            raise ValueError(
                f"its knots must lie strictly between {low:g} and {high:g}. Lower df, or give knots"
            )
        _state["knots"] = [*[low] * 4, *inner, *[high] * 4]
    padded = np.asarray(_state["knots"], float)
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, 0 if intercept else 1 :], 3)
    # The combinations of B-splines that have no curvature at either boundary.
    natural = np.linalg.qr(splines(padded[[0, -1]], nu=2).T, mode="complete").Q[:, 2:]
    inside = np.clip(x, padded[0], padded[-1])
    values = (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ natural
    basis: Basis = FactorValues(
        dict(enumerate(values.T, 1)), kind="numerical", spans_intercept=intercept, drop_field=1
    )
    return basis
