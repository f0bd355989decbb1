"""MAP EM for a Gaussian mixture on standardised data, under a conjugate prior.

A component's log density is linear in the features (1, x, x x'), and so are its sufficient
statistics. Both halves of an EM update are therefore one matrix product.

Reference: Fraley and Raftery (2007), Bayesian regularization for normal mixture estimation and
model-based clustering.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.models.gaussian import HALF_LOG_TWO_PI
from ladjax.numerics.arrays import matmul
from ladjax.numerics.linalg import cholesky, inverse_cholesky
from ladjax.support.types import NumpyOrJax

MEAN_STRENGTH = 0.01
_FEWEST_JUDGED_ROWS, _KMEANS_STEPS = 15, 20


class Components(NamedTuple):
    """Parameters for which any real values are valid, so that they can be extrapolated.

    Attributes:
        root_weight: (slots,); the weights are proportional to its squares. 0 in unused slots.
        mean: (slots, d).
        root: Standard deviations (slots, d), or lower Cholesky factors (slots, d, d).
    """

    root_weight: Array
    mean: Array
    root: Array

    @property
    def is_full(self) -> bool:
        return self.root.ndim == 3

    @property
    def weights(self) -> Array:
        return self.root_weight**2 / jnp.sum(self.root_weight**2)


class MixturePrior(NamedTuple):
    """Covariances are inverse-Wishart(`scale`, `df`); a diagonal `scale` gives inverse-gammas.

    The means' prior is worth `strength` observations at the centre of the data.
    """

    scale: Array
    df: Array | float
    used: NumpyOrJax
    strength: Array | float = MEAN_STRENGTH


def features(x: Array, full: bool) -> Array:
    """(features, n) from (n, d) data."""
    squares = (x[:, :, None] * x[:, None]).reshape(len(x), -1) if full else x**2
    return jnp.column_stack([jnp.ones(len(x), x.dtype), x, squares]).T


def log_joint(components: Components, table: Array) -> Array:
    """(slots, n): the log of each component's weight times its density."""
    precision, log_root = _precision(components)
    pull = _times(precision, components.mean)
    # An empty slot gets a vast finite loss, since an infinite one has no derivative.
    weights = components.weights
    log_weights = jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -1e30)
    constant = log_weights - log_root - (pull * components.mean).sum(axis=1) / 2
    constant -= components.mean.shape[1] * HALF_LOG_TWO_PI
    return matmul(jnp.column_stack([constant, pull, -precision.reshape(len(pull), -1) / 2]), table)


def log_prior(components: Components, prior: MixturePrior) -> Array:
    """Up to a constant."""
    precision, log_root = _precision(components)
    spread = (precision * prior.scale[None]).reshape(len(precision), -1).sum(axis=1)
    shift = prior.strength * (_times(precision, components.mean) * components.mean).sum(axis=1)
    terms = -(prior.df + _extra_df(components)) * log_root - (spread + shift) / 2
    return jnp.where(prior.used, terms, 0).sum()


def em_update(
    components: Components, table: Array, weights: Array, prior: MixturePrior
) -> tuple[Array, Components]:
    """The weighted log-likelihood of `components`, and their MAP EM update."""
    joint = log_joint(components, table)
    peak = joint.max(axis=0)
    relative = jnp.exp(joint - peak[None])
    total = relative.sum(axis=0)
    statistics = matmul(relative, (table * (weights / total)[None]).T)
    return weights @ (peak + jnp.log(total)), maximise(statistics, components, prior)


def maximise(statistics: Array, like: Components, prior: MixturePrior) -> Components:
    """The posterior mode, given (slots, features) sums of features."""
    dimension = like.mean.shape[1]
    count, first = statistics[:, 0], statistics[:, 1 : 1 + dimension]
    second = statistics[:, 1 + dimension :].reshape(like.root.shape)
    mean = first / (count + prior.strength)[:, None]
    df = count + prior.df + _extra_df(like)
    if like.is_full:
        scatter = prior.scale[None] + second - first[:, :, None] * mean[:, None]
        root = jax.vmap(cholesky)(scatter / df[:, None, None])
    else:
        root = jnp.sqrt((prior.scale[None] + second - first * mean) / df[:, None])
    return Components(jnp.sqrt(count / count.sum()), mean, root)


def cost_of_prior(components: Components, table: Array, weights: Array) -> tuple[Array, Array]:
    """The mean loss that components lose by being wider than their rows, and each one's rows.

    A component with few rows is left out of it, since there the prior is meant to decide.
    """
    statistics = matmul(
        jax.nn.softmax(log_joint(components, table), axis=0) * weights[None], table.T
    )
    dimension, count = components.mean.shape[1], statistics[:, 0]
    moments = statistics / jnp.maximum(count, 1e-9)[:, None]
    first, second = moments[:, 1 : 1 + dimension], moments[:, 1 + dimension :]
    fitted = components.root**2
    if components.is_full:
        second, fitted = second[:, :: dimension + 1], fitted.sum(axis=2)
    ratio = jnp.clip((second - first**2) / fitted, 1e-12, 1)
    each = (ratio - 1 - jnp.log(ratio)).sum(axis=1) / 2
    return jnp.where(count >= _FEWEST_JUDGED_ROWS, count * each, 0).sum() / weights.sum(), count


def cluster_shares(x: Array, weights: Array, used: Array) -> Array:
    """(slots, n) weights from k-means, whose centres start as far apart as they can."""

    def squared_distances(centres: Array) -> Array:
        return ((x[None] - centres[:, None]) ** 2).sum(axis=2)

    def farthest(nearest: Array, _: None) -> tuple[Array, Array]:
        centre = x[jnp.argmax(jnp.where(weights > 0, nearest, -1))]
        return jnp.minimum(nearest, squared_distances(centre[None])[0]), centre

    def shares_of(centres: Array) -> Array:
        owner = jnp.where(used[:, None], squared_distances(centres), jnp.inf).argmin(axis=0)
        return (owner[None] == jnp.arange(len(used))[:, None]) * weights[None]

    def move(_: Array, centres: Array) -> Array:
        shares = shares_of(centres)
        return matmul(shares, x) / jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-9)

    # The first is the row farthest from the data's centre.
    start = jax.lax.scan(farthest, 1e30 * (1 + (x**2).sum(axis=1)), length=len(used))[1]
    return shares_of(jax.lax.fori_loop(0, _KMEANS_STEPS, move, start))


def _extra_df(components: Components) -> int:
    return (components.mean.shape[1] if components.is_full else 1) + 2


def _precision(components: Components) -> tuple[Array, Array]:
    """The inverse covariances, and half the log determinants of the covariances."""
    root = components.root
    if not components.is_full:
        return root**-2, jnp.log(jnp.abs(root)).sum(axis=1)
    inverse = jax.vmap(inverse_cholesky)(matmul(root, root.mT))
    diagonal = jnp.diagonal(root, axis1=1, axis2=2)
    return matmul(inverse.mT, inverse), jnp.log(jnp.abs(diagonal)).sum(axis=1)


def _times(precision: Array, mean: Array) -> Array:
    return matmul(precision, mean[..., None])[..., 0] if precision.ndim == 3 else precision * mean


def random_shares(key: Array, x: Array, weights: Array, used: NumpyOrJax) -> Array:
    """(slots, n) weights: the rows shared among kernels of random widths around random rows.

    Mixed widths let a start put a narrow component on top of a broad one, which a partition cannot.
    """
    centres, width = _random_kernels(jax.random.uniform(key, (2, len(used))), x, weights)
    width = width[:, None]
    distance = ((x[None] - centres[:, None]) ** 2).sum(axis=2)
    log_kernel = -distance / (2 * width**2) - x.shape[1] * jnp.log(width)
    return jax.nn.softmax(log_kernel, axis=0, where=used[:, None]) * weights[None]


def relocate(
    key: Array, components: Components, x: Array, weights: Array, used: NumpyOrJax
) -> Components:
    """Replace a random component by a random kernel, which escapes most local optima."""
    uniforms = jax.random.uniform(key, (3,))
    slot = (uniforms[2] * used.sum()).astype(int)
    centre, width = _random_kernels(uniforms[:2], x, weights)
    shape = jnp.eye(x.shape[1]) if components.is_full else jnp.ones(x.shape[1])
    replacement = Components(jnp.sqrt(width / used.sum()), centre, width * shape)
    return jax.tree.map(lambda old, new: old.at[slot].set(new), components, replacement)


def _random_kernels(uniforms: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Centres at random rows, and widths that cover from 3% to all of the data's volume."""
    cumulative = jnp.cumsum(weights)
    rows = jnp.searchsorted(cumulative, uniforms[0] * cumulative[-1], side="right")
    return x[rows], 0.03 ** (uniforms[1] / x.shape[1])
