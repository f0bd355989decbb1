"""From a loss matrix to its evidence, and from a stack of them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.arguments.groups import Clusters
from ladjax.arguments.options import Scoring
from ladjax.core.clusters import cluster_moments, cluster_table
from ladjax.core.contrasts import (
    ContrastMoments,
    contrast_moments,
    moments_from_sums,
    one_pass_sums,
)
from ladjax.core.posterior import Information
from ladjax.core.scaling import largest_deviations
from ladjax.core.serial import run_sums, serial_moments
from ladjax.engine.devices import stage
from ladjax.engine.job import Outputs
from ladjax.engine.lending import lend, map_lent
from ladjax.support.tracing import pytree, static


class Evidence(NamedTuple):
    """All that the pipeline needs of one data set.

    Attributes:
        data: The moments of its losses.
        bias: (K,) corrections to their means.
        delta_unit: The tolerance that a grid point of 1 stands for, if it is not 1.
        information: What its rows are worth, if they are dependent.
        largest: (K,) the contrasts' largest deviations, if the prior is scaled.
    """

    data: ContrastMoments
    bias: Any
    delta_unit: Array | None = None
    information: Information | None = None
    largest: Array | None = None


@pytree
class Rows:
    """How a data set's rows depend on each other, and whether the prior needs their extremes."""

    cluster: Any
    n_clusters: int = static()
    serial: bool = static()
    scaled_prior: bool = static()

    @classmethod
    def of(cls, scoring: Scoring, clusters: Clusters | None = None) -> "Rows":
        cluster, count = clusters or (None, 0)
        return cls(cluster, count, scoring.dependence == "serial", scoring.scaled_prior)

    @property
    def need_moments_alone(self) -> bool:
        return self.cluster is None and not self.serial and not self.scaled_prior

    def evidence(self, losses: Array, bias: Any, data: ContrastMoments | None = None) -> Evidence:
        """Of (n, K) losses. `data` are their moments as independent rows, if those are at hand."""
        information = None
        if self.cluster is not None:
            data, information = cluster_moments(
                cluster_table(losses, self.cluster, self.n_clusters)
            )
        elif data is None:
            data = contrast_moments(losses)
        if self.serial:
            data, information = serial_moments(data, run_sums(losses, data))
        return self.completed(Evidence(data, bias, None, information), losses)

    def completed(self, evidence: Evidence, losses: Any) -> Evidence:
        if not self.scaled_prior:
            return evidence
        return evidence._replace(largest=largest_deviations(losses, evidence.data.reference))


@pytree
class Reading:
    """How to read a stack."""

    sign: Any
    bias: Any
    rows: Rows
    one_pass: bool = static()


def stack_evidence(
    reading: Reading, rows: tuple[Array, tuple[Any, Any]]
) -> tuple[Evidence, Outputs]:
    """The evidence of each matrix in a chunk. It is read again if one pass was inexact."""
    index, (losses, delta_unit) = rows
    chunk = index, lend(losses)
    evidence, inexact = stack_stage(reading, chunk)
    if reading.one_pass and np.asarray(inexact).any():
        evidence = stack_stage(replace(reading, one_pass=False), chunk)[0]
    return evidence._replace(delta_unit=delta_unit), {}


@stage
def stack_stage(reading: Reading, rows: tuple[Array, Any]) -> tuple[Evidence, Any]:
    """Each matrix's evidence, and whether one pass left it inexact."""
    index, stack = rows
    read: Any = (
        one_pass_sums if reading.one_pass else partial(reading.rows.evidence, bias=reading.bias)
    )
    found = map_lent(lambda losses: read(reading.sign * losses.astype(jnp.float64)), stack)
    if not reading.one_pass:
        return found, None
    data, inexact = jax.vmap(moments_from_sums)(*found)
    return Evidence(data, jnp.tile(reading.bias, (len(index), 1))), inexact
