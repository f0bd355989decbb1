"""All-subsets regression studies: generate the data, fit every model, and score them."""

import warnings
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import ladjax
from benchmarks.measure import (
    Measurement,
    draws_for_equal_error,
    first_call,
    median_times,
    require_same_means,
    speed_up,
    time_ratio,
)
from benchmarks.peers.regression import numpy_regression_study, subset_losses, subset_masks
from benchmarks.regression_design import Regression
from ladjax.engine.programs import clear_programs

_VARIANTS = {
    "correlation 0.8": {"correlation": 0.8, "replicates": 1024},
    "n = 100": {"n": 100},
    "n = 2,000": {"n": 2000, "replicates": 512},
    "3 predictors": {"predictors": 3},
    "8 predictors": {"predictors": 8, "replicates": 128},
}


def logistic() -> list[Measurement]:
    return [_against_numpy(Regression("bernoulli"), "Logistic regression study")]


def linear() -> list[Measurement]:
    return [_against_numpy(Regression("gaussian"), "Linear regression study")]


def regression_variants() -> list[Measurement]:
    return [
        _against_numpy(replace(Regression(family), **changes), f"{kind}, {name}", repeats=3)
        for family, kind in (("bernoulli", "Logistic"), ("gaussian", "Linear"))
        for name, changes in _VARIANTS.items()
    ]


def subsets() -> list[Measurement]:
    """Linear studies of 256 and of 1,024 models."""
    return [
        replace(
            _against_numpy(
                Regression("gaussian", count, replicates=replicates),
                f"Linear, {count} predictors",
                3,
            ),
            at_least=target,
        )
        for count, replicates, target in ((8, 512, 7), (10, 128, 15))
    ]


def formulas() -> list[Measurement]:
    """One study with a factor and a transform, by terms and by ready-made columns."""
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)

    def generate(key: jax.Array, n: int) -> dict[str, jax.Array]:
        a, b, c, u, noise = jax.random.normal(key, (5, n), "float32")
        y = a - 0.5 * b + 0.25 * (u > 0) + 1.6 * noise > 0
        return {"a": a, "b": b, "c": c, "site": 1.0 * (u > 0), "square": a**2, "y": y}

    terms, columns = "y ~ a + b + c + C(site) + I(a**2)", ["a", "b", "c", "site", "square"]
    options = {"n": 500, "replicates": 2048, "delta": [0.005, 0.02], "keep_scores": True}
    options |= {"methods": ["lad_soft"], "sampler": "shared", "draws": 384}
    study, models = partial(ladjax.simulate, generate, **options), ladjax.models
    by_terms = partial(study, models.formula_candidates(terms, "bernoulli", subsets="all"))
    by_columns = partial(study, models.glm_candidates("bernoulli", columns, subsets="all"))
    result, _, compiling = first_call(by_terms)
    np.testing.assert_allclose(result.scores, by_columns().scores, atol=0.02)
    times = median_times(by_terms, by_columns)
    work = "A logistic study by formula"
    return [time_ratio(work, "by columns", *times, at_most=1.2, compile_seconds=compiling)]


def _against_numpy(study: Regression, work: str, repeats: int = 5) -> Measurement:
    # Small samples earn caveats, which have no bearing on speed.
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    stack, counts = _checked_losses(study, 32 if study.predictors < 10 else 2)
    sweep = partial(ladjax.sweep, n_params=counts, delta=study.delta)
    draws, details = draws_for_equal_error(sweep, stack, (128, 192, 256, 384, 512, 768))
    clear_programs()
    design = {"n": study.n, "replicates": study.replicates, "delta": study.delta}
    scoring = {"methods": ["lad_soft"], "sampler": "shared", "draws": draws, "keep_scores": True}
    ours = partial(ladjax.simulate, study, study.candidates(), **design, **scoring)
    batched = partial(numpy_regression_study, study, study.replicates)
    result, _, compiling = first_call(ours)
    with threadpool_limits(1, "blas"):
        require_same_means(result.scores[0, :, 0], batched(), "Batched NumPy")
        times = median_times(ours, batched, repeats=repeats)
    work = f"{work}, {draws} shared draws"
    return speed_up(
        work, "batched NumPy", *times, at_least=3, compile_seconds=compiling, details=details
    )


def _checked_losses(study: Regression, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The peer's losses on some data sets, which must be ours, and the parameter counts."""
    data = [study(jax.random.key(seed), study.n) for seed in range(count)]
    x, y = (np.array(part, float) for part in zip(*data, strict=True))
    stack = subset_losses(study.family, x.mT, y, subset_masks(study)).mT
    fits = ladjax.fit(study.candidates(), (x[0], y[0]), baselines=False)
    np.testing.assert_allclose(fits.losses, stack[0], atol=1e-9)
    return stack, fits.n_params
