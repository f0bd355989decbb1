"""Generalised linear models, and sets of them that are fitted as one batch."""

from collections.abc import Collection, Iterable, Sequence
from copy import copy
from itertools import chain
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.candidate import INTERCEPT, Candidate, Params, Peers, Shared
from ladjax.fitting.data import require_rows
from ladjax.models.glm.data import GlmSource, refuse_factor_as_slope
from ladjax.models.glm.families import INVERSE_LINKS, Distribution
from ladjax.models.glm.fitter import GlmFitter
from ladjax.support.checks import distinct_names, whole_number
from ladjax.support.types import Data, NumpyOrJax

FamilyName = Literal[
    "gaussian", "bernoulli", "poisson", "negative_binomial", "binomial", "gamma", "student_t"
]
ColumnName = str | int


class Glm(Candidate):
    """A generalised linear model, fitted by Newton's method.

    The data are a data frame or a dict of columns, or a pair `(predictors, y)`. The columns of a
    plain matrix are named by position. The fitted parameters are a dict by column, with
    "intercept" and the family's own. The noise model has the intercept and the offset alone. For
    factors, interactions and transforms, see `Formula`.

    Args:
        family: "gaussian" (with "residual_sd"), "student_t" ("residual_scale", "residual_df"),
            "bernoulli", "binomial", "poisson", "negative_binomial" ("shape"; the variance is
            mean + mean^2 / shape), or "gamma" ("shape"; the variance is mean^2 / shape).
        columns: The predictors.
        response: The response's column, when the data are one table.
        offset: A column that is added to the linear predictor, such as a log exposure.
        intercept: Whether to fit one.
        link: "logit", "probit" or "cloglog" for the binary families, and "log" or "inverse" for
            "gamma". The first is the default. Counts have the log link, the others the identity.
        trials: For "binomial", whose response counts successes: a column, or one number.
        df: For "student_t": fixes the degrees of freedom, which are otherwise fitted.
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

    has_squared_error = True

    def __init__(
        self,
        family: FamilyName,
        columns: Iterable[ColumnName],
        *,
        response: ColumnName = "y",
        offset: ColumnName | None = None,
        intercept: bool = True,
        link: str | None = None,
        trials: str | int | None = None,
        df: float | None = None,
        name: str | None = None,
    ) -> None:
        stated = Distribution.checked(family, link, df)
        if trials is not None and family != "binomial":
            raise InputError(
                f"trials belongs to the family 'binomial'. Leave it out for {family!r}."
            )
        self.family: FamilyName = family
        is_single = family == "binomial" and trials is None
        self.distribution = stated._replace(name="bernoulli") if is_single else stated
        self.columns = tuple(
            distinct_names([columns] if isinstance(columns, str) else columns, "column")
        )
        self.response, self.offset = str(response), None if offset is None else str(offset)
        self.trials = trials if isinstance(trials, str | None) else whole_number(trials, "trials")
        self.intercept = bool(intercept)
        if stated.link == "inverse" and not intercept:
            raise InputError("The inverse link needs an intercept. Add one, or use the log link.")
        for reserved in (INTERCEPT if intercept else None, *stated.family.dispersions):
            if reserved in self.columns:
                raise InputError(
                    f"The column name {reserved!r} is also a parameter's. Rename the column."
                )
        terms = " + ".join(self.columns) or INTERCEPT
        if not intercept:
            terms = f"{' + '.join(self.columns)} (no intercept)".strip()
        self.name = f"{stated}: {terms}" if name is None else str(name)

    def bound_to(self, source: Data, shared: Shared) -> Candidate:
        for column in self.columns:
            if shared.setdefault((Glm, column), self) is self:
                refuse_factor_as_slope(source, column)
        return self

    def variables(self) -> Collection[str]:
        named = *self.columns, self.response, self.offset, self.trials
        return [name for name in named if isinstance(name, str)]

    def term_names(self) -> Collection[str]:
        return [*self.columns, INTERCEPT] if self.intercept else self.columns

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "GlmFitter":
        # One layout and one trace serve the whole set. Only a fault needs each model's, to name it.
        shared, kind = peers.shared if isinstance(peers, Peers) else {}, self._kind
        if kind not in shared:
            alike = [peer for peer in peers if isinstance(peer, Glm) and peer._kind == kind]
            columns = tuple(dict.fromkeys(chain(*(model.columns for model in alike), self.columns)))
            shared[kind] = columns, self._source(columns).can_read(data)
        columns, is_readable = shared[kind]
        if not is_readable:
            jax.eval_shape(lambda data: self._source(self.columns).read(data, self.name), data)
        included = np.array([self.intercept, *(name in self.columns for name in columns)])
        return GlmFitter(included, self.intercept, self.distribution, self._source(columns))

    def check(self, data: Data) -> None:
        columns, y, offset = self._source(self.columns).read(data, self.name)
        family, subject = self.distribution.family, f"The response of a {self.family} model"
        requirement = family.requirement
        if self.trials is not None:
            y, failures = y
            total = y + failures
            require_rows(y, family.valid(y), subject, "a count of successes")
            is_valid = family.valid(failures) & (total > 0)
            require_rows(
                total, is_valid, "The trials", "a count, above 0 and at least the successes"
            )
        elif self.family == "binomial":
            requirement += " unless trials is given"
        require_rows(y, family.valid(y), subject, requirement)
        self._check_predictors(columns, offset)

    def redundant_params(self, tables: Sequence[Data], shared: Shared) -> int:
        own = {*self.columns, INTERCEPT} if self.intercept else set(self.columns)
        independent = shared.setdefault((_rank, self.derive), [])
        if not self.columns or any(own <= known for known in independent):
            return 0
        source = self._source(self.columns)
        design = np.hstack(
            [source.predictors(table, self.name)[0] for table in tables], dtype=float
        )
        redundant = len(design) - _rank(design[:, np.isfinite(design).all(axis=0)], self.intercept)
        if not redundant:
            independent.append(own)
        return redundant

    def observed(self, data: Data) -> NumpyOrJax:
        y = self._source(()).read(data, self.name)[1]
        return y if self.trials is None else y[0]

    def noise_model(self) -> Candidate:
        noise = copy(self)
        noise.columns, noise.intercept, noise.name = (), True, f"noise {self._kind}"
        return noise

    def predict(self, params: Params, x: Data) -> NumpyOrJax:
        columns, offset = self._source(self.columns).predictors(x, self.name)
        self._check_predictors(columns, offset)
        predictor = sum(
            params[name] * values for name, values in zip(self.columns, columns, strict=True)
        )
        predictor += (params[INTERCEPT] if self.intercept else 0) + (
            0 if offset is None else offset
        )
        return INVERSE_LINKS[self.distribution.link](jnp.asarray(predictor, float))

    def _check_predictors(self, columns: list[np.ndarray], offset: np.ndarray | None) -> None:
        for name, values in zip((*self.columns, self.offset), (*columns, offset), strict=True):
            if values is not None:
                require_rows(values, np.isfinite(values), f"Column {name!r}", "finite")

    def _source(self, columns: tuple[str, ...]) -> GlmSource:
        return GlmSource(columns, self.response, self.offset, self.trials, self.derive is not None)

    @property
    def _kind(self) -> tuple[object, ...]:
        return self.distribution, self.response, self.offset, self.trials, self.derive is None


def _rank(design: np.ndarray, centred: bool) -> int:
    """Of (columns, n), at about the tolerance of the fitter."""
    if not design.size:
        return len(design)
    # Unlike the mean, one of a column's own values leaves a constant column exactly zero.
    design = design - design[:, :1] if centred else design
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(design / np.where(norms > 0, norms, 1), tol=1e-7))
