"""Three models for positive data, each fitted by SciPy's L-BFGS with its exact gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, expit, gammaln

from benchmarks.peers.scoring import DRAWS, numpy_sweep

Gradient = tuple[float, float]


def gamma(theta: np.ndarray, log_x: np.ndarray) -> tuple[np.ndarray, Gradient]:
    """The losses, and the gradient of their mean, at a log shape and a log scale."""
    shape, z = np.exp(theta[0]), log_x - theta[1]
    scaled = np.exp(z)
    losses = gammaln(shape) - shape * z + scaled + log_x
    return losses, (shape * (digamma(shape) - z.mean()), shape - scaled.mean())


def weibull(theta: np.ndarray, log_x: np.ndarray) -> tuple[np.ndarray, Gradient]:
    shape = np.exp(theta[0])
    z = shape * (log_x - theta[1])
    power = np.exp(z)
    slope = power - 1
    return power - z - theta[0] + log_x, (slope @ z / len(z) - 1, -shape * slope.mean())


def log_logistic(theta: np.ndarray, log_x: np.ndarray) -> tuple[np.ndarray, Gradient]:
    shape = np.exp(theta[0])
    z = shape * (log_x - theta[1])
    below = expit(z)
    slope = 2 * below - 1
    losses = z - 2 * np.log(below) - theta[0] + log_x
    return losses, (slope @ z / len(z) - 1, -shape * slope.mean())


def fitted_losses(x: np.ndarray) -> np.ndarray:
    """(n, 3) losses."""
    log_x, columns = np.log(x), []

    def objective(theta: np.ndarray, model: Callable[..., Any]) -> tuple[float, Gradient]:
        losses, gradient = model(theta, log_x)
        return losses.mean(), gradient

    for model in (gamma, weibull, log_logistic):
        found = minimize(objective, np.zeros(2), (model,), jac=True, method="L-BFGS-B")
        columns.append(model(found.x, log_x)[0])
    return np.column_stack(columns)


def scipy_custom_study(n: int, replicates: int, delta: np.ndarray) -> np.ndarray:
    """(replicates, deltas, 3) scores, on lognormal data."""
    rng = np.random.default_rng(5)
    stack = np.array([fitted_losses(rng.lognormal(1, 0.5, n)) for _ in range(replicates)])
    return numpy_sweep(stack, np.full(3, 2), delta, DRAWS)
