"""The evidence of one table, resampled."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.arguments.request import Request
from ladjax.core.clusters import ClusterTable, cluster_moments, cluster_table, row_moments
from ladjax.core.serial import cosine_count, run_length
from ladjax.engine.devices import stage
from ladjax.engine.job import Outputs
from ladjax.engine.keys import Stream, stream_root
from ladjax.numerics.arrays import take_rows
from ladjax.numerics.philox import multiply_high, replicate_bits, to_uniform
from ladjax.pipeline.moments import Evidence, Rows
from ladjax.support.tracing import pytree, static


@pytree
class Resampler:
    """Draws a weight for each unit, which is a row or a cluster of rows.

    `weights` is "multinomial", "bayesian", or "blocks" for a circular block bootstrap.
    """

    root: Any
    n_units: int = static()
    weights: str = static()

    @classmethod
    def of(cls, request: Request, weights: str) -> "Resampler":
        n_units = request.n if request.clusters is None else request.clusters.total
        kind = "blocks" if request.scoring.dependence == "serial" else weights
        return cls(stream_root(request.words, Stream.RESAMPLING), n_units, kind)

    def __call__(self, index: Array) -> Array:
        """(units,) weights that sum to the number of units."""
        if self.weights == "bayesian":
            exponential = -jnp.log(to_uniform(self._bits(index, self.n_units))).astype(jnp.float64)
            return exponential / exponential.mean()
        counts = jnp.zeros(self.n_units, jnp.int32)
        return counts.at[self.chosen(index)].add(1, mode="promise_in_bounds").astype(jnp.float64)

    def chosen(self, index: Array) -> Array:
        """The units of a resample, in its order."""
        n = self.n_units
        if self.weights != "blocks":
            return multiply_high(self._bits(index, n), n)
        # A block spans the dependence that the long-run covariance allows for.
        length = n // cosine_count(-(-n // run_length(n)))
        starts = multiply_high(self._bits(index, -(-n // length)), n)
        return (starts[:, None] + jnp.arange(length, dtype=starts.dtype)[None]).ravel()[:n] % n

    def evidence(
        self, index: Array, rows: Rows, losses: Array, bias: Array, table: ClusterTable
    ) -> Evidence:
        """Of one resample of (n, K) losses, whose `tabulate` is `table`."""
        if rows.serial:
            return rows.evidence(take_rows(losses, self.chosen(index)), bias)
        if rows.cluster is None:
            return rows.completed(Evidence(row_moments(table, self(index)), bias), losses)
        data, information = cluster_moments(table, self(index))
        return rows.completed(Evidence(data, bias, None, information), losses)

    def _bits(self, index: Array, count: int) -> Array:
        return replicate_bits(self.root, index, count).ravel()[:count]


@jax.jit
def tabulate(losses: Array, rows: Rows) -> ClusterTable:
    return cluster_table(losses, rows.cluster, rows.n_clusters)


@stage
def resample_stage(
    shared: tuple[Resampler, Rows, Array, Array, ClusterTable], chunk: tuple[Array, None]
) -> tuple[Evidence, Outputs]:
    """The evidence of each resample in a chunk."""
    return jax.vmap(lambda index: shared[0].evidence(index, *shared[1:]))(chunk[0]), {}
