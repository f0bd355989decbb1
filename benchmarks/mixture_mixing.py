"""The posterior on the number of components for 4,000 Shapley galaxies, beside the authors'.

Usage: python -m benchmarks.mixture_mixing REFERENCE.csv [SEED]

REFERENCE.csv has their probabilities, in the columns n, k and prob.
"""

import sys

import numpy as np
import pandas as pd

import ladjax
from benchmarks.measure import timed

ROWS, STEPS, MOST_DISTANCE, MOST_SECONDS = 4000, 100_000, 0.1, 600


def roughness(probabilities: np.ndarray) -> float:
    """The scatter of the log probabilities above 0.01 about a quartic: noise, in a smooth law."""
    k = np.flatnonzero(probabilities > 0.01)
    logs = np.log(probabilities[k])
    return float(np.std(logs - np.polynomial.Polynomial.fit(k, logs, 4)(k)))


def main(path: str, seed: str = "0") -> int:
    by_size = {n: rows["prob"].to_numpy() for n, rows in pd.read_csv(path).groupby("n")}
    theirs = by_size[ROWS]
    x = ladjax.datasets.shapley()[:ROWS]
    ours, seconds = timed(
        lambda: ladjax.mixture_posterior(x, steps=STEPS, jumps=12, seed=int(seed))
    )
    distance = np.abs(ours.probabilities - theirs).sum() / 2
    print(ours.to_frame().assign(theirs=theirs).round(4).to_string(index=False))
    print(f"Mean k by chain: {(ours.by_chain @ ours.k).round(2)}; theirs: {theirs @ ours.k:.2f}.")
    print(f"Chains differ by up to {ours.disagreement:.3f}, and R-hat is {ours.r_hat:.3f}.")
    print(f"Roughness: {roughness(ours.probabilities):.3f}. Theirs, by n:", end=" ")
    print(", ".join(f"{roughness(one):.3f} at {n:,}" for n, one in by_size.items()))
    print(f"Total variation from theirs: {distance:.3f}, in {seconds:.0f} s.")
    return int(not ours.chains_agree or distance > MOST_DISTANCE or seconds > MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
