"""Robust model selection by Likelihood as Data (LaD), in JAX.

The method is due to Choi, Spencer and Miller, *Robust model selection using likelihood as data*.
"""

import lazy_loader

__version__ = "0.3.0"

# The exports are listed in __init__.pyi and load on first use, so `ladjax --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
