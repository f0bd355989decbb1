"""Keep every core busy. XLA spreads small operations over cores poorly, so each gets a task."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from ladjax.numerics.arrays import on_cpu

Task = TypeVar("Task")
Output = TypeVar("Output")

_MOST_THREADS = 16


def map_on_threads(
    function: Callable[[Task], Output], tasks: Iterable[Task]
) -> Iterator[tuple[Task, Output]]:
    """Yield each task with its output, in order, with only a few under way at once.

    `function` runs with 64-bit types enabled, on the caller's default device.
    """
    device = jax.config.values["jax_default_device"]

    def run(task: Task) -> Output:
        # Both settings belong to a thread, and so are not inherited.
        with jax.enable_x64(True), jax.default_device(device):
            return function(task)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # One more than the cores, since a thread spends part of its time copying and dispatching.
    threads = min((cores or 1) + 1, _MOST_THREADS) if on_cpu() else 2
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
