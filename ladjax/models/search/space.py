"""What a search chooses among, and one data set as a search sees it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.fitting.candidate import Counted, weighted_mean
from ladjax.models.glm.fitter import GlmFitter
from ladjax.numerics.arrays import matmul, take_rows
from ladjax.support.types import Booleans, Integers

# A column is redundant if those before it leave less than this share of its sum of squares.
COLLINEAR_SHARE = 1e-12
# Subsets are fitted this many at a time, on the columns that any of them has.
FITTED_TOGETHER = 4
# With more columns than this for each step, only the chosen rows of a Gram matrix are computed.
MOST_COLUMNS_FOR_A_STEP = 8


@dataclass(frozen=True)
class Space:
    """The design has the intercept, then the `n_fixed` columns of every model, then each term's.

    Attributes:
        names: Of the terms that may be chosen. A term follows those inside it.
        widths: How many columns each has.
        inside: For each, the positions of the terms without which it is never chosen.
    """

    names: tuple[str, ...]
    widths: tuple[int, ...]
    inside: tuple[tuple[int, ...], ...]
    n_fixed: int
    max_terms: int

    @property
    def n_terms(self) -> int:
        return len(self.names)

    @property
    def first(self) -> int:
        """The position of the first term's first column."""
        return 1 + self.n_fixed

    @property
    def term_of_column(self) -> Integers:
        return np.repeat(np.arange(self.n_terms), self.widths)

    @property
    def needs(self) -> Booleans:
        """(terms, terms): whether the second is inside the first."""
        table = np.zeros((self.n_terms,) * 2, bool)
        for term, others in enumerate(self.inside):
            table[term, list(others)] = True
        return table

    def most_columns(self, terms: int) -> int:
        """Of a model with so many terms, counting a place for the intercept."""
        return self.first + sum(sorted(self.widths, reverse=True)[:terms])

    def can_add(self, chosen: Array) -> Array:
        """(..., terms): the terms that are not `chosen`, though all those inside them are."""
        return ~chosen & ~self.lacks_inner(chosen)

    def lacks_inner(self, chosen: Array) -> Array:
        if not any(self.inside):
            return jnp.zeros_like(chosen)
        return matmul((~chosen).astype("float32"), jnp.asarray(self.needs.T, "float32")) > 0


class Problem(NamedTuple):
    """One search: the largest model, its (1 + columns, n) design, and the rest of the data."""

    space: Space
    glm: GlmFitter
    raw: Array
    y: Array
    offset: Array
    weights: Array

    def columns_of(self, chosen: Array) -> Array:
        """(..., 1 + columns) masks, from (..., terms) masks."""
        fixed = jnp.array([self.glm.intercept] + [True] * self.space.n_fixed)
        fixed = jnp.broadcast_to(fixed, (*chosen.shape[:-1], len(fixed)))
        return jnp.concatenate([fixed, chosen[..., self.space.term_of_column]], axis=-1)

    def centred(self) -> Array:
        """The design, then the response less the offset, each less a typical value of its own.

        That keeps the digits of their products. It ignores the weights, so that folds can share it.
        """
        return jnp.vstack([self.raw, self.y - self.offset]) - self.origin()[:, None]

    def origin(self) -> Array:
        """The median of three rows, which one wild row cannot move."""
        response, n = self.y - self.offset, len(self.y)
        a, b, c = (jnp.append(self.raw[:, row], response[row]) for row in (0, n // 2, n - 1))
        median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
        return median.at[0].set(0) * self.glm.intercept

    @property
    def is_linear(self) -> bool:
        """Whether it is least squares, with one column for each term."""
        return self.glm.distribution.name == "gaussian" and set(self.space.widths) == {1}

    def fit(self, chosen: Array, most_terms: int) -> Counted:
        """The models with these (models, terms), which have at most `most_terms` between them."""
        counted, used = self._fit_on_own_columns(chosen, most_terms)
        estimate, shape = counted.estimate, (len(chosen), len(self.raw))

        def in_place(values: Array) -> Array:
            return jnp.zeros(shape, values.dtype).at[:, used].set(values, unique_indices=True)

        params = estimate.params | {"coefficients": in_place(estimate.params["coefficients"])}
        assert estimate.flagged is not None
        estimate = estimate._replace(params=params, flagged=in_place(estimate.flagged))
        return counted._replace(estimate=estimate)

    def mean_losses(self, chosen: Array, most_terms: int) -> Array:
        """Of any number of models, of which `FITTED_TOGETHER` in a row have `most_terms`."""

        def of_group(group: Array) -> Array:
            counted, used = self._fit_on_own_columns(group, most_terms)
            params = counted.estimate.params
            predictors = matmul(params["coefficients"], take_rows(self.raw, used))

            def mean_loss(predictor: Array, dispersion: Array) -> Array:
                losses = self.glm.family.loss(predictor + self.offset, self.y, dispersion)
                return weighted_mean(losses, self.weights)

            return jax.vmap(mean_loss)(predictors, params["log_dispersion"])

        padded = jnp.pad(chosen, ((0, -len(chosen) % FITTED_TOGETHER), (0, 0)), "edge")
        means = lax.map(of_group, padded.reshape(-1, FITTED_TOGETHER, chosen.shape[1]))
        # A model that fails is the last choice, but still comes before one that is not allowed.
        return jnp.nan_to_num(means.ravel()[: len(chosen)], nan=jnp.finfo(means.dtype).max)

    def _fit_on_own_columns(self, chosen: Array, most_terms: int) -> tuple[Counted, Array]:
        included = self.columns_of(chosen)
        is_used = included.any(axis=0).at[0].set(True)
        used = jnp.argsort(~is_used, stable=True)[: self.space.most_columns(most_terms)]
        rows = take_rows(self.raw, used), self.y, self.offset, self.weights
        return self.glm.fit_set(included[:, used], *rows), used


def nested_by(rank: Array, max_terms: int) -> Array:
    """(sizes, terms) masks, from each term's place in an order."""
    return rank[None] < jnp.arange(max_terms + 1)[:, None]
