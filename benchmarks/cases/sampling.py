"""The Bartlett sampler, in JAX's default precision and in its peer's."""

import jax
import numpy as np
from scipy import stats

from benchmarks.measure import Measurement, first_call, median_times, require_same_means, speed_up
from ladjax.core import sample_inverse_wishart

_SCALE, _DF, _DRAWS = 0.9 ** np.abs(np.subtract.outer(range(7), range(7))), 15.0, 100_000


def bartlett() -> list[Measurement]:
    return [_against_scipy(dtype) for dtype in ("float32", "float64")]


def _against_scipy(dtype: str) -> Measurement:
    def ours() -> np.ndarray:
        with jax.enable_x64(dtype == "float64"):
            return np.asarray(sample_inverse_wishart(jax.random.key(0), _DF, _SCALE, (_DRAWS,)))

    def theirs() -> np.ndarray:
        return stats.invwishart.rvs(_DF, _SCALE, _DRAWS, random_state=np.random.default_rng(0))

    result, _, compiling = first_call(ours)
    require_same_means(result.astype(np.float64), theirs(), "SciPy")
    work, times = f"Bartlett, K = 7, 100,000 draws, {dtype}", median_times(ours, theirs)
    return speed_up(work, "SciPy, float64", *times, at_least=10, compile_seconds=compiling)
