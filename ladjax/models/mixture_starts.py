"""Random starting points for a Gaussian mixture on standardised data."""

import jax
import jax.numpy as jnp
from jax import Array

from ladjax.models.mixture_em import Components


def random_shares(key: Array, x: Array, weights: Array, used: Array) -> Array:
    """(slots, n) weights: the rows shared among kernels of random widths around random rows.

    Mixed widths let a start put a narrow component on top of a broad one, which a partition cannot.
    """
    centres, width = _random_kernels(jax.random.uniform(key, (2, len(used))), x, weights)
    width = width[:, None]
    distance = ((x[None] - centres[:, None]) ** 2).sum(axis=2)
    log_kernel = -distance / (2 * width**2) - x.shape[1] * jnp.log(width)
    return jax.nn.softmax(log_kernel, axis=0, where=used[:, None]) * weights[None]


def relocate(
    key: Array, components: Components, x: Array, weights: Array, used: Array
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
