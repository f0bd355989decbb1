"""Keep users' linear algebra from hanging the process.

Concurrent batched LAPACK calls can deadlock jaxlib; see `ladjax.numerics.linalg`. Our own code
makes none, but a user's loss or generator may, so kernels that hold one take turns.
"""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from ladjax.numerics.arrays import on_cpu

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
_TURN = threading.Lock()


def taking_turns_at_lapack(kernel: Any) -> Callable[..., Any]:
    """Wrap a jitted function that runs users' code on several threads."""

    @wraps(kernel)
    def call(*arguments: Any) -> Any:
        if not on_cpu() or not has_batched_lapack(kernel.trace(*arguments).jaxpr):
            return kernel(*arguments)
        with _TURN:
            return jax.block_until_ready(kernel(*arguments))

    return call


@lru_cache(maxsize=256)
def has_batched_lapack(jaxpr: Any) -> bool:
    return any(
        (
            equation.primitive.name in _LAPACK_PRIMITIVES
            and any(math.prod(value.aval.shape[:-2]) > 1 for value in equation.invars)
        )
        or any(map(has_batched_lapack, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
