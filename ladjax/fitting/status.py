"""How a fit ended. Failure is a value inside `jax.jit`, and a warning or an error outside."""

from enum import IntEnum
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Codes = TypeVar("Codes", Array, np.ndarray)


class Status(IntEnum):
    """From best to worst. Those before `SEPARATED` reached a local optimum."""

    CONVERGED = 0
    ON_BOUND = 1
    COLLINEAR = 2
    EXACT_FIT = 3
    SEPARATED = 4
    STALLED = 5
    STEP_LIMIT = 6
    NOT_FINITE = 7
    RAISED = 8

    def explain(self, flagged: str) -> str:
        """What happened and what to do, given the names of the parameters concerned."""
        return _EXPLANATIONS[self].format(flagged=flagged or "a parameter")


def has_converged(status: Codes) -> Codes:
    return status < int(Status.SEPARATED)


def first_that_holds(*cases: tuple[Array, Array | Status]) -> Array:
    """The status of the first (condition, status) whose condition is true, or else CONVERGED."""
    result = jnp.int32(Status.CONVERGED)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.int32(status), result)
    return result


_INFLATED = "Its loss may be too high, which would bias the selection against it."
_EXPLANATIONS = {
    Status.CONVERGED: "converged.",
    Status.ON_BOUND: "ended with {flagged} on a bound. If the bound is arbitrary, widen it.",
    Status.COLLINEAR: "has collinear columns: {flagged} can be made from the columns before.",
    Status.EXACT_FIT: (
        "fits the data exactly, so its likelihood is set by rounding error and cannot be compared. "
        "Use more observations or fewer parameters."
    ),
    Status.SEPARATED: (
        "has no maximum likelihood: there is perfect separation by {flagged}, so the estimates run "
        "to infinity and its loss is too optimistic. Remove or merge those predictors."
    ),
    Status.STALLED: (
        f"did not converge: the optimiser stalled before the gradient vanished. {_INFLATED} Try "
        "other starting values, more restarts, or a smoother parametrisation."
    ),
    Status.STEP_LIMIT: (
        f"did not converge within its step limit. {_INFLATED} Raise max_steps, or check whether "
        "a parameter runs to infinity."
    ),
    Status.NOT_FINITE: (
        "has no finite loss. Check the data for missing values, and that the starting values give "
        "every observation a finite loss."
    ),
    Status.RAISED: "raised an error.",
}
