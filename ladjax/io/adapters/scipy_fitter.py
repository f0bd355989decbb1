"""Refit a continuous SciPy distribution, and score the fit on any rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.refitting import (
    UserData,
    as_caveats,
    column_names,
    named_columns,
    quietly,
)
from ladjax.support.checks import finite_array, listing

if TYPE_CHECKING:
    from scipy.stats import rv_continuous


class ScipyFit(NamedTuple):
    """`params` are the shapes, the location and the scale."""

    params: tuple[float, ...]
    caveats: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ScipyFitter:
    """`distribution.fit` gets one column, and `options` such as floc=0. `name` is for messages."""

    distribution: rv_continuous
    column: str | None = None
    options: Mapping[str, object] = field(default_factory=dict)
    name: str = "scipy"
    unit: ClassVar[str] = "nats"

    def __post_init__(self) -> None:
        from scipy.stats import rv_continuous

        if not isinstance(self.distribution, rv_continuous):
            raise InputError(
                f"Model {self.name!r} must be a continuous distribution of one variable, without "
                "its parameters, such as scipy.stats.gamma. Fix a parameter by an option such as "
                'floc=0. For counts, use a statsmodels model with the formula "y ~ 1".'
            )

    def fit(self, data: UserData) -> ScipyFit:
        values = self.response(data)
        with quietly() as caught:
            params = self.distribution.fit(values, **self.options)
        return ScipyFit(tuple(map(float, params)), as_caveats(caught, self.name))

    def losses(self, fitted: ScipyFit, data: UserData) -> np.ndarray:
        values = self.response(data)
        with np.errstate(all="ignore"):
            losses = -np.asarray(self.distribution.logpdf(values, *fitted.params))
        if (wrong := np.isinf(losses)).any():
            raise InputError(
                f"Model {self.name!r} has a density of 0 or infinity at {listing(values[wrong])}. "
                "Fix the ends of its support outside all the data, with floc or fscale."
            )
        return losses

    def n_params(self, fitted: ScipyFit) -> int:
        # Of the options, only those that fix a parameter begin with f: floc, f0, fa or fix_a.
        fixed = {key for key, value in self.options.items() if key[0] == "f" and value is not None}
        if self.distribution.name == "vonmises":  # Its scale is always 1.
            fixed.add("fscale")
        return len(fitted.params) - len(fixed)

    def converged(self, fitted: ScipyFit) -> bool:
        """SciPy does not pass on its optimiser's status, so only a degenerate fit shows."""
        return bool(np.isfinite(fitted.params).all() and fitted.params[-1] > 0)

    def caveats(self, fitted: ScipyFit) -> tuple[str, ...]:
        return fitted.caveats

    def response(self, data: UserData) -> np.ndarray:
        wanted = column_names(data) if self.column is None else [self.column]
        columns = list(named_columns(data, wanted, self.name).values())
        if not columns:
            columns = list(data) if isinstance(data, tuple) else [np.asarray(data)]
        if len(columns) != 1 or np.shape(columns[0])[1:] not in ((), (1,)):
            raise InputError(
                f"Model {self.name!r} is of one variable, and the data have several. Give a "
                "vector, or name the column of a data frame or a dict."
            )
        return finite_array(columns[0], f"The data of model {self.name!r}").ravel()
