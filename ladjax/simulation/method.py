"""What a method or a measure is to a study: a function, and what it needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ladjax.arguments.prior import PriorLike
from ladjax.core.student import Covariance
from ladjax.fitting.candidate import Candidate
from ladjax.pipeline.resampling import SHARED_RESAMPLES
from ladjax.simulation.cell import Cell
from ladjax.simulation.trial import Rule
from ladjax.support.types import NumpyOrJax

# How many numbers a replicate's repeats of cross-validation may hold at once.
SPLIT_VALUES = 2**17


class Posterior(NamedTuple):
    """Which posterior a method needs. A prior or a temperature of None is the study's."""

    covariance: Covariance
    folds: int
    correction: str
    prior: PriorLike = None
    temperature: float | None = None


@dataclass(frozen=True)
class Method:
    """A method or a measure: its function, and what it needs.

    Attributes:
        apply: From a `FittedBlock`, or from `Posteriors` if it needs one, to (replicates, 1 or
            deltas, K) weights or to (replicates,) values. A measure of choices also gets the
            methods' weights, and gives (replicates, methods, deltas) values.
        posterior: The posterior that it needs.
        folds: The number of folds that it needs, if that is known before it is traced or run.
        refits: How many other fits it needs of each model.
        resamples: Whether it needs the cell's resamples.
        n_params: Whether it needs every model's parameter count.
        sources: Whether it needs the data in the user's own form.
        dense_scatter: Whether it needs a K by K matrix even where the losses have a low rank.
        stated: A built-in's description, or the user's function, by which a checkpoint knows it.
    """

    apply: Callable[..., NumpyOrJax]
    posterior: Posterior | None = None
    folds: int = 0
    refits: int = 0
    resamples: bool = False
    n_params: bool = False
    sources: bool = False
    dense_scatter: bool = False
    stated: str | Rule = field(default="", kw_only=True)

    def bytes_held(self, cell: Cell) -> int:
        """Roughly, while it is applied to one replicate. A user's function may hold more."""
        count, resamples = cell.models.n_candidates, SHARED_RESAMPLES if self.resamples else 0
        of_clusters = 0 if cell.groups is None else 4 * cell.n * resamples
        of_splits = SPLIT_VALUES if self.refits else 0
        return 8 * (count * 4 * (cell.n + count + resamples) + of_clusters + of_splits)


class Context(NamedTuple):
    """What a method is checked against, and inherits. `units` are the fewest rows or clusters."""

    candidates: list[Candidate]
    folds: int
    correction: str
    units: int
    is_serial: bool


def term_table(candidates: list[Candidate]) -> np.ndarray | None:
    """(K, terms): which models have each term that some lack. None unless all are made of terms."""
    by_model = [model.term_names() for model in candidates]
    known = [set(own) for own in by_model if own is not None]
    if len(known) < len(by_model):
        return None
    varying = sorted(set.union(*known) - set.intersection(*known))
    return np.array([[term in own for term in varying] for own in known], bool)
