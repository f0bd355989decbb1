"""What a method or a measure receives, and how one is applied to a block, in JAX or in NumPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from ladjax.engine.digests import fingerprinted
from ladjax.engine.keys import replicate_key
from ladjax.engine.programs import users_stage
from ladjax.engine.turns import PLAIN_PYTHON
from ladjax.errors import InputError, described_error
from ladjax.fitting.candidate import TERMS, Params
from ladjax.fitting.folds import Split
from ladjax.fitting.rows import copy_of
from ladjax.fitting.stacks import Stack
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import map_in_batches, namespace
from ladjax.simulation.cell import Cell
from ladjax.simulation.fitted import Analysis, FittedBlock
from ladjax.support.checks import whole_number
from ladjax.support.tracing import pytree, require_shape, static, users_code
from ladjax.support.types import Data, NumpyOrJax, PyTree

_FIX = "It gets a ladjax.Trial, and must be a JAX function, or be wrapped in methods.from_numpy."


HeldOut = Callable[[int], tuple[PyTree, PyTree]]


class _TrialFields(NamedTuple):
    losses: Array
    bias: Array
    n_params: Array
    complexity: Array
    delta: Array
    data: Data
    params: list[Params]
    key: Array


class Extras(NamedTuple):
    """What is not among a trial's fields. `resamples` are as a `FittedBlock` has them."""

    factors: dict[str, object]
    held_out: HeldOut
    groups: PyTree
    resamples: Array | None = None


class Trial(_TrialFields):
    """One simulated data set with its fits: what a method or a measure of your own receives.

    Both are JAX functions of it, unless they are wrapped in `ladjax.methods.from_numpy`. A method
    returns a weight from 0 to 1 for each model: (K,), or (deltas, K) if they depend on the
    tolerance. A measure returns one number. If it takes a second argument, it gets the (K,) weights
    of each method at each tolerance in turn.

    Attributes:
        losses: (n, K) in-sample losses, not corrected.
        bias: (K,) bias corrections.
        n_params: (K,).
        complexity: (K,).
        delta: (deltas,). With `tau`, they are this replicate's own.
        data: What the generator returned.
        params: Each model's fitted parameters, in its fitter's own form. A GLM's "coefficients"
            are the intercept and then every column of the set, with 0 for those it lacks. An
            `External` model has what its `fit` returned, which a JAX function sees as None.
        key: A JAX key of this replicate's own. In plain Python it is a seed for
            `numpy.random.default_rng`.
    """

    _extras: Extras

    def __getattr__(self, name: str) -> object:
        if name == "_extras":
            raise InputError(
                "A copy of a Trial has no factors or held_out. Use the one that the method was "
                "given, and do not wrap it in jax.jit: it is compiled anyway."
            )
        raise AttributeError(f"A Trial has no attribute {name!r}")

    @property
    def factors(self) -> dict[str, object]:
        """The cell's numeric factors, by name. In plain Python it has all the factors."""
        return self._extras.factors

    @property
    def groups(self) -> Array | None:
        """(n,) clusters of the rows, numbered from 0, if the study has `groups`."""
        return self._extras.groups

    @property
    def terms(self) -> Array:
        """(K, terms) booleans: which of a search's terms each size chose, on all the rows.

        The terms are in the order of the columns or the formula, without those in `always`.
        """
        masks = [own.get(TERMS) if isinstance(own, dict) else None for own in self.params]
        if any(mask is None for mask in masks) or len(set(map(np.shape, masks))) > 1:
            raise InputError(
                "A Trial has terms only if every candidate is a search among the same terms. "
                "Otherwise read a search's own from params[k]['terms']."
            )
        return namespace(*masks).stack(masks)

    def held_out(self, folds: int) -> tuple[Array, Array]:
        """(n, K) cross-validated losses, and each row's fold. All methods get the same folds."""
        return self._extras.held_out(whole_number(folds, "folds", 2, len(self.losses)))


Rule = Callable[..., ArrayLike]
# A method gives weights, a measure one number, and a measure of choices one for given weights.
Role = Literal["method", "measure", "choice"]


@dataclass(frozen=True)
class JaxRule:
    """A JAX function of a trial, with what it needs. It compiles as a program of its own.

    Attributes:
        subject: Names it in messages.
        folds: The numbers of folds that it asks for. None for a user's function, until `inspected`.
        is_users: Only a user's function is given the parameters.
        resamples: Whether it needs the cell's resamples.
    """

    function: Rule
    subject: str
    role: Role = "method"
    folds: tuple[int, ...] | None = None
    is_users: bool = True
    resamples: bool = False

    def inspected(self, cell: Cell, analysis: Analysis, n_methods: int) -> "JaxRule":
        """With the folds that it asks for, and known by what it computes for cells like this."""
        if self.folds is not None:
            return self
        asked: set[int] = set()

        def held_out(row: _Row, folds: int) -> tuple[NumpyOrJax, NumpyOrJax]:
            asked.add(folds)
            return row.losses.T * folds, row.replicate.astype(int) + jnp.full(cell.n, folds)

        def batch(*shape: int, dtype: DTypeLike = float) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((2, *shape), dtype)

        count, shapes = len(analysis.complexity), cell.generator.shapes
        own = shapes, cell.models.parameter_shapes(shapes, cell.n)
        arrays = batch(count, cell.n), batch(count), batch(count), batch(len(analysis.grid))
        own = jax.tree.map(lambda leaf: batch(*leaf.shape, dtype=leaf.dtype), own)
        groups = None if cell.groups is None else batch(cell.n, dtype=int)
        scores = batch(n_methods, len(analysis.grid), count, dtype=np.float32)
        more = {}, groups, scores if self.role == "choice" else None  # type: ignore[var-annotated]
        rows = _Row._make((batch(dtype=np.uint32), *arrays, *own, *more))
        apply = jax.vmap(lambda shared, row: shared.apply(row, partial(held_out, row)), (None, 0))
        known = fingerprinted(apply, self._shared(cell, analysis, None), rows)[0]
        return replace(
            self, function=replace(known, function=self.function), folds=(*sorted(asked),)
        )

    def __call__(self, block: FittedBlock, scores: NumpyOrJax | None = None) -> Array:
        cell, fits, held_out = block.cell, block.fits, {}
        for folds in self.folds or ():
            held_out[folds] = block.held_out(folds)
        params = [
            outcome.estimate.params
            for part, outcome in zip(cell.models.parts, fits.outcomes, strict=True)
            if self.is_users and isinstance(part.fitter, Stack)
        ]
        # A built-in method reads one kind of losses, so the other need not be made.
        losses = block.losses if self.is_users or not self.folds else held_out[self.folds[0]][0]
        arrays = (
            block.index,
            losses,
            block.bias(block.analysis.correction),
            fits.n_params,
            block.delta,
        )
        rows = _Row(*arrays, block.data.arrays, params, held_out, block.groups, scores)
        resamples = block.resamples if self.resamples else None
        return rule_stage(self._shared(cell, block.analysis, resamples), rows)

    def _shared(self, cell: Cell, analysis: Analysis, resamples: Array | None) -> "_Shared":
        factors = {name: np.float64(value) for name, value in cell.condition.numbers.items()}
        positions = tuple(
            tuple(part.positions.tolist())
            for part in cell.models.parts
            if self.is_users and isinstance(part.fitter, Stack)
        )
        return _Shared(cell.keys.methods, analysis.complexity, factors, resamples, self, positions)


class _Row(NamedTuple):
    replicate: PyTree
    losses: NumpyOrJax
    bias: NumpyOrJax
    n_params: NumpyOrJax
    delta: NumpyOrJax
    data: Data
    params: list[Params]
    held_out: Mapping[int, tuple[NumpyOrJax, NumpyOrJax]]
    groups: NumpyOrJax | None
    scores: NumpyOrJax | None


@pytree
class _Shared:
    root: np.ndarray
    complexity: np.ndarray
    factors: dict[str, np.float64]
    resamples: Array | None
    rule: JaxRule = static()
    positions: tuple[tuple[int, ...], ...] = static()

    def apply(self, row: _Row, held_out: HeldOut) -> Array:
        params = _by_model(self.positions, row.params, len(self.complexity))
        key, rule = replicate_key(self.root, row.replicate, fast=False), self.rule
        sizes = row.bias, row.n_params, self.complexity, row.delta
        trial = Trial._make((row.losses.T, *sizes, row.data, params, key))
        trial._extras = Extras(dict(self.factors), held_out, row.groups, self.resamples)

        def value_for(*weights: Array) -> Array:
            with users_code(rule.subject, _FIX):
                value = rule.function(trial, *weights)
                value = jnp.asarray(value, jnp.float32 if rule.role == "method" else float)
            _require_form(value, rule.subject, rule.role, trial)
            return value

        if row.scores is not None:
            return jax.vmap(jax.vmap(value_for))(jnp.asarray(row.scores, float))
        return jnp.atleast_2d(value_for()) if rule.role == "method" else value_for()


@users_stage
def rule_stage(shared: _Shared, rows: _Row) -> Array:
    def apply(row: _Row) -> Array:
        return shared.apply(row, lambda folds: (row.held_out[folds][0].T, row.held_out[folds][1]))

    return map_in_batches(apply, rows, 2 * rows.losses[0].size)


def apply_in_numpy(
    function: Rule, subject: str, role: Role, block: FittedBlock, scores: PyTree = None
) -> np.ndarray:
    """One replicate at a time. It is NaN where a fit failed, and where the function raises."""
    cell, fits = block.cell, block.fits
    needed = (
        block.losses,
        block.bias(block.analysis.correction),
        fits.n_params,
        fits.status,
        block.delta,
    )
    losses, bias, n_params, status, delta = map(np.asarray, needed)
    count, (groups, scores) = losses.shape[1], jax.device_get((block.groups, scores))
    shape = (delta.shape[1], count) if role == "method" else np.shape(scores)[1:3]
    values = np.full((len(losses), *shape), np.nan, np.float32 if role == "method" else float)
    positions = tuple(tuple(part.positions.tolist()) for part in cell.models.parts)
    by_part = [jax.tree.map(np.asarray, outcome.estimate.params) for outcome in fits.outcomes]
    errors, used = np.full(len(losses), "", object), dict[int, np.ndarray]()

    @cache
    def on_host(folds: int) -> tuple[np.ndarray, np.ndarray]:
        used[folds] = np.zeros(len(losses), bool)
        return np.asarray(block.fold_fits(folds).losses), np.asarray(block.fold(Split(folds))[0])

    def held_out(row: int, folds: int) -> tuple[NumpyOrJax, NumpyOrJax]:
        losses, fold = on_host(folds)
        used[folds][row] = True
        return np.array(losses[row]).T, fold[row].copy()

    for row, source in enumerate(block.data.sources):
        if (status[row] >= Status.NOT_FINITE).any():
            continue
        own = jax.tree.map(lambda leaf, row=row: leaf[row].copy(), by_part)
        arrays = losses[row].T, bias[row], n_params[row], block.analysis.complexity, delta[row]
        key = np.append(cell.keys.methods, block.index[row])
        params = [
            fitted if fitter.is_compiled else fitter.present(fitted)
            for fitter, fitted in zip(
                cell.models.fitters, _by_model(positions, own, count), strict=False
            )
        ]
        trial = Trial._make((*map(np.copy, arrays), copy_of(source), params, key))
        own_groups = None if groups is None else groups[row].copy()
        trial._extras = Extras(cell.condition.factors, partial(held_out, row), own_groups)
        for place in np.ndindex(shape if role == "choice" else ()):
            weights = [scores[row][place].astype(float)] if role == "choice" else []
            if not np.isfinite(weights).all():
                continue
            try:
                with PLAIN_PYTHON:
                    value = function(trial, *weights)
            except Exception as error:
                errors[row] = f"{subject[0].lower()}{subject[1:]} raised {described_error(error)}"
                continue
            with users_code(subject, "It must return numbers."):
                value = np.asarray(value, float)
            _require_form(value, subject, role, trial)
            values[(row, *place)] = value
    for folds, rows in used.items():
        block.held_out(folds, rows)
    block.raised = np.where(block.raised == "", errors, block.raised)
    return values


def _by_model(
    positions: tuple[tuple[int, ...], ...], by_part: list[Params], count: int
) -> list[Params]:
    params: list[Params] = [None] * count
    for places, stacked in zip(positions, by_part, strict=True):
        leaves, structure = jax.tree.leaves(stacked), jax.tree.structure(stacked)
        unstacked = list(map(list, leaves))
        for slot, place in enumerate(places):
            if place < count:
                params[place] = jax.tree.unflatten(structure, [leaf[slot] for leaf in unstacked])
    return params


def _require_form(value: NumpyOrJax, subject: str, role: Role, trial: Trial) -> None:
    if role != "method":
        require_shape(value, (), need=f"{subject} must have the shape ()")
    else:
        full = len(trial.delta), len(trial.complexity)
        need = f"{subject} must return weights of shape {full[1:]} or {full}"
        require_shape(value, full, full[1:], need=need)
