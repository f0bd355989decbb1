"""SLC scores with the paper's prior, in tuned NumPy and in plain SciPy."""

import numpy as np

STRENGTH, DRAWS = 0.01, 1000
_BATCH_VALUES = 2**17


def numpy_sweep(
    stack: np.ndarray, n_params: np.ndarray, delta: np.ndarray, draws: int
) -> np.ndarray:
    """Batches that fit in cache, float32 t draws in (K, draws) layout, sort and searchsorted."""
    replicates, n, n_models = stack.shape
    rng = np.random.Generator(np.random.SFC64(1))
    scores = np.empty((replicates, len(delta), n_models))
    average = np.full(n, 1 / n)
    step = max(_BATCH_VALUES // (n_models * draws), 1)
    for start in range(0, replicates, step):
        losses = stack[start : start + step]
        mean = average @ losses
        centred = losses - mean[:, None]
        mean += n_params / (2 * n)
        gaps = draw_gaps(rng, mean, centred.mT @ centred, n, draws)
        scores[start : start + step] = score_gaps(gaps, n_params, delta, n**0.45)
    return scores


def draw_gaps(
    rng: np.random.Generator, mean: np.ndarray, scatter: np.ndarray, n: int, draws: int
) -> np.ndarray:
    """(batch, K, draws) posterior draws of mu, less a constant."""
    batch, n_models = mean.shape
    strength, df = STRENGTH + n, n + 3
    scale = np.eye(n_models) + scatter + STRENGTH * n / strength * mean[:, None] * mean[..., None]
    factor = np.linalg.cholesky(scale / (2 * strength)).astype(np.float32)
    gaps = factor @ rng.standard_normal((batch, n_models, draws), np.float32)
    gaps /= np.sqrt(rng.standard_gamma(df / 2, (batch, 1, draws), np.float32))
    gaps += ((mean - mean.min(axis=1, keepdims=True)) * (n / strength)).astype(np.float32)[
        ..., None
    ]
    return gaps


def score_gaps(
    gaps: np.ndarray,
    complexity: np.ndarray,
    delta: np.ndarray,
    temperature: float,
    hard: bool = False,
) -> np.ndarray:
    """(batch, deltas, K) scores. The models must be in order of complexity."""
    batch, n_models, draws = gaps.shape
    _, starts, of_model = np.unique(complexity, return_index=True, return_inverse=True)
    running = np.empty((batch, len(starts), draws), np.float32)
    within = np.ones((batch, n_models), np.float32)
    for level, (start, stop) in enumerate(zip(starts, [*starts[1:], n_models], strict=True)):
        members = gaps[:, start:stop]
        least = members.min(axis=1, out=running[:, level])
        if stop - start > 1:
            lead = least[:, None] - members
            lead *= np.float32(temperature)
            within[:, start:stop] = (lead == 0 if hard else np.exp(lead, out=lead)).mean(axis=2)
        if level:
            np.minimum(least, running[:, level - 1], out=least)

    switches = running[:, :-1] - running[:, -1:]
    switches.sort(axis=2)
    grid = delta.astype(np.float32)
    counts = np.zeros((batch, len(starts) + 1, len(delta)))
    counts[:, -1] = draws
    for replicate, level in np.ndindex(switches.shape[:2]):
        counts[replicate, level + 1] = switches[replicate, level].searchsorted(grid, "right")
    return (np.diff(counts, axis=1)[:, of_model] * (within / draws)[..., None]).mT


def scipy_sweep(
    stack: np.ndarray, n_params: np.ndarray, delta: np.ndarray, draws: int
) -> np.ndarray:
    """The paper's algorithms as they stand: `invwishart.rvs`, then a loop over deltas."""
    from scipy import stats  # The other peers run as whole scripts, and must not wait for it.

    replicates, n, n_models = stack.shape
    rng = np.random.default_rng(2)
    scores = np.empty((replicates, len(delta), n_models))
    for losses, out in zip(stack + n_params / (2 * n), scores, strict=True):
        mean, strength = losses.mean(axis=0), STRENGTH + n
        scale = np.eye(n_models) + (n - 1) * np.cov(losses.T)
        scale += STRENGTH * n / strength * np.outer(mean, mean)
        sigma = stats.invwishart.rvs(n_models + 2 + n, scale, size=draws, random_state=rng)
        noise = np.linalg.cholesky(sigma / strength) @ rng.standard_normal((draws, n_models, 1))
        mu = n * mean / strength + noise[..., 0]
        least = np.column_stack([mu[:, n_params == level].min(axis=1) for level in n_params])
        within = np.exp(-(n**0.45) * (mu - least)).mean(axis=0)
        gaps = mu - mu.min(axis=1, keepdims=True)
        for row, tolerance in enumerate(delta):
            chosen = np.where(gaps <= tolerance, n_params, np.inf).min(axis=1)
            out[row] = (chosen[:, None] == n_params).mean(axis=0) * within
    return scores


def numpy_bootstrap(
    losses: np.ndarray, n_params: np.ndarray, delta: np.ndarray, draws: int, replicates: int
) -> np.ndarray:
    """Row counts times a table of products gives a batch's moments in one matrix product."""
    n, n_models = losses.shape
    rng = np.random.Generator(np.random.SFC64(3))
    centred = losses - losses.mean(axis=0)
    first, second = np.triu_indices(n_models)
    table = np.hstack([centred, centred[:, first] * centred[:, second]])
    centre = losses.mean(axis=0) + n_params / (2 * n)
    scores = np.empty((replicates, len(delta), n_models))
    for start in range(0, replicates, 20):
        rows = rng.integers(n, size=(min(20, replicates - start), n), dtype=np.uint32)
        sums = np.array([np.bincount(one, minlength=n) for one in rows], float) @ table
        shift, scatter = sums[:, :n_models] / n, np.empty((len(rows), n_models, n_models))
        scatter[:, first, second] = scatter[:, second, first] = sums[:, n_models:]
        scatter -= n * shift[:, None] * shift[..., None]
        scores[start : start + 20] = score_gaps(
            draw_gaps(rng, centre + shift, scatter, n, draws), n_params, delta, n**0.45
        )
    return scores
