"""The paper's simulation and Shao's, written with the public interface alone."""

from ladjax.studies import shao, sparse_normal

__all__ = ["shao", "sparse_normal"]
