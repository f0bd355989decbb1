"""Optional dependencies."""

import importlib
from types import ModuleType

from ladjax.errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {extra!r} extra. In a clone of ladjax, run "
            f'pip install ".[{extra}]".'
        ) from error
