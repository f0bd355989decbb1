"""The paper's sparse normal example: seven models for the mean of a normal in six dimensions."""

import numpy as np

import ladjax
from ladjax.checks import whole_number

TRUE_MEAN = (1.0, 1.0, 0.5, 0.5, 0.4, 0.0)
FREE = ((0, 3), (0, 1), (0, 1, 4), (0, 1, 3), (0, 1, 2), (0, 1, 2, 3, 4), (0, 1, 2, 3, 4, 5))
DELTA = (0.75, 0.26, 0.05)


def candidates() -> list["ladjax.models.SparseNormal"]:
    """The seven models, named model_1 to model_7 in the order of the paper's table."""
    return [ladjax.models.SparseNormal(free, name=f"model_{k}") for k, free in enumerate(FREE, 1)]


def example(n: int = 5000, seed: int = 0) -> "ladjax.Comparison":
    """Simulate one data set, fit the seven models and score them at the paper's tolerances."""
    data = np.random.default_rng(whole_number(seed, "seed", 0)).normal(TRUE_MEAN, size=(n, 6))
    return ladjax.compare(ladjax.fit(candidates(), data), delta=DELTA, seed=seed)
