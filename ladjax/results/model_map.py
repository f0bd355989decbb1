"""The result of `ladjax.model_map`."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError
from ladjax.io.loss_table import LossTable
from ladjax.results.display import MOST_MODELS, NAME_WIDTH, Shown
from ladjax.support.checks import listing
from ladjax.support.names import short_names
from ladjax.support.report import Column, Report, Table, counted, data_frame, number
from ladjax.support.types import Booleans, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelMap(Shown):
    """Which models are near-duplicates, and which observations tell the rest apart.

    The distance between two models is the root-mean-square difference between their losses.

    Attributes:
        names: The K models.
        models: (K, 2) principal coordinates, whose distances approximate those between the models.
        observations: (n, 2). An observation lies in the direction of the models that it favours:
            its product with the difference of two rows of `models` approximates how much lower the
            first one's loss is there.
        clusters: (K,) numbers from 0, in order of each cluster's least mean loss.
        representatives: For each cluster, its simplest model, or among those the best.
        distance: No two models of a cluster are farther apart than this.
        explained: (2,) shares of the squared distances that lie along each axis.
        far_out: (K,) whether a model is so far from the rest that it was not used to find the axes.
        mean_loss: (K,), with any bias correction.
    """

    names: list[str]
    models: Floats
    observations: Floats
    clusters: Integers
    representatives: list[str]
    distance: float
    explained: Floats
    far_out: Booleans
    mean_loss: Floats
    _table: LossTable | None = field(default=None, metadata={"saved": False})

    def reduced(self) -> LossTable:
        """The representatives' losses, ready for `ladjax.compare`."""
        if (table := self._table) is None:
            raise InputError("A saved map holds no losses. Take its representatives' columns.")
        kept = list(map(self.names.index, self.representatives))
        sliced = ("n_params", "complexity", "effective_params", "integration_error")
        parts = {name: v[kept] for name in sliced if (v := getattr(table, name)) is not None}
        return replace(table, names=self.representatives, losses=table.losses[:, kept], **parts)

    def telling(self, count: int = 5) -> np.ndarray:
        """The positions of the observations that lie farthest out, and so separate models most.

        Models that are `far_out` have no say in it.
        """
        reach = (self.observations**2 * self.explained).sum(axis=1)
        return np.argsort(-reach, kind="stable")[:count]

    def to_frame(self) -> "pd.DataFrame":
        """A row per model: its cluster, whether it stands for it, its mean loss and its place."""
        return data_frame(
            model=self.names,
            cluster=self.clusters,
            representative=np.isin(self.names, self.representatives),
            mean_loss=self.mean_loss,
            x=self.models[:, 0],
            y=self.models[:, 1],
        )

    def sections(self) -> Report:
        labels, sizes = short_names(self.names, NAME_WIDTH), np.bincount(self.clusters)
        shown = list(map(self.names.index, self.representatives[:MOST_MODELS]))
        gaps = self.mean_loss[shown] - self.mean_loss.min()
        columns = [
            Column("cluster", list(map(str, self.clusters[shown]))),
            Column("models", [f"{size:,}" for size in sizes[:MOST_MODELS]]),
            Column("representative", [labels[k] for k in shown], numeric=False),
            Column("its gap", list(map(number, gaps))),
        ]
        notes = [
            f"The map shows {self.explained.sum():.0%} of the squared distances. The rows that "
            f"tell models apart most are {', '.join(map(str, self.telling()))}, counting from 0."
            if self.explained.any()
            else "The models have the same losses, so no row tells them apart."
        ]
        if self.far_out.any():
            far = listing(compress(labels, self.far_out))
            notes[0] += f" That is without what lies far out: {far}."
        if len(sizes) > len(shown):
            notes.append(f"Showing the best {MOST_MODELS}. to_frame() has them all.")
        title = f"{counted(len(self.names), 'model')} in {counted(len(sizes), 'cluster')}"
        heading = (
            f"Within a cluster, losses differ by at most {number(self.distance)} (root mean square)"
        )
        return Report(title, [Table(heading, columns)], notes)
