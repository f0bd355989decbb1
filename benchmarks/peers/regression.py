"""An all-subsets regression study in batched NumPy, in float64."""

from itertools import combinations

import numpy as np

from benchmarks.peers.scoring import DRAWS, draw_gaps, score_gaps
from benchmarks.regression_design import Regression

_BATCH_VALUES = 2**16
_DECREMENT_TOLERANCE = 1e-12


def numpy_regression_study(study: Regression, replicates: int) -> np.ndarray:
    """(replicates, deltas, K) scores."""
    rng, n, masks = np.random.Generator(np.random.SFC64(4)), study.n, subset_masks(study)
    counts, delta = masks.sum(axis=1) + (study.family == "gaussian"), np.array(study.delta)
    scores = np.empty((replicates, len(delta), len(masks)))
    step, mixing = max(_BATCH_VALUES // (len(masks) * n), 1), study.mixing
    for start in range(0, replicates, step):
        size = min(step, replicates - start)
        x = mixing @ rng.standard_normal((size, study.predictors, n), np.float32)
        signal = study.coefficients @ x
        if study.family == "gaussian":
            y = signal + rng.standard_normal((size, n), np.float32)
        else:
            y = 1.0 * (signal > rng.logistic(size=(size, n)))
        losses = subset_losses(study.family, x, y, masks)
        mean = losses.mean(axis=2)
        losses -= mean[..., None]
        gaps = draw_gaps(rng, mean + counts / (2 * n), losses @ losses.mT, n, DRAWS)
        scores[start : start + step] = score_gaps(gaps, counts, delta, n**0.45)
    return scores


def subset_masks(study: Regression) -> np.ndarray:
    """(K, 1 + predictors) ones and zeros, with the intercept first."""
    columns = range(study.predictors)
    subsets = (some for size in range(len(columns) + 1) for some in combinations(columns, size))
    return np.array([[1.0, *(column in some for column in columns)] for some in subsets])


def subset_losses(family: str, x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """(batch, K, n) losses at the maximum likelihood, from (batch, predictors, n) predictors."""
    design = np.concatenate([np.ones_like(x[:, :1]), x], axis=1)
    gram, totals = (design @ design.mT)[:, None], y[:, None] @ design.mT
    if family == "gaussian":
        losses = _solve(gram, totals, masks) @ design
        losses -= y[:, None]
        losses *= losses
        variance = losses.mean(axis=2, keepdims=True)
        losses *= 0.5 / variance
        losses += np.log(2 * np.pi * variance) / 2
        return losses

    first, second = np.triu_indices(masks.shape[1])
    products = (design[:, first] * design[:, second]).mT
    hessian = np.empty((len(x), len(masks), *gram.shape[2:]))
    # From zero, the first Newton step is a least-squares fit.
    coefficients = _solve(gram / 4, totals - gram[:, :, 0] / 2, masks)
    for _ in range(50):
        mean = -coefficients @ design
        np.exp(mean, out=mean)
        mean += 1
        np.reciprocal(mean, out=mean)
        gradient = totals - mean @ design.mT
        mean -= mean * mean
        hessian[..., first, second] = hessian[..., second, first] = mean @ products
        step = _solve(hessian, gradient, masks)
        coefficients += step
        if (gradient * step).sum(axis=2).max() < _DECREMENT_TOLERANCE * y.shape[1]:
            break
    losses = coefficients @ (design * (1 - 2 * y[:, None]))
    np.exp(losses, out=losses)
    losses += 1
    return np.log(losses, out=losses)


def _solve(matrix: np.ndarray, vector: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Each model's system, with the rows of the identity for the columns that it lacks."""
    absent = np.eye(masks.shape[1]) * (1 - masks[:, None])
    masked = matrix * (masks[:, None] * masks[..., None]) + absent
    return np.linalg.solve(masked, (vector * masks)[..., None])[..., 0]
