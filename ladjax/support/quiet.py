"""Record another library's warnings, and leave those of other threads alone.

`warnings.catch_warnings` swaps the filters of the whole process. It silences every thread, and two
threads that leave it out of turn make that permanent.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

_thread = threading.local()


def _record() -> list[Warning] | None:
    return getattr(_thread, "record", None)


class _WhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _record() is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """As a filter's category: every warning on a thread that is recording, and none elsewhere."""


class _Diversion:
    """Sends the warnings of recording threads to their records. The last to leave removes it."""

    def __init__(self) -> None:
        self._lock, self._threads, self._usual = threading.Lock(), 0, warnings.showwarning

    def __enter__(self) -> None:
        with self._lock:
            self._threads += 1
            warnings.simplefilter("always", _Recorded)
            if warnings.showwarning != self._show:
                self._usual, warnings.showwarning = warnings.showwarning, self._show

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._threads -= 1
            if self._threads:
                return
            with suppress(ValueError):
                warnings.filters.remove(("always", None, _Recorded, None, 0))  # type: ignore[attr-defined]
            if warnings.showwarning == self._show:
                warnings.showwarning = self._usual

    def _show(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if (record := _record()) is None:
            self._usual(message, category, filename, lineno, file, line)
        else:
            record.append(message if isinstance(message, Warning) else category(message))


_diversion = _Diversion()


@contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """This thread's warnings go to the list, and are neither shown nor raised."""
    outer, _thread.record = _record(), []
    try:
        with _diversion:
            yield _thread.record
    finally:
        _thread.record = outer
