"""Names for the types that recur in signatures. It imports JAX, so the readers do without it."""

from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]
Booleans: TypeAlias = NDArray[np.bool_]

# For code that runs both on the host and under a trace. `SameArray` returns the kind given.
NumpyOrJax: TypeAlias = jax.Array | np.ndarray
SameArray = TypeVar("SameArray", jax.Array, np.ndarray)

# Arrays nested in any containers that JAX knows, such as a model's parameters.
PyTree: TypeAlias = Any
# A user's data set: an array, a data frame, or a pytree of arrays with one row per observation.
Data: TypeAlias = Any
