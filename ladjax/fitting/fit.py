"""Fit candidate models to data."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import cycle
from typing import Any, NamedTuple, overload

import jax
import numpy as np

from ladjax.engine.effort import Effort
from ladjax.engine.keys import Seed, Stream, as_seed_state, stream_root
from ladjax.engine.memory import Allowance, even_chunks
from ladjax.engine.progress import progress_bar
from ladjax.engine.threads import map_on_threads
from ladjax.errors import warned
from ladjax.fitting.assembly import FitsByPosition, ModelResults
from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import as_data, count_rows, with_derived
from ladjax.fitting.fits import Fits, GroupedFits
from ladjax.fitting.folds import assign_folds
from ladjax.fitting.grouping import Groups
from ladjax.fitting.model_set import FitOptions, ModelSet, check_candidates
from ladjax.fitting.record import worse_of
from ladjax.fitting.rows import (
    Missing,
    advice_on_missing,
    bind,
    common_response,
    derivation,
    naming_rows,
    split_labels,
    take_rows,
    usable_rows,
)
from ladjax.fitting.stacks import Correction, DataSets, Outcome
from ladjax.fitting.status import Status
from ladjax.fitting.survey import Survey
from ladjax.numerics.device import current_device
from ladjax.support.limits import require_memory
from ladjax.support.types import Data, Floats, Integers

Candidates = Sequence[Candidate] | Candidate


@overload
def fit(candidates: Candidates, data: Data, *, by: None = None, **options: Any) -> Fits: ...
@overload
def fit(candidates: Candidates, data: Data, *, by: Data, **options: Any) -> GroupedFits: ...
def fit(  # type: ignore[misc]
    candidates: Candidates,
    data: Data,
    *,
    seed: Seed = 0,
    correction: Correction = "count",
    folds: Data = None,
    instability: bool | None = None,
    groups: Data = None,
    sample_weight: Data = None,
    counts: Data = None,
    strata: Data = None,
    by: Data = None,
    missing: Missing = "refuse",
    baselines: bool = True,
    progress: bool | None = None,
) -> Fits | GroupedFits:
    """Fit each candidate, and evaluate its loss on each observation.

    Args:
        candidates: Models from `ladjax.models`.
        data: An array, a tuple of arrays, a dict of them or a data frame, with one row per
            observation. Each family says what it expects.
        seed: An int or a JAX key, for the restarts and the folds.
        correction: "count" for the paper's d / (2n), or "sandwich" for trace(J^-1 V) / (2n),
            which does not assume that the model is right but is noisier in small samples.
        folds: Report held-out losses, which need no correction: a number of random folds, or a
            fold label for each row. A search has 5 by default, and is redone in each; 0 is none.
        instability: Widen the intervals by how much the folds' fits differ. By default, only if a
            candidate is a search.
        groups: Each row's cluster. Folds then keep clusters whole, and without folds the
            correction is the sandwich of the clusters' totals.
        sample_weight: Sampling weights. The models are fitted to the weighted loss.
        counts: How many units each row is the total of. They leave the fits as they are.
        strata: Each row's stratum. The strata count equally in the fits. Each of these four is a
            value for each row or the name of a column, and travels on to `ladjax.compare`.
        by: Fit each group of rows separately, all in batches: a label for each row, or the name
            of a column of `data`. A group whose fit fails gets a status, and raises no error.
            The groups share a formula's levels and knots.
        missing: "refuse" rows with a missing value, or "drop" those that lack one in a column that
            any model uses. Every model then loses the same rows, and `notes` says how many.
        baselines: Whether also to fit the family's noise and flexible models, which tau needs.
        progress: As for `ladjax.sweep`.

    Returns:
        `Fits`, or with `by` a mapping from each label to its `Fits`.

    Raises:
        InputError: For unusable data, a model with no finite loss, or a fit that raises.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> data = np.random.default_rng(0).normal([1.0, 0.0], size=(500, 2))
        >>> candidates = [ladjax.models.SparseNormal(free) for free in ([], [0], [0, 1])]
        >>> ladjax.compare(ladjax.fit(candidates, data), tau=0.1).selected(0.05)
        ['free {0}']
    """
    stated, has_groups = check_candidates(candidates), groups is not None
    options, folds = FitOptions.checked(stated, correction, folds, instability, has_groups)
    design = {"groups": groups, "sample_weight": sample_weight, "counts": counts, "strata": strata}
    named = {role: name for role, name in design.items() if isinstance(name, str)}
    read = set(named.values())
    read &= {name for model in stated for name in model.variables() or ()} if read else read
    given = usable_rows(split_labels(data, read, by=by, folds=folds, **design), stated, missing)
    bound = bind(stated, given.source, named)
    derived = with_derived(given.source, derivation(bound))
    with advice_on_missing(given, bound):
        data = as_data(derived)
        models = ModelSet.of(bound, data, options, baselines)
        models.check(data)
    if derivation(bound) or not models.is_compiled:
        common_response(bound, data, given.source)

    (by, folds, *by_row), state = given.labels, as_seed_state(seed)
    fold, n_folds = None, 0
    with naming_rows(given.row_labels):
        data_sets = Groups.from_labels(by, count_rows(data))
        survey = Survey.checked(data_sets, given.row_labels, *by_row)
        if folds is not None:
            root = stream_root(state, Stream.FOLDS)
            fold, n_folds = assign_folds(data_sets, folds, root, survey.groups)
    if options.instability:
        needed = 24 * len(data_sets.order) * n_folds * len(stated)
        require_memory(needed, "Every row's loss under every fold", "Give fewer folds.")
    weights, root = survey.fit_weights(data_sets), stream_root(state, Stream.FITS)
    work = _Work(data, given.source, data_sets, survey, weights, fold, n_folds, root)
    results = work.results(models, progress)
    own_folds = np.ndim(folds) > 0
    fits = FitsByPosition(models, data, given, data_sets, survey, fold, own_folds, results, named)
    result = fits.only() if by is None else fits.grouped()
    warned(result.caveats)
    return result


class _Task(NamedTuple):
    """Some models, their places in the whole set, and the data sets that they are fitted to.

    If `device` is None, all the devices share the data sets.
    """

    models: ModelSet
    positions: Integers
    data_sets: Integers
    n: int
    padded_length: int
    device: jax.Device | None
    allowance: Allowance


class _Work(NamedTuple):
    """Fits every model to every group of rows, in batches of bounded size on every device."""

    data: Data
    source: Data
    groups: Groups
    survey: Survey
    weights: Floats | None
    fold: Integers | None
    n_folds: int
    root: np.ndarray

    def results(self, models: ModelSet, progress: bool | None) -> list[ModelResults]:
        n_sets, results = len(self.groups.sizes), dict[int, ModelResults]()
        n_rows, count = len(self.groups.order) * (self.n_folds + 1), current_device().count
        effort, tasks = models.effort_for(n_rows), list(self._tasks(models, models.size_of(n_rows)))
        # Tasks that every device shares must not all hold its memory at once.
        threads = count + 1 if all(task.device for task in tasks) else None
        with effort.applied(), progress_bar(len(models.models) * n_sets, "fits", progress) as bar:
            done = map_on_threads(self._run, tasks, threads)
            for task, outcome in (part for _, parts in done for part in parts):
                rows, weights = self.groups.padded_rows(task.data_sets, task.n)
                real = weights > 0
                real_rows = rows[real]
                for slot, position in enumerate(task.positions):
                    own = jax.tree.map(lambda leaf, slot=slot: leaf[:, slot], outcome)
                    if position not in results:
                        results[position] = ModelResults.blank(own, n_sets, len(self.groups.order))
                    results[position].fill(own, task.data_sets, real_rows, real)
                bar.update(len(set(task.positions)) * len(set(task.data_sets)))
        return [results[position] for position in range(len(models.models))]

    def _tasks(self, models: ModelSet, size: Effort) -> Iterator[_Task]:
        """Too few data sets to share go to each device in turn, unless the job is tiny."""
        count = current_device().count
        in_turn = cycle(jax.local_devices() if count > 1 and size > Effort.LEAST else [None])
        for members in self.groups.by_length():
            n, is_shared = int(self.groups.sizes[members].max()), len(members) >= count
            length = size.padded_length(n)
            for piece, positions in models.pieces(length):
                allowance, devices = Allowance(), count if is_shared else 1
                for data_sets in even_chunks(members, piece.bytes_held(length), devices):
                    device = None if is_shared else next(in_turn)
                    yield _Task(piece, positions, data_sets, n, length, device, allowance)

    def _run(self, task: _Task) -> list[tuple[_Task, Outcome]]:
        def run_part(start: int, stop: int, size: int) -> tuple[_Task, Outcome]:
            part = task._replace(data_sets=task.data_sets[start:stop])
            return part, self._fit(part)

        with jax.default_device(task.device) if task.device else nullcontext():
            return task.allowance.in_parts(run_part, len(task.data_sets), len(task.data_sets))

    def _fit(self, task: _Task) -> Outcome:
        """With folds, the parameters are still those from all the rows."""
        rows, weights = self.groups.padded_rows(task.data_sets, task.n)
        arrays = jax.tree.map(lambda leaf: leaf.take(rows, axis=0), self.data)
        weights = weights if self.weights is None else weights * self.weights[rows]
        data = DataSets(arrays, weights, self.root, np.zeros(len(rows), np.uint32))
        if task.models.options.correction == "sandwich":
            data = data._replace(units=self.survey.units(rows))
        if not task.models.is_compiled:
            sizes = self.groups.sizes[task.data_sets].tolist()
            sources = [
                take_rows(self.source, r[:size]) for r, size in zip(rows, sizes, strict=True)
            ]
            data = data._replace(sources=sources, sizes=sizes)
        (whole,) = jax.device_get(task.models.fit(data, task.padded_length).outcomes)
        if self.fold is None:
            return whole
        held_out = task.models.held_out(data, self.fold[rows], self.n_folds, task.padded_length)
        (held,) = jax.device_get(held_out.outcomes)
        estimate = worse_of(held.estimate, whole.estimate)
        params = whole.estimate.params
        if not task.models.is_compiled:
            params = np.where(estimate.status == Status.RAISED, estimate.params, params)
        estimate = estimate._replace(params=params)
        by_fold = held.by_fold._replace(whole_status=whole.estimate.status)
        return whole._replace(estimate=estimate, losses=held.losses, by_fold=by_fold)
