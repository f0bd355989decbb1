"""The result of `ladjax.mixture_posterior`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ladjax.support.report import Column, Report, Reported, Table, counted, data_frame, formatted
from ladjax.support.storage import Saved
from ladjax.support.types import Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_DISAGREEMENT, _LARGEST_R_HAT = 0.15, 1.05
_LEAST_SHOWN = 0.005


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixturePosterior(Reported, Saved):
    """The posterior on the number of components, from `ladjax.mixture_posterior`.

    Attributes:
        k: 1 to `max_components`.
        by_chain: (chains, len(k)) probabilities, as each chain estimates them.
        occupied: (chains, kept steps), how many components held an observation.
        r_hat: The split R-hat of `occupied`. It is near 1 when the chains have mixed.
        n: The number of observations.
        caveats: Reasons to doubt the result. Each was also issued as a warning.
    """

    k: Integers
    by_chain: Floats
    occupied: Integers
    r_hat: float
    n: int
    caveats: list[str]

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each k, from all the chains."""
        return np.asarray(self.by_chain.mean(axis=0))

    @property
    def mcse(self) -> np.ndarray:
        """The standard errors of `probabilities`, from the spread between chains."""
        return np.asarray(self.by_chain.std(axis=0, ddof=1) / np.sqrt(len(self.by_chain)))

    @property
    def disagreement(self) -> float:
        """The largest total variation distance between one chain's posterior and that of all."""
        return float(np.abs(self.by_chain - self.probabilities).sum(axis=1).max() / 2)

    @property
    def chains_agree(self) -> bool:
        """Whether `disagreement` is at most 0.15 and `r_hat` at most 1.05."""
        return self.disagreement <= _LARGEST_DISAGREEMENT and self.r_hat <= _LARGEST_R_HAT

    def to_frame(self) -> "pd.DataFrame":
        """A row for each k, with its probability and that probability's standard error."""
        return data_frame(k=self.k, probability=self.probabilities, mcse=self.mcse)

    def sections(self) -> Report:
        shown = self.probabilities >= _LEAST_SHOWN
        columns = [
            Column("k", formatted(self.k[shown], "d")),
            Column("probability", formatted(self.probabilities[shown], ".3f")),
            Column("standard error", formatted(self.mcse[shown], ".3f")),
        ]
        title = f"Posterior on the number of components, from {counted(self.n, 'observation')}"
        table = Table(f"Values with a probability of at least {_LEAST_SHOWN}", columns)
        notes = [f"The chains agree: {describe_mixing(self)}."] if self.chains_agree else []
        return Report(title, [table], notes, self.caveats)


def describe_mixing(result: MixturePosterior) -> str:
    return (
        f"the {len(result.by_chain)} of them differ from their average by up to "
        f"{result.disagreement:.2f} in total variation, and split R-hat is {result.r_hat:.2f}"
    )
