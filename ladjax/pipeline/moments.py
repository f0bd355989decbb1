"""From a loss matrix to its summary, and from a stack of them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.options import Scoring
from ladjax.arguments.sampling import Sampling
from ladjax.core.clusters import (
    ClusterTable,
    RowWeights,
    Strata,
    as_single_units,
    cluster_moments,
    cluster_table,
)
from ladjax.core.contrasts import (
    ContrastMoments,
    contrast_moments,
    from_contrasts,
    moments_by_model,
    moments_from_sums,
    one_pass_sums,
)
from ladjax.core.instability import cluster_instability
from ladjax.core.low_rank import LowRank
from ladjax.core.posterior import Information
from ladjax.core.scaling import largest_deviations
from ladjax.core.serial import run_sums, serial_moments
from ladjax.engine.aligned import AlignedView, aligned_view, map_view
from ladjax.engine.light import holds_for_any, light_stage
from ladjax.engine.programs import stage
from ladjax.numerics.arrays import map_in_batches
from ladjax.support.tracing import pytree, static
from ladjax.support.types import NumpyOrJax, PyTree, SameArray


class LossSummary(NamedTuple):
    """All that the pipeline needs of one data set.

    Attributes:
        data: The moments of its losses.
        bias: (K,) corrections to their means.
        delta_unit: The tolerance that a grid point of 1 stands for, if it is not 1.
        information: What its rows are worth, if they are dependent.
        largest: (K,) the contrasts' largest deviations, if the prior is scaled.
        n_params: (K,) counts, if they are this data set's own.
        instability: (K, K) covariance that fits to folds or clusters add to the mean losses'.
    """

    data: ContrastMoments
    bias: NumpyOrJax
    delta_unit: NumpyOrJax | None = None
    information: Information | None = None
    largest: Array | None = None
    n_params: NumpyOrJax | None = None
    instability: NumpyOrJax | None = None

    def counts(self, scoring: Scoring) -> NumpyOrJax | None:
        """The parameter counts of in-sample losses."""
        return scoring.n_params if self.n_params is None else self.n_params

    @property
    def is_low_rank(self) -> bool:
        return isinstance(self.data.moments.scatter, LowRank)

    def dense(self) -> "LossSummary":
        moments = self.data.moments
        if isinstance(moments.scatter, LowRank):
            moments = moments._replace(scatter=moments.scatter.dense())
        return self._replace(data=self.data._replace(moments=moments))


def fitted_to_clusters(summary: LossSummary) -> LossSummary:
    """A chunk's summaries of in-sample losses, with the variance that such fits add."""
    return summary._replace(instability=_instability_stage(None, (summary.bias, summary.n_params)))


@light_stage
def _instability_stage(shared: None, rows: tuple[SameArray, SameArray]) -> SameArray:
    return cluster_instability(*rows)


@pytree
class RowDependence:
    """How a data set's rows were sampled, and whether the prior needs their extremes."""

    cluster: PyTree
    n_clusters: int = static()
    serial: bool = static()
    scaled_prior: bool = static()
    weighting: RowWeights | None = None
    strata: Strata | None = None

    @classmethod
    def of(cls, scoring: Scoring, sampling: Sampling | None = None) -> "RowDependence":
        flags = scoring.dependence == "serial", scoring.scaled_prior
        if sampling is None:
            return cls(None, 0, *flags)
        cluster, count = sampling.clusters or (None, 0)
        return cls(cluster, count, *flags, sampling.row_weights, sampling.strata)

    @property
    def are_clusters(self) -> bool:
        """A row with a weight is a cluster of its own."""
        return self.cluster is not None or self.weighting is not None

    @property
    def need_moments_alone(self) -> bool:
        return not (self.are_clusters or self.serial or self.scaled_prior)

    def table(self, losses: Array) -> ClusterTable:
        return cluster_table(losses, self.cluster, self.n_clusters, self.weighting)

    def summary(
        self, losses: Array, bias: NumpyOrJax, data: ContrastMoments | None = None
    ) -> LossSummary:
        """Of (n, K) losses. `data` are their moments as independent rows, if those are at hand."""
        information = None
        if self.are_clusters:
            data, information = cluster_moments(self.table(losses), strata=self.strata)
        elif data is None:
            data = contrast_moments(losses)
        if self.serial:
            data, information = serial_moments(data, run_sums(losses, data))
        return self.completed(LossSummary(data, bias, None, information), losses)

    def completed(self, summary: LossSummary, losses: PyTree) -> LossSummary:
        if not self.scaled_prior:
            return summary
        (_, mean, _), reference = summary.data
        if self.weighting is not None:
            losses = as_single_units(losses, self.weighting, from_contrasts(mean, reference))
        return summary._replace(largest=largest_deviations(losses, reference))


@pytree
class Reading:
    """How to read a stack."""

    sign: float
    bias: NumpyOrJax
    rows: RowDependence
    one_pass: bool = static()


def summarise_stack(
    reading: Reading, index: np.ndarray, inputs: tuple[np.ndarray, np.ndarray | None]
) -> tuple[LossSummary, tuple[()]]:
    """The summary of each matrix in a chunk. It is read again if one pass was inexact."""
    losses, delta_unit = inputs
    chunk = index, aligned_view(losses)
    summary, inexact = stack_stage(reading, chunk)
    if inexact is not None and holds_for_any(inexact):
        summary = stack_stage(replace(reading, one_pass=False), chunk)[0]
    return summary._replace(delta_unit=delta_unit), ()


@stage
def stack_stage(
    reading: Reading, rows: tuple[NumpyOrJax, AlignedView | NumpyOrJax]
) -> tuple[LossSummary, Array | None]:
    """Each matrix's summary, and whether one pass left it inexact."""
    index, stack = rows
    read = one_pass_sums if reading.one_pass else partial(reading.rows.summary, bias=reading.bias)
    sums = map_view(lambda losses: read(reading.sign * losses.astype(jnp.float64)), stack)
    if not reading.one_pass:
        return sums, None
    data, inexact = jax.vmap(moments_from_sums)(*sums)
    return LossSummary(data, jnp.tile(reading.bias, (len(index), 1))), inexact


def summarise_fits(
    rows: RowDependence, losses: NumpyOrJax, length: int, clusters: NumpyOrJax | None = None
) -> LossSummary:
    """Of (B, K, n) losses and any (B, n) clusters, less bias. Padding shares a program."""
    n, is_real = losses.shape[2], None
    if length > n and rows.need_moments_alone and clusters is None:
        losses, is_real = np.pad(losses, ((0, 0), (0, 0), (0, length - n))), np.arange(length) < n
    return fits_stage((rows, is_real), (losses, clusters))


@stage
def fits_stage(
    shared: tuple[RowDependence, Array | None], chunk: tuple[Array, Array | None]
) -> LossSummary:
    rows, is_real = shared

    def summarise(row: tuple[Array, Array | None]) -> LossSummary:
        losses, cluster = row
        own = rows if cluster is None else replace(rows, cluster=cluster, n_clusters=len(cluster))
        return own.summary(losses.T, jnp.zeros(0), moments_by_model(losses, is_real))

    return map_in_batches(summarise, chunk, 16 * chunk[0][0].size)
