"""What a general optimiser is given, what it returns, and the tests that end its work."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.fitting.candidate import weighted_mean
from ladjax.fitting.data import Data
from ladjax.fitting.status import Status

# A loop aims well below the tolerance that it is judged by, since the last steps are cheap.
AIM = 0.01
NO_TROUBLE = -1
_NEGLIGIBLE_SLOPE = 1e-9
# Multiples of a fit's parameters: to either side, since it may rest on a true jump, then towards 0.
_PLACES = np.array([1 + 1e-9, 1 - 1e-9, *0.93 ** np.arange(1, 41)])
_NUDGES = np.array([0, 1e-12, 1e-11])
_LEAST_JUMP, _LEAST_FALSE_SLOPE = 1e-4, 1e-3


class Problem(NamedTuple):
    """Minimise (sum of `weights * losses(vector, data)` + `penalty(vector)`) / sum of weights.

    Each row of weight 0 must be a copy of a row that is used.
    """

    losses: Callable[[Array, Data], Array]
    penalty: Callable[[Array], Array | float]
    data: Data
    weights: Array

    def objective(self, vector: Array) -> Array:
        mean_loss = weighted_mean(self.losses(vector, self.data), self.weights)
        return mean_loss + self.penalty(vector) / self.weights.sum()


class Trouble(IntEnum):
    """Why a fit failed, where its status does not say."""

    DIVERGED = 0
    STOPPED = 1
    NOISY = 2
    STILL_FALLING = 3
    RAN_OFF = 4


class Descent(NamedTuple):
    """`trouble` is a `Trouble` code, or `NO_TROUBLE`."""

    vector: Array
    value: Array
    status: Array
    steps: Array
    gradient_norm: Array
    trouble: Array


def least_slope(vector: Array, loss_scale: Array) -> Array:
    """By coordinate, a slope that counts as none.

    At an exact fit, or a limit at infinity, the gradient's spread vanishes with the gradient.
    """
    return _NEGLIGIBLE_SLOPE * jnp.minimum(loss_scale, 1) / jnp.maximum(jnp.abs(vector), 1)


def fail_if_run_off(problem: Problem, descent: Descent) -> Descent:
    """Fail a fit whose loss is lost in rounding error, since that loss can be far too low.

    Such a loss jumps at the least change of the parameters. Further out it is smooth again, but has
    lost a term that its gradient still has, and then the jumps lie on the way back to 0.
    """

    def probe(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, _, was_misled = search
        centre = descent.vector * jnp.asarray(_PLACES)[index]
        points = centre[None] * (1 + _NUDGES[:, None])
        values, gradients = lax.map(jax.value_and_grad(problem.objective), points)
        slope, scale = gradients[0] @ centre, jnp.maximum(jnp.abs(values[0]), 1)
        errors = jnp.abs(values - values[0] - slope * _NUDGES)
        is_wrong = errors > (0.02 * jnp.abs(slope) + _LEAST_FALSE_SLOPE * scale) * _NUDGES
        jumps = (is_wrong & (errors > _LEAST_JUMP * scale)).any()
        return index + 1, jumps, was_misled | is_wrong[-1]

    def undecided(search: tuple[Array, Array, Array]) -> Array:
        index, jumps, was_misled = search
        return ~jumps & (index < jnp.where(was_misled, len(_PLACES), 2))

    no = jnp.bool_(False)
    _, ran_off, _ = lax.while_loop(undecided, probe, (jnp.int32(0), no, no))
    return descent._replace(
        vector=jnp.where(ran_off, jnp.nan, descent.vector),
        value=jnp.where(ran_off, jnp.nan, descent.value),
        status=jnp.where(ran_off, jnp.int32(Status.NOT_FINITE), descent.status),
        trouble=jnp.where(ran_off, jnp.int32(Trouble.RAN_OFF), descent.trouble),
    )
