"""The models' true losses in each cell, given or estimated, and the target sets that follow."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ladjax.arguments.options import PerModel
from ladjax.arguments.request import per_model
from ladjax.arguments.tolerances import DEFAULT_GRID_SIZE, check_grid, covering_grid
from ladjax.core.scores import target_set
from ladjax.engine.effort import Effort
from ladjax.engine.programs import Program
from ladjax.errors import InputError
from ladjax.simulation.design import Condition
from ladjax.support.checks import abbreviate, finite_number, listing, one_of, whole_number
from ladjax.support.report import counted
from ladjax.support.tracing import users_code

# True losses that agree to this share of their range are tied, as they would be on paper.
_TIE_TOLERANCE = 1e-9
FEWEST_ROUNDS, FEWEST_ROWS = 32, 1024
# A t with 31 degrees of freedom is this far from zero once in 5,000 times.
ERRORS_IN_A_TIE = 4.2


Target = str | Iterable[str] | Callable[..., str | Iterable[str]] | None


class Truth(NamedTuple):
    """One cell's truth.

    Attributes:
        losses: (K,) as given or estimated.
        gaps: (K,) distances from the best, with ties made exact.
        errors: (K,) standard errors of the gaps; zeros if they were given.
        tied: (K,), true where an estimate was made equal to a better model's.
        explainable: The delta at which tau is 1, if it is known.
        unconverged: How many of the fits behind an estimate did not converge.
        rows: From how many rows it was estimated.
    """

    losses: np.ndarray
    gaps: np.ndarray
    errors: np.ndarray
    tied: np.ndarray
    explainable: float | None = None
    unconverged: int = 0
    rows: int | None = None

    def target(self, complexity: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """(deltas, K) booleans."""
        delta, tolerance = self._deltas(grid), _TIE_TOLERANCE * np.ptp(self.gaps)
        with Effort.LEAST.applied():
            return np.array(_target_set(self.gaps, complexity, delta, tolerance))

    def is_uncertain(self, complexity: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """(deltas,): where a gap that decides the target set is within its error of the delta."""
        simpler_or_equal = complexity[None] <= complexity[:, None]
        decides = self.gaps <= np.where(simpler_or_equal, self.gaps, np.inf).min(axis=1)
        near = np.abs(self.gaps - self._deltas(grid)[:, None]) < ERRORS_IN_A_TIE * self.errors
        return np.asarray((near & decides & (self.gaps > 0)).any(axis=1))

    def _deltas(self, grid: np.ndarray) -> np.ndarray:
        return grid if self.explainable is None else grid * max(self.explainable, 0)


@Program
def _target_set(gaps: np.ndarray, complexity: np.ndarray, delta: np.ndarray, atol: float) -> Array:
    return target_set(gaps, complexity, delta, atol=atol)


@dataclass(frozen=True)
class StatedTruth:
    """The arguments of `simulate` that say what is true."""

    losses: PerModel
    explainable: PerModel
    rows: int
    has_design: bool
    target: Target = None

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.losses, str) and bool(
            one_of(self.losses, "true_losses", ["estimate"])
        )

    @property
    def by_cell(self) -> bool:
        return self.has_design or any(
            map(_depends_on_n, (self.losses, self.explainable, self.target))
        )

    def check_tolerances(self, delta: ArrayLike | None, tau: ArrayLike | None) -> np.ndarray | None:
        """The grid, or None if it is to be chosen from the truth."""
        if delta is not None and tau is not None:
            raise InputError("Give delta or tau, not both.")
        needs_scale = tau is not None and self.losses is not None and not self.is_estimated
        if needs_scale != (self.explainable is not None):
            raise InputError(
                "true_explainable, the noise model's true loss less the best, goes with tau and "
                'true_losses of your own. Give all three, or true_losses="estimate" without it.'
            )
        if delta is not None or tau is not None:
            return check_grid(delta, "delta") if tau is None else check_grid(tau, "tau")
        if self.losses is None and self.target is not None:
            raise InputError("LaD needs a tolerance. Give delta or tau, or only other methods.")
        if self.losses is None:
            raise InputError(
                "Give delta, or true_losses from which a grid can be chosen. Methods other than "
                "LaD can do with target alone."
            )
        if self.by_cell and (self.is_estimated or callable(self.losses)):
            raise InputError(
                "The truth varies by cell, so no one grid covers it. Give delta or tau."
            )
        return None

    def covering_grid(self, truth: Truth, complexity: np.ndarray) -> np.ndarray:
        gaps = truth.gaps if self.is_estimated else truth.losses - truth.losses.min()
        return covering_grid(gaps, 1.25 * gaps, complexity, DEFAULT_GRID_SIZE)

    def checked_rows(self) -> int:
        return whole_number(self.rows, "truth_rows", FEWEST_ROUNDS * 2 * FEWEST_ROWS, 2**32)

    def given(self, condition: Condition, names: list[str]) -> Truth:
        """From values, or from functions of the cell's factors."""
        losses = per_model(
            _at_cell(condition, self.losses, "true_losses"), "true_losses", names, signed=True
        )
        gaps, none, scale = losses - losses.min(), np.zeros(len(names)), None
        if self.explainable is not None:
            scale = finite_number(
                _at_cell(condition, self.explainable, "true_explainable"), "true_explainable"
            )
        gaps = np.where(gaps > _TIE_TOLERANCE * gaps.max(), gaps, 0)
        return Truth(losses, gaps, none, none > 0, scale)

    def named(self, condition: Condition, names: list[str]) -> np.ndarray:
        """(K,) booleans: the models that `target` names."""
        stated = _at_cell(condition, self.target, "target")
        listed = [stated] if isinstance(stated, str) or not np.iterable(stated) else list(stated)
        if unknown := [name for name in listed if not isinstance(name, str) or name not in names]:
            close = difflib.get_close_matches(str(unknown[0]), names, cutoff=0)
            raise InputError(
                f"target has {abbreviate(unknown[0])}, which is not a candidate's name. The "
                f"nearest are {listing(close)}."
            )
        if not listed:
            raise InputError(f"At {condition}, target names no model. Name at least one.")
        return np.isin(names, listed)


def _at_cell(condition: Condition, stated: PerModel, name: str) -> PerModel:
    arguments = condition.factors | ({"n": condition.n} if _depends_on_n(stated) else {})
    fix = "It gets each factor by name, and n if it has such an argument."
    with users_code(f"At {condition}, {name}", fix):
        return stated(**arguments) if callable(stated) else stated


def truth_caveats(
    cells: list[Condition], truths: Sequence[Truth], complexity: np.ndarray, grid: np.ndarray
) -> list[str]:
    if not truths:
        return []
    uncertain = np.array([truth.is_uncertain(complexity, grid) for truth in truths])
    caveats = []
    if uncertain.any():
        first = uncertain.any(axis=1).argmax()
        caveats.append(
            f"An estimated true gap is within its error of a tolerance in "
            f"{counted(uncertain.any(axis=1).sum(), 'cell')}, first at {cells[first]} for "
            f"{listing(grid[uncertain[first]].round(10))}, so the target set there may be wrong. "
            "Choose other tolerances, or raise truth_rows."
        )
    if unconverged := sum(truth.unconverged for truth in truths):
        caveats.append(
            f"{unconverged:,} of the fits that estimated the true losses did not converge, so "
            "those may be wrong. Try ladjax.fit on a large data set, or give true_losses yourself."
        )
    return caveats


def _depends_on_n(stated: object) -> bool:
    """Whether it is a function with an argument named n."""
    return callable(stated) and "n" in inspect.signature(stated).parameters
