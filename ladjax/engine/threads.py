"""Keep every core busy. XLA spreads small operations over cores poorly, so each gets a task."""

import importlib
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import TypeVar

import jax
from threadpoolctl import threadpool_limits

from ladjax.engine.effort import current_effort
from ladjax.engine.turns import PLAIN_PYTHON, TRACING
from ladjax.numerics.device import current_device, jax_setting

Task = TypeVar("Task")
Output = TypeVar("Output")


def map_on_threads(
    function: Callable[[Task], Output], tasks: Iterable[Task], threads: int | None = None
) -> Generator[tuple[Task, Output], None, None]:
    """Yield each task with its output, in order, with only a few under way at once.

    `function` runs with 64-bit types enabled, and the caller's default device and effort. By
    default there are as many threads as suit the device.
    """
    device, effort = jax_setting("jax_default_device"), current_effort.get()
    is_eager = jax_setting("jax_disable_jit")

    def run(task: Task) -> Output:
        # These settings belong to a thread, and so are not inherited.
        with effort.applied(), jax.default_device(device):
            return function(task)

    # Called from a user's function, other threads would wait for its turn to end.
    if threads == 1 or is_eager or PLAIN_PYTHON.is_held_here or TRACING.is_held_here:
        yield from ((task, run(task)) for task in tasks)
        return

    threads = threads or current_device().threads
    running: deque[tuple[Task, Future[Output]]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ladjax")
    try:
        for task in tasks:
            running.append((task, pool.submit(run, task)))
            if len(running) > 2 * threads:
                oldest, future = running.popleft()
                yield oldest, future.result()
        for task, future in running:
            yield task, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _OneBlasThread:
    """Within this, BLAS keeps to the calling thread, since our tasks already fill the cores.

    The limit belongs to the process, so the last caller to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        # jaxlib calls SciPy's LAPACK, which must be loaded to be limited.
        importlib.import_module("scipy.linalg")
        with self._lock:
            if not self._callers:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


one_blas_thread = _OneBlasThread()
