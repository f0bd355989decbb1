"""How the rows were sampled: their clusters, weights and strata together."""

from collections.abc import Sized
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ladjax.arguments.groups import Clusters, check_groups
from ladjax.arguments.options import Options
from ladjax.core.clusters import RowWeights, Strata, cluster_df
from ladjax.core.strata import stratify
from ladjax.errors import InputError
from ladjax.fitting.data import RowError
from ladjax.fitting.rows import naming_rows
from ladjax.fitting.weighting import WEIGHTING_ARGUMENTS, Weighting, check_weighting, kish_size
from ladjax.io.loss_table import LossTable
from ladjax.support.alignment import align_to_rows
from ladjax.support.checks import listing
from ladjax.support.report import counted

ROW_ARGUMENTS = "groups", *WEIGHTING_ARGUMENTS
# Beyond this share, leaving a unit out leaves no digits to judge it by.
_LARGEST_SHARE = 1 - 1e-9


@dataclass(frozen=True)
class Sampling:
    """n rows that have clusters, weights or both. The units are the clusters, or else the rows."""

    n: int
    clusters: Clusters | None
    weighting: Weighting | None

    @cached_property
    def row_weights(self) -> RowWeights | None:
        """Scaled to Kish's size, in units of the counts, and never to less than that in rows."""
        if (weighting := self.weighting) is None:
            return None
        size = max(weighting.effective_size, kish_size(weighting.shares))
        return RowWeights(size * weighting.weights, weighting.counts)

    @cached_property
    def unit_sizes(self) -> np.ndarray:
        sizes = np.ones(self.n) if self.row_weights is None else np.multiply(*self.row_weights)
        return sizes if self.clusters is None else np.bincount(self.clusters.of_row, sizes)

    @cached_property
    def unit_strata(self) -> np.ndarray | None:
        """None too if a cluster spans strata. They then set the weights and no more."""
        of_row = None if self.weighting is None else self.weighting.strata
        if of_row is None or self.clusters is None:
            return of_row
        of_cluster = np.empty(self.clusters.total, int)
        of_cluster[self.clusters.of_row] = of_row
        return of_cluster if np.array_equal(of_cluster[self.clusters.of_row], of_row) else None

    @cached_property
    def strata(self) -> Strata | None:
        return None if self.unit_strata is None else stratify(self.unit_sizes, self.unit_strata)

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance of a mean."""
        return float(cluster_df(self.unit_sizes) if self.strata is None else self.strata.df)

    @property
    def notes(self) -> list[str]:
        if (weighting := self.weighting) is None:
            return []
        notes = []
        if weighting.strata is not None and self.unit_strata is None:
            notes.append(
                "Some groups span strata, so the strata count equally but are not separate "
                "samples, which can widen the intervals. If each group belongs to one stratum, "
                "check the labels: a label means the same group in every stratum."
            )
        if rows := int((weighting.weights == 0).sum()):
            empty = int((self.unit_sizes == 0).sum()) if self.clusters else 0
            groups = f" and {counted(empty, 'group')}" if empty else ""
            notes.append(f"The data include {counted(rows, 'observation')}{groups} of no weight.")
        return notes


def check_sampling(
    options: Options, table: LossTable, is_streamed: bool, lenient: bool
) -> Sampling | None:
    """None for rows that are all alike. A stream must be as long as what is given for its rows."""
    given = {name: value for name in ROW_ARGUMENTS if (value := getattr(options, name)) is not None}
    if not given:
        return None
    n, rows = table.losses.shape[-2], table.rows
    if is_streamed:
        first = next(iter(given.values()))
        n, rows = len(first) if isinstance(first, Sized) else 0, None
    groups = align_to_rows(rows, given.pop("groups", None), "groups", lenient)
    if given and options.dependence is not None:
        raise InputError(
            f"A time series cannot have {listing(given)}. In place of dependence, give groups that "
            "label long stretches of the series."
        )
    with naming_rows(rows):
        clusters = check_groups(groups, n)
        sampling = Sampling(n, clusters, check_weighting(n, rows, **given, lenient=lenient))
        _require_two_units(sampling)
    return sampling


def _require_two_units(sampling: Sampling) -> None:
    """A variance needs them, in each stratum."""
    weighting, clusters = sampling.weighting, sampling.clusters
    if weighting is None:
        return
    sizes, strata = weighting.shares, weighting.strata
    totals = sizes.sum() if strata is None else np.bincount(strata, sizes)[strata]
    if clusters is not None:
        # A cluster that spans strata counts in each by its part there.
        part = clusters.of_row
        if strata is not None:
            part = np.unique(strata.astype(np.int64) * clusters.total + part, return_inverse=True)[
                1
            ]
        sizes = np.bincount(part, sizes)[part]
    if (is_alone := sizes > _LARGEST_SHARE * totals).any():
        row = int(is_alone.argmax())
        unit, units = ("", "rows") if clusters is None else (" the cluster of", "clusters")
        if strata is None:
            raise RowError(f"All the weight is in{unit}", row, f". Give weight to more {units}.")
        fix = f". A stratum needs at least 2 {units}: merge it with another, or leave it out."
        raise RowError(f"A whole stratum's weight is in{unit}", row, fix)
