"""Fit every model to every data set, in batches of bounded size on every core."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ladjax.engine.chunks import choose_chunk_size
from ladjax.engine.keys import replicate_key
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.engine.progress import progress_bar
from ladjax.engine.threads import map_on_threads
from ladjax.fitting.batch import (
    Correction,
    Outcome,
    Stack,
    fit_held_out,
    fit_in_sample,
    stack_fitters,
)
from ladjax.fitting.candidate import Estimate, Fitter
from ladjax.fitting.data import Data
from ladjax.fitting.grouping import Groups
from ladjax.numerics.arrays import map_rows


class Recipe(NamedTuple):
    """How to fit: the correction, and the number of folds or 0."""

    correction: Correction = "count"
    folds: int = 0


@dataclass(frozen=True)
class ModelResults:
    """One model's results: `losses` by row of the data, the rest by data set."""

    fitter: Fitter
    estimates: Estimate
    losses: np.ndarray
    effective_params: np.ndarray
    integration_error: np.ndarray


class _Task(NamedTuple):
    stack: Stack
    models: np.ndarray
    data_sets: np.ndarray
    length: int


def fit_everything(
    fitters: Sequence[Fitter],
    data: Data,
    groups: Groups,
    root: np.ndarray,
    recipe: Recipe,
    fold: np.ndarray | None,
    progress: bool | None,
) -> list[ModelResults]:
    """The results of each fitter, in order."""

    def run(task: _Task) -> tuple[np.ndarray, np.ndarray, Outcome]:
        rows, weights = groups.padded_rows(task.data_sets, task.length)
        chosen = jax.tree.map(lambda leaf: leaf[task.models], task.stack.fitters)
        inputs = jax.tree.map(lambda leaf: leaf.take(rows, axis=0), (data, fold))
        outcome = fit_kernel(chosen, root, *inputs, weights, recipe, len(task.models))
        return rows[weights > 0], weights > 0, jax.device_get(outcome)

    results: dict[int, ModelResults] = {}
    n_sets = len(groups.sizes)
    with progress_bar(len(fitters) * n_sets, "fits", progress) as bar:
        for task, (rows, real, outcome) in map_on_threads(run, _tasks(fitters, groups, recipe)):
            for slot, position in enumerate(task.stack.positions[task.models]):
                found = jax.tree.map(lambda leaf, slot=slot: leaf[slot], outcome)
                if position not in results:
                    blank = jax.tree.map(
                        lambda leaf: np.empty((n_sets, *leaf.shape[1:]), leaf.dtype), found.estimate
                    )
                    results[position] = ModelResults(
                        fitters[position],
                        blank,
                        np.empty(len(groups.order)),
                        *np.empty((2, n_sets)),
                    )
                result = results[position]
                result.losses[rows] = found.losses[real]
                result.effective_params[task.data_sets] = found.effective_params
                result.integration_error[task.data_sets] = found.integration_error
                for whole, part in zip(
                    *map(jax.tree.leaves, (result.estimates, found.estimate)), strict=True
                ):
                    whole[task.data_sets] = part
            bar.update(len(set(task.models)) * len(set(task.data_sets)))
    return [results[position] for position in range(len(fitters))]


def _tasks(fitters: Sequence[Fitter], groups: Groups, recipe: Recipe) -> Iterator[_Task]:
    stacks = [
        (stack, fitters[stack.positions[0]].values_per_row()) for stack in stack_fitters(fitters)
    ]
    # The heaviest go first, so that no core is left with a long task at the end.
    for stack, values_per_row in sorted(stacks, key=lambda pair: -pair[1]):
        for members in groups.by_length():
            length = int(groups.sizes[members].max())
            memory = 8 * length * values_per_row * (recipe.folds + 1)
            slots = np.arange(len(stack.positions))[::-1]
            for models in slots[:, None] if stack.fitters.branches else _even_chunks(slots, memory):
                for data_sets in _even_chunks(members, memory * len(models)):
                    yield _Task(stack, models, data_sets, length)


def _even_chunks(items: np.ndarray, bytes_each: int) -> np.ndarray:
    """(chunks, size) items. The last is repeated to fill its chunk, so one shape compiles."""
    chunks = -(-len(items) // choose_chunk_size(None, len(items), bytes_each))
    return np.pad(items, (0, -len(items) % chunks), mode="edge").reshape(chunks, -1)


@taking_turns_at_lapack
@partial(jax.jit, static_argnums=(5, 6))
def fit_kernel(
    fitters: Fitter,
    root: Array,
    data: Data,
    fold: Any,
    weights: Array,
    recipe: Recipe,
    n_models: int,
) -> Outcome:
    """Outcomes with the leading axes (models, data sets).

    Every fit gets the same key, so that none depends on which others are fitted beside it.
    """
    key = replicate_key(root, 0)

    def one(data: Data, fold: Any, weights: Array) -> Outcome:
        if recipe.folds:
            return fit_held_out(fitters, n_models, key, data, weights, fold, recipe.folds)
        return fit_in_sample(fitters, n_models, key, data, weights, recipe.correction)

    return map_rows(one, data, fold, weights, size=len(weights), out_axis=1)
