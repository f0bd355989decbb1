"""The clusters, weights and strata of the rows that are fitted."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.grouping import Groups, label_codes
from ladjax.fitting.sandwich import Units
from ladjax.fitting.weighting import Weighting, check_weighting
from ladjax.support.types import Data, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd


class Survey(NamedTuple):
    """`fit`'s arguments of these names, by row. Labels are numbered within each data set."""

    groups: Integers | None = None
    sample_weight: Floats | None = None
    counts: Floats | None = None
    strata: Integers | None = None

    @classmethod
    def checked(cls, data_sets: Groups, rows: "pd.Index | None", *given: Data) -> "Survey":
        n, (groups, weights, counts, strata) = len(data_sets.order), given
        check_weighting(n, rows, sample_weight=weights, counts=counts, strata=strata)
        groups, strata = (
            None if labels is None else data_sets.within(label_codes(labels, n, name)[1])
            for name, labels in (("groups", groups), ("strata", strata))
        )
        if groups is not None and data_sets.count_labels(groups).min() < 2:
            raise InputError(
                "groups has one label only. At least 2 independent clusters are needed."
            )
        numbers = (None if own is None else np.asarray(own, float) for own in (weights, counts))
        return cls._make((groups, *numbers, strata))

    def at(self, rows: Integers) -> "Survey":
        return jax.tree.map(lambda values: values[rows], self)

    def weighting(self, n: int) -> Weighting | None:
        """Of one data set."""
        return check_weighting(
            n, None, sample_weight=self.sample_weight, counts=self.counts, strata=self.strata
        )

    @property
    def given(self) -> list[str]:
        return [role for role, values in self._asdict().items() if values is not None]

    def mean(self, losses: Floats) -> Floats:
        """Over the rows of one data set."""
        weighting = self.weighting(len(losses))
        return np.asarray(losses.mean(axis=0) if weighting is None else weighting.weights @ losses)

    def fit_weights(self, data_sets: Groups) -> Floats | None:
        """By row, with a mean of 1 in each data set. A row's count is already in its loss."""
        if self.sample_weight is None and self.strata is None:
            return None
        weights = np.empty(len(data_sets.order))
        for rows in np.split(data_sets.order, data_sets.starts[1:]):
            own = self.at(rows).weighting(len(rows))
            assert own is not None
            weights[rows] = own.weights / own.weights.mean()
        return weights

    def units(self, rows: Integers) -> Units | None:
        """For the sandwich correction of data sets with these (B, n) rows."""
        if all(values is None for values in self):
            return None
        own = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
        return Units(own if self.groups is None else self.groups[rows], np.ones(rows.shape))
