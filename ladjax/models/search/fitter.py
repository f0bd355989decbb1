"""One search gives every size, and each size is then fitted as a GLM."""

from itertools import compress
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.fitting.candidate import TERMS, Coordinates, Counted, Estimate, Fitter, Params
from ladjax.fitting.status import Status
from ladjax.models.glm.fitter import GlmFitter
from ladjax.models.search.best import best, count_subsets, operations
from ladjax.models.search.forward import forward
from ladjax.models.search.lasso import lasso
from ladjax.models.search.nested import fit_nested
from ladjax.models.search.space import Problem, Space
from ladjax.numerics.arrays import namespace, one_at_a_time, take_rows
from ladjax.support.checks import listing
from ladjax.support.tracing import pytree, static
from ladjax.support.types import Data, NumpyOrJax

SearchName = Literal["forward", "best", "lasso"]
_SEARCHES = {"forward": forward, "best": best, "lasso": lasso}
_REMEDIES = {
    Status.COLLINEAR: (
        "has columns that add nothing to the others, in all the rows or in a fold: {}. They get "
        "coefficient 0. If a fold lacks a rare level, merge that level with another. If the search "
        "ran out of terms that differ, lower max_terms."
    ),
    Status.EXACT_FIT: (
        "fits the rows exactly, or those of a fold, so its likelihood is set by rounding error and "
        "cannot be compared. Lower max_terms."
    ),
    Status.SEPARATED: (
        "has no maximum likelihood, in all the rows or in a fold: its terms separate the responses "
        "perfectly by {}, so its loss may be far off. Merge rare levels, leave out a term that "
        "separates alone, or lower max_terms."
    ),
}


@pytree
class SearchFitter(Fitter):
    """Its parameters are those of `glm`, which has every column, and a mask of the chosen terms."""

    size: NumpyOrJax
    glm: GlmFitter
    search: SearchName = static()
    space: Space = static()

    allows_padding = is_quick = searches = True

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        estimates = self._every_size(data, weights).estimate
        return jax.tree.map(lambda leaf: leaf[self.size], estimates)

    def fit_stack(self, key: Array, data: Data, weights: Array, count: int) -> Counted:
        # Its loops and gathers are quicker on a CPU without a batch.
        every, sizes = one_at_a_time(self._every_size)(data, weights), jnp.asarray(self.size)
        return jax.tree.map(lambda leaf: take_rows(leaf, sizes), every)

    def _every_size(self, data: Data, weights: Array) -> Counted:
        problem, most = Problem(self.space, self.glm, *self.glm.arrays(data), weights), self._most
        chosen = _SEARCHES[self.search](problem)
        if problem.is_linear and not self._is_best:
            estimate, counts = fit_nested(problem, chosen)
        else:
            estimate, counts = problem.fit(
                chosen, most * (most + 1) // 2 if self._is_best else most
            )
        return Counted(estimate._replace(params=estimate.params | {TERMS: chosen}), counts)

    def losses(self, params: Params, data: Data) -> Array:
        return self.glm.losses(params, data)

    def squared_errors(self, params: Params, data: Data) -> Array:
        return self.glm.squared_errors(params, data)

    def count_params(self) -> int:
        """As if each term had one column. A fit has its own count."""
        return self.glm.count_params() - sum(self.space.widths) + int(self.size)

    @property
    def passes(self) -> int:
        space, is_linear = self.space, self.glm.distribution.name == "gaussian"
        if not self._is_best:
            return 4 if is_linear and max(space.widths) == 1 else 16 * space.n_terms
        if is_linear:
            return 4 + operations(space, self._most)[0] // (100 * self._most * space.n_terms)
        return 16 * count_subsets(space.n_terms, self._most)

    def values_per_row(self) -> int:
        return 8 + 4 * len(self.glm.source.columns) // (self._most + 1)

    def coordinates(self, params: Params) -> Coordinates:
        return self._chosen(params).coordinates(params)

    def coefficient_names(self, params: Params) -> list[str | None]:
        return self._chosen(params).coefficient_names(params)

    def is_discrete(self, params: Params) -> bool:
        return self.glm.is_discrete(params)

    def labels(self) -> list[str]:
        return self.glm.labels()

    def explain(self, estimate: Estimate) -> list[str]:
        remedy = _REMEDIES.get(Status(int(estimate.status)))
        if remedy is None or estimate.flagged is None:
            return self.glm.explain(estimate)
        return [remedy.format(listing(compress(self.labels(), estimate.flagged)))]

    def present(self, params: Params) -> Params:
        return self._chosen(params).present(params)

    def _chosen(self, params: Params) -> GlmFitter:
        glm, space, xp = self.glm, self.space, namespace(params[TERMS], self.glm.included)
        columns = glm.included[: space.first], params[TERMS][space.term_of_column]
        return GlmFitter(xp.concatenate(columns), glm.intercept, glm.distribution, glm.source)

    @property
    def _most(self) -> int:
        return self.space.max_terms

    @property
    def _is_best(self) -> bool:
        return self.search == "best"
