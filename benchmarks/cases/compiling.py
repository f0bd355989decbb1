"""What compiles again, how long it takes, and what it holds. Nothing is kept on disk here."""

import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import ladjax
from benchmarks.measure import Measurement, first_call, in_new_process, time_ratio, timed
from benchmarks.regression_design import Regression

warnings.simplefilter("ignore", ladjax.LadjaxWarning)


def _study(design: Regression, replicates: int, **options: object) -> ladjax.Study:
    given = {"n": design.n, "replicates": replicates, "delta": design.delta, "draws": 384}
    given |= {"methods": ["lad_soft"], "sampler": "shared"}
    return ladjax.simulate(design, design.candidates(), **given | options)


def new_method() -> list[Measurement]:
    def best_fit(trial: ladjax.Trial) -> jax.Array:
        return jax.nn.one_hot(trial.losses.sum(axis=0).argmin(), len(trial.bias))

    study = partial(_study, Regression("bernoulli"), 2048)
    first = first_call(study)[2]
    additions = {
        name: {"methods": ["lad_soft", name]}
        for name in ("bic", "cv_5", "lad_hard", "one_se", "mcs")
    }
    additions["a JAX method"] = {"methods": ["lad_soft", best_fit]}
    slope = {"slope": lambda trial: trial.params[-1]["coefficients"][1]}
    additions["a measure"] = {"measures": slope}
    return [
        time_ratio(
            f"Compiling for {name}, added to the logistic study",
            "its first compile",
            first_call(partial(study, **options))[2],
            first,
            at_most=0.2,
        )
        for name, options in additions.items()
    ]


def new_n() -> list[Measurement]:
    rng = np.random.default_rng(0)
    candidates = ladjax.models.formula_candidates("y ~ dose + age", subsets="all")

    def analyse(n: int) -> None:
        data = {"dose": rng.normal(size=n), "age": rng.normal(size=n)}
        data["y"] = data["dose"] + rng.normal(size=n)
        ladjax.compare(ladjax.fit(candidates, data), delta=0.05).describe()

    first = timed(partial(analyse, 5000))[1]
    rest = timed(lambda: list(map(analyse, range(100, 3100, 100))))[1]
    return [time_ratio("fit and compare at 30 new n", "the first call", rest, first, at_most=4)]


def many_programs() -> list[Measurement]:
    """Each K is three programs. The table is full long before the half-way mark."""
    rng, held = np.random.default_rng(0), []
    for half in (range(2, 86), range(86, 170)):
        for count in half:
            ladjax.compare(rng.normal(size=(200, count)), complexity=range(count), draws=64)
        status = Path("/proc/self/status").read_text().split("VmRSS:")[1]
        held.append((Path("/proc/self/maps").read_text().count("\n"), int(status.split()[0])))
    return [
        Measurement(
            f"{what} after 504 programs",
            "after 252",
            last / middle,
            "times",
            at_most=1.25,
            details={"last": last},
        )
        for what, middle, last in zip(("Memory maps", "Memory"), *held, strict=True)
    ]


def many_subsets() -> list[Measurement]:
    few, many = (in_new_process(_compile_seconds, count) for count in (5, 12))
    return [time_ratio("Compiling 4,096 linear subsets", "32 subsets", many, few, at_most=2)]


def _compile_seconds(predictors: int) -> float:
    return first_call(partial(_study, Regression("gaussian", predictors), 512))[2]
