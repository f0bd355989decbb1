"""Light steps between programs, such as a mean or a selection, written once for NumPy and JAX.

On a CPU they run in NumPy, which reads JAX's arrays where they lie and has nothing to compile. On a
GPU they are programs, so that what they read need not cross to the host.
"""

from collections.abc import Callable

import jax
import numpy as np

from ladjax.engine.programs import Program, Result
from ladjax.numerics.device import current_device
from ladjax.support.types import Booleans, NumpyOrJax, PyTree


class _LightStage(Program[Result]):
    def __call__(self, *arguments: PyTree) -> Result:
        shared, rows = arguments
        if not is_on_host(rows):
            return super().__call__(shared, rows)
        # A failed fit's losses are not finite. That is reported once, at the end.
        with np.errstate(invalid="ignore", over="ignore"):
            return self.function(shared, jax.tree.map(np.asarray, rows))


def light_stage(function: Callable[..., Result]) -> Program[Result]:
    """A `stage` that uses array methods and `numerics.arrays.namespace` alone.

    One that sums over its rows returns a single row, and so gives one for each device.
    """
    return _LightStage(function, is_stage=True)


def is_on_host(arrays: PyTree) -> bool:
    """Whether NumPy can read them all without a transfer."""
    return current_device().is_host or all(
        isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(arrays)
    )


def holds_for_any(flags: NumpyOrJax) -> bool:
    """Of a flag for each replicate. The host waits for the answer."""
    return bool(np.asarray(_any_stage(None, flags)).any())


def first_row(rows: PyTree) -> PyTree:
    """The first replicate's arrays, in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], _first_stage(None, rows))


@light_stage
def _any_stage(shared: None, flags: Booleans) -> Booleans:
    return flags.sum(keepdims=True) > 0


@light_stage
def _first_stage(shared: None, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:1], rows)
