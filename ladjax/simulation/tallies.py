"""Running totals of a study, so that its memory does not grow with the replicates."""

from dataclasses import dataclass

import numpy as np

from ladjax.core.criteria import brier_loss
from ladjax.engine.job import Arrays
from ladjax.fitting.assembly import status_counts
from ladjax.fitting.status import Status, has_converged


@dataclass(frozen=True)
class Tally:
    """Reduces a chunk to sums that can be added across chunks, and perhaps keeps its scores."""

    target: np.ndarray | None
    threshold: float
    keep_scores: bool

    def __call__(self, outputs: Arrays) -> Arrays:
        status = outputs["status"]
        fitted = (status != Status.NOT_FINITE).all(axis=1) & outputs.get("in_range", True)
        scored = fitted[:, None] & np.isfinite(outputs["scores"]).all(axis=(2, 3))
        scores = np.where(scored[..., None, None], outputs["scores"], np.float64(0))
        totals = {
            "scored": scored.sum(axis=0),
            "score": scores.sum(axis=0),
            "score_squared": np.einsum("b...,b...->...", scores, scores),
            "selected": (scores > self.threshold).sum(axis=0),
            "status": status_counts(status),
            "failed": (~fitted).sum(),
            "unconverged": (fitted & ~has_converged(status).all(axis=1)).sum(),
            "fell_back": outputs["fell_back"].sum(),
            "prior_decides": np.sum(outputs.get("prior_decides", False) & fitted),
        }
        if self.target is not None:
            brier = brier_loss(scores, self.target) * scored[..., None]
            totals |= {"brier": brier.sum(axis=0), "brier_squared": (brier**2).sum(axis=0)}
        if self.keep_scores:
            totals["scores"] = np.where(scored[..., None, None], outputs["scores"], np.nan)
        return {name: np.asarray(values) for name, values in totals.items()}


def mean_and_error(
    total: np.ndarray, squares: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error; NaN where there are too few replicates for either."""
    count = np.expand_dims(count, tuple(range(count.ndim, total.ndim)))
    mean = total / np.where(count > 0, count, np.nan)
    spread = np.maximum(squares - total * mean, 0)
    return mean, np.sqrt(spread / np.where(count > 1, count * (count - 1.0), np.nan))
