"""Every kind of kernel, compiled for one A100 and for four, at the default chunk size.

These need XLA's CUDA plugin and no GPU. `.ci/run` makes an environment for them.
"""

import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ladjax
from ladjax import models
from ladjax.engine.job import Job
from ladjax.engine.programs import Program, stage
from ladjax.methods import CrossValidation, Lad
from ladjax.numerics import device
from ladjax.studies import sparse_normal
from tests.devices.a100 import MEMORY, A100s
from tests.helpers import choices_of

pytestmark = [pytest.mark.a100, pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")]

# JAX reserves three quarters of a GPU.
A100 = device.GPU.with_memory(MEMORY * 3 // 4)
MANY, N, GRID = 10**6, 200, np.linspace(0, 0.2, 21)
LOSSES = np.random.default_rng(0).normal(size=(N, 40))
WEIGHTED = {"counts": 1 + np.arange(N) % 7, "strata": np.arange(N) // 40}
RIVALS = [
    *("lad_soft", "lad_hard", "lad_diag", "lad_ties", "plugin", "confidence_set", "aic", "bic"),
    "bagged_bic",
    *("one_se", "cv_5", f"cv_{N}", "mcs", "stacking", "aicc", "hq", "ebic", "akaike_weights"),
]


def sweep(n_models=40, **options):
    stack = np.broadcast_to(LOSSES[:, :n_models], (10**5, N, n_models))
    ladjax.sweep(stack, n_params=np.arange(n_models) // 2, delta=GRID, **options)


def bootstrap(**options):
    ladjax.bootstrap(LOSSES, 10**5, n_params=np.arange(40) // 2, delta=GRID, **options)


def refit():
    data = LOSSES[:, :3], LOSSES[:, 3]
    ladjax.bootstrap(models.glm_candidates("gaussian", range(3)), MANY, data=data, delta=GRID)


def regression(key, n, predictors=5):
    x = jax.random.normal(key, (n, predictors + 1))
    return x[:, 1:], 1.0 * (x[:, 0] + x[:, 1] > 0)


def study(candidates, generate=regression, **options):
    usual = {"n": N, "replicates": MANY, "delta": GRID, "methods": ["bic"]}
    ladjax.simulate(generate, candidates, **usual | options)


def rivals():
    def own(trial):
        return jax.nn.softmax(-trial.held_out(5)[0].sum(axis=0))

    measures = {"slope": lambda trial: trial.params[-1]["coefficients"][1]}
    candidates = models.glm_candidates("bernoulli", range(5), subsets="all")
    study(candidates, methods=[*RIVALS, own], measures=measures, true_losses=np.arange(32) / 99)


def paper():
    def generate(key, n):
        x, y = regression(key, n, 3)
        return {"a": x[:, 0], "b": x[:, 1], "site": jnp.floor(4 * x[:, 2]), "y": y}

    chosen = ["cp", CrossValidation(leave_out=2, repeats=2, one_se=True), "mcs", Lad(pick="top")]
    measures = {"fit": lambda trial, weights: weights @ trial.losses[0]}
    candidates = models.glm_candidates("gaussian", ["a", "b"], subsets="all")
    options = {"groups": "site", "target": "gaussian: a", "test_rows": 2 * N}
    study(candidates, generate, methods=chosen, measures=measures, **options)


def glm(family, **options):
    def generate(key, n):
        x, y = regression(key, n, 3)
        return x, y + (family == "gamma")

    study(models.glm_candidates(family, range(3), subsets="all", **options), generate)


def subsets():
    candidates = models.glm_candidates("gaussian", range(8), subsets="all")
    study(candidates, partial(regression, predictors=8), methods=["lad_soft"], sampler="shared")


def search(family, kind):
    sizes = models.glm_candidates(family, range(14), subsets=kind, max_terms=4)
    study(sizes, partial(regression, predictors=14), methods=["lad_soft"])


def of_sample(*candidates, **options):
    study(candidates, lambda key, n: jax.random.normal(key, (n,)), **options)


def custom(name, **options):
    def loss(params, x):
        return jnp.log(params["scale"]) + jnp.hypot(1, (x - params["centre"]) / params["scale"])

    start = {"centre": 0.0, "scale": 1.0}
    return models.Custom(name, loss, start, constraints={"scale": "positive"}, **options)


def curves():
    def generate(key, n):
        x = jnp.linspace(5, 35, n)
        return x, jnp.exp(-(((x - 25) / 8) ** 2)) + jax.random.uniform(key, (n,)) / 9

    study(models.thermal_curves()[:2], generate)


def admixture():
    candidates = [models.Admixture(2, n_alleles=4)]
    study(candidates, lambda key, n: jax.random.randint(key, (n, 5, 2), 0, 4))


def one_data_set():
    result = ladjax.compare(LOSSES, n_params=np.arange(40), delta=GRID)
    str(result), result.summary(simultaneous=True), result.confidence_set(0.1)
    result.rows_needed(0.1, 0.05)
    ladjax.compare(LOSSES, complexity=np.arange(40), groups=np.arange(N) // 4, within="ties")
    ladjax.Monitor(complexity=np.arange(40), delta=0.1).update(LOSSES)
    ladjax.mixture_posterior(LOSSES[:40, 0], steps=200, jumps=1)


SWEEPS = {
    **{name: partial(sweep, sampler=name) for name in ("random", "sobol", "shared", "bartlett")},
    "series": partial(sweep, 7, dependence="serial", prior="scaled", covariance="diagonal"),
    "resamples": bootstrap,
    "clusters": partial(bootstrap, groups=np.arange(N) // 4, weights="bayesian"),
    "weights and ties": partial(sweep, within="ties", prior="scaled", **WEIGHTED),
    "strata": partial(bootstrap, groups=np.arange(N) // 4, **WEIGHTED),
    "refits": refit,
}
STUDIES = {
    "rivals": rivals,
    "subsets": subsets,
    "paper": paper,
    "sparse normal": partial(sparse_normal.brier, MANY, n=N, methods=["bayes", "coarsened_10"]),
    "held out": partial(
        study,
        models.glm_candidates("gaussian", range(3)),
        folds=5,
        delta=None,
        tau=GRID,
        methods=[CrossValidation("loo")],
    ),
    **{name: partial(glm, name) for name in ("poisson", "negative_binomial", "gamma", "student_t")},
    "binomial": partial(glm, "binomial", trials=2, link="probit"),
    **{kind: partial(search, "gaussian", kind) for kind in ("forward", "best")},
    **{f"logistic {kind}": partial(search, "bernoulli", kind) for kind in ("forward", "lasso")},
    "newton": partial(of_sample, custom("newton", restarts=4), correction="sandwich"),
    "optax": partial(of_sample, custom("adam", optimiser=optax.adam(0.1), batch_size=32)),
    "mixtures": partial(of_sample, models.GaussianMixture(1), models.GaussianMixture(3)),
    "curves": curves,
    "admixture": admixture,
}


class FirstChunkDone(Exception):
    pass


def compiled_for(count, work, monkeypatch):
    """The A100s, after `work` as far as its first chunk. Outside a chunk the CPU runs too."""
    gpus, call, run, inside = A100s(count), Program.__call__, Job.run, threading.local()

    def compiling(program, *arguments):
        if getattr(inside, "chunk", False):
            return gpus.call(program, arguments)
        # What precedes a chunk runs on one device, so once is enough.
        if count == 1:
            gpus.call(program, arguments)
        with choices_of(device.CPU):
            return call(program, *arguments)

    def first_chunk(job, span, rows):
        if span.start == 0:
            inside.chunk, gpus.chunk_size = True, len(span)
            run(job, span, rows)
        raise FirstChunkDone

    monkeypatch.setattr(Program, "__call__", compiling)
    monkeypatch.setattr(Job, "run", first_chunk)
    with choices_of(replace(A100, count=count, threads=1)), suppress(FirstChunkDone):
        work()
    return gpus


def faults(gpus):
    found = ["memory"] if gpus.peak_bytes > A100.chunk_bytes else []
    for program, _ in gpus.programs.values():
        has_row_loop = program.rows > 64 and any(n % program.rows == 0 for n in program.loops)
        signs = {
            "loops over replicates": program.loops_follow_rows or has_row_loop,
            "communicates": program.collectives,
        }
        found += [f"{program.name} {sign}" for sign, holds in signs.items() if holds]
    return found


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("name", [*SWEEPS, *STUDIES])
def test_a_chunk_fits_and_runs_as_one_batch(name, count, monkeypatch):
    gpus = compiled_for(count, (SWEEPS | STUDIES)[name], monkeypatch)
    share = gpus.peak_bytes / A100.chunk_bytes
    print(
        f"{gpus.chunk_size} replicates take {share:.2f} of the budget; {gpus.bytes_to_host} cross"
    )
    assert faults(gpus) == []
    assert gpus.chunk_size >= 4 * count
    assert gpus.chunk_size // count in {program.rows for program, _ in gpus.programs.values()}


def test_one_data_set(monkeypatch):
    gpus = compiled_for(1, one_data_set, monkeypatch)
    assert faults(gpus) == []
    assert {"description_stage", "advance_with_jumps"} <= {
        program.name for program, _ in gpus.programs.values()
    }


def test_each_fault_would_be_noticed(x64):
    @stage
    def faulty(shared, rows):
        return jax.lax.psum(jax.lax.map(jnp.sin, rows)[:1], "replicates")

    gpus = A100s(4)
    gpus.call(faulty, (None, np.broadcast_to(0.0, (2**12, 2**19))))
    assert faults(gpus) == ["memory", "faulty loops over replicates", "faulty communicates"]
    with pytest.raises(RuntimeError, match="Unknown backend"):
        gpus.call(Program(lambda x: jax.pure_callback(np.sin, x, x)), (np.ones(3),))
