"""Keep compiled code between runs of the command. The library itself changes no JAX setting."""

import os
import platform
import shutil
import sys
from pathlib import Path

import platformdirs

_CACHE_WARNING = "persistent compilation cache"


def compilation_folder() -> Path:
    """One for each host, since machine code may not suit another that shares the home folder."""
    return platformdirs.user_cache_path("ladjax") / "compiled" / platform.node()


def enable_cache() -> None:
    """Turn the cache on, unless JAX is already loaded or the user has a cache of their own."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        compilation_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(compilation_folder())
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def absorb_cache_warning(message: str) -> bool:
    """Whether a warning is about the cache. JAX compiles afresh then, so the user need not know.

    JAX never overwrites a damaged entry, so the cache is emptied in order to heal.
    """
    if _CACHE_WARNING not in message:
        return False
    if message.startswith("Error reading") and os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(
        compilation_folder()
    ):
        shutil.rmtree(compilation_folder(), ignore_errors=True)
    return True
