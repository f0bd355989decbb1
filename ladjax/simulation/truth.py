"""The models' true losses in each cell, given or estimated, and the target sets that follow."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ladjax.arguments.request import per_model
from ladjax.arguments.tolerances import DEFAULT_GRID_SIZE, check_grid, covering_grid
from ladjax.core.scores import target_set
from ladjax.engine.chunks import compute_chunks
from ladjax.engine.job import Job, Outputs
from ladjax.engine.keys import Stream, replicate_key, stream_root
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.engine.progress import progress_bar
from ladjax.errors import InputError
from ladjax.fitting.data import Data
from ladjax.fitting.status import has_converged
from ladjax.numerics.arrays import matmul
from ladjax.pipeline.refitting import Baselines, Refitter
from ladjax.simulation.design import Cell
from ladjax.simulation.generators import Generator
from ladjax.simulation.trials import Trials
from ladjax.support.checks import finite_number, listing, one_of, whole_number
from ladjax.support.report import counted
from ladjax.support.tracing import users_code

# True losses that agree to this share of their range are tied, as they would be on paper.
_TIE_TOLERANCE = 1e-9
_FEWEST_ROUNDS, _FEWEST_ROWS, _MOST_VALUES = 32, 1024, 2**25
# A t with 31 degrees of freedom is this far from zero once in 5,000 times.
_ERRORS_IN_A_TIE = 4.2


@dataclass(frozen=True)
class Truth:
    """One cell's truth.

    Attributes:
        losses: (K,) as given or estimated.
        gaps: (K,) distances from the best, with ties made exact.
        errors: (K,) standard errors of the gaps; zeros if they were given.
        tied: (K,), true where an estimate was made equal to a better model's.
        explainable: The delta at which tau is 1, if it is known.
        unconverged: How many of the fits behind an estimate did not converge.
    """

    losses: np.ndarray
    gaps: np.ndarray
    errors: np.ndarray
    tied: np.ndarray
    explainable: float | None = None
    unconverged: int = 0

    def target(self, complexity: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """(deltas, K) booleans."""
        delta, tolerance = self._deltas(grid), _TIE_TOLERANCE * np.ptp(self.gaps)
        with jax.enable_x64(True):
            return np.array(_target_set(self.gaps, complexity, delta, atol=tolerance))

    def is_uncertain(self, complexity: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """(deltas,): where a gap that decides the target set is within its error of the delta."""
        simpler_or_equal = complexity[None] <= complexity[:, None]
        decides = self.gaps <= np.where(simpler_or_equal, self.gaps, np.inf).min(axis=1)
        near = np.abs(self.gaps - self._deltas(grid)[:, None]) < _ERRORS_IN_A_TIE * self.errors
        return np.asarray((near & decides & (self.gaps > 0)).any(axis=1))

    def _deltas(self, grid: np.ndarray) -> np.ndarray:
        return grid if self.explainable is None else grid * max(self.explainable, 0)


_target_set = jax.jit(target_set)


@dataclass(frozen=True)
class StatedTruth:
    """The arguments of `simulate` that say what is true."""

    losses: Any
    explainable: Any
    rows: int
    has_design: bool

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.losses, str) and bool(
            one_of(self.losses, "true_losses", ["estimate"])
        )

    @property
    def by_cell(self) -> bool:
        return self.has_design or _depends_on_n(self.losses) or _depends_on_n(self.explainable)

    def check_tolerances(self, delta: Any, tau: Any) -> np.ndarray | None:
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
        if self.losses is None:
            raise InputError("Give delta, or true_losses from which a grid can be chosen.")
        if self.by_cell and (self.is_estimated or callable(self.losses)):
            raise InputError(
                "The truth varies by cell, so no one grid covers it. Give delta or tau."
            )
        return None

    def covering_grid(self, truths: list[Any], complexity: np.ndarray) -> np.ndarray:
        gaps = truths[0].gaps if self.is_estimated else truths[0].losses - truths[0].losses.min()
        return covering_grid(gaps, 1.25 * gaps, complexity, DEFAULT_GRID_SIZE)

    def resolve(
        self,
        cells: list[Cell],
        generators: list[Generator],
        trials: list[Trials],
        names: list[str],
        words: np.ndarray,
        client: Any,
        progress: bool | None,
    ) -> list[Any]:
        """Each cell's `Truth`, or None."""
        if self.losses is None:
            return [None] * len(cells)
        if not self.is_estimated:
            return [_given(self.losses, self.explainable, cell, names) for cell in cells]
        rows = whole_number(self.rows, "truth_rows", _FEWEST_ROUNDS * 2 * _FEWEST_ROWS, 2**32)
        return _estimated(cells, generators, trials, names, rows, words, client, progress)


def truth_caveats(
    cells: list[Cell], truths: list[Any], complexity: np.ndarray, grid: np.ndarray
) -> list[str]:
    if truths[0] is None:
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


def _depends_on_n(stated: Any) -> bool:
    """Whether it is a function with an argument named n."""
    return callable(stated) and "n" in inspect.signature(stated).parameters


def _given(true_losses: Any, true_explainable: Any, cell: Cell, names: list[str]) -> Truth:
    """From values, or from functions of the cell's factors."""

    def at_cell(stated: Any, name: str) -> Any:
        arguments = cell.factors | ({"n": cell.n} if _depends_on_n(stated) else {})
        fix = "It gets each factor by name, and n if it has such an argument."
        with users_code(f"At {cell}, {name}", fix):
            return stated(**arguments) if callable(stated) else stated

    losses = per_model(at_cell(true_losses, "true_losses"), "true_losses", names, signed=True)
    gaps, none = losses - losses.min(), np.zeros(len(names))
    truth = Truth(losses, np.where(gaps > _TIE_TOLERANCE * gaps.max(), gaps, 0), none, none > 0)
    if true_explainable is None:
        return truth
    scale = finite_number(at_cell(true_explainable, "true_explainable"), "true_explainable")
    return replace(truth, explainable=scale)


def _estimated(
    cells: list[Cell],
    generators: list[Generator],
    trials: list[Trials],
    names: list[str],
    rows: int,
    words: np.ndarray,
    client: Any,
    progress: bool | None,
) -> list[Truth]:
    """Each cell's truth, from about `rows` new rows.

    In each round the models are fitted to one large sample and evaluated on a fresh one. The
    in-sample loss is as much too low as the fresh one is too high, so their mean has no bias to
    first order, and the spread over rounds includes the error of fitting. A sample is many data
    sets of the cell's own n, so it suits a generator that depends on n.
    """
    rounds, jobs = _Rounds(generators, trials), []
    for position, (cell, work) in enumerate(zip(cells, trials, strict=True)):
        affordable = max(_MOST_VALUES // (2 * work.refitter.values_per_row), _FEWEST_ROWS)
        size = max(min(rows // (2 * _FEWEST_ROUNDS), affordable), cell.n)
        arguments = position, size, stream_root(words, Stream.TRUTH, *cell.seed_labels)
        jobs.append(Job(rounds, max(rows // (2 * size), _FEWEST_ROUNDS), 1, arguments=arguments))
    found: dict[Job, list[Any]] = {job: [] for job in jobs}
    chunks = [(job, range(start, start + 1)) for job in jobs for start in range(job.replicates)]
    with progress_bar(len(chunks), "true losses", progress) as bar:
        for (job, _), outputs in compute_chunks(chunks, client):
            found[job].append(outputs)
            bar.update()
    return [
        _from_rounds(found[job], work.complexity, cell, names)
        for job, work, cell in zip(jobs, trials, cells, strict=True)
    ]


@dataclass(frozen=True)
class _Rounds:
    generators: list[Generator]
    trials: list[Trials]

    def __call__(self, index: Array, inputs: None, cell: int, size: int, root: Any) -> Outputs:
        work = self.trials[cell]
        copies, number = size // work.n, int(np.asarray(index)[0])
        replicates = np.arange(2 * copies * number, 2 * copies * (number + 1), dtype=np.uint32)
        stacked = self.generators[cell].many(root, replicates)
        # Padded to one length, the cells of every n share the compiled fits.
        used, row = copies * work.n, np.arange(2 * size)
        data = jax.tree.map(
            lambda leaf: np.asarray(leaf).reshape(-1, *leaf.shape[2:]).take(row, 0, mode="clip"),
            stacked,
        )
        return truth_kernel(work.refitter, work.baselines, ~root, number, data, row // used)


@taking_turns_at_lapack
@jax.jit
def truth_kernel(
    refitter: Refitter,
    baselines: Baselines | None,
    root: Array,
    number: Array,
    data: Data,
    part: Array,
) -> Outputs:
    """Fit to the rows of `part` 0, and average the losses over those and the rows of `part` 1."""
    key, share = replicate_key(root, number), (part < 2) / (part < 2).sum()

    def mean_losses(fit: Refitter) -> tuple[Array, Array]:
        refits = replace(fit, correction="count")(key, data, (part == 0).astype(float))
        return matmul(share, refits.losses), refits.endings["status"]

    losses, status = mean_losses(refitter)
    found = {"losses": losses, "unconverged": (~has_converged(status)).sum()}
    if baselines is not None:
        found["explainable"] = baselines.explainable(mean_losses(baselines.refitter)[0], losses)
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), found)


def _from_rounds(rounds: list[Any], complexity: np.ndarray, cell: Cell, names: list[str]) -> Truth:
    found = {name: np.concatenate([one[name] for one in rounds]) for name in rounds[0]}
    by_round, explainable = found["losses"], found.get("explainable")
    if not (finite := np.isfinite(by_round).all(axis=0)).all():
        raise InputError(
            f"At {cell}, {listing(np.array(names)[~finite])} gave losses that are not finite on a "
            "large sample, so the truth cannot be estimated. Mend the data or those models, or "
            "give true_losses as numbers."
        )
    losses = by_round.mean(axis=0)

    def errors_from(model: Any) -> np.ndarray:
        differences = by_round - by_round[:, model, None]
        return np.asarray(differences.std(axis=0, ddof=1) / np.sqrt(len(by_round)))

    best = losses.argmin()
    gaps = losses - losses[best]
    classes = (complexity == level for level in np.unique(complexity))
    for members in (np.ones(len(losses), bool), *classes):
        leader = np.where(members, gaps, np.inf).argmin()
        close = np.abs(losses - losses[leader]) <= _ERRORS_IN_A_TIE * errors_from(leader)
        gaps = np.where(members & close, gaps[leader], gaps)
    scale = None if explainable is None else float(explainable.mean())
    tied = gaps != losses - losses[best]
    return Truth(losses, gaps, errors_from(best), tied, scale, int(found["unconverged"].sum()))
