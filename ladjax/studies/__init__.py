"""The paper's simulation, written with the public interface alone."""

from ladjax.studies import sparse_normal

__all__ = ["sparse_normal"]
