"""What a model must provide to be fitted.

A `Candidate` is what the user states. Given the shapes of the data it makes a `Fitter`: a pytree
with pure methods. Fitters that differ only in their arrays share a compilation and run as a batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import compress
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.data import Derive, count_rows
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import map_rows, matmul
from ladjax.support.checks import listing
from ladjax.support.tracing import pytree, static
from ladjax.support.types import Data, NumpyOrJax, PyTree

Params: TypeAlias = PyTree
# What models that are fitted together leave for each other, each family under keys of its own.
Shared: TypeAlias = dict[object, Any]
# In `Shared`: the columns that hold groups, weights and so on, by argument.
ROW_COLUMNS = "row columns"
# Among the parameters of a fitter that `searches`: a boolean for each term that it could choose.
TERMS = "terms"
INTERCEPT = "intercept"


class Searched(NamedTuple):
    """A candidate that chooses `size` of these `terms` from the data, and `always` has others."""

    size: int
    terms: tuple[str, ...]
    always: tuple[str, ...]


class Estimate(NamedTuple):
    """The outcome of one fit.

    Attributes:
        params: The fitted parameters.
        status: A `Status` code.
        steps: How many steps the optimiser took from the start that won.
        gradient_norm: The length of the objective's gradient, per observation, at the end.
        flagged: Which of `Fitter.labels()` the status is about; None if it never names any.
    """

    params: Params
    status: Array
    steps: Array
    gradient_norm: Array
    flagged: Array | None = None


class Counted(NamedTuple):
    """What `Fitter.fit_stack` may give, if the data can leave a count below `count_params`."""

    estimate: Estimate
    n_params: Array


class Coordinates(NamedTuple):
    """The parameters as a free vector. Entries that are not `active` are padding or held fixed."""

    vector: Array
    to_params: Callable[[Array], Params]
    active: NumpyOrJax | None = None


class Fitter(ABC):
    """Subclasses are decorated with `pytree`. `fit` and `losses` work under jit and vmap.

    Attributes:
        branches: True if fitters of one stack take different paths or very different times. They
            then run one after another, since under vmap each would wait for every path.
        is_compiled: False for a fitter in plain Python.
        searches: True if one search among terms serves its whole stack.
    """

    branches: ClassVar[bool] = False
    is_compiled: ClassVar[bool] = True
    searches: ClassVar[bool] = False

    @property
    def allows_padding(self) -> bool:
        """Whether further rows of weight 0 change nothing, so that nearby n can share a program."""
        return False

    @property
    def is_quick(self) -> bool:
        """Whether it compiles no user's code, and neither a fit nor its losses take long."""
        return not self.is_compiled

    @property
    def squared_columns(self) -> int:
        """How many columns `as_squares` gives, or 0 if the losses are not of that form."""
        return 0

    @property
    def passes(self) -> int:
        """Roughly how often a fit goes over its values, which decides the effort of compiling."""
        return 1 if self.is_quick else 256

    def fallback(self) -> "Fitter | None":
        """A fitter with estimates of the same form, to try where this one does not converge."""
        return None

    @abstractmethod
    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        """Minimise the weighted loss. Weights are frequencies: 2 counts a row twice, 0 omits it."""

    @abstractmethod
    def losses(self, params: Params, data: Data) -> Array:
        """(n,) losses, without any penalty."""

    @abstractmethod
    def count_params(self) -> float:
        """The number of free parameters. NaN if it is not known before the fit."""

    def fit_stack(self, key: Array, data: Data, weights: Array, count: int) -> Estimate | Counted:
        """Fit `count` models, whose arrays are stacked in this one. Override it to share work."""
        return map_rows(lambda fitter: fitter.fit(key, data, weights), self, size=count)

    def losses_with_error(self, params: Params, data: Data) -> tuple[Array, Array]:
        """The losses, and the numerical error of their mean if they are not exact."""
        return self.losses(params, data), jnp.zeros(())

    def as_squares(self, params: Params, data: Data) -> tuple[Array, Array]:
        """For a stack with `squared_columns`: (K, q) coefficients of that many (q, n) columns.

        Each model's loss is a constant plus half the square of its combination of the columns.
        """
        raise NotImplementedError

    def least_squares(self, data: Data) -> tuple[Array, Array]:
        """For such a stack: its problem, as `ladjax.core.validation` takes it."""
        raise NotImplementedError

    def squared_errors(self, params: Params, data: Data) -> Array:
        """(n,), of the fitted mean, if the candidate `has_squared_error`."""
        return jnp.full_like(self.losses(params, data), jnp.nan)

    def coordinates(self, params: Params) -> Coordinates | None:
        """What the sandwich correction differentiates by; None if it does not apply."""
        return None

    def coefficient_names(self, params: Params) -> Sequence[str | None] | None:
        """For the first of the flattened parameters: a name if it is a coefficient, or else None.

        A fitter that gives names needs `coordinates` too.
        """
        return None

    def penalty(self, params: Params) -> Array | float:
        """What `fit` adds to the total loss."""
        return 0.0

    def is_discrete(self, params: Params) -> bool | None:
        """Whether one fit's losses come from probabilities and not densities, if that is known."""
        return None

    def labels(self) -> list[str]:
        """The names that `Estimate.flagged` refers to."""
        return []

    def explain(self, estimate: Estimate) -> list[str]:
        """What is wrong with one fit and what to do about it, each to follow "Model 'name'"."""
        if estimate.status == Status.CONVERGED:
            return []
        flagged = () if estimate.flagged is None else compress(self.labels(), estimate.flagged)
        return [Status(int(estimate.status)).explain(listing(flagged))]

    def caveats(self, params: Params) -> Sequence[str]:
        """Any other doubts about one fit, as whole sentences."""
        return ()

    def present(self, params: Params) -> Params:
        """The parameters as the user should see them: NumPy, named and without padding."""
        return params

    def values_per_row(self) -> int:
        """Roughly how many numbers a fit holds for each observation, which sets the batch size."""
        return 4 * int(self.count_params() + 1)

    def values_held(self, n: int) -> int:
        """Roughly how many numbers a whole fit holds, with the restarts that run together."""
        return n * self.values_per_row()


class Candidate(ABC):
    """A model to compare.

    Attributes:
        derive: For a model that reads columns computed from the user's table, what computes them.
        learns_from_data: Whether `bound_to` takes levels or knots from the rows, and so needs many.
        unit: What its losses are, if that is known.
        has_squared_error: Whether its fitter gives `squared_errors`.
        data_notes: What `bound_to` did with the data that is routine, but worth knowing.
        data_caveats: Its doubts about those data.
        searched: What it chooses among, if its terms are chosen as it is fitted.
    """

    name: str
    learns_from_data: bool = False
    unit: str | None = "nats"
    has_squared_error: bool = False
    derive: Derive | None = None
    data_notes: tuple[str, ...] = ()
    data_caveats: tuple[str, ...] = ()
    searched: Searched | None = None

    def bound_to(self, source: Data, shared: Shared) -> "Candidate":
        """The model to fit to this data set, which is as the user gave it, with its text and types.

        Models that are fitted together get the same `shared` dict.
        """
        return self

    def variables(self) -> Collection[str] | None:
        """The columns of a table that the model reads. None for all of them."""
        return None

    def term_names(self) -> Collection[str] | None:
        """The terms that it has, if it is one of the subsets of some terms."""
        return None

    def terms(self, params: Params) -> tuple[str, ...] | None:
        """Those of a fit, without the intercept, given its parameters in the fitter's form."""
        if self.searched:
            return (*self.searched.always, *compress(self.searched.terms, params[TERMS]))
        names = self.term_names()
        return None if names is None else tuple(name for name in names if name != INTERCEPT)

    def columns_among(self, names: Iterable[str]) -> list[str]:
        """Those of one table's columns that the model reads."""
        read = self.variables()
        return [name for name in names if read is None or name in read]

    def redundant_params(self, tables: Sequence[Data], shared: Shared) -> int:
        """How many of its parameters these data sets, taken together, cannot determine."""
        return 0

    @abstractmethod
    def fitter(self, data: Data, peers: Sequence["Candidate"] = ()) -> Fitter:
        """The pure fitter for data of this structure. In a simulation it has only shapes.

        `peers` are the models fitted beside it, with which it may share a padded layout.
        """

    def check(self, data: Data) -> None:  # noqa: B027
        """Raise `InputError` if the values in `data`, as NumPy arrays, cannot be fitted."""

    def pooled_terms(self) -> list[str]:
        """The terms that took their shape from all the rows, which groups then have to share."""
        return []

    def check_held_out(self, data: Data, fitted: Data) -> None:
        """The same for rows that are only to be scored, given the data that were `fitted`."""
        self.check(data)

    def observed(self, data: Data) -> NumpyOrJax | None:
        """The response that the model predicts, if others beside it might predict another."""
        return None

    def functions(self) -> tuple[object, ...]:
        """Its plain Python, if it is fitted by that. It then observes data in the user's form."""
        return ()

    def noise_model(self) -> "Candidate | None":
        """The family's model with no signal, which gives tau its scale."""
        return None

    def floor_model(self) -> "Candidate | None":
        """A flexible model that replaces the best candidate in tau."""
        return None

    def predict(self, params: Params, x: Data) -> NumpyOrJax | float:
        """The fitted mean or density at `x`, given parameters as `Fits.params` has them."""
        raise InputError(f"Model {self.name!r} has no mean or density to predict. Use losses_on.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


class Peers(list[Candidate]):
    """Models that are fitted together, with what the first of them has worked out for all."""

    def __init__(self, models: Sequence[Candidate]) -> None:
        super().__init__(models)
        self.shared: Shared = {}


def closed_form(params: Params, status: Array | int = 0) -> Estimate:
    """The estimate of a fit that needs no optimiser."""
    return Estimate(params, jnp.int32(status), jnp.int32(0), jnp.zeros(()))


def weighted_mean(values: Array, weights: Array) -> Array:
    """The mean over the first axis. Rows of weight 0 are ignored, even if they are not finite."""
    if values.ndim == 1:
        # For a batch of models on a CPU, a matrix product is several times faster than a sum.
        return matmul(jnp.where(weights > 0, values, 0), weights) / weights.sum()
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(weights > 0, weights * values, 0).sum(axis=0) / weights.sum()


@pytree
class Baseline(Candidate, Fitter):
    """A noise or flexible model: `row_losses(data, weights)` fits it, and gives (n,) losses or one.

    They may be infinite.
    """

    name: str = static()
    row_losses: Callable[[Data, Array], Array] = static()

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> Fitter:
        return self

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        return closed_form(self.row_losses(data, weights))

    def losses(self, params: Params, data: Data) -> Array:
        return jnp.broadcast_to(params, count_rows(data))

    def count_params(self) -> int:
        return 0
