"""Selection methods and measures for `ladjax.simulate`."""

from ladjax.simulation.lad import Lad
from ladjax.simulation.methods import from_numpy
from ladjax.simulation.validation import CrossValidation

__all__ = ["CrossValidation", "Lad", "from_numpy"]
