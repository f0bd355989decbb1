"""The Bartlett sampler, in float64 like its peer."""

import jax
import numpy as np
from scipy import stats

from benchmarks.measure import Measurement, first_call, median_times, require_same_means, speed_up
from ladjax.core import sample_inverse_wishart


def bartlett() -> list[Measurement]:
    scale, df, draws = 0.9 ** np.abs(np.subtract.outer(range(7), range(7))), 15.0, 100_000

    def ours() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(sample_inverse_wishart(jax.random.key(0), df, scale, (draws,)))

    def theirs() -> np.ndarray:
        return stats.invwishart.rvs(df, scale, draws, random_state=np.random.default_rng(0))

    result, _, compiling = first_call(ours)
    require_same_means(result, theirs(), "SciPy")
    times = median_times(ours, theirs, repeats=5)
    return [
        speed_up(
            "Bartlett, K = 7, 100,000 draws",
            "scipy invwishart",
            *times,
            at_least=10,
            compile_seconds=compiling,
        )
    ]
