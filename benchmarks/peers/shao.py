"""Shao's study in batched NumPy: AIC, BIC, leave-one-out and delete-d, on a fixed design."""

from itertools import combinations

import numpy as np

_BATCH = 16


def numpy_shao(x: np.ndarray, slopes: np.ndarray, replicates: int, left_out: int) -> np.ndarray:
    """(replicates, 4) booleans: whether each method found the true model."""
    (n, p), rng = x.shape, np.random.default_rng(1)
    design = np.column_stack([np.ones(n), x - x.mean(axis=0)])
    subsets = [[0, *some] for size in range(p + 1) for some in combinations(range(1, p + 1), size)]
    sizes = np.array(list(map(len, subsets)))
    hats = np.array([design[:, own] @ np.linalg.pinv(design[:, own]) for own in subsets])
    remainder = 1 - np.diagonal(hats, axis1=1, axis2=2)
    products = (design[:, :, None] * design[:, None]).reshape(n, -1)
    chosen = []
    for start in range(0, replicates, _BATCH):
        count = min(_BATCH, replicates - start)
        y = 2 + x @ slopes + rng.normal(size=(count, n))
        residuals = y[None] - y @ hats
        fit = n * np.log((residuals**2).sum(axis=2))
        loo = ((residuals / remainder[:, None]) ** 2).sum(axis=2)

        # Each replicate has its own 2n splits. Only the cross-products of the rows are needed.
        is_held = rng.random((count, 2 * n, n)).argsort(axis=2) < left_out
        grams, moments = (
            [
                (rows @ products).reshape(count, 2 * n, p + 1, p + 1)
                for rows in (1.0 - is_held, 1.0 * is_held)
            ],
            [(rows * y[:, None]) @ design for rows in (~is_held, is_held)],
        )
        deleted = []
        for own in subsets:
            fitted, held = (gram[..., own, :][..., own] for gram in grams)
            solution = np.linalg.solve(fitted, moments[0][..., own, None])
            excess = (held @ solution)[..., 0] - 2 * moments[1][..., own]
            deleted.append(np.einsum("bsp,bsp->b", solution[..., 0], excess))
        criteria = fit + 2 * sizes[:, None], fit + np.log(n) * sizes[:, None], loo, deleted
        chosen.append(np.argmin(criteria, axis=1).T)
    return np.concatenate(chosen) == subsets.index([0, *(np.flatnonzero(slopes) + 1)])
