"""Simulation studies, with compile time included."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from threadpoolctl import threadpool_limits

import ladjax
from benchmarks.measure import Measurement, first_call, require_same_means, speed_up, timed
from benchmarks.peers.custom import fitted_losses, scipy_custom_study
from benchmarks.peers.study import numpy_brier
from ladjax.studies import sparse_normal

_REPLICATES = 10_000


def brier() -> list[Measurement]:
    study, seconds, compiling = first_call(lambda: sparse_normal.brier(_REPLICATES))
    with threadpool_limits(1, "blas"):
        theirs, peer_seconds = timed(
            lambda: np.array([numpy_brier(n, _REPLICATES) for n in study.n])
        )
    error = np.hypot(study.brier_se, theirs.std(axis=1) / np.sqrt(_REPLICATES))
    if not (np.abs(study.brier - theirs.mean(axis=1)) <= 5 * error + 1e-4).all():
        raise RuntimeError("Tuned NumPy gives other Brier losses.")
    work = "Brier study, 10,000 replicates"
    return [
        speed_up(
            f"{work}, cold",
            "tuned NumPy",
            seconds,
            peer_seconds,
            at_least=2.5,
            compile_seconds=compiling,
        ),
        speed_up(f"{work}, less compiling", "tuned NumPy", seconds - compiling, peer_seconds),
    ]


def custom() -> list[Measurement]:
    start, n, replicates, delta = {"shape": 1.0, "scale": 1.0}, 500, 2000, np.array([0.01])
    candidates = [
        ladjax.models.Custom(loss.__name__, loss, start, constraints="positive")
        for loss in (_gamma, _weibull, _log_logistic)
    ]
    design = {"n": n, "replicates": replicates, "delta": delta, "methods": ["lad_soft"]}
    ours = partial(ladjax.simulate, _lognormal, candidates, keep_scores=True, **design)
    study, seconds, compiling = first_call(ours)
    warm_seconds = timed(ours)[1]
    with threadpool_limits(1, "blas"):
        theirs, peer_seconds = timed(lambda: scipy_custom_study(n, replicates, delta))
    require_same_means(study.scores[0, :, 0], theirs, "SciPy")
    x = np.random.default_rng(0).lognormal(1, 0.5, n)
    np.testing.assert_allclose(
        ladjax.fit(candidates, x).losses.mean(axis=0), fitted_losses(x).mean(axis=0), atol=1e-7
    )
    work, peer = "Three Custom models, 2,000 replicates", "SciPy's L-BFGS"
    return [
        speed_up(
            f"{work}, cold", peer, seconds, peer_seconds, at_least=5, compile_seconds=compiling
        ),
        speed_up(f"{work}, warm", peer, warm_seconds, peer_seconds),
    ]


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
