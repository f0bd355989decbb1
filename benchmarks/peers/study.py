"""The paper's Brier study in tuned NumPy."""

import numpy as np
from scipy.special import softmax

from benchmarks.peers.scoring import DRAWS, STRENGTH, draw_gaps, score_gaps
from benchmarks.workloads import MASKS, N_PARAMS
from ladjax.studies.sparse_normal import DELTA, TRUE_MEAN

TARGETS = np.array([[0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 0]])


def numpy_brier(n: int, replicates: int, batch: int = 10) -> np.ndarray:
    """(replicates, methods, deltas) Brier losses, with the methods in the study's order."""
    rng, delta = np.random.Generator(np.random.SFC64(n)), np.array(DELTA)
    brier = np.empty((replicates, 8, 3))
    for start in range(0, replicates, batch):
        data = rng.standard_normal((batch, 6, n), np.float32) + np.array(TRUE_MEAN)[:, None]
        sample_mean = data.mean(axis=2)
        fitted = MASKS * sample_mean[:, None]
        losses = np.einsum("bdn,bdn->bn", data, data)[:, None] / 2 - fitted @ data
        mean = losses.mean(axis=2)
        losses -= mean[..., None]
        scatter = losses @ losses.mT
        mean += (fitted**2).sum(axis=2) / 2 + 3 * np.log(2 * np.pi)

        corrected = mean + N_PARAMS / (2 * n)
        gaps = draw_gaps(rng, corrected, scatter, n, DRAWS)
        weights = [score_gaps(gaps, N_PARAMS, delta, n**0.45, hard) for hard in (False, True)]
        weights.append(
            score_gaps(_diagonal_gaps(rng, corrected, scatter, n), N_PARAMS, delta, n**0.45)
        )
        for count in (10 * n / (10 + n), 100 * n / (100 + n), n):
            variance = 1 / count + 100 * MASKS
            evidence = -(np.log(variance) + sample_mean[:, None] ** 2 / variance).sum(axis=2) / 2
            weights.append(softmax(evidence, axis=1)[:, None])
        for penalty in (2, np.log(n)):
            weights.append(np.eye(7)[(2 * n * mean + penalty * N_PARAMS).argmin(axis=1), None])
        for method, values in enumerate(weights):
            brier[start : start + batch, method] = ((values - TARGETS) ** 2).sum(axis=2)
    return brier


def _diagonal_gaps(
    rng: np.random.Generator, mean: np.ndarray, scatter: np.ndarray, n: int
) -> np.ndarray:
    strength, shape = STRENGTH + n, (*mean.shape, DRAWS)
    scale = 1 + np.diagonal(scatter, axis1=1, axis2=2) + STRENGTH * n / strength * mean**2
    gaps = rng.standard_normal(shape, np.float32)
    gaps /= np.sqrt(rng.standard_gamma((n + 3) / 2, shape, np.float32))
    gaps *= np.sqrt(scale / (2 * strength)).astype(np.float32)[..., None]
    gaps += (mean * n / strength).astype(np.float32)[..., None]
    return gaps
