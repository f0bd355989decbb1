"""The paper's data, downloaded on first use to the user's cache and checked against checksums.

To work offline, set `LADJAX_DATA` to a folder that holds the files. Nothing is then downloaded.
"""

from ladjax.datasets.paper import brook_trout, prorocentrum, shapley, shapley_galaxies

__all__ = ["brook_trout", "prorocentrum", "shapley", "shapley_galaxies"]
