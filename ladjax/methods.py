"""Selection methods and measures for `ladjax.simulate`."""

from ladjax.simulation.methods import from_numpy

__all__ = ["from_numpy"]
