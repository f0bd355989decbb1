"""Any model that plain Python can fit."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from numpy.typing import ArrayLike

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Params
from ladjax.fitting.plain import Ending, PlainFitter, Raised
from ladjax.fitting.status import Status
from ladjax.io.adapters.predictions import RowLoss
from ladjax.io.adapters.scipy_fitter import ScipyFitter
from ladjax.io.adapters.sklearn_fitter import SklearnFitter
from ladjax.io.adapters.statsmodels_fitter import StatsmodelsFit, StatsmodelsFitter
from ladjax.support.checks import abbreviate, non_negative_array
from ladjax.support.types import Data, NumpyOrJax

Recipe = StatsmodelsFitter | SklearnFitter | ScipyFitter


class External(Candidate):
    """A model that any Python function fits. It may stand beside compiled models.

    It is really refitted for each fold, resample and replicate, on a copy of those rows in the form
    in which you gave the data. In a study or a bootstrap, a fit that raises is a failed fit.

    Args:
        name: The model's name.
        fit: `fit(data)` returns anything. It becomes the model's entry in `Fits.params`.
        losses: `losses(fitted, data)` gives a negative log density for each row of `data`, which
            may be other rows than were fitted.
        n_params: The number of free parameters; a function of the fit that gives it; or None if
            only held-out losses make sense, as for a random forest.
        converged: `converged(fitted)` says whether the fit reached an optimum. By default it did.
        columns: The columns of a table that it reads, by default all. `missing="drop"` heeds them.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> def losses(median, x):
        ...     return np.log(2) + np.abs(x - median)
        >>> laplace = ladjax.models.External("Laplace", np.median, losses, 1)
        >>> x = np.random.default_rng(0).laplace(size=1000)
        >>> fits = ladjax.fit([laplace, ladjax.models.SparseNormal([0])], x, folds=5)
        >>> ladjax.compare(fits, delta=0.01).selected(0.01)
        ['Laplace']
    """

    unit: str | None = None
    _recipe: Recipe | None = None

    def __init__(
        self,
        name: str,
        fit: Callable[[Data], Params],
        losses: Callable[[Params, Data], ArrayLike],
        n_params: float | Callable[[Params], float | None] | None,
        *,
        converged: Callable[[Params], bool] | None = None,
        columns: Iterable[str] | None = None,
    ) -> None:
        self.name, self.fit, self.losses, self.converged = str(name), fit, losses, converged
        for argument, function in (
            ("fit", fit),
            ("losses", losses),
            ("converged", converged or fit),
        ):
            if not callable(function):
                raise InputError(
                    f"Model {self.name!r}: {argument} must be a function, not "
                    f"{abbreviate(function)}."
                )
        if not callable(n_params):
            _count(n_params)
        self.n_params = n_params
        self.columns = (
            None if columns is None else [columns] if isinstance(columns, str) else list(columns)
        )

    @classmethod
    def statsmodels(
        cls,
        name: str,
        build: Callable[[Data], object],
        *,
        columns: Iterable[str] | None = None,
        **options: object,
    ) -> Self:
        """A statsmodels model, scored as `ladjax.from_statsmodels` scores it, on any rows.

        Args:
            name: The model's name.
            build: `build(data)` makes the unfitted model, as `lambda d: smf.poisson("y ~ x", d)`.
            columns: As for `External`.
            **options: For the model's `fit`, such as `maxiter`.
        """
        return cls._of(StatsmodelsFitter(build, options, str(name)), columns)

    @classmethod
    def sklearn(
        cls,
        name: str,
        estimator: object,
        *,
        features: str | Sequence[str] | None = None,
        target: str | None = None,
        loss: str | RowLoss = "log",
        least_probability: float | None = None,
        n_params: float | None = None,
    ) -> Self:
        """A scikit-learn estimator, cloned for each fit, and scored as by `ladjax.cross_validate`.

        Args:
            name: The model's name.
            estimator: Unfitted. Set its `random_state` if it draws random numbers.
            features: The predictors' columns, if the data are a table. By default all but `target`
                and any row names.
            target: The response's column, if the data are a table and not `(X, y)`.
            loss: As for `ladjax.cross_validate`.
            least_probability: As for `ladjax.cross_validate`.
            n_params: By default they are counted, for the estimators where that is possible.
        """
        recipe = SklearnFitter(estimator, features, target, loss, least_probability, str(name))
        named = [features] if isinstance(features, str) else features
        return cls._of(recipe, named and [*named, *filter(None, [target])], n_params)

    @classmethod
    def scipy(
        cls, name: str, distribution: object, *, column: str | None = None, **options: object
    ) -> Self:
        """A continuous distribution of `scipy.stats`.

        Args:
            name: The model's name.
            distribution: Without its parameters, such as `scipy.stats.gamma`.
            column: The variable's column, if the data are a table of several.
            **options: For the distribution's `fit`. Parameters fixed by `floc=0` and the like are
                not counted.
        """
        return cls._of(ScipyFitter(distribution, column, options, str(name)), column)

    @classmethod
    def _of(
        cls, recipe: Recipe, columns: Iterable[str] | None, n_params: float | None = None
    ) -> Self:
        count = recipe.n_params if n_params is None else n_params
        model = cls(
            recipe.name,
            recipe.fit,
            recipe.losses,
            count,
            converged=recipe.converged,
            columns=columns,
        )
        model._recipe, model.unit = recipe, recipe.unit
        return model

    def variables(self) -> list[str] | None:
        return self.columns

    def observed(self, data: Data) -> NumpyOrJax | None:
        # Whatever is wrong with the data, the fit says so.
        with suppress(Exception):
            return self._recipe.response(data) if self._recipe else None
        return None

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "ExternalFitter":
        stated = math.nan if callable(self.n_params) else _count(self.n_params)
        return ExternalFitter(self.name, self, stated)

    def functions(self) -> tuple[object, ...]:
        return self.fit, self.losses, self.n_params, getattr(self._recipe, "build", None)


@dataclass(frozen=True, eq=False)
class ExternalFitter(PlainFitter):
    name: str
    model: External
    stated_count: float

    @property
    def may_change_data(self) -> bool:
        """That recipe makes its own copies, and knows its training rows by their identity."""
        return not isinstance(self.model._recipe, StatsmodelsFitter)

    def fit_rows(self, data: Data) -> Ending:
        model = self.model
        fitted = model.fit(data)
        count = _count(model.n_params(fitted)) if callable(model.n_params) else self.stated_count
        has_converged = model.converged is None or model.converged(fitted)
        return Ending(fitted, count, Status.CONVERGED if has_converged else Status.STALLED)

    def losses(self, params: Params, data: Data) -> ArrayLike:  # type: ignore[override]
        return self.model.losses(params, data)

    def present(self, params: Params) -> Params:
        """A recipe's record starts with the library's own result."""
        return params[0] if self.model._recipe and not isinstance(params, Raised) else params

    def caveats(self, params: Params) -> Sequence[str]:
        recipe = self.model._recipe
        return recipe.caveats(params) if recipe and not isinstance(params, Raised) else ()

    def is_discrete(self, params: Params) -> bool | None:
        if isinstance(params, StatsmodelsFit):
            return params.scored.discrete
        return False if isinstance(self.model._recipe, ScipyFitter) else None

    def count_params(self) -> float:
        return self.stated_count

    def values_per_row(self) -> int:
        # A fit in Python takes far longer than its numbers suggest, so its chunks should be small.
        return 256


def _count(n_params: float | None) -> float:
    if n_params is None:
        return math.nan
    if isinstance(n_params, int | float) and 0 <= n_params < math.inf:
        return n_params
    count = non_negative_array(n_params, "n_params")
    if count.ndim:
        raise InputError(f"n_params must be one number, not {abbreviate(n_params)}.")
    return float(count)
