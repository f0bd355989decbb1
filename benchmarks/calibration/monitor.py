"""How often `Monitor` is wrong, and what it saves: `python -m benchmarks.calibration monitor`.

The monitor's pure functions run under `jax.vmap`. A test checks that the class agrees with them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from benchmarks.calibration import REPLICATES, row
from ladjax.core import sequential

ROWS, LOOK_EVERY, LEVEL = 10_000, 25, 0.95
_BATCH = 100

# (ROWS, K) losses whose expected gaps are those given, and (ROWS,) counts.
Rows = tuple[np.ndarray, np.ndarray]


class Case(NamedTuple):
    """Models in order of complexity, with these gaps to the best."""

    draw: Callable[[np.random.Generator, np.ndarray], Rows]
    gaps: list[float]
    delta: float = 0.01


def errors(
    rng: np.random.Generator, gaps: np.ndarray, best: float = 0.2, shared: float = 0.7
) -> Rows:
    """0-1 losses. A share of each model's latent variance is the example's difficulty."""
    difficulty, luck = rng.normal(size=(ROWS, 1)), rng.normal(size=(ROWS, len(gaps)))
    latent = shared**0.5 * difficulty + (1 - shared) ** 0.5 * luck
    return latent < ndtri(best + gaps), np.ones(ROWS)


def documents(rng: np.random.Generator, gaps: np.ndarray) -> Rows:
    """Total nats of documents with log-normal lengths, and skewed differences per token."""
    tokens = np.ceil(rng.lognormal(5.5, 1, ROWS))
    per_token = rng.gamma(9, 0.3, (ROWS, 1)) + gaps + rng.exponential(0.1, (ROWS, len(gaps)))
    return per_token * tokens[:, None], tokens


def repeated(rng: np.random.Generator, gaps: np.ndarray) -> Rows:
    losses, counts = errors(rng, gaps)
    return np.repeat(losses[: ROWS // 5], 5, axis=0), counts


def sorted_by_task(rng: np.random.Generator, gaps: np.ndarray) -> Rows:
    """The first of two tasks has no gaps, and the second has them twice over."""
    (first, counts), (second, _) = errors(rng, 0 * gaps), errors(rng, 2 * gaps)
    return np.vstack([first[: ROWS // 2], second[: ROWS // 2]]), counts


CASES = {
    "2 models, a gap of δ + 0.001": Case(errors, [0.011, 0]),
    "2 models, a gap of δ - 0.001": Case(errors, [0.009, 0]),
    "2 models that rarely differ, δ + 0.001": Case(partial(errors, shared=1), [0.011, 0]),
    "8 models, one gap of δ + 0.001": Case(errors, [0.2, 0.12, 0.07, 0.04, 0.011, 0.005, 0.002, 0]),
    "8 models, no gap within 0.02 of δ = 0.03": Case(
        errors, [0.2, 0.15, 0.1, 0.07, 0.05, 0.01, 0.005, 0], delta=0.03
    ),
    "8 models, seven gaps of δ + 0.001": Case(errors, [0.011] * 7 + [0]),
    "2 models, nats per token, δ + 0.001": Case(documents, [0.021, 0], delta=0.02),
    "Misuse: each example five times, δ + 0.001": Case(repeated, [0.011, 0]),
    "Misuse: sorted by task, a gap of 0.04, δ = 0.03": Case(sorted_by_task, [0.04, 0], delta=0.03),
}


def follow(losses: jax.Array, counts: jax.Array, delta: float) -> sequential.Standing:
    """The standing after each look at one benchmark, which goes on even once it is settled."""
    size = losses.shape[1]
    standing = partial(sequential.standing, complexity=jnp.arange(size), delta=delta)

    def look(
        tracked: sequential.Tracked, block: tuple[jax.Array, jax.Array]
    ) -> tuple[sequential.Tracked, sequential.Standing]:
        active = standing(tracked.lower).active
        tracked = sequential.add_rows(tracked, block[0].astype(float), active, block[1])
        tracked = sequential.tighten(tracked, active, LEVEL, 1.0)
        return tracked, standing(tracked.lower)

    blocks = losses.reshape(-1, LOOK_EVERY, size), counts.reshape(-1, LOOK_EVERY)
    return jax.lax.scan(look, sequential.start_tracking(size), blocks)[1]


_follow_each = jax.jit(jax.vmap(follow, in_axes=(0, 0, None)))


def measure(case: Case, replicates: int) -> np.ndarray:
    """The shares that were wrong at any look and that settled, and of the evaluations saved."""
    gaps, outcomes = np.array(case.gaps), []
    target = np.argmax(gaps <= case.delta)
    for start in range(0, replicates, _BATCH):
        seeds = range(start, min(start + _BATCH, replicates))
        drawn = (case.draw(np.random.default_rng(seed), gaps) for seed in seeds)
        with jax.enable_x64(True):
            looks = jax.device_get(
                _follow_each(*map(np.stack, zip(*drawn, strict=True)), case.delta)
            )
        # Every model is run on the first block, and a look decides who is run on the next.
        share_run = (looks.active.mean(axis=2) * ~looks.settled)[:, :-1]
        saved = 1 - (1 + share_run.sum(axis=1)) * LOOK_EVERY / ROWS
        outcomes.append([~looks.in_set[:, :, target].all(axis=1), looks.settled[:, -1], saved])
    return np.concatenate(outcomes, axis=1).mean(axis=1)


def main(replicates: int = REPLICATES) -> None:
    row("Benchmark", "Wrong at any look", "Settled", "Evaluations saved")
    for name, case in CASES.items():
        row(name, *measure(case, replicates))
