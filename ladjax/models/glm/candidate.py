"""Generalised linear models, and sets of them that are fitted as one batch."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Coordinates, Estimate, Fitter, Params, weighted_mean
from ladjax.fitting.data import Data, require_rows
from ladjax.fitting.optimisers.newton import independent_columns, newton
from ladjax.fitting.status import Status, first_that_holds
from ladjax.models.gaussian import fitted_sd
from ladjax.models.glm.data import GlmSource
from ladjax.models.glm.families import FAMILIES, POISSON_LIKE_LOG_SHAPE
from ladjax.numerics.arrays import matmul
from ladjax.support.checks import distinct_names, one_of
from ladjax.support.tracing import pytree, static

FamilyName = Literal["gaussian", "bernoulli", "poisson", "negative_binomial"]
ColumnName = str | int

_INTERCEPT = "intercept"
_MOST_SUBSET_COLUMNS = 12
# At a finite optimum the last Newton step is near 1e-6; at one at infinity it stays near 1.
_DIVERGING_STEP = 0.25


class Glm(Candidate):
    """A generalised linear model, fitted by Newton's method.

    The data are a data frame or a dict of columns, or a pair `(predictors, y)`. The columns of a
    plain matrix are named by position. The fitted parameters are a dict by column, with
    "intercept", and "residual_sd" or "shape" where the family has one. The noise model has the
    intercept and the offset alone.

    Args:
        family: "gaussian" (identity link), "bernoulli" (logit), "poisson" (log), or
            "negative_binomial" (log; the variance is mean + mean^2 / shape).
        columns: The predictors.
        response: The response's column, when the data are one table.
        offset: A column that is added to the linear predictor, such as a log exposure.
        intercept: Whether to fit one.
        name: By default it gives the family and the predictors.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> rng = np.random.default_rng(0)
        >>> table = {"dose": rng.normal(size=2000), "age": rng.normal(size=2000)}
        >>> table["y"] = rng.poisson(np.exp(0.5 * table["dose"]))
        >>> candidates = ladjax.models.glm_candidates("poisson", ["dose", "age"], subsets="all")
        >>> ladjax.compare(ladjax.fit(candidates, table), delta=0.01).selected(0.01)
        ['poisson: dose']
    """

    def __init__(
        self,
        family: FamilyName,
        columns: Iterable[ColumnName],
        *,
        response: ColumnName = "y",
        offset: ColumnName | None = None,
        intercept: bool = True,
        name: str | None = None,
    ) -> None:
        self.family: FamilyName = one_of(family, "family", list(FAMILIES))
        self.columns = tuple(
            distinct_names([columns] if isinstance(columns, str) else columns, "column")
        )
        self.response, self.offset = str(response), None if offset is None else str(offset)
        self.intercept = bool(intercept)
        for reserved in (_INTERCEPT if intercept else None, FAMILIES[family].dispersion):
            if reserved in self.columns:
                raise InputError(
                    f"The column name {reserved!r} is also a parameter's. Rename the column."
                )
        terms = " + ".join(self.columns) or _INTERCEPT
        if not intercept:
            terms = f"{' + '.join(self.columns)} (no intercept)".strip()
        self.name = f"{family}: {terms}" if name is None else str(name)

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "GlmFitter":
        alike = [peer for peer in peers if isinstance(peer, Glm) and peer._kind == self._kind]
        columns = tuple(dict.fromkeys(name for model in (*alike, self) for name in model.columns))
        own = GlmSource(self.columns, self.response, self.offset)
        jax.eval_shape(lambda data: own.read(data, self.name), data)
        included = np.array([self.intercept, *(name in self.columns for name in columns)])
        return GlmFitter(included, self.family, GlmSource(columns, self.response, self.offset))

    def check(self, data: Data) -> None:
        columns, y, offset = GlmSource(self.columns, self.response, self.offset).read(
            data, self.name
        )
        family = FAMILIES[self.family]
        require_rows(
            y, family.valid(y), f"The response of a {self.family} model", family.requirement
        )
        for name, values in zip((*self.columns, self.offset), (*columns, offset), strict=True):
            if values is not None:
                require_rows(values, np.isfinite(values), f"Column {name!r}", "finite")

    def noise_model(self) -> Candidate:
        name = f"noise {self._kind}"
        return Glm(self.family, (), response=self.response, offset=self.offset, name=name)

    @property
    def _kind(self) -> tuple[str, str, str | None]:
        return self.family, self.response, self.offset


def glm_candidates(
    family: FamilyName,
    columns: Iterable[ColumnName],
    *,
    subsets: Literal["nested", "all"] = "nested",
    always: Iterable[ColumnName] = (),
    **options: Any,
) -> list[Glm]:
    """GLMs on subsets of `columns`, from none of them up. `ladjax.fit` runs them as one batch.

    Args:
        family: As for `Glm`.
        columns: The predictors to choose among.
        subsets: "nested" adds one column at a time in the order given; "all" gives every subset.
        always: Predictors that every model has.
        **options: `response`, `offset` and `intercept`, as for `Glm`.
    """
    optional, fixed = (
        [names] if isinstance(names, str) else list(names) for names in (columns, always)
    )
    sizes = range(len(optional) + 1)
    if one_of(subsets, "subsets", ("nested", "all")) == "nested":
        return [Glm(family, fixed + optional[:size], **options) for size in sizes]
    if len(optional) > _MOST_SUBSET_COLUMNS:
        raise InputError(
            f"{len(optional)} columns have {2 ** len(optional):,} subsets; the limit is "
            f"{_MOST_SUBSET_COLUMNS} columns. Move some to always=, or use subsets='nested'."
        )
    return [
        Glm(family, [*fixed, *some], **options)
        for size in sizes
        for some in combinations(optional, size)
    ]


@pytree
class GlmFitter(Fitter):
    """`included` masks the intercept and the columns, which are those of all the model's peers."""

    included: Any
    family: str = static()
    source: GlmSource = static()

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        family, has_intercept = FAMILIES[self.family], self.included[0]
        raw, y, offset = self._arrays(data)
        share = (weights / weights.sum())[None]
        centre = jnp.where(has_intercept, (raw * share).sum(axis=1), 0).at[0].set(0)
        spread = jnp.sqrt(((raw - centre[:, None]) ** 2 * share).sum(axis=1))
        # What is left of a constant column after centring is rounding error.
        spread = jnp.where(
            spread > 1024 * jnp.finfo(y.dtype).eps * jnp.abs(centre), spread, jnp.inf
        )
        design = (raw - centre[:, None]) / spread[:, None]
        active = independent_columns(matmul(design * share, design.T), jnp.asarray(self.included))

        found = newton(
            lambda eta, dispersion: weighted_mean(
                family.loss(jnp.where(weights > 0, eta + offset, 0), y, dispersion), weights
            ),
            lambda eta, dispersion: family.refit(eta + offset, y, weights, dispersion),
            design,
            active,
            start=jnp.zeros_like(centre)
            .at[0]
            .set(has_intercept * family.intercept(y, offset, weights)),
            dispersion=jnp.zeros(()),
        )
        coefficients = found.coefficients / spread
        coefficients = coefficients.at[0].add(-coefficients @ centre)

        dispersion, exact, poisson_like = found.dispersion, jnp.bool_(False), jnp.bool_(False)
        diverging = (
            jnp.abs(matmul(found.step, design)).max(where=weights > 0, initial=0) > _DIVERGING_STEP
        )
        if self.family == "gaussian":
            sd, exact = fitted_sd(y - offset - matmul(found.coefficients, design), y, weights)
            dispersion, diverging = jnp.log(sd), jnp.bool_(False)
        elif self.family == "negative_binomial":
            poisson_like = dispersion > POISSON_LIKE_LOG_SHAPE
        collinear = self.included & ~active
        status = first_that_holds(
            (exact, Status.EXACT_FIT),
            (~found.converged, Status.STEP_LIMIT),
            (diverging, Status.SEPARATED),
            (collinear.any(), Status.COLLINEAR),
            (poisson_like, Status.ON_BOUND),
        )
        runaway = jnp.abs(found.step) > _DIVERGING_STEP * jnp.abs(found.step).max()
        runaway = runaway.at[0].set(runaway[0] & ~runaway[1:].any())
        flagged = jnp.append(
            jnp.where(status == Status.SEPARATED, runaway, collinear), status == Status.ON_BOUND
        )
        params = {"coefficients": coefficients, "log_dispersion": dispersion}
        return Estimate(params, status, found.steps, found.gradient_norm, flagged)

    def losses(self, params: Params, data: Data) -> Array:
        raw, y, offset = self._arrays(data)
        predictor = matmul(params["coefficients"], raw) + offset
        return FAMILIES[self.family].loss(predictor, y, params["log_dispersion"])

    def count_params(self) -> int:
        return int(self.included.sum()) + (FAMILIES[self.family].dispersion is not None)

    def coordinates(self, params: Params) -> Coordinates:
        return Coordinates(
            jnp.append(params["coefficients"], params["log_dispersion"]),
            lambda vector: {"coefficients": vector[:-1], "log_dispersion": vector[-1]},
            jnp.append(self.included, FAMILIES[self.family].dispersion is not None),
        )

    def labels(self) -> list[str]:
        return [_INTERCEPT, *self.source.columns, FAMILIES[self.family].dispersion or ""]

    def present(self, params: Params) -> Params:
        values = [*params["coefficients"], np.exp(params["log_dispersion"])]
        fitted = zip(self.labels(), values, [*self.included, bool(self.labels()[-1])], strict=True)
        return {label: float(value) for label, value, included in fitted if included}

    def values_per_row(self) -> int:
        return 16 * (len(self.source.columns) + 2)

    def _arrays(self, data: Data) -> tuple[Array, Array, Array]:
        """The (1 + columns, n) design, the response and the offset."""
        columns, y, offset = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float), self.source.read(data)
        )
        return (
            jnp.stack([jnp.ones_like(y), *columns]),
            y,
            jnp.zeros_like(y) if offset is None else offset,
        )
