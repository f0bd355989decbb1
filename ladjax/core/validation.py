"""Cross-validation of linear models on subsets of one design, from its cross-products alone.

`columns` are (p + 1, n): the predictors at unit scale, and then the response. `included` is (K, p).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import inverse_cholesky

# A column adds nothing if those before it leave less than this share of its variance.
_ALIASED = 1e-10
_ROUNDING = 1e-15
# With less left of a row's own weight or of the fit's error, a downdate would lose its digits.
_LEAST_REMAINDER = 1e-6


class HeldOut(NamedTuple):
    """Squared errors on held-out rows, and the normal losses at the other rows' error variance."""

    squared_error: Array
    log: Array


def fold_sums(columns: Array, included: Array, fold: Array, folds: int) -> HeldOut:
    """(K, folds) sums over each fold's rows. A row whose `fold` is -1 is never held out."""
    whole, n = matmul(columns, columns.T), len(fold)

    def of_fold(number: Array) -> HeldOut:
        is_held = fold == number
        held, count = matmul(columns * is_held[None], columns.T), is_held.sum()
        solution, _, fitted_error = _solve(whole - held, included, n)
        contrast = jnp.pad(-solution, ((0, 1), (0, 0)), constant_values=1)
        error = jnp.maximum((matmul(held, contrast) * contrast).sum(axis=0), 0)
        variance = jnp.maximum(fitted_error, _ROUNDING * whole[-1, -1]) / (n - count)
        return HeldOut(error, (count * jnp.log(2 * math.pi * variance) + error / variance) / 2)

    return jax.tree.map(jnp.transpose, lax.map(of_fold, jnp.arange(folds)))


def leave_one_out(columns: Array, included: Array) -> HeldOut:
    """(K, n), from each row's leverage. NaN where a fit rests on that row alone."""
    whole, (design, response), n = (
        matmul(columns, columns.T),
        (columns[:-1], columns[-1]),
        len(columns.T),
    )
    solution, active, _ = _solve(whole, included, n)
    residuals = response[None] - matmul(solution.T, design)

    def leverages(active: Array) -> Array:
        gram = jnp.where(jnp.outer(active, active), whole[:-1, :-1], jnp.eye(len(active)))
        return (matmul(inverse_cholesky(gram), design * active[:, None]) ** 2).sum(axis=0)

    remainder, total = 1 - jax.vmap(leverages)(active.T), (residuals**2).sum(axis=1)[:, None]
    others = total - residuals**2 / remainder
    is_sound = (remainder > _LEAST_REMAINDER) & (others > _LEAST_REMAINDER * total)
    error, variance = jnp.where(is_sound, residuals / remainder, jnp.nan) ** 2, others / (n - 1)
    return HeldOut(error, (jnp.log(2 * math.pi * variance) + error / variance) / 2)


def _solve(products: Array, included: Array, n: int) -> tuple[Array, Array, Array]:
    """(p, K) coefficients and whether each was fitted, and (K,) residual sums of squares."""
    index = jnp.arange(len(products))[:, None, None]

    def sweep(rows: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, is_wanted = step
        row, column = (lax.dynamic_slice_in_dim(rows, pivot, 1, axis) for axis in (0, 1))
        corner = lax.dynamic_slice_in_dim(row, pivot, 1, 1)
        is_kept = is_wanted[None, None] & (corner > _ALIASED * n)
        row *= jnp.where(is_kept, 1 / corner, 0)
        return jnp.where(index == pivot, row, rows - column * row), is_kept[0, 0]

    by_model = jnp.broadcast_to(products[..., None], (*products.shape, len(included)))
    rows, active = lax.scan(sweep, by_model, (jnp.arange(len(products) - 1), included.T))
    return rows[:-1, -1], active, rows[-1, -1]
