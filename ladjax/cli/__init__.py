"""The `ladjax` command: arguments and printing over the public interface."""

from ladjax.cli.program import main

__all__ = ["main"]
