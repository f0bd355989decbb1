"""The summary of one table, resampled."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.request import Request
from ladjax.arguments.sampling import Sampling
from ladjax.core.clusters import ClusterTable, cluster_moments, row_moments
from ladjax.core.serial import cosine_count, run_length
from ladjax.engine.keys import Stream, stream_root
from ladjax.engine.programs import Program, stage
from ladjax.numerics.arrays import take_rows
from ladjax.numerics.philox import multiply_high, replicate_bits, to_uniform
from ladjax.pipeline.moments import LossSummary, RowDependence
from ladjax.support.tracing import pytree, static
from ladjax.support.types import NumpyOrJax

SHARED_RESAMPLES = 1000


@pytree
class Resampler:
    """Draws a weight for each unit, which is a row or a cluster of rows.

    `weights` is "multinomial", "bayesian", or "blocks" for a circular block bootstrap. `pool` is
    for weighted rows: the units that have weight, by stratum, and for each the start and the length
    of its stratum's run.
    """

    root: np.ndarray
    n_units: int = static()
    weights: str = static()
    pool: np.ndarray | None = None

    @classmethod
    def of(cls, request: Request, weights: str) -> "Resampler":
        n_units = request.n if request.clusters is None else request.clusters.total
        kind = "blocks" if request.scoring.dependence == "serial" else weights
        pool = _pool(request.sampling) if request.sampling and request.weighting else None
        return cls(stream_root(request.seed_state, Stream.RESAMPLING), n_units, kind, pool)

    def __call__(self, index: Array) -> Array:
        """(units,) weights that sum to the number of units, or of those in the pool."""
        if self.weights == "bayesian":
            exponential = -jnp.log(to_uniform(self._bits(index, self.n_units))).astype(jnp.float64)
            return exponential / exponential.mean()
        counts = jnp.zeros(self.n_units, jnp.int32)
        return counts.at[self.chosen(index)].add(1, mode="promise_in_bounds").astype(jnp.float64)

    def chosen(self, index: Array) -> Array:
        """The units of a resample, in its order."""
        n = self.n_units
        if self.pool is not None:
            units, starts, lengths = jnp.asarray(self.pool, jnp.int64)
            return units[starts + (self._bits(index, len(units)).astype(jnp.int64) * lengths >> 32)]
        if self.weights != "blocks":
            return multiply_high(self._bits(index, n), n)
        # A block spans the dependence that the long-run covariance allows for.
        length = n // cosine_count(-(-n // run_length(n)))
        starts = multiply_high(self._bits(index, -(-n // length)), n)
        return (starts[:, None] + jnp.arange(length, dtype=starts.dtype)[None]).ravel()[:n] % n

    def summary(
        self, index: Array, rows: RowDependence, losses: Array, bias: Array, table: ClusterTable
    ) -> LossSummary:
        """Of one resample of (n, K) losses, whose `tabulate` is `table`."""
        if rows.serial:
            return rows.summary(take_rows(losses, self.chosen(index)), bias)
        if not rows.are_clusters:
            return rows.completed(LossSummary(row_moments(table, self(index)), bias), losses)
        data, information = cluster_moments(table, self(index), rows.strata)
        return rows.completed(LossSummary(data, bias, None, information), losses)

    def _bits(self, index: Array, count: int) -> Array:
        return replicate_bits(jnp.asarray(self.root), index, count).ravel()[:count]


def _pool(sampling: Sampling) -> np.ndarray:
    units, strata = np.flatnonzero(sampling.unit_sizes), sampling.unit_strata
    stratum = np.zeros_like(units) if strata is None else strata[units]
    lengths, order = np.bincount(stratum), np.argsort(stratum, kind="stable")
    starts = np.cumsum(lengths) - lengths
    return np.stack([units, starts[stratum], lengths[stratum]])[:, order]


@Program
def tabulate(losses: Array, rows: RowDependence) -> ClusterTable:
    return rows.table(losses)


@Program
def resample_counts(resampler: Resampler) -> Array:
    """(units, resamples) weights, for the methods of a study that resample."""
    return jax.vmap(resampler, out_axes=1)(jnp.arange(SHARED_RESAMPLES))


@partial(Program, static=(1,))
def resample_uniforms(root: Array, units: int) -> Array:
    """(units, resamples), from which clusters are picked. A row does not depend on `units`."""

    def of_unit(unit: Array) -> Array:
        return to_uniform(replicate_bits(root, unit, SHARED_RESAMPLES)).ravel()[:SHARED_RESAMPLES]

    return jax.vmap(of_unit)(jnp.arange(units, dtype=jnp.uint32))


@stage
def weights_stage(shared: tuple[Resampler, RowDependence], index: NumpyOrJax) -> Array:
    """(replicates, n) weights of the rows."""
    resampler, rows = shared
    weights = jax.vmap(resampler)(jnp.asarray(index))
    return weights if rows.cluster is None else weights[:, rows.cluster]


Table = tuple[Resampler, RowDependence, Array, Array, ClusterTable]


def summarise_resamples(
    table: Table, index: np.ndarray, inputs: None
) -> tuple[LossSummary, tuple[()]]:
    return resample_stage(table, index), ()


@stage
def resample_stage(table: Table, index: NumpyOrJax) -> LossSummary:
    return jax.vmap(lambda replicate: table[0].summary(replicate, *table[1:]))(index)
