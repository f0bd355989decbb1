"""The user's generator of data sets, as a JAX function or as any Python function."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import ClassVar, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Var

from ladjax.engine.digests import Fingerprinted, digest, fingerprinted, program_digest
from ladjax.engine.job import count_distinct
from ladjax.engine.keys import Seed, Stream, as_seed_state, replicate_key, stream_root
from ladjax.engine.programs import users_stage
from ladjax.engine.turns import PLAIN_PYTHON
from ladjax.errors import InputError, described_error
from ladjax.fitting.data import (
    Derive,
    NotNumeric,
    as_data,
    columns_of,
    count_rows,
    own_columns,
    with_derived,
)
from ladjax.fitting.rows import copy_of
from ladjax.numerics.arrays import map_in_batches
from ladjax.pipeline.running import PROBED_REPLICATES
from ladjax.simulation.design import Condition, check_design
from ladjax.support.checks import abbreviate, one_of, whole_number
from ladjax.support.limits import MOST_REPLICATES
from ladjax.support.tracing import pytree, static, users_code
from ladjax.support.types import Data

Kind = Literal["jax", "numpy"]
Generate = Callable[..., Data]

_KEY_SHAPES = jax.ShapeDtypeStruct((2,), "uint32"), jax.ShapeDtypeStruct((), "uint32")
_NUMPY_FIX = 'For a function of a numpy.random.Generator, give generator="numpy".'


@dataclass(frozen=True)
class Traced:
    """What is compiled in of a JAX generator. `call` takes a root, an index and traced factors."""

    call: Fingerprinted
    fixed: dict[str, object] = field(compare=False)
    shapes: Data = field(compare=False)
    uses_key: bool = field(compare=False, default=True)
    repeats: bool = field(compare=False, default=True)


@pytree
class JaxGenerator:
    """One cell's generator. Cells that differ only in `factors` that are traced share a program."""

    factors: dict[str, float]
    traced: Traced = static()
    is_compiled: ClassVar[bool] = True

    @property
    def shapes(self) -> Data:
        return self.traced.shapes

    def __call__(self, root: Array, index: Array) -> Data:
        return self.traced.call(root, index, self.factors)

    def many(
        self, root: np.ndarray, index: np.ndarray, with_sources: bool
    ) -> tuple[Data, list[Data]]:
        """These replicates' data sets, stacked, and perhaps each on its own in NumPy."""
        stacked = generate_stage((self, root), index)
        if not with_sources:
            return stacked, []
        leaves, structure = jax.tree.flatten(jax.device_get(own_columns(stacked)))
        rows = range(count_distinct(index))
        return stacked, [
            jax.tree.unflatten(structure, [leaf[row] for leaf in leaves]) for row in rows
        ]

    def sources(self, root: np.ndarray, count: int) -> list[Data]:
        return self.many(root, np.arange(count, dtype=np.uint32), with_sources=True)[1]

    def fingerprint(self) -> str:
        return self.traced.call.digest + digest([list(self.factors.values())])

    def seeding_problem(self) -> str:
        if not self.traced.uses_key:
            problem = "ignores its key, so every replicate is the same data set"
        elif not self.traced.repeats:
            problem = "draws numbers without its key, which are then the same in every replicate"
        else:
            return ""
        return (
            f"generate {problem}, and the standard errors are wrong. Use jax.random. {_NUMPY_FIX}"
        )


@users_stage
def generate_stage(shared: tuple[JaxGenerator, Array], index: Array) -> Data:
    generator, root = shared
    values = 16 * sum(leaf.size for leaf in jax.tree.leaves(generator.shapes))
    return map_in_batches(partial(generator, root), index, values)


@dataclass(frozen=True, eq=False)
class NumpyGenerator:
    """One cell's generator, which runs outside JAX. Replicate 0 of `first_root` sets the shapes."""

    generate: Generate
    condition: Condition
    first_root: np.ndarray
    derive: Derive | None = None
    is_compiled: ClassVar[bool] = False

    @cached_property
    def shapes(self) -> Data:
        first = self(self.first_root, 0)[0]
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), first)

    def __call__(self, root: np.ndarray, index: int) -> tuple[Data, Data]:
        """One data set as arrays, and as it was generated, with its text and its types."""
        source = self._source(root, index)
        return self._arrays(source, root, index), source

    def _source(self, root: np.ndarray, index: int) -> Data:
        rng = np.random.default_rng(np.random.SeedSequence(root, spawn_key=(index,)))
        try:
            with PLAIN_PYTHON:
                return self.generate(rng, self.condition.n, **self.condition.factors)
        except Exception as error:
            raise self._refusal(root, index, f"raised {described_error(error)}") from error

    def _arrays(self, source: Data, root: np.ndarray, index: int) -> Data:
        try:
            data = as_data(with_derived(source, self.derive))
        except Exception as error:
            raise self._refusal(
                root, index, f"gave data that raised {described_error(error)}"
            ) from error
        if (rows := len(jax.tree.leaves(data)[0])) != self.condition.n:
            raise self._refusal(root, index, f"gave {rows} rows. It must give n rows")
        return data

    def many(
        self, root: np.ndarray, index: np.ndarray, with_sources: bool
    ) -> tuple[Data, list[Data]]:
        """These replicates' data sets, stacked, and perhaps each as it was generated."""
        (shapes, structure), sources = jax.tree.flatten(self.shapes), []
        stacks = [np.empty((len(index), *leaf.shape), leaf.dtype) for leaf in shapes]
        forms = [(leaf.shape, leaf.dtype) for leaf in shapes]
        is_flat = type(self.shapes) in (tuple, jax.ShapeDtypeStruct)
        # One thread at a time fills a whole block, since taking turns by replicate is slower.
        with PLAIN_PYTHON:
            for row, replicate in enumerate(index[: count_distinct(index)].tolist()):
                source = self._source(root, replicate)
                leaves = list(source) if type(source) is tuple else [source]
                # Plain arrays like the first need no converting, which costs as much as they do.
                if not is_flat or [_form(leaf) for leaf in leaves] != forms:
                    leaves, own = jax.tree.flatten(self._arrays(source, root, replicate))
                    if own != structure or not all(map(_fits, leaves, shapes)):  # type: ignore[operator]
                        problem = "gave other columns, shapes or types than in replicate 0"
                        raise self._refusal(root, replicate, f"{problem}. They must be the same")
                for stack, leaf in zip(stacks, leaves, strict=True):
                    stack[row] = leaf
                if with_sources:
                    sources.append(copy_of(source))
        for stack in stacks:
            stack[row + 1 :] = stack[row]
        return jax.tree.unflatten(structure, stacks), sources

    def sources(self, root: np.ndarray, count: int) -> list[Data]:
        return [copy_of(self(root, index)[1]) for index in range(count)]

    def fingerprint(self) -> str:
        """The first data sets' sizes, rounded so that another processor gives the same."""
        stacked = self.many(self.first_root, np.arange(PROBED_REPLICATES), with_sources=False)[0]
        sizes = (np.nansum(np.abs(leaf, dtype=float)) for leaf in jax.tree.leaves(stacked))
        return " ".join(f"{size:.5g}" for size in sizes)

    def seeding_problem(self) -> str:
        first, again, *others = (
            digest(jax.tree.leaves(self(self.first_root, index)[0])) for index in (0, 0, 1, 2)
        )
        if first != again:
            problem = (
                "gave two data sets for one replicate, so the study cannot be repeated or resumed"
            )
        elif others == [first, first]:
            problem = (
                "gave the same data set in three replicates, so the standard errors mean nothing"
            )
        else:
            return ""
        return f"At {self.condition}, generate {problem}. Draw every random number from its rng."

    def _refusal(self, root: np.ndarray, index: int, problem: str) -> InputError:
        if not np.array_equal(root, self.first_root):
            return InputError(
                f"In rows for the truth or a test, at {self.condition}, generate {problem}."
            )
        return InputError(
            f"In replicate {index} of the cell {self.condition}, generate {problem}. "
            "ladjax.regenerate repeats that call, and a checkpoint keeps the chunks that were "
            "finished."
        )


Generator = JaxGenerator | NumpyGenerator


def make_generators(
    generate: Generate,
    kind: Kind,
    conditions: list[Condition],
    seed_state: np.ndarray,
    derivations: Sequence[Derive | None] = (),
) -> list[Generator]:
    """Each cell's generator, with any derived columns. Call it under `jax.enable_x64`."""
    one_of(kind, "generator", get_args(Kind))
    if not callable(generate):
        raise InputError("generate must be a function generate(key, n) that returns a data set.")
    pairs = list(zip_longest(conditions, derivations))
    if kind == "numpy":
        return [
            NumpyGenerator(generate, c, _data_root(seed_state, c), derive) for c, derive in pairs
        ]
    known: dict[str, Traced] = {}
    generators: list[Generator] = []
    for condition, derive in pairs:
        numbers = condition.numbers
        kinds = {name: type(value) for name, value in numbers.items()}
        others = [level for name, level in condition.shown.items() if name not in kinds]
        traced = known.get(alike := repr([id(derive), kinds, others]))
        if traced is None or any(traced.fixed.get(k, v) != v for k, v in numbers.items()):
            traced = known[alike] = _trace_numbers_if_possible(generate, condition, derive)
        free = {name: float(numbers[name]) for name in sorted(numbers) if name not in traced.fixed}
        generators.append(JaxGenerator(free, traced))
    return generators


def _data_root(seed_state: np.ndarray, condition: Condition) -> np.ndarray:
    return stream_root(seed_state, Stream.DATA, *condition.seed_labels)


def regenerate(
    generate: Generate,
    replicate: int,
    cell: Mapping[str, object],
    *,
    generator: Kind = "jax",
    seed: Seed = 0,
) -> Data:
    """One data set of a study, to debug it. It needs no result, so it works after an error.

    Args:
        generate: As given to `ladjax.simulate`.
        replicate: Counted from 0.
        cell: `n` and each factor's level, as a dict. Give a named level as `{name: value}`.
        generator: As given to `ladjax.simulate`.
        seed: As given to `ladjax.simulate`.

    Examples:
        >>> import ladjax
        >>> def generate(rng, n, effect):
        ...     return rng.normal(effect, size=(n, 1))
        >>> ladjax.regenerate(generate, 7, {"n": 50, "effect": 0.3}, generator="numpy").shape
        (50, 1)
    """
    if not hasattr(cell, "items") or "n" not in cell:
        raise InputError(f"cell must be a dict of n and the factors, not {abbreviate(cell)}.")
    crossed = {k: v if isinstance(v, Mapping) and len(v) == 1 else [v] for k, v in cell.items()}
    (condition,) = check_design(crossed, None)
    return replicate_data(generate, generator, condition, as_seed_state(seed), replicate)


def replicate_data(
    generate: Generate,
    kind: Kind,
    condition: Condition,
    seed_state: np.ndarray,
    replicate: int,
    as_generated: bool = False,
) -> Data:
    index = whole_number(replicate, "replicate", 0, MOST_REPLICATES)
    root = _data_root(seed_state, condition)
    with jax.enable_x64(True):
        (generator,) = make_generators(generate, kind, [condition], seed_state)
        if isinstance(generator, JaxGenerator):
            stacked = generator.many(root, np.array([index], np.uint32), with_sources=False)[0]
            return jax.tree.map(lambda leaf: np.array(leaf)[0], stacked)
        data, source = generator(root, index)
    # Text has no form as arrays, so a table that holds any stays as it was made.
    has_text = any(isinstance(column, NotNumeric) for column in (columns_of(data) or {}).values())
    return source if has_text or as_generated else data


def _trace_numbers_if_possible(
    generate: Generate, condition: Condition, derive: Derive | None
) -> Traced:
    """A number that sets a shape, a branch or a type is compiled in. The others stay arguments.

    They are traced as floats, since JAX's integers overflow and have no negative powers.
    """
    traced = first = _trace(generate, condition, derive, {})
    (again,), free = first.call.retrace(), dict[str, float]()
    for name, value in condition.numbers.items():
        with suppress(Exception):
            attempt = _trace(generate, condition, derive, free | {name: float(value)})
            if attempt.shapes == first.shapes:
                traced, free[name] = attempt, float(value)
    repeats = first.call.digest.startswith(program_digest(again))
    return replace(traced, uses_key=_depends_on_first_argument(again.jaxpr), repeats=repeats)


def _trace(
    generate: Generate, condition: Condition, derive: Derive | None, free: dict[str, float]
) -> Traced:
    """With the fast kind of key, unless the function calls a sampler that refuses it."""
    n, fixed = condition.n, {k: level for k, level in condition.factors.items() if k not in free}

    def generated(is_fast: bool, root: Array, index: Array, free: dict[str, Array]) -> Data:
        data = generate(replicate_key(root, index, fast=is_fast), n, **fixed, **free)
        return with_derived(jax.tree.map(_widened, data), derive)

    subject = f"generate(key, n{''.join(f', {name}=...' for name in condition.factors)})"
    with users_code(subject, _NUMPY_FIX):
        try:
            call, shapes = fingerprinted(partial(generated, True), *_KEY_SHAPES, free)
        except NotImplementedError:
            call, shapes = fingerprinted(partial(generated, False), *_KEY_SHAPES, free)
    if (rows := count_rows(shapes)) != n:
        raise InputError(f"generate(key, {n}) gave {rows} rows. It must give n rows.")
    return Traced(call, fixed, shapes)


def _depends_on_first_argument(jaxpr: Jaxpr) -> bool:
    reached = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in reached for atom in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(atom, Var) and atom in reached for atom in jaxpr.outvars)


def _widened(leaf: Data) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _form(values: object) -> tuple[tuple[int, ...], np.dtype] | None:
    return (values.shape, values.dtype) if type(values) is np.ndarray else None


def _fits(values: np.ndarray, like: jax.ShapeDtypeStruct) -> bool:
    return values.shape == like.shape and (
        values.dtype == like.dtype or np.array_equal(values, values.astype(like.dtype))
    )
