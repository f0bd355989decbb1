"""Reduce a chunk of a study to totals, so that memory does not grow with the replicates."""

from dataclasses import dataclass

import numpy as np

from ladjax.core.criteria import brier_loss
from ladjax.fitting.assembly import status_counts
from ladjax.fitting.status import Status, has_converged
from ladjax.results.totals import MOST_FAILURES, Totals, first_failures
from ladjax.simulation.runner import Applied

_ROUNDING = 1e-4


@dataclass(frozen=True)
class Tally:
    """Reduces a chunk to sums that can be added across chunks, and perhaps keeps its scores."""

    target: np.ndarray | None
    threshold: float
    keep_scores: bool

    def __call__(self, chunk: Applied) -> Totals:
        fitted = chunk.status.max(axis=1) < Status.NOT_FINITE
        unexplainable = np.zeros_like(fitted)
        if chunk.in_range is not None:
            fitted &= chunk.in_range
        if chunk.explainable is not None:
            fitted &= chunk.explainable < np.inf
            unexplainable = chunk.explainable <= 0
        least, most = chunk.scores.min(axis=(2, 3)), chunk.scores.max(axis=(2, 3))
        scored = fitted[:, None] & np.isfinite(least) & np.isfinite(most)
        scores = np.where(scored[..., None, None], chunk.scores, np.float64(0))
        selected, converged = scores > self.threshold, has_converged(chunk.status.max(axis=1))
        raised = chunk.raised != ""
        reason = np.select([~fitted, ~scored.all(axis=1) | raised, ~converged], [0, 1, 2], -1)
        totals = Totals(
            scored=scored.sum(axis=0),
            score=scores.sum(axis=0),
            score_squared=np.einsum("b...,b...->...", scores, scores),
            selected=selected.sum(axis=0),
            status=status_counts(chunk.status),
            failed=(~fitted).sum(),
            unconverged=(fitted & ~converged).sum(),
            fell_back=chunk.fell_back.sum(),
            prior_decides=np.count_nonzero(
                fitted & (False if chunk.prior_decides is None else chunk.prior_decides)
            ),
            unexplainable=np.count_nonzero(unexplainable & fitted),
            missing=chunk.missing.sum(),
            out_of_range=(scored & ((least < -_ROUNDING) | (most > 1 + _ROUNDING))).sum(axis=0),
            failures=first_failures(np.column_stack([chunk.replicate, reason])[reason >= 0]),
            errors=dict(
                zip(
                    chunk.replicate[raised][:MOST_FAILURES].tolist(),
                    chunk.raised[raised],
                    strict=False,
                )
            ),
            doubt=chunk.doubt[0],
            paired_size=_paired_sums(selected.sum(axis=3), scored),
        )
        if chunk.measures is not None:
            totals = totals._replace(
                measures=_spread(np.where(fitted[:, None], chunk.measures, np.nan))
            )
        if self.target is not None:
            brier = brier_loss(scores, self.target) * scored[..., None]
            totals = totals._replace(
                brier=brier.sum(axis=0),
                brier_squared=(brier**2).sum(axis=0),
                paired_brier=_paired_sums(brier, scored),
                paired_exact=_paired_sums((selected == self.target).all(axis=3), scored),
            )
        if chunk.covered is not None:
            totals = totals._replace(
                covered=chunk.covered[fitted].sum(axis=0), covered_of=fitted.sum()
            )
        if self.keep_scores:
            totals = totals._replace(scores=np.where(scored[..., None, None], chunk.scores, np.nan))
        return totals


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
