"""Comparisons that are awkward to draw."""

import numpy as np

TERMS = [
    f"{word}_measured_at_baseline"
    for word in ["age", "sex", "dose", "mass", "site", "smoking", "diet", "income", "ward"]
]


def example(size, kind):
    """Losses, complexities, names and a tolerance."""
    rng = np.random.default_rng(size)
    holds = np.arange(size)[:, None] >> np.arange(9) & 1
    effects = 0.5 * 0.6 ** np.arange(9)
    lost = effects * (1 + 2 * rng.normal(size=(1500, 9)))
    losses = rng.normal(size=(1500, 1)) + lost @ (1 - holds).T + rng.normal(0, 0.05, (1500, size))
    complexity, delta = holds.sum(axis=1) + 1, 0.15
    names = ["gaussian: y ~ " + (" + ".join(np.array(TERMS)[row > 0]) or "1") for row in holds]
    if kind != "terms":
        complexity = rng.permutation(size) + 1
        names = [
            f"GradientBoosting(max_depth={k % 8}, n_estimators={100 + k // 8}, learning_rate=0.05)"
            for k in range(size)
        ]
    if kind == "far":
        losses[:, complexity.argmin()] += 1e4 * rng.gamma(9, size=1500)
    if kind == "large":
        losses, delta = losses * 1e9, delta * 1e9
    return losses, complexity, names, delta
