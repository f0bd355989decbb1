"""A small seeded job for each kind of kernel. Run this module on a CPU to store their answers."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ladjax
from ladjax import models

ANSWERS = Path(__file__).with_name("check_answers.json")
_REPLICATES, _DRAWS, _DELTA = 256, 256, (0.02, 0.1)
# Scores are means of float32 draws, a few of which may round to the other side of a tolerance.
_SCORES, _LOSSES = 2e-3, 1e-6


class Case(NamedTuple):
    """`run` gives a few numbers from `size` units of work. They may be off by `tolerance`."""

    run: Callable[[], np.ndarray]
    tolerance: float
    size: int = _REPLICATES
    unit: str = "replicates"


def _normals(*shape: int) -> np.ndarray:
    """NumPy promises that this generator's numbers never change."""
    return np.random.RandomState(0).standard_normal(shape)


def _losses(n_models: int, *shape: int) -> np.ndarray:
    return _normals(*shape, n_models) + np.linspace(0.3, 0, n_models)


def _compare() -> np.ndarray:
    result = ladjax.compare(_losses(4, 400), n_params=[1, 2, 2, 3], delta=_DELTA, draws=4000)
    return np.append(result.scores, result.summary(simultaneous=True).select_dtypes(float))


def _sweep(sampler: Literal["random", "bartlett"], n_models: int, replicates: int) -> np.ndarray:
    stack, sizes = _losses(n_models, replicates, 200), np.arange(n_models) // 2
    swept = ladjax.sweep(stack, n_params=sizes, delta=_DELTA, draws=_DRAWS, sampler=sampler)
    return swept.scores.mean(axis=0)[:, -4:]


def _bootstrap() -> np.ndarray:
    groups, sizes = np.arange(400) // 4, [1, 2, 2, 3]
    resampled = ladjax.bootstrap(
        _losses(4, 400), _REPLICATES, complexity=sizes, delta=_DELTA, draws=_DRAWS, groups=groups
    )
    return resampled.scores.mean(axis=0)


def _regression(key: jax.Array, n: int, predictors: int, is_binary: bool) -> tuple[jax.Array, ...]:
    x = jax.random.normal(key, (predictors + 1, n))
    y = x[0] - x[1] / 2 + x[-1]
    return x[:-1].T, y > 0 if is_binary else y


def _study(
    family: Literal["gaussian", "bernoulli"], predictors: int, methods: list[str]
) -> np.ndarray:
    study = ladjax.simulate(
        partial(_regression, predictors=predictors, is_binary=family == "bernoulli"),
        models.glm_candidates(family, range(predictors), subsets="all"),
        n=200,
        replicates=_REPLICATES,
        delta=_DELTA,
        methods=methods,
        draws=_DRAWS,
    )
    return study.mean_score[..., :12]


def _mean_losses(model: models.Candidate, data: object) -> np.ndarray:
    return ladjax.fit([model], data, baselines=False).losses.mean(axis=0)


def _logistic_loss(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    z = (x - params["centre"]) / params["scale"]
    return jnp.log(params["scale"]) + 2 * jnp.logaddexp(z / 2, -z / 2)


def _custom() -> np.ndarray:
    start, positive = {"centre": 0.0, "scale": 1.0}, {"scale": "positive"}
    model = models.Custom("logistic", _logistic_loss, start, constraints=positive, restarts=2)
    fits = ladjax.fit([model], 2 + _normals(400), correction="sandwich")
    return np.append(fits.losses.mean(axis=0), fits.effective_params)


def _decay(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    return params["height"] * jnp.exp(-params["rate"] * x)


def _curve() -> np.ndarray:
    x, model = np.linspace(0, 4, 100), models.Curve("decay", _decay, {"height": 1, "rate": 1})
    return _mean_losses(model, (x, 3 / (1 + x) + _normals(100) / 8))


def _mixture() -> np.ndarray:
    sample = _normals(400) + 5 * (np.arange(400) % 2)
    return _mean_losses(models.GaussianMixture(2, restarts=4), sample)


def _admixture() -> np.ndarray:
    alleles = np.digitize(_normals(40, 5, 2) + 2 * (np.arange(40) % 2)[:, None, None], [0.2, 1.8])
    return _mean_losses(models.Admixture(2, restarts=2), alleles)


_RIVALS = ["lad_soft", "confidence_set", "bic", "cv_5", "mcs", "stacking"]
CASES = {
    "compare": Case(_compare, _SCORES, 1, "calls"),
    "sweep": Case(partial(_sweep, "random", 4, _REPLICATES), _SCORES),
    "bartlett": Case(partial(_sweep, "bartlett", 40, 16), _SCORES, 16),
    "bootstrap": Case(_bootstrap, _SCORES),
    "rivals": Case(partial(_study, "bernoulli", 2, _RIVALS), 1.5 / _REPLICATES),
    "subsets": Case(partial(_study, "gaussian", 7, ["lad_soft"]), _SCORES),
    "custom": Case(_custom, 1e-4, 1, "fits"),
    "curve": Case(_curve, _LOSSES, 1, "fits"),
    "mixture": Case(_mixture, _LOSSES, 1, "fits"),
    # It is fitted in float32, by Monte Carlo.
    "admixture": Case(_admixture, 0.02, 1, "fits"),
}

if __name__ == "__main__":
    answers = {name: case.run().ravel().round(9).tolist() for name, case in CASES.items()}
    lines = (f"{json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items())
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
