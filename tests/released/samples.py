"""A small result of each kind, as saved in every format version."""

import jax
import numpy as np

import ladjax

DATA = np.column_stack([1 + np.sin(np.arange(40)), np.cos(np.arange(40) * 2)])
CANDIDATES = [ladjax.models.SparseNormal([]), ladjax.models.SparseNormal([0])]
SCORING = {"delta": [0.1, 0.5], "draws": 50}


def generate(key, n):
    return 1 + jax.random.normal(key, (n, 1))


def study(replicates, **options):
    design = {"n": 40, "true_losses": [0.5, 0], "chunk_size": 4} | SCORING
    return ladjax.simulate(generate, CANDIDATES, replicates=replicates, **design, **options)


def fits(**options):
    return ladjax.fit(CANDIDATES, DATA, **options)


def monitor():
    watched = ladjax.Monitor(complexity={"poor": 1, "good": 2, "best": 3}, delta=0.05)
    watched.update(np.tile(DATA[:, [0, 1, 1]] * [1, 1, 0.5], (5, 1)))
    return watched


KINDS = {
    "Comparison": lambda: ladjax.compare(fits(), **SCORING),
    "Fits": fits,
    "GroupedFits": lambda: fits(by=np.arange(40) % 2),
    "MixturePosterior": lambda: ladjax.mixture_posterior(
        DATA[:5, 0], max_components=3, chains=2, steps=500
    ),
    "ModelMap": lambda: ladjax.model_map(fits()),
    "Monitor": monitor,
    "Replicates": lambda: ladjax.bootstrap(fits(), 4, **SCORING),
    "Study": lambda: study(8),
}
