"""Users' functions run one at a time. They need not be safe to run twice at once."""

import threading


class Turn:
    """A lock that its holder may take again, and that can say whether this thread holds it."""

    def __init__(self) -> None:
        self._lock, self._thread = threading.RLock(), threading.local()

    @property
    def is_held_here(self) -> bool:
        return getattr(self._thread, "depth", 0) > 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self._thread.depth = getattr(self._thread, "depth", 0) + 1

    def __exit__(self, *_: object) -> None:
        self._thread.depth -= 1
        self._lock.release()


# For JAX functions, such as a NumPyro model, whose handlers are on one stack for all threads.
TRACING = Turn()
# For generators, fitters and methods in plain Python, which would gain little from threads.
PLAIN_PYTHON = Turn()
