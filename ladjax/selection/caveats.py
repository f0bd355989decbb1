"""Reasons to doubt a result. Each is issued as a warning and kept with the result."""

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.selection.scoring import Scoring
from ladjax.selection.stages import LARGEST_SCALE, SMALLEST_SCALE


def require_in_range(in_range: np.ndarray) -> None:
    """Refuse losses whose posterior overflowed or vanished, naming the first such replicate."""
    if in_range.all():
        return
    where = f" in replicate {np.argmin(in_range)}" if in_range.ndim else ""
    raise InputError(
        f"The differences between the losses{where} are outside the range that can be scored, "
        f"{SMALLEST_SCALE:g} to {LARGEST_SCALE:g}. Rescale the losses, or leave out a model whose "
        "losses have blown up."
    )


def raise_caveats(n: int, scoring: Scoring, prior_decides: np.ndarray) -> list[str]:
    """Warn about too few rows and a prior that drowns the data, and return what was said."""
    caveats = []
    if n <= scoring.n_models:
        caveats.append(
            f"There are only {n:,} observations for {scoring.n_models:,} models, so the prior "
            "fills in part of the covariance. Check that rows are observations, not models."
        )
    if prior_decides.any():
        share = f" in {prior_decides.sum():,} of {prior_decides.size:,} replicates"
        fix = (
            "Give a smaller scale in ladjax.Prior, or leave out models far worse than the rest."
            if scoring.scaled_prior
            else 'If the losses are in small units, use prior="scaled", which also rescales the '
            "temperature. If the models are near-duplicates, use a larger tolerance."
        )
        caveats.append(
            f"The prior drowns the data{share if prior_decides.ndim else ''}: it supplies most of "
            f"the variance of the differences that decide the result. {fix}"
        )
    for caveat in caveats:
        warn(caveat)
    return caveats
