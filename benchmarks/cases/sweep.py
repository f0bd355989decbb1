"""The standard sweep: 2,048 loss matrices, n = 500, K = 7, 1,000 draws, 101 deltas."""

from functools import partial
from typing import NamedTuple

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
    require_same_scores,
    speed_up,
    time_ratio,
)
from benchmarks.peers.scoring import DRAWS, numpy_bootstrap, numpy_sweep, scipy_sweep
from benchmarks.workloads import DELTA, N_PARAMS, shared_file, standard_stack
from ladjax.engine.chunks import Execution, collect
from ladjax.engine.job import Job
from ladjax.engine.keys import replicate_key
from ladjax.engine.programs import clear_programs

_SCIPY_REPLICATES = 64


def sweep() -> list[Measurement]:
    stack = standard_stack()
    ours = partial(ladjax.sweep, stack, n_params=N_PARAMS, delta=DELTA, draws=DRAWS)
    tuned = partial(numpy_sweep, stack, N_PARAMS, DELTA, DRAWS)
    plain = partial(scipy_sweep, stack[:_SCIPY_REPLICATES], N_PARAMS, DELTA, DRAWS)
    result, _, compiling = first_call(ours)
    # On matrices this small, BLAS threads only slow the peers down.
    with threadpool_limits(1, "blas"):
        require_same_scores(result.scores, tuned(), DRAWS, "Tuned NumPy")
        require_same_scores(result.scores[:_SCIPY_REPLICATES], plain(), DRAWS, "Plain SciPy")
        _floor(stack)
        seconds, tuned_seconds, floor_seconds = median_times(
            ours, tuned, partial(_floor, stack), repeats=15
        )
        (plain_seconds,) = median_times(plain, repeats=3)
    plain_seconds *= len(stack) / _SCIPY_REPLICATES
    work = "Standard sweep, equal draws"
    return [
        speed_up(
            work, "tuned NumPy", seconds, tuned_seconds, at_least=5, compile_seconds=compiling
        ),
        speed_up(
            work, "plain SciPy", seconds, plain_seconds, at_least=100, compile_seconds=compiling
        ),
        time_ratio(work, "input and normals alone", seconds, floor_seconds),
    ]


@jax.jit
def _read_and_generate(stack: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One pass over the input, and K - 1 of JAX's normals for each draw."""
    keys = jax.vmap(partial(replicate_key, np.zeros(2, np.uint32)))(index)
    return stack.sum(axis=1), jax.vmap(lambda key: jax.random.normal(key, (6, DRAWS), "float32"))(
        keys
    )


class _Sums(NamedTuple):
    sums: jax.Array


def _floor(stack: np.ndarray) -> None:
    def compute(index: jax.Array, rows: jax.Array) -> _Sums:
        return _Sums(jax.block_until_ready(_read_and_generate(rows, index))[0])

    collect(Job(compute, len(stack), 128, _Sums, stack), Execution())


def shared() -> list[Measurement]:
    stack = standard_stack()
    run = partial(ladjax.sweep, n_params=N_PARAMS, delta=DELTA)
    draws, details = draws_for_equal_error(run, stack[:256], range(128, DRAWS, 32))
    clear_programs()
    ours = partial(run, stack, draws=draws, sampler="shared")
    tuned = partial(numpy_sweep, stack, N_PARAMS, DELTA, DRAWS)
    result, _, compiling = first_call(ours)
    with threadpool_limits(1, "blas"):
        require_same_scores(result.scores, tuned(), DRAWS, "Tuned NumPy")
        times = median_times(ours, tuned, repeats=15)
    work = f"Standard sweep, {draws} shared draws"
    return [
        speed_up(
            work, "tuned NumPy", *times, at_least=10, compile_seconds=compiling, details=details
        )
    ]


def bootstrap() -> list[Measurement]:
    losses = ladjax.read_losses(shared_file("data/losses/trout.csv")).to_numpy()
    n_params, replicates = 81 * np.arange(1, 11), 2000
    ours = partial(ladjax.bootstrap, losses, replicates, n_params=n_params, delta=DELTA)
    tuned = partial(numpy_bootstrap, losses, n_params, DELTA, DRAWS, replicates)
    result, _, compiling = first_call(ours)
    with threadpool_limits(1, "blas"):
        require_same_means(result.scores, tuned(), "Tuned NumPy")
        times = median_times(ours, tuned)
    return [
        speed_up(
            "Bootstrap of the trout losses",
            "tuned NumPy",
            *times,
            at_least=2,
            compile_seconds=compiling,
        )
    ]
