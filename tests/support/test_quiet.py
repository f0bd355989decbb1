import threading
import warnings
from pathlib import Path

import pytest

import ladjax
from ladjax.support.quiet import recorded_warnings


def test_threads_that_leave_out_of_turn_keep_their_own_warnings_and_change_nothing():
    before = list(warnings.filters), warnings.showwarning
    inside, may_leave, theirs = threading.Event(), threading.Event(), []

    def other():
        with recorded_warnings() as caught:
            inside.set()
            may_leave.wait(10)
            warnings.warn("theirs", RuntimeWarning, stacklevel=1)
        theirs.extend(map(str, caught))

    thread = threading.Thread(target=other)
    with recorded_warnings() as ours:
        thread.start()
        inside.wait(10)
        for _ in range(2):
            warnings.warn("ours", stacklevel=1)
    # The suite makes every warning an error, and that holds while the other thread records.
    with pytest.raises(RuntimeWarning):
        warnings.warn("raised", RuntimeWarning, stacklevel=1)
    may_leave.set()
    thread.join()
    assert (list(map(str, ours)), theirs) == (["ours", "ours"], ["theirs"])
    assert (warnings.filters, warnings.showwarning) == before


def test_the_readers_and_adapters_never_swap_the_filters():
    sources = (Path(ladjax.__file__).parent / "io").rglob("*.py")
    assert not [path.name for path in sources if "catch_warnings" in path.read_text("utf-8")]
