"""Hashes of data and of code, which tell whether two runs compute the same thing."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


def digest(arrays: Iterator[Any] | list[Any]) -> str:
    """A hash of arrays' values, shapes and types, taken a piece at a time."""
    running = hashlib.sha256()
    for array in map(np.atleast_1d, arrays):
        running.update(f"{array.dtype.str}{array.shape}".encode())
        step = max(2**20 // max(array[:1].size, 1), 1)
        for start in range(0, len(array), step):
            running.update(array[start : start + step].tobytes())
    return running.hexdigest()


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of what a JAX function computes now, valid for one version of JAX."""
    return program_digest(trace_afresh(function, *arguments)[0])


def trace_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """The jaxpr and its shapes. JAX would reuse an old trace, though a global had changed."""
    return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)


def program_digest(program: Any, nested: bool = True) -> str:
    """Of a jaxpr and its constants. Format version 1 left out those of `nested` programs."""
    text = re.sub(r"0x[0-9a-f]+", "", str(program))
    constants = [
        jax.random.key_data(one) if _is_key(one) else one
        for one in (_constants(program) if nested else program.consts)
    ]
    return hashlib.sha256((text + digest(constants)).encode()).hexdigest()


def source_digest(function: Any) -> str:
    """A rough hash of a Python function: its bytecode, its helpers', and the values they read."""
    return hashlib.sha256(repr(_described(function, set())).encode()).hexdigest()


@cache
def library_digest() -> str:
    """Of this package's source, on which the programs of its own fitters depend."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (one.val for one in equation.invars if isinstance(one, Literal))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)


def _described(value: Any, seen: set[int]) -> Any:
    """Flags, lists and dicts are left out: they more often hold state than settings."""
    if type(value) in (int, float, str):
        return value
    if isinstance(value, np.ndarray | np.number) and value.dtype.kind in "iuf":
        return digest([value])
    if isinstance(value, partial):
        value = (value.func, *value.args, *value.keywords.values())
    if isinstance(value, tuple):
        return [_described(part, seen) for part in value]
    if (
        not isinstance(value, FunctionType)
        or id(value) in seen
        or "-packages" in value.__code__.co_filename
    ):
        return None
    seen.add(id(value))
    outer = inspect.getclosurevars(value)
    read = {**outer.globals, **outer.nonlocals, **(value.__kwdefaults__ or {})}
    return _bytecode(value.__code__), _described(
        (value.__defaults__, *(read[k] for k in sorted(read))), seen
    )


def _bytecode(code: CodeType) -> list[Any]:
    # A set's order varies between processes.
    constants = (sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in code.co_consts)
    inner = [_bytecode(one) if isinstance(one, CodeType) else one for one in constants]
    return [code.co_code, code.co_names, inner]
