"""The standard sweep: 2,048 loss matrices, n = 500, K = 7, 1,000 draws, 101 deltas."""

from functools import partial

from threadpoolctl import threadpool_limits

import ladjax
from benchmarks.measure import Measurement, first_call, median_times, require_same_scores, speed_up
from benchmarks.peers.scoring import numpy_sweep, scipy_sweep
from benchmarks.workloads import DELTA, DRAWS, N_PARAMS, standard_stack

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
        seconds, tuned_seconds, plain_seconds = median_times(ours, tuned, plain)
    plain_seconds *= len(stack) / _SCIPY_REPLICATES
    work = "Standard sweep, equal draws"
    return [
        speed_up(
            work, "tuned NumPy", seconds, tuned_seconds, at_least=5, compile_seconds=compiling
        ),
        speed_up(
            work, "plain SciPy", seconds, plain_seconds, at_least=100, compile_seconds=compiling
        ),
    ]
