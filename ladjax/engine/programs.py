"""The one owner of compiled programs: a bounded table in memory, and behind it a folder on disk."""

import hashlib
import os
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto
from functools import update_wrapper
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from ladjax.engine import kept
from ladjax.engine.devices import by_replicate, devices_for, spread
from ladjax.engine.digests import LIBRARY_DIGEST, described, platform_description
from ladjax.engine.effort import Effort, current_effort
from ladjax.engine.lapack_guard import LAPACK_TURN, LapackUse, lapack_use, load_lapack
from ladjax.engine.turns import TRACING
from ladjax.numerics.device import current_device, jax_setting
from ladjax.support.types import PyTree

Result = TypeVar("Result")
Value = TypeVar("Value")

MOST_PROGRAMS = 64
# Linux ends a process that runs out of memory maps. A program takes up to about a thousand.
_SPARE_MAPS = 4000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Fixed(Generic[Value]):
    """A hashable value among a program's arguments that is compiled in, such as a count."""

    value: Value


class _Executable(NamedTuple):
    """Compiled code on flat lists of arrays. Nothing else refers to it, so eviction frees it."""

    run: jax.stages.Compiled
    results: PyTreeDef
    lapack: LapackUse


class _Slot:
    """The shapes of a program's results are known once it is traced, long before its code."""

    def __init__(self) -> None:
        self.lock, self.is_traced = threading.Lock(), threading.Event()
        self.executable: _Executable | None = None
        self.shapes: PyTree = None

    def announce(self, outputs: list[jax.ShapeDtypeStruct], results: PyTreeDef) -> None:
        self.shapes = results.unflatten(outputs)
        self.is_traced.set()


class _IfBusy(Enum):
    """What a call does while another thread is compiling its program."""

    WAIT = auto()
    GIVE_UP = auto()
    PRETEND = auto()


class _Busy(Exception):
    pass


_if_busy = ContextVar("if_busy", default=_IfBusy.WAIT)

_table: OrderedDict[Hashable, _Slot] = OrderedDict()
_table_lock = threading.Lock()


class Program(Generic[Result]):
    """A function of pytrees, compiled as by `jax.jit` but kept in the table and on disk.

    Args:
        function: Defined at the top of a module. It reads nothing but its arguments.
        static: The positions of hashable arguments that are compiled in.
        is_stage: It takes `(shared, rows)`, and `rows` and its result have a row per replicate.
            Each device then runs it on its own rows, so they never communicate.
        least_effort: With which it is compiled, however small the job.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        static: tuple[int, ...] = (),
        is_stage: bool = False,
        least_effort: Effort = Effort.LEAST,
    ) -> None:
        self.function, self.static, self.is_stage = function, static, is_stage
        self.least_effort = least_effort
        update_wrapper(self, function, updated=())

    def __call__(self, *arguments: PyTree) -> Result:
        if jax_setting("jax_disable_jit"):
            leaves, structure = self.flattened(arguments)
            with TRACING:
                return self.function(*self._unflattened(structure, map(jax.numpy.asarray, leaves)))
        devices = devices_for(arguments[1] if self.is_stage else None)
        leaves, structure = self.flattened(spread(arguments, devices))
        settings = devices, current_device(), self._effort, tuple(jax.config.values.values())
        slot = _slot((self, structure, *map(_form, leaves), settings))
        if_busy = _if_busy.get()
        if slot.executable is None and slot.lock.acquire(blocking=if_busy is _IfBusy.WAIT):
            try:
                slot.executable = slot.executable or self._fill(slot, leaves, structure, devices)
            finally:
                slot.is_traced.set()
                slot.lock.release()
        if if_busy is _IfBusy.PRETEND:
            slot.is_traced.wait()
            return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), slot.shapes)
        if slot.executable is None:
            raise _Busy
        run, results, lapack = slot.executable
        takes_turns = lapack is LapackUse.BATCHED and devices[0].platform == "cpu"
        with LAPACK_TURN if takes_turns else nullcontext():
            outputs = jax.block_until_ready(run(*leaves)) if takes_turns else run(*leaves)
        return results.unflatten(outputs)

    @property
    def _effort(self) -> Effort:
        return max(current_effort.get(), self.least_effort)

    def flattened(self, arguments: tuple[PyTree, ...]) -> tuple[list[jax.Array], PyTreeDef]:
        marked = [Fixed(a) if place in self.static else a for place, a in enumerate(arguments)]
        return jax.tree.flatten(marked)

    def _unflattened(self, structure: PyTreeDef, leaves: Iterable[jax.Array]) -> list[PyTree]:
        marked = enumerate(structure.unflatten(leaves))
        return [a.value if place in self.static else a for place, a in marked]

    def trace(
        self, leaves: list[jax.Array], structure: PyTreeDef, devices: tuple[jax.Device, ...] = ()
    ) -> tuple[jax.stages.Traced, PyTreeDef]:
        """The trace of a function made for the purpose, and the structure of its results."""
        function: Callable[..., Result] = self.function
        results: list[PyTreeDef] = []
        if len(devices) > 1:
            function = by_replicate(function, devices)

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            given = self._unflattened(structure, leaves)
            outputs, output_structure = jax.tree.flatten(function(*given))
            results.append(output_structure)
            return outputs

        flat.__name__ = self.function.__name__
        with TRACING:
            return jax.jit(flat).trace(*leaves), results[0]

    def _fill(
        self,
        slot: _Slot,
        leaves: list[jax.Array],
        structure: PyTreeDef,
        devices: tuple[jax.Device, ...],
    ) -> _Executable:
        """From the folder on disk if it is there, and otherwise by compiling."""
        _make_room()
        options = self._effort.cpu_options if devices[0].platform == "cpu" else {}
        settings = [options, jax.config.values, os.environ.get("XLA_FLAGS"), devices]
        settings += [LIBRARY_DIGEST, current_device(), platform_description(devices[0])]
        settings.append(list(map(jax.typeof, leaves)))

        # A description that vouches for every part spares the trace. Otherwise the code is the key.
        parts = self.function.__module__, self.function.__qualname__, structure
        description = described(parts)
        if description and (executable := _load(_key(description, settings), devices)):
            slot.announce(executable.run.out_info, executable.results)
            return executable
        traced, results = self.trace(leaves, structure, devices)
        description = description and described(parts, verify=True)
        lowered, lapack = traced.lower(), lapack_use(traced.jaxpr)
        slot.announce(traced.out_info, results)
        key = _key(description or (kept.folder() and lowered.as_text()), settings)
        if not description and (executable := _load(key, devices)):
            return executable._replace(results=results)
        executable = _Executable(lowered.compile(options), results, lapack)
        _keep(key, executable if description else executable._replace(results=None))
        return executable


def stage(function: Callable[..., Result]) -> Program[Result]:
    """A `Program` of `(shared, rows)`, with a row for each replicate."""
    return Program(function, is_stage=True)


def users_stage(function: Callable[..., Result]) -> Program[Result]:
    """A `stage` that may hold a user's code, which the least effort does not suit."""
    return Program(function, is_stage=True, least_effort=Effort.MODEST)


def compiling_ahead(work: Callable[[], Result]) -> Result:
    """`work()`, which must have no side effects.

    Where it would wait for another thread's compiling, it first goes through the work with zeros
    for every program's results. It so meets the later programs, and compiles them meanwhile.
    """
    token = _if_busy.set(_IfBusy.GIVE_UP)
    try:
        return work()
    except _Busy:
        _if_busy.set(_IfBusy.PRETEND)
        # An error that is not due to the zeros comes again.
        with suppress(Exception), np.errstate(all="ignore"):
            work()
    finally:
        _if_busy.reset(token)
    return work()


def clear_programs() -> None:
    """Empty the table in memory."""
    with _table_lock:
        _table.clear()


def _form(leaf: jax.Array) -> Hashable:
    """What a program depends on of one argument. `jax.typeof` is slow on NumPy's arrays."""
    known = leaf if isinstance(leaf, np.ndarray | np.generic) else jax.typeof(leaf)
    return known.shape, known.dtype, getattr(known, "weak_type", False)


def _slot(signature: Hashable) -> _Slot:
    with _table_lock:
        if (slot := _table.get(signature)) is None:
            slot = _table[signature] = _Slot()
        _table.move_to_end(signature)
        return slot


def _make_room() -> None:
    with _table_lock:
        # A slot that is being filled is left, since other threads wait for it.
        for signature in [key for key, slot in _table.items() if not slot.lock.locked()]:
            if len(_table) <= MOST_PROGRAMS and _spare_maps() >= _SPARE_MAPS:
                break
            del _table[signature]


def _spare_maps() -> int:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return _SPARE_MAPS


def _key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _load(key: str, devices: tuple[jax.Device, ...]) -> _Executable | None:
    if (content := kept.read(key)) is None:
        return None
    try:
        (code, inputs, outputs), results, lapack = pickle.loads(content)
        if lapack is not LapackUse.NONE:
            load_lapack()
        run = serialize_executable.deserialize_and_load(
            code, inputs, outputs, devices[0].client, devices
        )
    except Exception:
        return None
    return _Executable(run, results, lapack)


def _keep(key: str, executable: _Executable) -> None:
    """Code that JAX's own cache may have supplied is left to that cache."""
    if kept.folder() is None or jax_setting("jax_compilation_cache_dir"):
        return
    # A callback into Python cannot be stored, nor can a class that was defined in a function.
    with suppress(Exception):
        serialised = serialize_executable.serialize(executable.run)
        kept.write(key, pickle.dumps((serialised, executable.results, executable.lapack)))
