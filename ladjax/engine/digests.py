"""Hashes of data and of code, which tell whether two runs compute the same thing."""

import hashlib
import inspect
import math
import os
import platform
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from enum import Enum
from functools import cache, partial
from importlib import metadata
from itertools import takewhile
from pathlib import Path
from types import CodeType, FunctionType

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from ladjax.engine.turns import TRACING
from ladjax.support.types import PyTree

_DERIVATIVE_RULES = frozenset(["custom_jvp_call", "custom_vjp_call"])


@dataclass(frozen=True)
class Fingerprinted:
    """A user's function, known by what it computes.

    Comparing the functions would miss that a global has changed. `doubt` equals nothing else if the
    trace may not show everything, as when it calls back into Python.
    """

    function: Callable[..., PyTree] = field(compare=False)
    retrace: Callable[[], list[ClosedJaxpr]] = field(compare=False)
    digest: str
    doubt: object = None

    @classmethod
    def of(
        cls,
        function: Callable[..., PyTree],
        trace: Callable[[], list[ClosedJaxpr]],
        traces: list[ClosedJaxpr],
        also: str = "",
    ) -> "Fingerprinted":
        """`traces` are what `trace` has just given. `also` is what else sets the function apart."""
        hidden = any(map(_hides_code, (e for trace in traces for e in _equations(trace))))
        return cls(function, trace, _joint_digest(traces) + also, object() if hidden else None)

    def is_current(self) -> bool:
        """Whether it still computes the same, later on or in another process."""
        return self.digest.startswith(_joint_digest(self.retrace()))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def digest(arrays: Iterable[ArrayLike]) -> str:
    """A hash of arrays' values, shapes and types, taken a piece at a time."""
    running = hashlib.sha256()
    for given in arrays:
        array = given if isinstance(given, jax.Array) and given.ndim else np.atleast_1d(given)
        running.update(f"{array.dtype.str}{array.shape}".encode())
        step = max(2**20 // max(math.prod(array.shape[1:]), 1), 1)
        for start in range(0, len(array), step):
            running.update(np.asarray(array[start : start + step]).tobytes())
    return running.hexdigest()


def trace_afresh(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr and its shapes. JAX would reuse an old trace, though a global had changed."""
    with TRACING:
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)


def any_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(jax.random.key, 0)


def fingerprinted(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Fingerprinted, PyTree]:
    """The function as it is now for arguments like these, and the shapes that it returns."""
    program, shapes = trace_afresh(function, *arguments)
    # Its digest may be held for long, and must not hold the data.
    like = jax.eval_shape(lambda *given: given, *arguments)
    structure = digest([np.array(str(jax.tree.structure(shapes)))])
    known = Fingerprinted.of(
        function, lambda: [trace_afresh(function, *like)[0]], [program], structure
    )
    return known, shapes


def differentiable(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Fingerprinted, PyTree]:
    """The same for a function whose first two derivatives by its first argument are used."""

    def total(point: PyTree, *more: PyTree) -> jax.Array:
        return jnp.sum(function(point, *more))

    def slope(of: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda point, *more: jax.jvp(lambda at: of(at, *more), (point,), (point,))[1]

    def with_rules(program: ClosedJaxpr) -> list[ClosedJaxpr]:
        """The trace of the values names a custom rule, but does not show what the rule computes."""
        traces = [program]
        if any(equation.primitive.name in _DERIVATIVE_RULES for equation in _equations(program)):
            # The first of these that JAX can trace shows every rule that an optimiser can reach.
            for derivative in (
                slope(slope(total)),
                slope(jax.grad(total)),
                slope(total),
                jax.grad(total),
            ):
                with suppress(NotImplementedError, TypeError, ValueError):
                    return [*traces, trace_afresh(derivative, *arguments)[0]]
        return traces

    def again() -> list[ClosedJaxpr]:
        return with_rules(trace_afresh(function, *arguments)[0])

    program, shapes = trace_afresh(function, *arguments)
    return Fingerprinted.of(function, again, with_rules(program)), shapes


def _joint_digest(traces: list[ClosedJaxpr]) -> str:
    return "".join(map(program_digest, traces))


def program_digest(program: ClosedJaxpr) -> str:
    """Of a jaxpr and its constants, valid for one version of JAX."""
    text = re.sub(r"0x[0-9a-f]+", "", str(program))
    constants = [jax.random.key_data(c) if _is_key(c) else c for c in _constants(program)]
    return hashlib.sha256((text + digest(constants)).encode()).hexdigest()


def described(value: object, verify: bool = False) -> str | None:
    """Text for static values that is the same in any process, or None if a part has no such text.

    This package's own functions and classes go by their names, since `LIBRARY_DIGEST` covers them.
    To `verify` traces users' functions again, and refuses any that has changed.
    """
    if verify and isinstance(value, Fingerprinted) and not value.is_current():
        return None
    if value is None or isinstance(value, bool | int | float | str | Enum | np.dtype):
        return repr(value)
    if isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        return name if name.startswith(("ladjax.", "builtins.")) and "<" not in name else None
    if isinstance(value, PyTreeDef):
        parts = [value.node_data(), *value.children()]
    elif is_dataclass(value):
        parts = [type(value), *(getattr(value, f.name) for f in fields(value) if f.compare)]
    elif isinstance(value, tuple | list):
        parts = [type(value), *value]
    else:
        return None
    texts = [described(part, verify) for part in parts]
    return None if None in texts else f"({', '.join(map(str, texts))})"


def source_digest(function: object) -> str:
    """A rough hash of a Python function: its bytecode, its helpers', and the values they read."""
    return hashlib.sha256(repr(_source(function, set())).encode()).hexdigest()


@cache
def platform_description(device: jax.Device) -> str:
    """What machine code depends on: the versions, the device and the processor's instructions."""
    processor = [platform.node()]
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = takewhile(str.strip, lines)
        wanted = ("model", "cpu family", "flags", "Features", "CPU part", "isa")
        processor = [line for line in first if line.startswith(wanted)] or processor
    versions = [module.__version__ for module in (jax, jaxlib, np)] + [metadata.version("optax")]
    system = platform.python_version(), platform.system(), platform.machine()
    return repr([versions, system, processor, device.device_kind, device.client.platform_version])


def _is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _equations(program: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _hides_code(equation: JaxprEqn) -> bool:
    """Callbacks, batching rules and other libraries' primitives are Python behind a name."""
    name = equation.primitive.name
    is_python = "callback" in name or name in ("custom_vmap_call", "ffi_call", "debug_print")
    return is_python or equation.primitive not in _primitives_of_jax()


@cache
def _primitives_of_jax() -> set[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src")]
    return {
        value
        for module in modules
        for value in vars(module).values()
        if issubclass(type(value), Primitive)
    }


def _constants(program: Jaxpr | ClosedJaxpr) -> Iterator[jax.Array]:
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)


def _source(value: object, seen: set[int]) -> object:
    """Flags, lists and dicts are left out: they more often hold state than settings."""
    if type(value) in (int, float, str):
        return value
    if isinstance(value, np.ndarray | np.number) and value.dtype.kind in "iuf":
        return digest([value])
    if isinstance(value, partial):
        value = (value.func, *value.args, *value.keywords.values())
    if isinstance(value, tuple):
        return [_source(part, seen) for part in value]
    if (
        not isinstance(value, FunctionType)
        or id(value) in seen
        or "-packages" in value.__code__.co_filename
    ):
        return None
    seen.add(id(value))
    outer = inspect.getclosurevars(value)
    read = {**outer.globals, **outer.nonlocals, **(value.__kwdefaults__ or {})}
    values = value.__defaults__, *(read[name] for name in sorted(read))
    return _bytecode(value.__code__), _source(values, seen)


def _bytecode(code: CodeType) -> list[object]:
    # A set's order varies between processes.
    constants = (sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in code.co_consts)
    inner = [_bytecode(c) if isinstance(c, CodeType) else c for c in constants]
    return [code.co_code, code.co_names, inner]


# Taken at import, since the files may be edited later. A frozen program has none to vouch for it.
_SOURCE = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
LIBRARY_DIGEST = hashlib.sha256(_SOURCE or os.urandom(16)).hexdigest()[:16]
