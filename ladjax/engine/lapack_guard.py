"""Keep users' linear algebra from hanging the process.

Concurrent batched LAPACK calls can deadlock jaxlib; see `ladjax.numerics.linalg`. Our own code
makes none, but a user's loss or generator may, so programs that hold one take turns.
"""

import math
import threading
from enum import IntEnum
from functools import cache

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

_LAPACK_PRIMITIVES = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "ormqr",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    ]
)
LAPACK_TURN = threading.Lock()


class LapackUse(IntEnum):
    NONE = 0
    SINGLE = 1
    BATCHED = 2


def lapack_use(jaxpr: Jaxpr | ClosedJaxpr) -> LapackUse:
    uses = [LapackUse.NONE]
    for equation in jaxpr.eqns:
        uses += map(lapack_use, jaxprs_in_params(equation.params))
        if equation.primitive.name in _LAPACK_PRIMITIVES:
            shapes = (getattr(value.aval, "shape", ()) for value in equation.invars)
            is_batched = any(math.prod(shape[:-2]) > 1 for shape in shapes)
            uses.append(LapackUse.BATCHED if is_batched else LapackUse.SINGLE)
    return max(uses)


@cache
def load_lapack() -> None:
    """jaxlib finds LAPACK when it first lowers a call to it. Code from disk would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
