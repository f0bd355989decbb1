"""Checks of the method's assumptions. One that fails has a caveat, which names a remedy."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ladjax.arguments.correction import SIZES_AS_COMPLEXITY
from ladjax.arguments.request import Request
from ladjax.core.diagnostics import dominant_row, persistence, tail_length, tail_shape
from ladjax.core.units import TEMPERATURE_EXPONENT, overfitting_bias
from ladjax.pipeline.row_sample import RowSample
from ladjax.pipeline.scores import Scored
from ladjax.results.caveats import prior_caveat
from ladjax.support.alignment import name_rows

if TYPE_CHECKING:
    import pandas as pd

_MOST_TESTED, _MOST_TAILS, _SAMPLED_REPLICATES = 8, 2, 5
_SURE = 8  # Standard errors.
_FALSE_ALARMS, _LEAST_CORRELATION, _LEAST_SLOW_ENERGY = 0.005, 0.1, 1.5
_FEWEST_CLUSTERS, _FEWEST_EFFECTIVE_ROWS, _MOST_TIES = 6, 6, 24
_SOFTEST_PENALTY, _HARDEST_PENALTY, _MOST_PARAMS_PER_ROW = 0.8, 5, 0.1
_COPY_OF_SPREAD, _COPY_OF_DELTA = 1e-3, 1e-2


class Check(NamedTuple):
    """A statistic and its limit. Beyond the limit, it has a caveat if the answer could change."""

    name: str
    statistic: float
    limit: float
    caveat: str = ""


@dataclass(frozen=True)
class Findings:
    """What one data set's checks need of its result.

    `errors_from(k)` gives the standard errors of the differences from model k. `rows` are a sample
    of the losses if they are independent, which shows differences that the prior may blur.
    """

    names: list[str]
    complexity: np.ndarray
    n_params: np.ndarray | None
    n: int
    gaps: np.ndarray
    errors_from: Callable[[int], np.ndarray]
    delta: np.ndarray
    scores: np.ndarray
    within: np.ndarray
    temperature: float | None
    scaled_prior: bool = False
    rows: np.ndarray | None = None
    is_bounded: bool = False
    row_labels: "pd.Index | None" = None

    @property
    def best(self) -> int:
        return int(self.gaps.argmin())

    def is_settled(self, model: int) -> bool:
        """Whether its gap would decide nothing, even with an interval several times as wide."""
        has_classmate = (self.complexity == self.complexity[model]).sum() > 1
        distance = np.abs(self.gaps[model] - self.delta).min()
        return bool(not has_classmate and distance > _SURE * self.errors_from(self.best)[model])

    def rivals_of_best(self) -> np.ndarray:
        """The other models, from those whose gaps decide the most to those that decide least."""
        levels, of_model = np.unique(self.complexity, return_inverse=True)
        least = np.full(len(levels), np.inf)
        np.minimum.at(least, of_model, self.gaps)
        on_frontier = self.gaps <= np.minimum.accumulate(least)[of_model]
        distance = np.abs(self.gaps[:, None] - self.delta).min(axis=1)
        errors = self.errors_from(self.best)
        # Every gap lies near some point of a grid. There, the least certain leaves the most open.
        settled = -errors if len(self.delta) > _MOST_TESTED else distance / (errors + 1e-300)
        order = np.lexsort((settled, ~on_frontier))
        return order[order != self.best]


def matters(at_delta: np.ndarray) -> bool:
    """Whether something holds at any of a few tolerances, or at a good part of a grid."""
    return bool(at_delta.any() if len(at_delta) <= _MOST_TESTED else at_delta.mean() > 0.25)


def row_checks(
    row_sample: RowSample, findings: Findings, serial: bool, grouped: bool
) -> list[Check]:
    """Those that look at the rows' differences from the best model."""
    rivals, best = findings.rivals_of_best(), findings.best
    rivals = rivals[~_are_copies(row_sample.notable_rows()[1], findings)[rivals]]
    if not len(rivals) or row_sample.n < 20:
        return []
    tested = rivals[:_MOST_TESTED]
    samples = [(rows[:, tested] - rows[:, [best]]).T for rows in row_sample.samples()]
    checks = [_one_row(row_sample, findings, rivals)]
    checks += [] if findings.is_bounded else [_tail(samples[-1], findings, tested)]
    if serial:
        return [_persistence(samples[-1]), *checks]
    return checks if grouped else [_order(samples), *checks]


def result_checks(findings: Findings) -> list[Check]:
    """Those that need the result alone."""
    checks = [_ties(findings)]
    if findings.temperature is not None:
        checks += _temperature(findings, findings.temperature)
    return (
        checks if findings.n_params is None else [*checks, _parameters(findings, findings.n_params)]
    )


def size_checks(request: Request, n: int, prior_decides: np.ndarray) -> list[Check]:
    """Those of the amount of data. `prior_decides` is for one data set, or for each replicate."""
    size, checks = request.scoring.n_models, []
    if request.sampling is not None:
        check = weight_check if request.clusters is None else cluster_check
        checks.append(check(request.sampling.df + 1))
    caveat = (
        f"There are only {n:,} observations for {size:,} models, so the prior fills in part of the "
        "covariance. Check that rows are observations, not models."
    )
    checks.append(Check("models per observation", size / n, 1, caveat if n <= size else ""))
    checks += _overparameterised(request, n)
    share = float(prior_decides.mean())
    where = f" in {prior_decides.sum():,} of {prior_decides.size:,} replicates"
    caveat = prior_caveat(request.scoring.scaled_prior, where if prior_decides.ndim else "")
    return [*checks, Check("prior decides", share, 0.5, caveat if share > 0.5 else "")]


def _overparameterised(request: Request, n: int) -> list[Check]:
    """A model with more parameters than rows is so penalised that no other check looks at it."""
    counts, weighting = request.n_params, request.weighting
    size = n if weighting is None else max(n, weighting.effective_size)
    # Counts that come with the losses are those of real fits, which have caveats of their own.
    if counts is None or request.table.effective_params is not None or np.ptp(counts) <= size:
        return []
    caveat = (
        f"Model {request.table.names[counts.argmax()]!r} has {counts.max():,.0f} parameters for "
        f"{size:,.0f} observations, so the correction by their count means nothing. "
        f"{SIZES_AS_COMPLEXITY} Otherwise use held-out losses."
    )
    return [Check("more parameters than observations", float(counts.max() / size), 1, caveat)]


def cluster_check(effective: float) -> Check:
    caveat = (
        f"There are too few clusters: the groups count as {effective:.3g} of equal size. The "
        "intervals are widened for that, but hold only if the clusters' mean losses are nearly "
        "normal. Use more clusters, or smaller ones if those are independent."
    )
    fails = effective < _FEWEST_CLUSTERS - 1e-9
    return Check("effective clusters", effective, _FEWEST_CLUSTERS, caveat if fails else "")


def weight_check(effective: float) -> Check:
    caveat = (
        f"A few rows carry most of the weight: they count as {effective:.3g} rows of equal weight. "
        "The intervals are widened for that, but hold only if those rows' losses are nearly "
        "normal. Trim the largest weights, split the longest rows, or merge the smallest strata."
    )
    fails = effective < _FEWEST_EFFECTIVE_ROWS - 1e-9
    return Check("effective rows", effective, _FEWEST_EFFECTIVE_ROWS, caveat if fails else "")


def is_grouped(request: Request) -> bool:
    """Whether rows may well be sorted by a label that has been allowed for."""
    weighting = request.weighting
    return bool(request.clusters) or (weighting is not None and weighting.strata is not None)


def stack_caveats(request: Request, outputs: Scored, delta: np.ndarray) -> list[str]:
    """A sweep checks a few of its replicates, and reports what fails in most of those."""
    stack, scoring, n = request.table.losses, request.scoring, request.n
    sample = np.unique(np.linspace(0, len(stack) - 1, _SAMPLED_REPLICATES).astype(int))
    majority = len(sample) // 2 + 1
    serial, grouped = bool(scoring.dependence), is_grouped(request)
    temperature = scoring.temperature or n**TEMPERATURE_EXPONENT
    failures: Counter[str] = Counter()
    first: dict[str, str] = {}
    for done, replicate in enumerate(sample):
        if max(failures.values(), default=0) + len(sample) - done < majority:
            break
        row_sample, mean = RowSample(scoring.n_models, request.sign), outputs.mean_loss[replicate]
        row_sample.add(np.asarray(stack[replicate]))
        if request.sampling and request.sampling.row_weights:
            bias = overfitting_bias(request.correction, n)
            row_sample.weigh(request.sampling.row_weights, mean - bias)
        findings = Findings(
            request.table.names,
            request.complexity,
            request.n_params,
            n,
            mean - mean.min(),
            partial(_errors_from_rows, row_sample.samples()[-1], n),
            delta if delta.ndim == 1 else delta[replicate],
            outputs.scores[replicate],
            outputs.within_factor[replicate],
            None if scoring.scaled_prior or scoring.within != "soft" else float(temperature),
            scoring.scaled_prior,
            row_labels=request.table.rows,
        )
        checks = row_checks(row_sample, findings, serial, grouped)
        for check in checks if serial or request.sampling else checks + result_checks(findings):
            if check.caveat:
                failures[check.name] += 1
                first.setdefault(check.name, f"In replicate {replicate}: {check.caveat}")
    caveats = [check.caveat for check in size_checks(request, n, np.asarray(outputs.prior_decides))]
    most = " The same check failed in most of the replicates that were sampled."
    common = [caveat for name, caveat in first.items() if failures[name] >= majority]
    return [*filter(None, caveats), *(own + most if len(sample) > 1 else own for own in common)]


def _errors_from_rows(rows: np.ndarray, n: int, model: int) -> np.ndarray:
    return np.asarray((rows - rows[:, [model]]).std(axis=0) / math.sqrt(n))


def _are_copies(rows: np.ndarray, findings: Findings) -> np.ndarray:
    """(K,): whether a model's losses differ from the best's only as two runs of one fit might.

    Such a difference is far below both the losses' own variation and any tolerance.
    """
    best, delta = rows[:, [findings.best]], findings.delta[findings.delta > 0]
    bound = min(_COPY_OF_SPREAD * best.std(), _COPY_OF_DELTA * delta.min(initial=np.inf))
    # The first rows rule out most models.
    are_copies = np.ptp(rows[:20] - best[:20], axis=0) < bound
    are_copies[are_copies] = np.ptp(rows[:, are_copies] - best, axis=0) < bound
    return np.asarray(are_copies)


def _order(samples: list[np.ndarray]) -> Check:
    signs = [persistence(difference) for sample in samples for difference in sample]
    limit = NormalDist().inv_cdf(1 - _FALSE_ALARMS / len(signs))
    # In a long table, a dependence too weak to matter is still significant.
    score = max(
        max(
            sign.correlation_score * (sign.correlation > _LEAST_CORRELATION),
            sign.slow_energy_score * (sign.slow_energy > _LEAST_SLOW_ENERGY),
        )
        for sign in signs
    )
    caveat = (
        "The differences in loss depend on the order of the rows (their lag-1 autocorrelation is "
        f"up to {max(sign.correlation for sign in signs):.2f}), so the intervals may be far too "
        'narrow. For a time series give dependence="serial", and for rows sorted by cluster give '
        "groups. Independent rows that were merely sorted need neither: shuffle them."
    )
    return Check("serial dependence", float(score) + 0.0, limit, caveat if score > limit else "")


def _persistence(sample: np.ndarray) -> Check:
    correlation = max(max(persistence(difference).correlation for difference in sample), 0)
    effective = float(sample.shape[1] * (1 - correlation) / (1 + correlation))
    caveat = (
        f"The differences in loss drift so slowly that the series is worth about {effective:.0f} "
        "independent rows, too few even for the serial correction. If one model's lead changes "
        "over time, compare the periods apart; otherwise use a longer series."
    )
    fails = effective < _FEWEST_EFFECTIVE_ROWS
    return Check("effective rows", effective, _FEWEST_EFFECTIVE_ROWS, caveat if fails else "")


def _one_row(row_sample: RowSample, findings: Findings, rivals: np.ndarray) -> Check:
    """Any difference can fail on a glaring row, and a deciding one on half its sum of squares."""
    (index, rows), n = row_sample.notable_rows(), row_sample.n
    if len(rivals) > _MOST_TESTED:
        # Of the others, only those whose own range stands out need a closer look.
        others = rivals[_MOST_TESTED:]
        ranges = np.ptp(rows, axis=0)[others]
        rivals = np.append(rivals[:_MOST_TESTED], others[np.argsort(-ranges)[:_MOST_TESTED]])
    worst = 0.0, 0, 0.0, 1.0, 0
    for position, model in enumerate(rivals):
        difference = rows[:, model] - rows[:, findings.best]
        farthest, deviations = dominant_row(difference)
        row, distance = int(farthest), float(deviations)
        glaring = max(20, math.sqrt(n / 4))
        limit = min(max(9, math.sqrt(n)), glaring) if position < _MOST_TAILS else glaring
        # Rounding error, and the rare disagreements of 0-1 losses, are not outliers.
        is_real = np.ptp(difference) > 1e-12 * abs(rows[row, model])
        if is_real and distance > limit:
            is_real = len(np.unique(np.round(difference / np.ptp(difference), 9))) > 3
        usual = 20 * np.ptp(rows[:, findings.best]) + 1e-9 * abs(rows[row, model])
        if is_real or np.ptp(difference) > usual:
            worst = max(worst, (distance / limit, int(index[row]), distance, limit, model))
    excess, row, distance, limit, model = worst
    named = name_rows(np.array([row]), findings.row_labels)
    caveat = (
        f"{named[0].upper()}{named[1:]} dominates the difference between {findings.names[model]!r} "
        f"and {findings.names[findings.best]!r}: it is an outlier, {distance:.3g} standard "
        "deviations from the other rows. Check that row, and see whether the selection survives "
        "without it. If it is real, add a model with heavier tails."
    )
    return Check("dominant row", distance, limit if distance else 20, caveat if excess > 1 else "")


def _tail(sample: np.ndarray, findings: Findings, tested: np.ndarray) -> Check:
    count = tail_length(sample.shape[1])
    shapes = []
    for model, difference in zip(tested, sample[:_MOST_TAILS], strict=False):
        # Where a model more complex than the best does badly, that only confirms it is not needed.
        is_spare = findings.complexity[model] > findings.complexity[findings.best]
        shape = float(tail_shape(difference))
        if is_spare:
            shape = min(shape, float(tail_shape(np.minimum(difference, np.median(difference)))))
        shapes.append(shape)
    # The estimate's own error is about 1 / sqrt(count), so a short tail must be far out.
    shape, limit = max(shapes), max(0.5, 3.2 / math.sqrt(count))
    caveat = (
        f"The difference between {findings.names[tested[np.argmax(shapes)]]!r} and "
        f"{findings.names[findings.best]!r} has a heavy tail (Pareto shape {shape:.2f}), so its "
        "variance may be infinite and its interval too narrow. Add a model with heavier tails, or "
        "use a bounded loss."
    )
    is_open = shape > limit and not all(
        findings.is_settled(model)
        for model, own in zip(tested, shapes, strict=False)
        if own > limit
    )
    return Check("tail shape", shape, limit, caveat if is_open else "")


def _ties(findings: Findings) -> Check:
    reach = 2 * findings.errors_from(findings.best)
    tied = findings.gaps <= reach
    count, noise = int(tied.sum()), float(np.median((findings.gaps + reach)[tied]))
    caveat = (
        f"{count:,} models are nearly tied for best. The least of so many estimates is too low by "
        f"chance, so at tolerances below {noise:.2g} a simple model can be ruled out wrongly. Use "
        "confidence_set, which allows for that, or a larger tolerance."
    )
    fails = count > _MOST_TIES and matters(findings.delta < noise)
    return Check("near-ties", count, _MOST_TIES, caveat if fails else "")


def _temperature(findings: Findings, temperature: float) -> list[Check]:
    """Whether clearly worse classmates keep their score, or tied ones lose theirs."""
    leaders = findings.scores.argmax(axis=1)
    kept, penalty = np.zeros((2, len(leaders)))
    for leader in np.unique(leaders):
        others = findings.complexity == findings.complexity[leader]
        others[leader] = False
        if others.any():
            error, lag = (
                findings.errors_from(leader)[others],
                findings.gaps[others] - findings.gaps[leader],
            )
            own, within = error.copy(), findings.within[others]
            if findings.rows is not None and (high := within > _SOFTEST_PENALTY).any():
                pair = findings.rows[:, [leader, *np.flatnonzero(others)[high]]]
                own[high] = np.minimum(own[high], _errors_from_rows(pair, findings.n, 0)[1:])
            is_worse = (lag > 4 * own) & (lag > 1e-3 * error)
            kept[leaders == leader] = within.max(where=is_worse, initial=0)
            penalty[leaders == leader] = temperature * error.max(where=lag < 2 * error, initial=0)
    rescale = 'Use prior="scaled" with within="ties"'
    if findings.scaled_prior:
        rescale = "Leave out the models whose losses vary on another scale than the contenders'"
    soft = (
        "The temperature is too low for the losses' units: a model that is clearly worse than an "
        f"equally simple one scores as if tied. {rescale}, or give a higher temperature."
    )
    hard = (
        "The temperature is too high for the losses' units: tied models split their score, where "
        f"each should keep it. {rescale}, or give a lower temperature."
    )

    def check(name: str, values: np.ndarray, limit: float, caveat: str) -> Check:
        return Check(name, float(values.max()), limit, caveat if matters(values > limit) else "")

    return [
        check("temperature too low", kept, _SOFTEST_PENALTY, soft),
        check("temperature too high", penalty, _HARDEST_PENALTY, hard),
    ]


def _parameters(findings: Findings, n_params: np.ndarray) -> Check:
    """Whether the next term of the correction, as in AICc, would change the simplest choice."""
    n, share = findings.n, n_params / findings.n
    further = n_params * (n_params + 1) / (n * np.maximum(n - n_params - 1, 0.5))

    def chosen(gaps: np.ndarray) -> np.ndarray:
        close = gaps - gaps.min() <= findings.delta[:, None]
        return np.where(close, findings.complexity, np.inf).min(axis=1)

    model = max([findings.best, *findings.scores.argmax(axis=1)], key=lambda k: share[k])
    moved = chosen(findings.gaps) != chosen(findings.gaps + further)
    own, limit = float(share[model]), _MOST_PARAMS_PER_ROW
    fails = own > 2 * limit or (own > limit and matters(moved))
    caveat = (
        f"Model {findings.names[model]!r} has {n_params[model]:g} parameters for {n:,} "
        "observations, too many for the correction by their count, so it looks better than it is. "
        "Use held-out losses, as from folds in ladjax.fit."
    )
    return Check("parameters per observation", own, limit, caveat if fails else "")
