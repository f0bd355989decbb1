"""Generalised linear models, and sets of them that are fitted as one batch."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, Literal

import jax
import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import Data, require_rows
from ladjax.models.glm.data import GlmSource
from ladjax.models.glm.families import FAMILIES
from ladjax.models.glm.fitter import INTERCEPT, GlmFitter
from ladjax.support.checks import distinct_names, one_of

FamilyName = Literal["gaussian", "bernoulli", "poisson", "negative_binomial"]
ColumnName = str | int

_MOST_SUBSET_COLUMNS = 12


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
        for reserved in (INTERCEPT if intercept else None, FAMILIES[family].dispersion):
            if reserved in self.columns:
                raise InputError(
                    f"The column name {reserved!r} is also a parameter's. Rename the column."
                )
        terms = " + ".join(self.columns) or INTERCEPT
        if not intercept:
            terms = f"{' + '.join(self.columns)} (no intercept)".strip()
        self.name = f"{family}: {terms}" if name is None else str(name)

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "GlmFitter":
        alike = [peer for peer in peers if isinstance(peer, Glm) and peer._kind == self._kind]
        columns = tuple(dict.fromkeys(name for model in (*alike, self) for name in model.columns))
        own = GlmSource(self.columns, self.response, self.offset)
        jax.eval_shape(lambda data: own.read(data, self.name), data)
        included = np.array([self.intercept, *(name in self.columns for name in columns)])
        source = GlmSource(columns, self.response, self.offset)
        return GlmFitter(included, self.intercept, self.family, source)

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

    def observed(self, data: Data) -> Any:
        return GlmSource((), self.response, None).read(data, self.name)[1]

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
