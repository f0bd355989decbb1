"""The paper's sparse normal example: seven models for the mean of a normal in six dimensions."""

import numpy as np

import ladjax

TRUE_MEAN = (1.0, 1.0, 0.5, 0.5, 0.4, 0.0)
FREE = ((0, 3), (0, 1), (0, 1, 4), (0, 1, 3), (0, 1, 2), (0, 1, 2, 3, 4), (0, 1, 2, 3, 4, 5))
DELTA = (0.75, 0.26, 0.05)


def example(n: int = 5000, seed: int = 0) -> "ladjax.Comparison":
    """Simulate one data set, fit the seven models and score them at the paper's tolerances."""
    data = np.random.default_rng(seed).normal(TRUE_MEAN, 1, size=(n, len(TRUE_MEAN)))
    masks = np.array([np.isin(range(len(TRUE_MEAN)), free) for free in FREE])
    losses = ((data[:, None] - masks * data.mean(axis=0)) ** 2).sum(axis=2) / 2
    noise = (data**2).sum(axis=1) / 2
    return ladjax.compare(losses, n_params=masks.sum(axis=1), delta=DELTA, noise=noise, seed=seed)
