"""The study of three `Custom` models for positive data."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

import ladjax

N, REPLICATES, DELTA = 500, 2000, 0.01


def candidates() -> list[ladjax.models.Custom]:
    start = {"shape": 1.0, "scale": 1.0}
    return [
        ladjax.models.Custom(loss.__name__, loss, start, constraints="positive")
        for loss in (_gamma, _weibull, _log_logistic)
    ]


def study() -> ladjax.Study:
    design = {"n": N, "replicates": REPLICATES, "delta": DELTA, "methods": ["lad_soft"]}
    return ladjax.simulate(_lognormal, candidates(), keep_scores=True, **design)


def _lognormal(key: jax.Array, n: int) -> jax.Array:
    return jnp.exp(1 + 0.5 * jax.random.normal(key, (n,), "float32"))


def _gamma(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    z = jnp.log(x) - jnp.log(params["scale"])
    return gammaln(params["shape"]) - params["shape"] * z + x / params["scale"] + jnp.log(x)


def _weibull(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    z = params["shape"] * (jnp.log(x) - jnp.log(params["scale"]))
    return jnp.exp(z) - z - jnp.log(params["shape"]) + jnp.log(x)


def _log_logistic(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    z = params["shape"] * (jnp.log(x) - jnp.log(params["scale"]))
    return 2 * jax.nn.softplus(z) - z - jnp.log(params["shape"]) + jnp.log(x)
