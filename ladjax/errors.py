"""The errors and warnings that ladjax raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class LadjaxWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `LadjaxWarning` that points at the first line outside this package."""
    package = Path(__file__).parent
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LadjaxWarning, stacklevel=level)


def described_error(error: BaseException) -> str:
    """Its type and its message, on one short line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400].rstrip('.')}"


def warned(caveats: list[str]) -> list[str]:
    """Issue each as a warning, and return them to be kept with the result."""
    for caveat in caveats:
        warn(caveat)
    return caveats
