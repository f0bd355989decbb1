"""The compiled part of the bootstrap."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.core.clusters import ClusterTable, cluster_moments, cluster_table
from ladjax.core.contrasts import ContrastMoments
from ladjax.core.units import overfitting_bias
from ladjax.engine.devices import stage
from ladjax.engine.keys import replicate_key
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.fitting.candidate import Data
from ladjax.philox import multiply_high, replicate_bits, to_uniform
from ladjax.selection.batches import ChunkScorer, Outputs
from ladjax.selection.refitting import Refitter, map_replicates

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Resampler:
    """Draws a weight for each independent unit: a row, or a cluster of rows."""

    root: Any
    cluster: Any
    n_units: int = field(metadata=_STATIC)
    weights: str = field(metadata=_STATIC)

    def __call__(self, index: Array) -> Array:
        """(units,) weights that sum to the number of units."""
        bits = replicate_bits(self.root, index, self.n_units).ravel()[: self.n_units]
        if self.weights == "bayesian":
            exponential = -jnp.log(to_uniform(bits)).astype(jnp.float64)
            return exponential / exponential.mean()
        chosen = multiply_high(bits, self.n_units)
        counts = jnp.zeros(self.n_units, jnp.int32).at[chosen].add(1, mode="promise_in_bounds")
        return counts.astype(jnp.float64)


@jax.jit
def tabulate(losses: Array, resampler: Resampler) -> ClusterTable:
    return cluster_table(losses, resampler.cluster, resampler.n_units)


def resampled_moments(
    resampler: Resampler, table: ClusterTable, bias: Array, index: Array, inputs: None
) -> tuple[ContrastMoments, Array]:
    return cluster_moments(table, resampler(index)), bias


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Refitting:
    """Resamples, refits and scores one chunk."""

    resampler: Resampler
    refitter: Refitter
    data: Data
    fit_root: Any
    scorer: ChunkScorer
    values_each: int = field(metadata=_STATIC)

    def __call__(self, index: Array, rows: None) -> Outputs:
        inputs, outputs = refit_stage(self, index)
        return outputs | self.scorer(index, (inputs, None))


@taking_turns_at_lapack
@stage
def refit_stage(work: Refitting, index: Array) -> tuple[Any, Outputs]:
    def one(index: Array) -> tuple[Any, Outputs]:
        unit_weights, cluster = work.resampler(index), work.resampler.cluster
        weights = unit_weights if cluster is None else unit_weights[cluster]
        refits = work.refitter(replicate_key(work.fit_root, index), work.data, weights)
        # A row that was left out may have no finite loss, and zero times that is not zero.
        losses = jnp.where(
            weights[:, None] > 0, refits.losses, refits.losses[jnp.argmax(weights)][None]
        )
        moments = cluster_moments(tabulate(losses, work.resampler), unit_weights)
        counts, fell_back = work.refitter.counts(refits)
        bias = overfitting_bias(counts, weights.sum())
        return (moments, bias), {"status": refits.status, "fell_back": fell_back}

    return map_replicates(one, index, work.values_each)
