"""Cross-validation of linear models on subsets of one design, from its cross-products alone.

`columns` are (p + 1, n): the predictors at unit scale, and then the response. `included` is (K, p).
Where a fit is nearly collinear or exact, or rests on one row, its results are NaN: refit it then.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import inverse_cholesky
from ladjax.support.types import PyTree

_MOST_UNROLLED = 8
# With less left of a column's variance, or of a row's weight, cross-products lose too many digits.
_LEAST_SHARE = 1e-7


class HeldOut(NamedTuple):
    """Squared errors on held-out rows, and the normal losses at the other rows' error variance."""

    squared_error: Array
    log: Array


def fold_sums(columns: Array, included: Array, fold: Array, folds: int) -> HeldOut:
    """(K, folds, repeats) sums over each fold's rows, from their (repeats, n) `fold`.

    A row whose fold is -1 is never held out.
    """
    whole, n = matmul(columns, columns.T), columns.shape[1]

    def of_fold(number: Array) -> HeldOut:
        is_held = (fold == number).astype(columns.dtype)
        held = matmul(columns[:, None] * columns[None], is_held.T)
        fitted_error, error = _errors(whole[..., None] - held, held, included, n)
        count = is_held.sum(axis=1)[None]
        error = jnp.where(fitted_error > _LEAST_SHARE * whole[-1, -1], error, jnp.nan)
        variance = fitted_error / (n - count)
        return HeldOut(error, (count * jnp.log(2 * math.pi * variance) + error / variance) / 2)

    return jax.tree.map(lambda sums: sums.swapaxes(0, 1), lax.map(of_fold, jnp.arange(folds)))


def leave_one_out(columns: Array, included: Array) -> HeldOut:
    """(K, n), from each row's leverage."""
    whole, design, n = matmul(columns, columns.T), columns[:-1], columns.shape[1]

    def of_model(active: Array) -> tuple[Array, Array]:
        gram = jnp.where(jnp.outer(active, active), whole[:-1, :-1], jnp.eye(len(active)))
        factor = inverse_cholesky(gram)
        basis = matmul(factor, design * active[:, None])
        residuals = columns[-1] - matmul(matmul(basis, columns[-1]), basis)
        is_aliased = ~(jnp.diagonal(factor) ** 2 * _LEAST_SHARE * n < 1).all()
        return residuals, jnp.where(is_aliased, 0, 1 - (basis**2).sum(axis=0))

    residuals, remainder = jax.vmap(of_model)(included)
    total = (residuals**2).sum(axis=1)[:, None]
    others = total - residuals**2 / remainder
    is_sound = (remainder > _LEAST_SHARE) & (others > _LEAST_SHARE * total)
    error, variance = jnp.where(is_sound, residuals / remainder, jnp.nan) ** 2, others / (n - 1)
    return HeldOut(error, (jnp.log(2 * math.pi * variance) + error / variance) / 2)


def _errors(fitted: Array, held: Array, included: Array, n: int) -> tuple[Array, Array]:
    """(K, repeats) sums of squared errors on two sets of rows, from their cross-products.

    Each step replaces the later columns by their residuals on the first, as the fitted rows give
    them. What is left of the response in the end is the error.
    """

    def eliminate(pair: tuple[Array, Array], is_wanted: Array) -> tuple[Array, Array]:
        fitted, held = pair
        inverse = jnp.where(fitted[0, 0] > _LEAST_SHARE * n, 1 / fitted[0, 0], jnp.nan)
        slope = fitted[0, 1:] * jnp.where(is_wanted[:, None], inverse, 0)[None]
        cross = held[0, 1:] - slope * held[:1, 0] / 2
        return (
            fitted[1:, 1:] - slope[:, None] * fitted[:1, 1:],
            held[1:, 1:] - slope[:, None] * cross[None] - cross[:, None] * slope[None],
        )

    def keeping_shape(pair: PyTree, is_wanted: Array) -> tuple[PyTree, None]:
        padding = (0, 1), (0, 1), (0, 0), (0, 0)
        return tuple(jnp.pad(part, padding) for part in eliminate(pair, is_wanted)), None

    shape = *fitted.shape[:2], len(included), fitted.shape[2]
    pair: PyTree = fitted[:, :, None], held[:, :, None]
    if len(fitted) <= _MOST_UNROLLED:
        pair = reduce(eliminate, included.T, pair)
    else:
        pair = lax.scan(keeping_shape, tuple(jnp.broadcast_to(p, shape) for p in pair), included.T)[
            0
        ]
    return pair[0][0, 0], jnp.maximum(pair[1][0, 0], 0)
