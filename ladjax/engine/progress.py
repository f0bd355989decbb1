"""A progress bar on standard error that appears only when the work takes long."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY_SECONDS = 2.0


def _in_notebook() -> bool:
    """Whether a kernel runs this code. Any script may have imported IPython."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(total: int, label: str, show: bool | None, initial: int = 0) -> "tqdm":
    """A `tqdm` bar. `show=None` shows it after two seconds, in a terminal or a notebook."""
    from tqdm import tqdm

    watched = sys.stderr is not None and (sys.stderr.isatty() or _in_notebook())
    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        unit="",
        delay=0 if show else _DELAY_SECONDS,
        disable=not (watched if show is None else show),
        leave=False,
    )
