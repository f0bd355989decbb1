"""What a comparison comes to: who leads at each tolerance, who else contends, and in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ladjax.pipeline.kept_draws import KeptDraws
from ladjax.results.diagnostics import Check, matters
from ladjax.results.path import leaders_along
from ladjax.support.report import counted, exact_number, number

# A model has almost no chance of being within a tolerance that is below its 95% interval.
NO_CHANCE = 0.025
OUTSIDE = "selected outside delta"
_FIRM, _LEAST_RIVAL_SCORE = 0.8, 0.1
_MOST_NAMED, _MOST_LEADS = 3, 6


class Lead(NamedTuple):
    """A range of tolerances over which one model has the highest score."""

    start: float
    stop: float
    model: int


@dataclass(frozen=True)
class Standings:
    """One comparison's draws, read for people. Models go by position."""

    draws: KeptDraws
    explainable: float | None
    unit: str | None

    @cached_property
    def gaps(self) -> np.ndarray:
        return self.draws.gaps_to_best()

    @cached_property
    def intervals(self) -> np.ndarray:
        """(3, K): each gap's mean, and the ends of its 95% interval."""
        ends = np.quantile(self.gaps, [NO_CHANCE, 1 - NO_CHANCE], axis=0)
        return np.vstack([self.gaps.mean(axis=0), ends])

    @cached_property
    def _leaders(self) -> tuple[np.ndarray, np.ndarray]:
        return leaders_along(self.draws)

    @cached_property
    def leads(self) -> list[Lead]:
        return _runs(*self._leaders)

    def lead_at(self, delta: float, leader: int) -> Lead:
        grid, leaders = self._leaders
        at = np.searchsorted(grid, delta)
        runs = _runs(np.insert(grid, at, delta), np.insert(leaders, at, leader))
        return next(
            lead for lead in runs if lead.model == leader and lead.start <= delta <= lead.stop
        )

    def frontier(self) -> np.ndarray:
        """The models that are closer to the best than any other as simple, the simplest first."""
        order = np.lexsort((self.intervals[0], self.draws.complexity))
        gaps = self.intervals[0, order]
        return order[gaps < np.minimum.accumulate(np.append(np.inf, gaps[:-1]))]

    def contenders(self, asked: np.ndarray) -> np.ndarray:
        """Every model, from those that a reader most needs to see.

        First come the leaders at the tolerances `asked` and a few true rivals, then the best model
        and the other leaders, and then the rest by their gaps.
        """
        gap, lower, _ = self.intervals
        first: list[int] = []
        rivals: list[int] = []
        if len(asked):
            scores = self.draws.scores(asked)
            first = scores.argmax(axis=1).tolist()
            peaks = np.where(lower <= asked[:, None], scores, 0).max(axis=0)
            rivals = [k for k in np.argsort(-peaks, kind="stable") if peaks[k] > _LEAST_RIVAL_SCORE]
        longest = sorted(self.leads, key=lambda lead: lead.start - lead.stop)
        ranked = [*first, *rivals[: len(first) + _MOST_NAMED], gap.argmin()]
        ranked += [*(lead.model for lead in longest), *rivals, *np.argsort(gap, kind="stable")]
        return np.array(list(dict.fromkeys(map(int, ranked))))

    def outsiders(self, delta: float, scores: np.ndarray) -> np.ndarray:
        """(K,): whether a model is selected, with almost no chance of being within delta."""
        return np.asarray((scores > 0.5) & (self.intervals[1] > delta))

    def tolerance(self, delta: float) -> str:
        unit = "" if self.unit != "nats" else " nats"
        tau = f" (tau = {number(delta / self.explainable)})" if self.explainable else ""
        return f"delta = {exact_number(delta)}{unit}{tau}"

    def describe(
        self, delta: float, scores: np.ndarray, names: Sequence[str], marks: bool = True
    ) -> str:
        """A paragraph on one tolerance, given the scores there. `marks` adds any outsiders."""
        leader, chances = int(scores.argmax()), (self.gaps <= delta).mean(axis=0)
        gap, lower, upper = map(number, self.intervals[:, leader])
        name, score = repr(names[leader]), f"{scores[leader]:.2f}"
        verdict = f"the data do not settle the choice: {name} leads, with a score of {score}"
        if min(scores[leader], chances[leader]) > _FIRM:
            verdict = (
                f"{name} is the simplest model within delta of the best, with a score of {score}"
            )
        elif min(scores[leader], chances[leader]) > 0.5:
            verdict = f"{name} is selected, though not firmly, with a score of {score}"
        is_best = not self.intervals[2, leader]
        distance = (
            "It is the best of the models (gap 0, 95% interval 0 to 0)"
            if is_best
            else f"Its gap to the best is {gap} (95% interval {lower} to {upper})"
        )
        sentences = [
            f"At {self.tolerance(delta)}, {verdict}.",
            f"{distance}, and its probability of being within delta is {_chance(chances[leader])}.",
            f"It leads {_span(self.lead_at(delta, leader))}.",
        ]
        is_rival = (scores > _LEAST_RIVAL_SCORE) & (self.intervals[1] <= delta)
        rivals = [
            f"{names[k]!r} (score {scores[k]:.2f}, probability {_chance(chances[k])})"
            for k in np.argsort(-scores, kind="stable")
            if is_rival[k] and k != leader
        ]
        lead_in = "Its rivals are" if len(rivals) > 1 else "Its rival is"
        sentences.append(f"{lead_in} {_in_a_row(rivals)}." if rivals else "It has no rival.")
        if marks and (outside := self.outsiders(delta, scores)).any():
            listed = [names[k] for k in np.argsort(-scores, kind="stable") if outside[k]]
            sentences.append(_outside_note(listed, "delta"))
        return " ".join(sentences)

    def describe_path(self, names: Sequence[str]) -> str:
        """A paragraph on all tolerances."""
        longest = sorted(self.leads, key=lambda lead: lead.stop / (lead.start or 1e-300))[::-1]
        shown = [f"{names[lead.model]!r} {_span(lead)}" for lead in sorted(longest[:_MOST_LEADS])]
        spare = len(longest) - len(shown)
        between = f" That leaves out {counted(spare, 'range')}, the narrowest on a log scale."
        return (
            f"The leading model is {'; '.join(shown)}.{between if spare else ''} Choose a "
            "tolerance, and describe(delta) gives the answer there."
        )


def outside_check(
    draws: KeptDraws, delta: np.ndarray, scores: np.ndarray, names: Sequence[str]
) -> Check:
    """The soft factor credits a classmate of the leader, however sure it is to be too far off."""
    chosen = np.flatnonzero((scores > 0.5).any(axis=0))
    gaps = draws.mean_draws[:, chosen] - draws.mean_draws.min(axis=1, keepdims=True)
    lower = np.quantile(gaps, NO_CHANCE, axis=0) if len(chosen) else np.zeros(0)
    outside = (scores[:, chosen] > 0.5) & (lower > delta[:, None])
    worst = int(outside.sum(axis=1).argmax())
    caveat = ""
    if matters(outside.sum(axis=1) > 0):
        listed = [names[k] for k in sorted(chosen[outside[worst]], key=lambda k: -scores[worst, k])]
        caveat = _outside_note(listed, f"delta = {exact_number(delta[worst])}") + (
            " A score forgives a small lag behind an equally simple model. Go by describe or "
            "probability_within"
        )
        caveat += ", or give a higher temperature." if draws.within == "soft" else "."
    return Check(OUTSIDE, float(outside[worst].sum()), 0, caveat)


def _outside_note(names: list[str], tolerance: str) -> str:
    verbs = ("are", "have") if len(names) > 1 else ("is", "has")
    return (
        f"{_in_a_row(list(map(repr, names)))} {verbs[0]} selected by score, but {verbs[1]} almost "
        f"no chance of being within {tolerance}."
    )


def _runs(grid: np.ndarray, leaders: np.ndarray) -> list[Lead]:
    changes = np.flatnonzero(np.diff(leaders))
    edges = [0.0, *(grid[changes] + grid[changes + 1]) / 2, np.inf]
    models = leaders[np.append(changes, -1)]
    return [Lead(*pair, int(k)) for pair, k in zip(pairwise(edges), models, strict=True)]


def _span(lead: Lead) -> str:
    if np.isinf(lead.stop):
        return f"for delta above {number(lead.start)}" if lead.start else "at every tolerance"
    return f"for delta from {number(lead.start)} to {number(lead.stop)}"


def _chance(value: float) -> str:
    return "above 0.99" if value > 0.99 else "below 0.01" if value < 0.01 else f"{value:.2f}"


def _in_a_row(items: list[str]) -> str:
    if len(items) > _MOST_NAMED:
        items = [*items[:_MOST_NAMED], f"{len(items) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
