"""What a comparison comes to: who leads at each tolerance, who else contends, and in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ladjax.fitting.terms import Terms, search_sentence
from ladjax.pipeline.kept_draws import KeptDraws
from ladjax.results.diagnostics import Check, matters
from ladjax.results.path import Lead, ScoreCurves, Stretch, leads_along
from ladjax.support.report import counted, exact_number, number

# A model has almost no chance of being within a tolerance that is below its 95% interval.
_LEVEL = 0.95
OUTSIDE = "selected outside delta"
_FIRM, _LEAST_RIVAL_SCORE = 0.8, 0.1
_MOST_NAMED, _MOST_LEADS = 3, 6


@dataclass(frozen=True)
class Standings:
    """One comparison's draws, read for people. Models go by position.

    A loss is in `unit` for each `per`. `asked` are the tolerances that the result's answers speak
    of. `terms` and `searched` are the comparison's.
    """

    draws: KeptDraws
    explainable: float | None
    unit: str | None
    per: str
    asked: np.ndarray
    terms: list[Terms]
    searched: tuple[int, ...]

    @cached_property
    def gaps(self) -> np.ndarray:
        return self.draws.gaps_to_best()

    @cached_property
    def intervals(self) -> np.ndarray:
        """(3, K): each gap's mean, and the ends of its 95% interval."""
        return gap_intervals(self.gaps, _LEVEL)

    @cached_property
    def _curves(self) -> ScoreCurves:
        return ScoreCurves.of(self.draws, 0.5, self.asked)

    @cached_property
    def leads(self) -> list[Lead]:
        """Read from the path, so that the two have the same boundaries."""
        path = self.path()
        return leads_along([one.start for one in path], [one.leader for one in path])

    def lead_at(self, delta: float, leader: int) -> Lead:
        for lead in self.leads:
            if lead.start <= delta < lead.stop and lead.model == leader:
                return lead
        # This lead is a flicker, and perhaps too short for the grid to have found.
        grid, leaders = self._curves.grid, self._curves.scores.argmax(axis=1)
        at = np.searchsorted(grid, delta, side="right")
        runs = leads_along(np.insert(grid, at, delta), np.insert(leaders, at, leader))
        return next(lead for lead in runs if lead.start <= delta < lead.stop)

    def path(self, threshold: float = 0.5, resolution: float = 0.1) -> list[Stretch]:
        if threshold == self._curves.threshold:
            return self._curves.path(resolution)
        return ScoreCurves.of(self.draws, threshold, self.asked).path(resolution)

    @property
    def has_flickers(self) -> bool:
        """Whether the path leaves out a range that is wide enough to show in three digits."""
        path = self.path()
        starts = [stretch.start for stretch in path]
        for start, stop, selected, leader, _ in self.path(resolution=0)[:-1]:
            shown = path[np.searchsorted(starts, (start + stop) / 2) - 1]
            if start < 0.99 * stop and ({*selected}, leader) != ({*shown.selected}, shown.leader):
                return True
        return False

    def frontier(self) -> np.ndarray:
        """The models that are closer to the best than any other as simple, the simplest first."""
        order = np.lexsort((self.intervals[0], self.draws.complexity))
        gaps = self.intervals[0, order]
        return order[gaps < np.minimum.accumulate(np.append(np.inf, gaps[:-1]))]

    def contenders(self, asked: np.ndarray) -> np.ndarray:
        """Every model, from those that a reader most needs to see.

        First come the leaders at the tolerances `asked`, a few true rivals and the best model. Then
        come all that are selected there, the other leaders, and the rest by their gaps.
        """
        gap, lower, _ = self.intervals
        first: list[int] = []
        rivals: list[int] = []
        selected: list[int] = []
        if len(asked):
            scores = self.draws.scores(asked)
            first = scores.argmax(axis=1).tolist()
            peaks = np.where(lower <= asked[:, None], scores, 0).max(axis=0)
            rivals = [k for k in np.argsort(-peaks, kind="stable") if peaks[k] > _LEAST_RIVAL_SCORE]
            highest = scores.max(axis=0)
            selected = [k for k in np.lexsort((-highest, -peaks)) if highest[k] > 0.5]
        longest = sorted(self.leads, key=lambda lead: lead.start - lead.stop)
        ranked = [*first, *rivals[: len(first) + _MOST_NAMED], gap.argmin(), *selected]
        ranked += [*(lead.model for lead in longest), *rivals, *np.argsort(gap, kind="stable")]
        return np.array(list(dict.fromkeys(map(int, ranked))))

    def outsiders(self, delta: float, scores: np.ndarray) -> np.ndarray:
        """(K,): whether a model is selected, with almost no chance of being within delta."""
        return np.asarray((scores > 0.5) & (self.intervals[1] > delta))

    def tolerance(self, delta: float) -> str:
        unit = "" if self.unit != "nats" else " nats"
        tau = f" (tau = {number(delta / self.explainable)})" if self.explainable else ""
        return f"delta = {exact_number(delta)}{unit}{tau}"

    def describe(self, delta: float, scores: np.ndarray, names: Sequence[str]) -> str:
        """A paragraph on one tolerance, given the scores there."""
        leader, chances = int(scores.argmax()), (self.gaps <= delta).mean(axis=0)
        gap, lower, upper = map(number, self.intervals[:, leader])
        name, score = _quoted(names[leader]), score_text(scores[leader])
        verdict = f"the data do not settle the choice: {name} leads, with a score of {score}"
        if min(scores[leader], chances[leader]) > _FIRM:
            verdict = (
                f"{name} is the simplest model within delta of the best, with a score of {score}"
            )
        elif scores[leader] > 0.5:
            verdict = f"{name} is selected, though not firmly, with a score of {score}"
        is_best = not self.intervals[2, leader]
        distance = (
            "It is the best of the models (gap 0, 95% interval 0 to 0)"
            if is_best
            else f"Its gap to the best is {gap} (95% interval {lower} to {upper})"
        )
        chance = chance_text(chances[leader])
        sentences = [
            f"At {self.tolerance(delta)}, {verdict}.",
            f"{distance}, and its probability of being within delta is {chance}.",
        ]
        if not is_best and leader == self.intervals[0].argmin():
            sentences.append("No gap is smaller. It is above 0 because another model may be best.")
        sentences.append(f"It leads {_span(self.lead_at(delta, leader))}.")
        is_outside = self.outsiders(delta, scores)
        is_rival = (scores > _LEAST_RIVAL_SCORE) & (self.intervals[1] <= delta)
        rivals = [
            f"{_quoted(names[k])} (score {score_text(scores[k])}, "
            f"probability {chance_text(chances[k])})"
            for k in np.argsort(-scores, kind="stable")
            if is_rival[k] and k != leader
        ]
        outside = [k for k in np.argsort(-scores, kind="stable") if is_outside[k]]
        if rivals:
            lead_in = "Its rivals are" if len(rivals) > 1 else "Its rival is"
            sentences.append(f"{lead_in} {_in_a_row(rivals)}.")
        elif scores[leader] > 0.5 and not outside:
            sentences.append("It has no rival.")
        elif not outside:
            sentences.append("No other model that may be within delta scores above 0.1.")
        if outside:
            sentences.append(_outside_note([names[k] for k in outside], "delta"))
        return " ".join(sentences) + self._search_note(leader)

    def _search_note(self, leader: int | None) -> str:
        is_search = self.terms and self.searched
        return search_sentence(self.terms, self.searched, leader) if is_search else ""

    def gap_notes(self, names: Sequence[str]) -> list[str]:
        """Why no gap is 0, if none is."""
        if not self.intervals[0, nearest := self.intervals[0].argmin()]:
            return []
        chance = chance_text(np.mean(self.gaps[:, nearest] == 0))
        return [
            "No model has a gap of 0, because it is uncertain which is best. A gap is the average "
            "over the posterior draws of the distance to the best model of each draw. The smallest "
            f"is that of {_quoted(names[nearest])}, whose probability of being best is {chance}."
        ]

    def describe_path(self, names: Sequence[str]) -> str:
        """A paragraph on all tolerances."""
        longest = sorted(self.leads, key=lambda lead: lead.stop / (lead.start or 1e-300))[::-1]
        shown = [
            f"{_quoted(names[lead.model])} {_span(lead)}" for lead in sorted(longest[:_MOST_LEADS])
        ]
        spare = len(longest) - len(shown)
        between = f" That leaves out {counted(spare, 'range')}, the narrowest on a log scale."
        return (
            f"The leading model is {'; '.join(shown)}.{between if spare else ''} Choose a "
            f"tolerance, and describe(delta) gives the answer there.{self._search_note(None)}"
        )


def gap_intervals(gaps: np.ndarray, level: float) -> np.ndarray:
    """(3, K) from (draws, K): each gap's mean, and the ends of its central interval."""
    tail = (1 - level) / 2
    return around(gaps.mean(axis=0), np.quantile(gaps, [tail, 1 - tail], axis=0))


def around(gap: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(3, K): the gaps, and the ends of their intervals, widened if need be to hold them.

    A model that is best in nearly every draw has quantiles of 0, and a mean just above 0.
    """
    return np.vstack([gap, np.minimum(ends[0], gap), np.maximum(ends[1], gap)])


def score_text(score: float) -> str:
    """Two decimals, or as many as show that a selected model's score is above 0.5."""
    texts = (f"{score:.{places}f}" for places in range(2, 18))
    return next(text for text in texts if (float(text) > 0.5) == (score > 0.5))


def outside_check(
    draws: KeptDraws, delta: np.ndarray, scores: np.ndarray, names: Sequence[str]
) -> Check:
    """The soft factor credits a classmate of the leader, however sure it is to be too far off."""
    chosen = np.flatnonzero((scores > 0.5).any(axis=0))
    gaps = draws.mean_draws[:, chosen] - draws.mean_draws.min(axis=1, keepdims=True)
    lower = gap_intervals(gaps, _LEVEL)[1] if len(chosen) else np.zeros(0)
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
        f"{_in_a_row(list(map(_quoted, names)))} {verbs[0]} selected by score, but {verbs[1]} "
        f"almost no chance of being within {tolerance}."
    )


def _quoted(name: str) -> str:
    """As the tables show it, where `repr` would double a backslash."""
    return f'"{name}"' if "'" in name else f"'{name}'"


def _span(lead: Lead) -> str:
    if np.isinf(lead.stop):
        return f"for delta above {number(lead.start)}" if lead.start else "at every tolerance"
    return f"for delta from {number(lead.start)} to {number(lead.stop)}"


def chance_text(value: float) -> str:
    return "above 0.99" if value > 0.99 else "below 0.01" if value < 0.01 else f"{value:.2f}"


def _in_a_row(items: list[str]) -> str:
    if len(items) > _MOST_NAMED:
        items = [*items[:_MOST_NAMED], f"{len(items) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
