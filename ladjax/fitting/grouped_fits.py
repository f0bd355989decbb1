"""The result of fitting candidates to many data sets."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ladjax.fitting.fits import Fits
from ladjax.fitting.status import Status, has_converged
from ladjax.report import Column, Report, Reported, Table, counted
from ladjax.storage import Saved
from ladjax.tidy import tidy_frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupedFits(Reported, Saved, Mapping[Any, Fits]):
    """A mapping from each group's label to its `Fits`, from `ladjax.fit(..., by=...)`.

    Attributes:
        labels: The G groups, in order of appearance.
        names: The K models.
        status_codes: (G, K) values of `ladjax.models.Status`.
        mean_loss: (G, K), without bias correction.
        caveats: Counts of what went wrong, by model.
        fits: The groups' fits by position. Each is put together when it is asked for.
    """

    labels: list[Any]
    names: list[str]
    status_codes: np.ndarray
    mean_loss: np.ndarray
    caveats: list[str]
    fits: Sequence[Fits]

    @property
    def converged(self) -> np.ndarray:
        """(G, K) booleans."""
        return has_converged(self.status_codes)

    def summary(self) -> "pd.DataFrame":
        """A row per group and model: the mean loss and how the fit ended."""
        return tidy_frame(
            group=np.fromiter(self.labels, object)[:, None],
            model=np.array(self.names, object),
            mean_loss=self.mean_loss,
            status=np.array([status.name.lower() for status in Status], object)[self.status_codes],
            converged=self.converged,
        )

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {label: position for position, label in enumerate(self.labels)}

    def __getitem__(self, label: Any) -> Fits:
        return self.fits[self._positions[label]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        return cls(fits=list(map(Fits._from_content, content.pop("fits"))), **content)

    def _report(self) -> Report:
        columns = [Column("model", self.names, numeric=False)]
        counts = [Counter(codes.tolist()) for codes in self.status_codes.T]
        for code in np.unique(self.status_codes):
            heading = Status(code).name.lower().replace("_", " ")
            columns.append(Column(heading, [f"{count[code]:,}" for count in counts]))
        title = f"{counted(len(self.names), 'model')} fitted to {counted(len(self), 'group')}"
        return Report(title, [Table("How the fits ended", columns)], caveats=self.caveats)
