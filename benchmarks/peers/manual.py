"""The README's example and the study guide's, as scripts without ladjax would do them."""

import numpy as np

from benchmarks.peers.regression import subset_losses, subset_masks
from benchmarks.peers.scoring import DRAWS, draw_gaps, numpy_sweep, score_gaps
from benchmarks.regression_design import Regression

_TRUTH_ROWS, _RESAMPLES, _ROUNDS = 2**20, 1000, 32


def readme() -> np.ndarray:
    """(K,) scores of four formulas, fitted by statsmodels."""
    import pandas as pd
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"dose": rng.normal(size=5000), "age": rng.normal(size=5000)})
    data["y"] = data["dose"] + 0.1 * data["age"] + rng.standard_t(5, size=5000)
    fits = [smf.ols(f"y ~ {terms}", data).fit() for terms in ("1", "dose", "age", "dose + age")]
    squares = np.column_stack([fit.resid for fit in fits]) ** 2
    losses = (np.log(2 * np.pi * squares.mean(axis=0)) + squares / squares.mean(axis=0)) / 2
    return numpy_sweep(losses[None], np.array([2, 3, 3, 4]), np.array([0.05]), DRAWS)[0, 0]


def guide(n: int = 200, replicates: int = 256, delta: float = 0.005) -> np.ndarray:
    """(cells, methods) Brier losses of LaD, BIC and the model confidence set, which it plots."""
    from matplotlib.figure import Figure

    rng, masks = np.random.default_rng(0), subset_masks(Regression("gaussian", 3))
    counts, brier = masks.sum(axis=1) + 1, []

    def losses_of(count: int, n: int, effect: float, noise: str) -> np.ndarray:
        x = rng.normal(size=(count, 3, n))
        size = count, n
        error = rng.normal(size=size) if noise == "normal" else rng.laplace(size=size) / np.sqrt(2)
        return subset_losses("gaussian", x, effect * (x[:, 0] + x[:, 1]) + error, masks)

    for cell in ((effect, noise) for effect in (0.2, 0.5) for noise in ("normal", "laplace")):
        rounds = [losses_of(1, _TRUTH_ROWS // _ROUNDS, *cell).mean(axis=2) for _ in range(_ROUNDS)]
        truth = np.mean(rounds, axis=(0, 1))
        simplest = counts == counts[truth <= truth.min() + delta].min()
        target = simplest & (truth == truth[simplest].min())

        losses = losses_of(replicates, n, *cell)
        mean = losses.mean(axis=2)
        losses -= mean[..., None]
        corrected = mean + counts / (2 * n)
        gaps = draw_gaps(rng, corrected, losses @ losses.mT, n, DRAWS)
        lad = score_gaps(gaps, counts, np.array([delta]), n**0.45)[:, 0]
        bic = np.eye(len(counts))[(2 * n * mean + np.log(n) * counts).argmin(axis=1)]
        shifts = losses @ (rng.multinomial(n, np.full(n, 1 / n), _RESAMPLES).T / n)
        weights = np.array([lad, bic, _confidence_sets(corrected, shifts)])
        brier.append(((weights - target) ** 2).sum(axis=2).mean(axis=1))
    figure = Figure()
    figure.subplots().plot(brier, "o-")
    figure.savefig("design.png")
    return np.array(brier)


def _confidence_sets(mean: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(replicates, K) members of the 95% model confidence set, by the range statistic."""
    (count, size), replicate = mean.shape, np.arange(len(mean))
    products = shifts @ shifts.mT / shifts.shape[2]
    own = products.diagonal(axis1=1, axis2=2)
    precision = (own[:, None] + own[..., None] - 2 * products + np.eye(size)) ** -0.5
    lags, remaining, steps = (mean[..., None] - mean[:, None]) * precision, np.ones_like(mean), []
    for _ in range(size):
        lag = np.where(remaining[:, None] * remaining[..., None], lags, -np.inf).max(axis=2)
        worst = lag.argmax(axis=1)
        against = np.abs(shifts - shifts[replicate, worst, None])
        against *= (precision[replicate, worst] * remaining)[..., None]
        steps.append((worst, lag[replicate, worst], against.max(axis=1)))
        remaining[replicate, worst] = 0
    order, statistic, resampled = map(np.array, zip(*steps, strict=True))
    exceeds = np.maximum.accumulate(resampled[::-1])[::-1] >= statistic[..., None]
    p_values = np.empty((count, size))
    p_values[replicate, order] = np.maximum.accumulate(exceeds.mean(axis=2))
    return p_values > 0.05
