"""Reduce a chunk of a study to totals, so that memory does not grow with the replicates."""

from dataclasses import dataclass

import numpy as np

from ladjax.core.criteria import brier_loss
from ladjax.engine.job import Arrays
from ladjax.fitting.assembly import status_counts
from ladjax.fitting.status import Status, has_converged
from ladjax.results.totals import first_failures


@dataclass(frozen=True)
class Tally:
    """Reduces a chunk to sums that can be added across chunks, and perhaps keeps its scores."""

    target: np.ndarray | None
    threshold: float
    keep_scores: bool

    def __call__(self, outputs: Arrays) -> Arrays:
        status = outputs["status"]
        fitted = (
            (status != Status.NOT_FINITE).all(axis=1)
            & outputs.get("in_range", True)
            & outputs.get("has_scale", True)
        )
        scored = fitted[:, None] & np.isfinite(outputs["scores"]).all(axis=(2, 3))
        scores = np.where(scored[..., None, None], outputs["scores"], np.float64(0))
        selected, converged = scores > self.threshold, has_converged(status).all(axis=1)
        totals = {
            "scored": scored.sum(axis=0),
            "score": scores.sum(axis=0),
            "score_squared": np.einsum("b...,b...->...", scores, scores),
            "selected": selected.sum(axis=0),
            "status": status_counts(status),
            "failed": (~fitted).sum(),
            "unconverged": (fitted & ~converged).sum(),
            "fell_back": outputs["fell_back"].sum(),
            "prior_decides": np.sum(outputs.get("prior_decides", False) & fitted),
            "unexplainable": np.sum(outputs.get("unexplainable", False) & fitted),
        }
        if "measures" in outputs:
            totals["measures"] = _spread(np.where(fitted[:, None], outputs["measures"], np.nan))
        reason = np.select([~fitted, ~scored.all(axis=1), ~converged], [0, 1, 2], -1)
        totals["failures"] = first_failures(
            np.column_stack([outputs["index"], reason])[reason >= 0]
        )
        judged = {"size": selected.sum(axis=3)}
        if self.target is not None:
            brier = brier_loss(scores, self.target) * scored[..., None]
            totals |= {"brier": brier.sum(axis=0), "brier_squared": (brier**2).sum(axis=0)}
            judged |= {"brier": brier, "exact": (selected == self.target).all(axis=3)}
        for name, values in judged.items():
            totals[f"paired_{name}"] = _paired_sums(values, scored)
        if "covered" in outputs:
            totals["covered"] = outputs["covered"][fitted].sum(axis=0)
            totals["covered_of"] = fitted.sum()
        if self.keep_scores:
            totals["scores"] = np.where(scored[..., None, None], outputs["scores"], np.nan)
        return {name: np.asarray(values) for name, values in totals.items()}


def _paired_sums(values: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """(4, methods, methods, deltas), over the replicates in which both methods were scored.

    They are the count, and the sums of the first's values, of their squares, and of the products.
    """
    present = np.broadcast_to(scored[..., None], values.shape).T.astype(np.float64)
    own = values.T * present
    sums = [present @ present.mT, own @ present.mT, own**2 @ present.mT, own @ own.mT]
    return np.moveaxis(np.array(sums), 1, -1)


def _spread(values: np.ndarray) -> np.ndarray:
    """(3, measures): the count, the mean and the centred sum of squares of the finite values."""
    finite = np.isfinite(values)
    mean = values.sum(axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1)
    return np.array([finite.sum(axis=0), mean, ((values - mean) ** 2).sum(axis=0, where=finite)])
