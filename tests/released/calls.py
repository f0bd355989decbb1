"""Seeded calls on the public interface, each giving a dict of arrays."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ladjax
from ladjax import core, models

RECORD = Path(__file__).with_name("results.npz")
CHECKPOINTS = Path(__file__).parents[1] / "saved/version_1/half_finished"
DRAWS = 200


def noise(seed, *shape):
    """Roughly normal multiples of 1/64, the same bits everywhere: checkpoints hash their input."""
    words = np.random.PCG64(seed).random_raw((4, *shape)) >> np.uint64(58)
    return (words.astype(float).sum(axis=0) - 126) / 32


STACK = noise(0, 8, 120, 5) + 2 * noise(1, 8, 120, 1) + np.array([14, 12, 11, 10, 10]) / 16
WIDE = noise(2, 2, 150, 30) + np.arange(30)[::-1] / 64
GROUPS = np.arange(120) ** 2 // 400
X = noise(3, 160, 3) @ np.array([[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]])
SIGNAL = X @ [0.75, -0.25, 0]
RESPONSES = {
    "gaussian": SIGNAL + noise(4, 160),
    "bernoulli": 1.0 * (SIGNAL + 1.5 * noise(5, 160) > 0),
    "poisson": np.round(np.exp(1 + SIGNAL / 2 + noise(6, 160) / 4)),
    "negative_binomial": np.round(np.exp(1 + SIGNAL / 2 + 0.75 * noise(7, 160))),
}
SCORING = {"n_params": [1, 2, 2, 3, 4], "delta": [0.2, 0.0, 0.1], "draws": DRAWS, "seed": 3}
VARIANTS = {
    "default": {},
    "sobol": {"sampler": "sobol"},
    "diagonal_hard": {"covariance": "diagonal", "within": "hard", "log_likelihood": True},
    "scaled_tau": {"prior": "scaled", "delta": None, "tau": [0.05, 0.1], "noise": 3.0},
    "own_grid": {"delta": None, "temperature": 4.0, "prior": ladjax.Prior(mean=1, df=9.5)},
}


def fields(result, *names):
    found = {name: getattr(result, name) for name in names}
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def compare(losses=STACK[0], **options):
    result = ladjax.compare(losses, **SCORING | options)
    kept = fields(result, "scores", "delta", "tau", "mean_loss", "mcse", "plugin_probabilities")
    return kept | {"mean_draws": result.mean_draws[:20], "scale": result.posterior.scale}


def replicates(result):
    return fields(result, "scores", "original_scores", "delta", "tau", "mean_loss", "within_factor")


def sweep(stack=STACK, **options):
    return replicates(ladjax.sweep(stack, **SCORING | options))


def bootstrap(**options):
    return replicates(ladjax.bootstrap(STACK[0], 8, **SCORING | options))


def subsets(family):
    return models.glm_candidates(family, range(3), subsets="all")


def refit(**options):
    data, scoring = (X, RESPONSES["bernoulli"]), {"delta": [0.01, 0.1], "draws": DRAWS}
    return replicates(ladjax.bootstrap(subsets("bernoulli"), 8, data=data, **scoring | options))


def generate(key, n):
    x_key, y_key = jax.random.split(key)
    x = jax.random.normal(x_key, (n, 3))
    return x, x @ jnp.array([0.8, -0.3, 0.0]) + jax.random.normal(y_key, (n,))


def coin(trial):
    return jax.random.uniform(trial.key, trial.bias.shape) * (
        trial.params[1]["coefficients"][1] > 0
    )


def simulate(**options):
    design = {
        "n": [40, 90],
        "replicates": 8,
        "delta": [0.01, 0.1],
        "true_losses": np.log([1.73, 1.09, 1.64, 1.73, 1, 1.09, 1.64, 1]) / 2,
        "methods": ["lad_soft", "lad_hard", "lad_diag", "aic", "bic", "one_se", coin],
        "keep_scores": True,
        "draws": DRAWS,
        "seed": 5,
    }
    study = ladjax.simulate(generate, subsets("gaussian"), **design | options)
    return fields(study, "scores", "mean_score", "target", "failed", "unconverged")


def sparse_normal():
    study = ladjax.studies.sparse_normal.brier(8, n=50, draws=DRAWS, keep_scores=True)
    return fields(study, "scores", "target")


def fit(candidates, data, **options):
    fits = ladjax.fit(candidates, data, seed=2, **options)
    fits = fits[1] if "by" in options else fits
    return fields(fits, "n_params", "effective_params", "noise") | {"losses": fits.losses[:40]}


def glm(family, **options):
    return fit(subsets(family), (X, RESPONSES[family]), **options)


def laplace_like(params, x):
    return jnp.log(params["scale"]) + jnp.sqrt(1 + ((x - params["centre"]) / params["scale"]) ** 2)


def other_families():
    start, positive = {"centre": 0.0, "scale": 1.0}, {"scale": "positive"}
    custom = models.Custom("custom", laplace_like, start, constraints=positive, restarts=2)
    return fit([custom, models.GaussianMixture(2, restarts=4)], X[:, 0] + 4 * (X[:, 2] > 0.5))


def samplers():
    key, scale = jax.random.key(1), np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2.0]])
    with jax.enable_x64(True):
        posterior = core.NormalInverseWishart(np.arange(3.0), 2.0, scale, 6.5)
        draws = {
            "few": core.sample_inverse_wishart(key, 6.5, scale, (5,)),
            "many": core.sample_inverse_wishart(key, 6.5, scale, (9000,))[::1000],
            "wide": core.sample_inverse_wishart(key, 30.0, np.eye(12), (2,)),
            "joint": core.sample_joint(key, posterior, 5).mean,
            "diagonal": core.sample_joint(key, core.diagonal_variant(posterior), 5).mean,
            "mean": core.sample_mean(key, posterior, 5),
            "chi_square": core.sample_chi_square(key, 1.5, (200,)),
        }
    return jax.tree.map(np.asarray, draws)


MANY_MODELS = {"n_params": np.arange(30) // 4}
CALLS = {
    **{
        f"{entry.__name__}-{name}": partial(entry, **options)
        for entry in (compare, sweep, bootstrap)
        for name, options in VARIANTS.items()
    },
    "compare-groups": partial(compare, groups=GROUPS),
    "compare-blocks": lambda: compare(iter(np.split(STACK[0], 3))),
    "compare-wide": partial(compare, WIDE[0], **MANY_MODELS),
    "sweep-wide": partial(sweep, WIDE, **MANY_MODELS),
    "bootstrap-groups": partial(bootstrap, groups=GROUPS, weights="bayesian"),
    "bootstrap-refit": refit,
    "simulate-default": simulate,
    "simulate-sobol": partial(simulate, n=40, sampler="sobol", correction="sandwich"),
    "simulate-sparse_normal": sparse_normal,
    **{f"fit-{family}": partial(glm, family) for family in RESPONSES},
    "fit-folds": partial(glm, "bernoulli", folds=4),
    "fit-by": partial(glm, "poisson", by=np.arange(160) % 3, correction="sandwich"),
    "fit-other_families": other_families,
    "core-samplers": samplers,
}
# Each was run with `checkpoint=` and chunks of two, and then every other chunk was deleted.
INTERRUPTED = (
    *("sweep-default", "sweep-scaled_tau", "bootstrap-default", "bootstrap-groups"),
    *("bootstrap-refit", "simulate-default"),
)
# Their intervals did not cover, so their posteriors have been corrected.
CORRECTED = [name for name in CALLS if name.endswith(("scaled_tau", "groups"))]
