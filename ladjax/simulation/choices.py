"""The built-in measures of what a method chose: its loss on fresh rows, and the terms it found."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.criteria import top_choice
from ladjax.engine.light import light_stage
from ladjax.engine.programs import stage
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.rows import common_unit
from ladjax.numerics.arrays import map_in_batches, matmul, namespace
from ladjax.results.study import TERM_RATES, TEST_LOSSES
from ladjax.simulation.cell import Cell
from ladjax.simulation.fitted import FittedBlock
from ladjax.simulation.method import term_table
from ladjax.support.types import Booleans, Floats, NumpyOrJax, PyTree


class BuiltInMeasures(NamedTuple):
    """Each gives (B, methods, deltas) values, from (B, methods, deltas, K) weights.

    Attributes:
        test_rows: How many fresh rows, or 0.
        has_mixture: Whether the losses are log densities, so that models can be mixed.
        terms: (K, terms) booleans, if the rates of terms are wanted.
    """

    test_rows: int
    has_mixture: bool
    terms: Booleans | None

    @classmethod
    def of(
        cls, candidates: list[Candidate], test_rows: int, has_target: bool, taken: list[str]
    ) -> "BuiltInMeasures":
        """The rates come unasked, so they give way to a user's own column of the same name."""
        terms = term_table(candidates) if has_target and not {*taken} & {*TERM_RATES} else None
        has_terms = terms is not None and terms.size
        return cls(test_rows, not common_unit(candidates), terms if has_terms else None)

    @property
    def names(self) -> list[str]:
        tests = TEST_LOSSES[: 1 + self.has_mixture] if self.test_rows else ()
        return [*tests, *(() if self.terms is None else TERM_RATES)]

    def on_fresh_rows(self, block: FittedBlock, scores: NumpyOrJax) -> list[NumpyOrJax]:
        """The mean losses of the chosen model, and of the mixture by the weights.

        The rows come as whole data sets of the cell's own n, which suits a fixed design.
        """
        copies = -(-self.test_rows // block.cell.n)
        totals: PyTree = [np.zeros(scores.shape[:3])] * 2
        for copy in range(copies):
            totals = _test_stage(np.float64(copies), (totals, block.fresh_losses(copy), scores))
        return totals[: 1 + self.has_mixture] if copies else []

    def of_terms(self, cell: Cell, scores: NumpyOrJax) -> list[Floats]:
        """The shares of the true terms and of the false ones that the chosen model has.

        A term is true if every target model has it, and false if none does.
        """
        if self.terms is None or cell.target is None:
            return []
        holders = cell.target.astype(float) @ self.terms
        kinds = np.array([holders == cell.target.sum(axis=1, keepdims=True), holders == 0], float)
        with np.errstate(invalid="ignore"):
            return _rates_stage(kinds @ self.terms.T / kinds.sum(axis=2, keepdims=True), scores)


@light_stage
def _rates_stage(by_model: Floats, scores: Floats) -> list[Floats]:
    choice = top_choice(scores)
    return [namespace(choice).einsum("bmdk,dk->bmd", choice, rate) for rate in by_model]


@stage
def _test_stage(copies: Array, rows: tuple[list[Array], Array, Array]) -> list[Array]:
    def of_replicate(row: tuple[list[Array], Array, Array]) -> list[Array]:
        totals, losses, weights = row[0], row[1], row[2].astype(float)
        choice, mean = top_choice(weights), losses.mean(axis=1)[None, None]
        chosen = (choice * jnp.where(choice > 0, mean, 0)).sum(axis=2)

        weights /= weights.sum(axis=2, keepdims=True)
        losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
        least = losses.min(axis=0)
        mixed = least[None, None] - jnp.log(matmul(weights, jnp.exp(least[None] - losses)))
        # Far from every weighted model the densities underflow. The heaviest alone is a bound.
        alone = losses[weights.argmax(axis=2)] - jnp.log(weights.max(axis=2, keepdims=True))
        averaged = jnp.minimum(mixed, alone).mean(axis=2)
        averaged = jnp.where((jnp.isnan(mean) & (weights > 0)).any(axis=2), jnp.nan, averaged)
        return [totals[0] + chosen / copies, totals[1] + averaged / copies]

    totals, losses, _ = rows
    return map_in_batches(
        of_replicate, rows, 4 * losses.shape[2] * (len(losses[0]) + totals[0][0].size)
    )
