"""The rival methods that resample or combine the models. Losses here are (K, n)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ladjax.numerics.arrays import matmul, row_sums
from ladjax.numerics.linalg import solve_positive

_STACKING_TOLERANCE, _STACKING_STEPS = 1e-9, 100


def resampled_shifts(losses: Array, counts: Array) -> Array:
    """(K, resamples): how each mean loss moves in each resample, less what all models share.

    `counts` is (units, resamples). With fewer units than rows, a unit is a run of rows.
    """
    n, units, centred = losses.shape[1], len(counts), _centred_differences(losses)
    if units < n:
        centred = jax.ops.segment_sum(centred.T, jnp.arange(n) * units // n, units).T
    return matmul(centred, counts) / n


def cluster_shifts(losses: Array, cluster: Array, uniforms: Array) -> Array:
    """The same for resamples of whole clusters, which are numbered from 0.

    `uniforms` is (units, resamples), with at least as many units as there are clusters.
    """
    (units, resamples), count = uniforms.shape, cluster.max() + 1
    chosen = jnp.minimum((uniforms * count).astype(jnp.int32), count - 1)
    is_drawn = (jnp.arange(units) < count)[:, None].astype(losses.dtype)
    counts = jnp.zeros(uniforms.shape).at[chosen, jnp.arange(resamples)[None]].add(is_drawn)
    rows = jnp.pad(_centred_differences(losses), ((0, 1), (0, 0)), constant_values=1)
    sums = matmul(jax.ops.segment_sum(rows.T, cluster, units).T, counts)
    return sums[:-1] / sums[-1:]


def _centred_differences(losses: Array) -> Array:
    differences = losses - losses[jnp.argmin(row_sums(losses))][None]
    return differences - row_sums(differences)[:, None] / losses.shape[1]


def confidence_set_p_values(mean: Array, shifts: Array) -> Array:
    """(K,) p-values of the model confidence set, by the range statistic.

    The set at a level holds the models whose p-value exceeds one less that level. The order of
    elimination does not depend on the resamples, so one pass over the pairs serves every test.

    Reference: Hansen, Lunde and Nason (2011), The model confidence set.
    """
    size = len(mean)
    spread = lax.map(lambda row: jnp.sqrt(row_sums((shifts - row[None]) ** 2)), shifts)
    spread /= jnp.sqrt(shifts.shape[1])
    gaps = mean[:, None] - mean[None]
    # Duplicates differ by rounding at most, which is no evidence.
    rounding = 64 * jnp.finfo(mean.dtype).eps * (jnp.abs(mean).max() + spread.max())
    studentised = jnp.where(jnp.abs(gaps) > rounding, gaps / spread, 0)
    precision = jnp.where(spread > rounding, 1 / spread, 0)

    def eliminate(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        lag = jnp.where(remaining[:, None] & remaining[None], studentised, -jnp.inf).max(axis=1)
        worst = jnp.argmax(lag)
        against = jnp.abs(shifts - shifts[worst][None]) * (precision[worst] * remaining)[:, None]
        return remaining.at[worst].set(False), (worst, lag[worst], against.max(axis=0))

    order, statistic, resampled = lax.scan(eliminate, jnp.ones(size, bool), length=size)[1]
    exceeds = lax.cummax(resampled, reverse=True) >= statistic[:, None]
    return jnp.zeros_like(mean).at[order].set(lax.cummax(exceeds.mean(axis=1, dtype=mean.dtype)))


def bagged_bic_weights(bic: Array, shifts: Array, n: int) -> Array:
    """(K,) posterior probabilities by BIC, averaged over resamples of the rows' losses."""
    return jax.nn.softmax(-bic[:, None] / 2 - n * shifts, axis=0).mean(axis=1)


class _Iterate(NamedTuple):
    weights: Array
    slack: Array
    excess: Array
    steps: Array


def stacking_weights(losses: Array) -> Array:
    """(K,) weights of the mixture of the models that has the least held-out log loss.

    A primal-dual interior-point method minimises sum(w) - mean(log(w @ density)) over w > 0, whose
    solution sums to one. Duplicates share their weight evenly. NaN if it does not converge.

    Reference: Yao, Vehtari, Simpson and Gelman (2018), Using stacking to average Bayesian
    predictive distributions.
    """
    (size, n), density = losses.shape, jnp.exp(losses.min(axis=0, keepdims=True) - losses)

    def iterate(state: _Iterate) -> _Iterate:
        weights, slack, _, steps = state
        ratio = density / matmul(weights, density)[None]
        pull, barrier = row_sums(ratio) / n, 0.1 * (weights * slack).mean()
        system = matmul(ratio, ratio.T) / n + jnp.diag(slack / weights)
        step = solve_positive(system[..., None], (pull - 1 + barrier / weights)[:, None])[:, 0]
        slack_step = (barrier - slack * step) / weights - slack
        shrinkage = jnp.maximum((-step / weights).max(), (-slack_step / slack).max())
        length = 0.99 / jnp.maximum(shrinkage, 0.99)
        # By concavity, this bounds how far the present loss is above the least.
        excess = pull.max() * weights.sum() - 1
        length = jnp.where(excess > _STACKING_TOLERANCE, length, 0)
        moved = weights + length * jnp.nan_to_num(step)
        return _Iterate(moved, slack + length * slack_step, excess, steps + 1)

    start = jnp.full(size, 1 / size, losses.dtype), jnp.ones(size, losses.dtype)
    weights, _, excess, _ = lax.while_loop(
        lambda state: (state.excess > _STACKING_TOLERANCE) & (state.steps < _STACKING_STEPS),
        iterate,
        _Iterate(*start, jnp.full((), jnp.inf, losses.dtype), jnp.int32(0)),
    )
    return jnp.where(excess <= _STACKING_TOLERANCE, weights / weights.sum(), jnp.nan)
