"""The user's generator of data sets, as a JAX function or as any Python function."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, zip_longest
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from ladjax.engine.digests import digest, program_digest, trace_afresh
from ladjax.engine.keys import Seed, Stream, replicate_key, seed_words, stream_root
from ladjax.errors import InputError
from ladjax.fitting.data import (
    Data,
    Derive,
    NotNumeric,
    as_data,
    columns_of,
    count_rows,
    with_derived,
)
from ladjax.simulation.design import Cell, check_design
from ladjax.support.checks import abbreviate, one_of, whole_number
from ladjax.support.limits import MOST_REPLICATES
from ladjax.support.tracing import pytree, static, users_code

Kind = Literal["jax", "numpy"]
Generate = Callable[..., Data]

_KEY_SHAPES = jax.ShapeDtypeStruct((2,), "uint32"), jax.ShapeDtypeStruct((), "uint32")
_NUMPY_FIX = 'For a function of a numpy.random.Generator, give generator="numpy".'
# A user's function need not be safe to run twice at once, and Python would gain little from it.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Program:
    """What is compiled in of a JAX generator.

    Two are equal if they compute the same, which their digest decides. Comparing the functions
    would miss that a global has changed.
    """

    digest: str
    fast_keys: bool
    n: int
    generate: Generate = field(compare=False)
    fixed: dict[str, Any] = field(compare=False)
    derive: Derive | None = field(compare=False, default=None)
    shapes: Any = field(compare=False, default=None)
    uses_key: bool = field(compare=False, default=True)
    repeats: bool = field(compare=False, default=True)
    version_1_digest: str = field(compare=False, default="")

    def __call__(self, root: Array, index: Array, traced: dict[str, Any]) -> Data:
        key = replicate_key(root, index, fast=self.fast_keys)
        data = jax.tree.map(_widened, self.generate(key, self.n, **self.fixed, **traced))
        return with_derived(data, self.derive)


@pytree
class JaxGenerator:
    """One cell's generator. Cells that differ only in `traced` factors share a compilation."""

    traced: dict[str, Any]
    program: Program = static()

    @property
    def shapes(self) -> Data:
        return self.program.shapes

    def __call__(self, root: Array, index: Array) -> Data:
        return self.program(root, index, self.traced)

    def many(self, root: np.ndarray, index: Any) -> Data:
        """The data sets of these replicates, stacked."""
        return _generate_many(self, root, index)


@jax.jit
def _generate_many(generator: JaxGenerator, root: Array, index: Array) -> Data:
    return jax.vmap(generator, (None, 0))(root, index)


@dataclass(frozen=True, eq=False)
class NumpyGenerator:
    """One cell's generator, which runs outside JAX. Replicate 0 of `first_root` sets the shapes."""

    generate: Generate
    cell: Cell
    first_root: np.ndarray
    derive: Derive | None = None

    @cached_property
    def shapes(self) -> Data:
        first = self(self.first_root, 0)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), first)

    def __call__(self, root: np.ndarray, index: int) -> Data:
        source = self.as_generated(root, index)
        with self._naming(root, index, "gave data that raised"):
            data = as_data(with_derived(source, self.derive))
        if count_rows(data) != self.cell.n:
            raise self.refusal(root, index, f"gave {count_rows(data)} rows. It must give n rows")
        return data

    def as_generated(self, root: np.ndarray, index: int) -> Any:
        """With its text and its types."""
        rng = np.random.default_rng(np.random.SeedSequence(root.tolist(), spawn_key=(index,)))
        with self._naming(root, index, "raised"):
            return self.generate(rng, self.cell.n, **self.cell.factors)

    @contextmanager
    def _naming(self, root: np.ndarray, index: int, event: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            detail = " ".join(str(error).split())[:400].rstrip(".")
            raise self.refusal(root, index, f"{event} {type(error).__name__}: {detail}") from error

    def many(self, root: np.ndarray, index: Any) -> Data:
        """The data sets of these replicates, stacked."""
        structure: Any
        shapes, structure = jax.tree.flatten(self.shapes)
        index = np.asarray(index).tolist()
        stacks = [np.empty((len(index), *leaf.shape), leaf.dtype) for leaf in shapes]
        with _ONE_AT_A_TIME:
            for row, replicate in enumerate(index):
                # A chunk is padded with repeats of its last replicate.
                if not row or replicate != index[row - 1]:
                    leaves, found = jax.tree.flatten(self(root, replicate))
                    if found != structure or any(
                        leaf.shape != first.shape or not _fits(leaf, first.dtype)
                        for leaf, first in zip(leaves, shapes, strict=True)
                    ):
                        problem = "gave other columns, shapes or types than in replicate 0"
                        raise self.refusal(root, replicate, f"{problem}. They must be the same")
                for stack, leaf in zip(stacks, leaves, strict=True):
                    stack[row] = leaf
        return structure.unflatten(stacks)

    def refusal(self, root: np.ndarray, index: int, problem: str) -> InputError:
        if not np.array_equal(root, self.first_root):
            return InputError(f"While estimating the truth at {self.cell}, generate {problem}.")
        return InputError(
            f"In replicate {index} of the cell {self.cell}, generate {problem}. ladjax.regenerate "
            "repeats that call, and a checkpoint keeps the chunks that were finished."
        )


Generator = JaxGenerator | NumpyGenerator


def make_generators(
    generate: Generate,
    kind: Kind,
    cells: list[Cell],
    words: np.ndarray,
    derivations: Sequence[Derive | None] = (),
) -> list[Generator]:
    """Each cell's generator, with any derived columns. Call it under `jax.enable_x64`."""
    one_of(kind, "generator", get_args(Kind))
    if not callable(generate):
        raise InputError("generate must be a function generate(key, n) that returns a data set.")
    pairs = list(zip_longest(cells, derivations))
    if kind == "numpy":
        return [NumpyGenerator(generate, c, data_root(words, c), derive) for c, derive in pairs]
    known: dict[str, Program] = {}
    generators: list[Generator] = []
    for cell, derive in pairs:
        kinds = {name: type(value) for name, value in cell.numbers.items()}
        alike = repr(
            [cell.n, id(derive), kinds, *(v for k, v in cell.shown.items() if k not in kinds)]
        )
        program = known.get(alike)
        if program is None or any(program.fixed.get(k, v) != v for k, v in cell.numbers.items()):
            program = known[alike] = _trace_numbers_if_possible(generate, cell, derive)
        traced = {
            name: float(value)
            for name, value in sorted(cell.numbers.items())
            if name not in program.fixed
        }
        generators.append(JaxGenerator(traced, program))
    return generators


def data_root(words: np.ndarray, cell: Cell) -> np.ndarray:
    return stream_root(words, Stream.DATA, *cell.seed_labels)


def seeding_caveat(generators: list[Generator]) -> list[str]:
    """Whether the data sets vary with the replicate, and with nothing else."""
    return list(islice(filter(None, map(_seeding_problem, generators)), 1))


def _seeding_problem(generator: Generator) -> str:
    if isinstance(generator, JaxGenerator):
        if not generator.program.uses_key:
            problem = "ignores its key, so every replicate is the same data set"
        elif not generator.program.repeats:
            problem = "draws numbers without its key, which are then the same in every replicate"
        else:
            return ""
        return (
            f"generate {problem}, and the standard errors are wrong. Use jax.random. {_NUMPY_FIX}"
        )
    first, again, *others = (
        digest(jax.tree.leaves(generator(generator.first_root, index))) for index in (0, 0, 1, 2)
    )
    if first != again:
        problem = "gave two data sets for one replicate, so the study cannot be repeated or resumed"
    elif others == [first, first]:
        problem = "gave the same data set in three replicates, so the standard errors mean nothing"
    else:
        return ""
    return f"At {generator.cell}, generate {problem}. Draw every random number from its rng."


def regenerate(
    generate: Generate,
    replicate: int,
    cell: Mapping[str, Any],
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
    (found,) = check_design(crossed, None)
    return replicate_data(generate, generator, found, seed_words(seed), replicate)


def replicate_data(
    generate: Generate, kind: Kind, cell: Cell, words: np.ndarray, replicate: int
) -> Data:
    index = whole_number(replicate, "replicate", 0, MOST_REPLICATES)
    with jax.enable_x64(True):
        (source,) = make_generators(generate, kind, [cell], words)
        if isinstance(source, NumpyGenerator):
            data = source(source.first_root, index)
            # Text has no form as arrays, so a table that holds any stays as it was made.
            has_text = any(isinstance(c, NotNumeric) for c in (columns_of(data) or {}).values())
            return source.as_generated(source.first_root, index) if has_text else data
        stacked = source.many(data_root(words, cell), np.array([index], np.uint32))
    return jax.tree.map(lambda leaf: np.array(leaf)[0], stacked)


def _trace_numbers_if_possible(generate: Generate, cell: Cell, derive: Derive | None) -> Program:
    """A number that sets a shape, a branch or a type is compiled in. The others stay arguments.

    They are traced as floats, since JAX's integers overflow and have no negative powers.
    """
    program, again = (_trace(generate, cell, derive, {}) for _ in range(2))
    repeats, traced = program.digest == again.digest, dict[str, float]()
    for name, value in cell.numbers.items():
        with suppress(Exception):
            trial = _trace(generate, cell, derive, traced | {name: float(value)})
            if trial.shapes == again.shapes:
                program, traced[name] = trial, float(value)
    return replace(program, repeats=repeats)


def _trace(
    generate: Generate, cell: Cell, derive: Derive | None, traced: dict[str, Any]
) -> Program:
    """With the fast kind of key, unless the function calls a sampler that refuses it."""
    fixed = {name: value for name, value in cell.factors.items() if name not in traced}
    program = Program("", True, cell.n, generate, fixed, derive)
    call = f"generate(key, n{''.join(f', {name}=...' for name in cell.factors)})"
    with users_code(call, _NUMPY_FIX):
        try:
            jaxpr, shapes = trace_afresh(program, *_KEY_SHAPES, traced)
        except NotImplementedError:
            program = replace(program, fast_keys=False)
            jaxpr, shapes = trace_afresh(program, *_KEY_SHAPES, traced)
    if (rows := count_rows(shapes)) != cell.n:
        raise InputError(f"generate(key, {cell.n}) gave {rows} rows. It must give n rows.")
    return replace(
        program,
        digest=program_digest(jaxpr) + digest([np.array(str(jax.tree.structure(shapes)))]),
        shapes=shapes,
        uses_key=_depends_on_first_argument(jaxpr.jaxpr),
        version_1_digest=program_digest(jaxpr, nested=False),
    )


def _depends_on_first_argument(jaxpr: Any) -> bool:
    reached = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if any(isinstance(one, Var) and one in reached for one in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(one, Var) and one in reached for one in jaxpr.outvars)


def _widened(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _fits(values: np.ndarray, dtype: np.dtype) -> bool:
    return values.dtype == dtype or np.array_equal(values, values.astype(dtype))
