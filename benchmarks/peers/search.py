"""Cross-fitted searches: forward in batched NumPy, and the lasso in a scikit-learn loop."""

import numpy as np

from benchmarks.peers.scoring import DRAWS, draw_gaps, score_gaps
from benchmarks.regression_design import Regression

FOLDS, MAX_TERMS = 5, 10
_BATCH = 8


def numpy_forward_study(study: Regression) -> np.ndarray:
    """(replicates, deltas, sizes) scores. Each fold's Gram matrix is the whole less its rows'."""
    rng, scores = np.random.Generator(np.random.SFC64(4)), []
    for _ in range(study.replicates // _BATCH):
        columns = _generated(rng, study, _BATCH)
        blocks = columns.reshape(*columns.shape[:2], FOLDS, -1).swapaxes(1, 2)
        own = blocks @ blocks.mT
        whole = own.sum(axis=1, keepdims=True)
        weights = _forward(np.concatenate([whole - own, whole], axis=1))[:, :FOLDS]
        residuals = weights.reshape(_BATCH, -1, columns.shape[1]) @ columns
        scores.append(_scores(rng, study, residuals.reshape(_BATCH, FOLDS, -1, study.n)))
    return np.concatenate(scores)


def sklearn_lasso_study(study: Regression) -> np.ndarray:
    """The same with `lars_path_gram`'s order, and one Cholesky factor for the refits."""
    from scipy.linalg import cholesky, solve_triangular
    from sklearn.linear_model import lars_path_gram

    rng, scores = np.random.Generator(np.random.SFC64(4)), []
    fold = np.arange(study.n) * FOLDS // study.n
    for _ in range(study.replicates):
        rows = _generated(rng, study, 1)[0, 1:].T
        residuals = np.empty((FOLDS + 1, MAX_TERMS + 1, study.n))
        for number, out in enumerate(residuals):
            train = rows[fold != number]
            centred = rows - train.mean(axis=0)
            centred[:, :-1] /= train[:, :-1].std(axis=0)
            train = centred[fold != number]
            gram = train.T @ train
            options = {"n_samples": len(train), "method": "lasso", "max_iter": MAX_TERMS + 2}
            path = lars_path_gram(gram[-1, :-1], gram[:-1, :-1], **options)[2] != 0
            order = np.argsort(np.where(path.any(axis=1), path.argmax(axis=1), np.inf))[:MAX_TERMS]
            root = cholesky(gram[np.ix_(order, order)], lower=True, check_finite=False)
            right = np.vstack([centred[:, order], gram[-1, order]]).T
            basis = solve_triangular(root, right, lower=True, check_finite=False)
            out[:] = centred[:, -1]
            out[1:] -= np.cumsum(basis[:, :-1] * basis[:, -1:], axis=0)
        scores.append(_scores(rng, study, residuals[None, :FOLDS]))
    return np.concatenate(scores)


def _generated(rng: np.random.Generator, study: Regression, count: int) -> np.ndarray:
    """(count, columns, n): ones, the predictors and the response."""
    columns = np.ones((count, study.predictors + 2, study.n))
    columns[:, 1:] = rng.standard_normal((count, study.predictors + 1, study.n), np.float32)
    columns[:, -1] += study.coefficients @ columns[:, 1:-1]
    return columns


def _forward(grams: np.ndarray) -> np.ndarray:
    """For each size, the combination of the columns that gives the residuals."""
    gram = grams.reshape(-1, *grams.shape[2:])
    each, size = np.arange(len(gram)), gram.shape[1]
    factor = np.zeros((len(gram), MAX_TERMS + 1, 2 * size))
    left, with_response = gram.diagonal(0, 1, 2).copy(), gram[:, -1].copy()
    column = np.zeros(len(gram), int)
    for step in range(MAX_TERMS + 1):
        row = -(factor[each, None, :step, column] @ factor[:, :step])[:, 0]
        row[:, :size] += gram[each, column]
        row[each, size + column] += 1
        factor[:, step] = row = row / np.sqrt(left[each, column])[:, None]
        left -= row[:, :size] ** 2
        left[each, column] = np.inf
        with_response -= row[:, :size] * row[:, size - 1, None]
        column = (with_response[:, :-1] ** 2 / left[:, :-1]).argmax(axis=1)
    weights = -np.cumsum(factor[..., size:] * factor[..., size - 1, None], axis=1)
    weights[..., -1] = 1
    return weights.reshape(*grams.shape[:2], MAX_TERMS + 1, size)


def _scores(rng: np.random.Generator, study: Regression, residuals: np.ndarray) -> np.ndarray:
    """From (batch, folds, sizes, n) residuals, whose folds are blocks of rows."""
    (batch, _, count, n), fold = residuals.shape, np.arange(FOLDS)
    losses = np.square(residuals, out=residuals)
    by_block = losses.reshape(batch, FOLDS, count, FOLDS, -1)
    held = np.moveaxis(by_block[:, fold, :, fold].sum(axis=3), 0, 1)
    variance = ((losses.sum(axis=3) - held) / (n - n // FOLDS))[..., None]
    losses *= 0.5 / variance
    losses += np.log(2 * np.pi * variance) / 2
    held_out = by_block[:, fold, :, fold].transpose(1, 2, 0, 3).reshape(batch, count, n)
    mean = held_out.mean(axis=2)
    held_out -= mean[..., None]
    losses -= losses.mean(axis=1, keepdims=True)
    scatter, added = held_out @ held_out.mT, (losses @ losses.mT).sum(axis=1) * (1 - 1 / FOLDS)

    # Against the best model, no variance is more than doubled.
    best = np.eye(count)[mean.argmin(axis=1)]
    shift = (1 - best)[..., None] * best[:, None]
    against, back = np.eye(count) - shift, np.eye(count) + shift
    added = against @ added @ against.mT
    ratio = (against @ scatter @ against.mT).diagonal(0, 1, 2) / added.diagonal(0, 1, 2)
    back *= np.sqrt(np.minimum(ratio, 1))[:, None]
    gaps = draw_gaps(rng, mean, scatter + back @ added @ back.mT, n, DRAWS)
    return score_gaps(gaps, np.arange(count), np.array(study.delta), n**0.45)
