"""Reduce a chunk of a study to totals, on its device. Only those cross to the host."""

from functools import reduce
from operator import itemgetter

import jax
import numpy as np

from ladjax.core.criteria import brier_loss
from ladjax.engine.light import light_stage
from ladjax.fitting.assembly import status_counts
from ladjax.fitting.status import Status, has_converged
from ladjax.numerics.arrays import namespace
from ladjax.results.totals import MOST_FAILURES, Totals, first_failures
from ladjax.simulation.runner import Applied
from ladjax.support.tracing import pytree, static

_ROUNDING = 1e-4
# A failure is one number, by which failures sort: its reason, and then its replicate.
_REPLICATES, _NO_FAILURE = 2**32, 3


@pytree
class Tally:
    """Reduces a chunk to sums that can be added across chunks, and perhaps keeps some rows."""

    target: np.ndarray | None
    threshold: float
    keep_scores: bool = static()
    keep_measures: bool = static()

    def __call__(self, chunk: Applied, count: int) -> Totals:
        """Of its first `count` rows. The others repeat the last."""
        is_real = np.arange(len(chunk.replicate)) < count
        has_raised = is_real & (chunk.raised != "")
        numbers = chunk._replace(raised=has_raised, doubt=None)  # type: ignore[arg-type]
        sums, kept = jax.tree.map(np.asarray, tally_stage(self, (is_real, numbers)))
        reason, replicate = np.divmod(sums.failures.ravel(), _REPLICATES)
        sums = sums._replace(failures=None)
        by_device = (jax.tree.map(itemgetter(row), sums) for row in range(len(sums.scored)))
        errors = zip(chunk.replicate[has_raised].tolist(), chunk.raised[has_raised], strict=True)
        return reduce(Totals.merged, by_device)._replace(
            failures=first_failures(np.column_stack([replicate, reason])[reason < _NO_FAILURE]),
            errors=dict(list(errors)[:MOST_FAILURES]),
            doubt=chunk.doubt[0],
            **{name: values[:count] for name, values in kept.items()},
        )


@light_stage
def tally_stage(
    tally: Tally, rows: tuple[np.ndarray, Applied]
) -> tuple[Totals, dict[str, np.ndarray]]:
    """The totals as one row, and the fields that are kept by replicate."""
    (is_real, chunk), xp = rows, namespace(rows[1].scores)
    worst = chunk.status.max(axis=1)
    fitted = is_real & (worst < Status.NOT_FINITE)
    if chunk.in_range is not None:
        fitted &= chunk.in_range
    if chunk.explainable is not None:
        fitted &= chunk.explainable < np.inf
    least, most = chunk.scores.min(axis=(2, 3)), chunk.scores.max(axis=(2, 3))
    scored = fitted[:, None] & xp.isfinite(least) & xp.isfinite(most)
    scores = xp.where(scored[..., None, None], chunk.scores, np.float64(0))
    selected, converged = scores > tally.threshold, has_converged(worst)
    troubles = [~is_real, ~fitted, ~scored.all(axis=1) | chunk.raised, ~converged]
    reason = xp.select(troubles, [_NO_FAILURE, 0, 1, 2], _NO_FAILURE).astype(np.int64)
    present, kept = xp.broadcast_to(scored[..., None], scores.shape[:3]), {}
    totals = Totals(
        scored=scored.sum(axis=0),
        score=scores.sum(axis=0),
        score_squared=xp.einsum("b...,b...->...", scores, scores),
        selected=selected.sum(axis=0),
        status=status_counts(xp.where(is_real[:, None], chunk.status, -1)),
        failed=(is_real & ~fitted).sum(),
        unconverged=(fitted & ~converged).sum(),
        fell_back=(is_real & chunk.fell_back).sum(),
        prior_decides=0 if chunk.prior_decides is None else (fitted & chunk.prior_decides).sum(),
        unexplainable=0 if chunk.explainable is None else (fitted & (chunk.explainable <= 0)).sum(),
        missing=(is_real & chunk.missing).sum(),
        out_of_range=(scored & ((least < -_ROUNDING) | (most > 1 + _ROUNDING))).sum(axis=0),
        failures=xp.sort(reason * _REPLICATES + chunk.replicate)[:MOST_FAILURES],
        paired_size=_paired_sums(selected.sum(axis=3), present),
    )
    if chunk.measures is not None:
        measures = xp.where(fitted[:, None], chunk.measures, np.nan)
        totals = totals._replace(measures=_spread(measures))
        if tally.keep_measures:
            kept["kept_measures"] = measures
    if chunk.choices is not None:
        choices = xp.where(present[:, None], chunk.choices, np.nan)
        is_other = ~np.eye(choices.shape[2], dtype=bool)[None, None, ..., None]
        apart = choices[:, :, :, None] - xp.where(is_other, choices[:, :, None], 0)
        totals = totals._replace(choices=_spread(apart))
        if tally.keep_measures:
            kept["kept_choices"] = choices
    if tally.target is not None:
        target = tally.target[None, None]
        brier = brier_loss(scores, target) * scored[..., None]
        totals = totals._replace(
            brier=brier.sum(axis=0),
            brier_squared=(brier**2).sum(axis=0),
            paired_brier=_paired_sums(brier, present),
            paired_exact=_paired_sums((selected == target).all(axis=3), present),
        )
    if chunk.covered is not None:
        covered = (chunk.covered & fitted[:, None]).sum(axis=0)
        totals = totals._replace(covered=covered, covered_of=fitted.sum())
    if tally.keep_scores:
        kept["scores"] = xp.where(scored[..., None, None], chunk.scores, np.nan)
    numbers = totals._replace(errors=None, doubt=None)  # type: ignore[arg-type]
    return jax.tree.map(lambda total: xp.asarray(total)[None], numbers), kept


def _paired_sums(values: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """(4, methods, methods, deltas), over the replicates in which both methods have a value.

    They are the count, and the sums of the first's values, of their squares, and of the products.
    """
    xp = namespace(values)
    present, own = is_present.T.astype(np.float64), xp.where(is_present, values, np.float64(0)).T
    sums = [present @ present.mT, own @ present.mT, own**2 @ present.mT, own @ own.mT]
    return xp.moveaxis(xp.stack(sums), 1, -1)


def _spread(values: np.ndarray) -> np.ndarray:
    """(3, ...): the count, the mean and the centred sum of squares of the finite values."""
    xp = namespace(values)
    used = xp.isfinite(values)
    count = used.sum(axis=0)
    mean = values.sum(axis=0, where=used) / xp.maximum(count, 1)
    return xp.stack([count, mean, ((values - mean[None]) ** 2).sum(axis=0, where=used)])
