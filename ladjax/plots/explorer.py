"""The slider of a comparison's page, and the figures that follow it.

They are HTML and SVG laid out in percentages, so they fit any width while their text keeps its
size. Every number is worked out here, and `page.js` only shows one step of the slider.
"""

import html
import json
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Transform
from numpy.typing import ArrayLike

from ladjax.plots.comparison import ToleranceAxis, scale_gaps
from ladjax.plots.frontier import gaps_to_resolve, place_complexities, terms_in, terms_of_leaders
from ladjax.plots.style import Rows
from ladjax.results.answer import chance_text, score_text
from ladjax.results.comparison import Comparison
from ladjax.results.display import MOST_MODELS, NAME_WIDTH
from ladjax.support.names import short_names
from ladjax.support.report import counted, escape, exact_number, number, visible

_FEWEST_ROWS, _MOST_LEADERS, _MOST_RINGS_NAMED = 5, 12, 3
# How many characters of tick labels fit along an axis, on a phone and on a wider screen.
_NARROW_AXIS, _WIDE_AXIS = 28, 50


class Scale(NamedTuple):
    """One axis as the plots scale it: its ticks, and the way from values to percentages."""

    ticks: np.ndarray
    transform: Transform
    ends: np.ndarray

    @classmethod
    def of(cls, ax: Axes) -> "Scale":
        (low, high), ticks, transform = ax.get_xlim(), ax.get_xticks(), ax.xaxis.get_transform()
        ends = transform.transform(np.array([low, high]))
        return cls(ticks[(low <= ticks) & (ticks <= high)], transform, ends)

    def percent(self, values: ArrayLike) -> np.ndarray:
        places = self.transform.transform(np.array(values, float, ndmin=1))
        return np.interp(places, self.ends, [0, 100]).round(2)

    def labels(self, side: str = "left") -> str:
        """Tick labels along the bottom, or with `side="bottom"` up the left."""
        texts, places = list(map(exact_number, self.ticks)), self.percent(self.ticks)

        def spaced(among: Iterable[int], characters: int) -> list[int]:
            kept: list[int] = []
            for tick in among:
                if (
                    not kept
                    or side == "bottom"
                    or places[tick] - places[kept[-1]]
                    > (100 * (1 + (len(texts[tick]) + len(texts[kept[-1]])) / 2) / characters)
                ):
                    kept.append(tick)
            return kept

        wide = spaced(range(len(texts)), _WIDE_AXIS)
        narrow = spaced(wide, _NARROW_AXIS)
        spans = (
            f'<span class="{"" if tick in narrow else "wide"}" style="{side}:{places[tick]}%">'
            f"{texts[tick]}</span>"
            for tick in wide
        )
        return f'<div class="ticks by-{side}">{"".join(spans)}</div>'


class Explorer:
    """The parts of a comparison's page that depend on the tolerance."""

    def __init__(self, result: Comparison) -> None:
        self.result, self.standings, asked = result, result.standings, result.listed_deltas
        self.labels = short_names(result.names, NAME_WIDTH)
        axis = ToleranceAxis(result, "delta", None, None)
        if (largest := asked.max(initial=0)) > axis.upto:
            is_log = bool(axis.linear_below) or largest > 3 * axis.upto
            axis = ToleranceAxis(result, "delta", largest, is_log)
        self.tolerance_scale = Scale.of(axis.label(_spare_axes()))

        middles = [(stretch.start + stretch.stop) / 2 for stretch in self.standings.path()[:-1]]
        # Rounded as they are printed, so that describe gives the same answer for the number shown.
        rounded = (float(f"{delta:.3g}") for delta in (*axis.grid[::3], *middles))
        self.grid = np.unique([*(delta for delta in rounded if delta <= axis.upto), *asked])
        self.scores = result.scores_at(self.grid)
        self.start = (
            int(np.searchsorted(self.grid, asked[0])) if len(asked) else len(self.grid) // 4
        )

        upper = gaps_to_resolve(self.standings.intervals[2], self.standings.frontier())
        scale_gaps(ax := _spare_axes(), "x", np.append(asked, axis.upto), upper, None)
        self.gap_scale = Scale.of(ax)
        rows = np.clip((self.scores > 0.5).sum(axis=1).max(), _FEWEST_ROWS, _MOST_LEADERS)
        gaps = np.broadcast_to(self.standings.intervals[0], self.scores.shape)
        # Of equal scores, argmax takes the first, and so must this.
        is_leader = np.arange(len(self.labels)) == self.scores.argmax(axis=1)[:, None]
        self.ranking = np.lexsort((gaps, -self.scores, ~is_leader))
        self.leaders = self.ranking[:, :rows]

    def slider(self) -> str:
        steps = list(map(self._step, range(len(self.grid))))
        first, data = steps[self.start], json.dumps(steps).replace("<", "\\u003c")
        return (
            '<div id="control"><label for="delta"><span class="wide">Tolerance </span>δ</label>'
            f'<input id="delta" type="range" min="0" max="{len(steps) - 1}" value="{self.start}">'
            f'<output id="value" for="delta">{first["delta"]}</output></div>'
            "<noscript><p>The slider needs JavaScript.</p></noscript>"
            f'<p id="answer" aria-live="polite">{escape(str(first["answer"]))}</p>'
            f'<script id="steps" type="application/json">{data}</script>'
        )

    def figures(self) -> str:
        return self._tradeoff() + self._leaders() + self._score_path() + self._terms()

    def _step(self, step: int) -> dict[str, object]:
        delta, scores, ranking = self.grid[step], self.scores[step], self.ranking[step]
        selected = ranking[scores[ranking] > 0.5].tolist()
        leader, chances = ranking[0], self.result.probability_within(delta)
        names = [self.labels[k] for k in selected[:_MOST_RINGS_NAMED]]
        if len(selected) > len(names):
            names.append(f"and {len(selected) - len(names):,} more")
        absent = len(selected) - self.leaders.shape[1]
        return {
            "delta": exact_number(delta),
            "answer": visible(self.standings.describe(delta, scores, self.result.names)),
            "gap": self.gap_scale.percent(delta)[0],
            "tolerance": self.tolerance_scale.percent(delta)[0],
            "selected": selected,
            "choice": f"Selected: {'; '.join(names)}"
            if selected
            else f"None is selected. {self.labels[leader]} leads.",
            "rows": [
                [int(k), score_text(scores[k]), chance_text(chances[k])] for k in self.leaders[step]
            ],
            "absent": f"Not shown: {counted(absent, 'selected model')}." if absent > 0 else "",
        }

    def _tradeoff(self) -> str:
        intervals, frontier = self.standings.intervals, self.standings.frontier()
        places = place_complexities(ax := _spare_axes(), self.result.complexity, intervals[0])
        complexity_scale = Scale.of(ax)
        x = [f"{place}%" for place in complexity_scale.percent(places)]
        y, lower, upper = (
            [f"{100 - place:.2f}%" for place in self.gap_scale.percent(row)] for row in intervals
        )
        marks = [
            f'<line class="joint" x1="{x[j]}" y1="{y[j]}" x2="{x[k]}" y2="{y[k]}"/>'
            for j, k in pairwise(frontier)
        ]
        for k in [*np.setdiff1d(range(len(x)), frontier), *frontier]:
            title = html.escape(visible(f"{self.result.names[k]}: gap {self._gap_text(k)}"))
            marks.append(
                f'<g data-model="{k}" class="{"frontier" if k in frontier else ""}">'
                f'<title>{title}</title><line x1="{x[k]}" x2="{x[k]}" y1="{lower[k]}" '
                f'y2="{upper[k]}"/><circle class="dot" cx="{x[k]}" cy="{y[k]}" r="3"/>'
                f'<circle class="ring" cx="{x[k]}" cy="{y[k]}" r="8"/></g>'
            )
        margin = max((len(exact_number(tick)) for tick in self.gap_scale.ticks), default=0) + 1
        return _figure(
            "tradeoff",
            "Gap to the best against complexity",
            f'<p id="choice"></p><div class="plot" style="margin-left:{margin}ch">'
            '<div class="within"><span>δ</span></div>'
            f'<svg role="img" aria-labelledby="choice">{"".join(marks)}</svg>'
            f"{self.gap_scale.labels('bottom')}{complexity_scale.labels()}</div>"
            '<p class="axis">complexity</p>',
            "Gaps in the shaded part are within δ. Bars are 95% intervals, and rings mark the "
            "selected models. The blue line joins the models that beat all others as simple. "
            "Models of equal complexity fan out a little to the right.",
        )

    def _leaders(self) -> str:
        gap, lower, upper = map(self.gap_scale.percent, self.standings.intervals)
        rows = "".join(
            f'<div class="row" data-model="{k}" hidden>{self._name(k)}'
            '<div class="score"><i></i><span></span></div>'
            '<div class="track"><div class="within"></div>'
            f'<svg><line x1="{lower[k]}%" x2="{upper[k]}%" y1="50%" y2="50%"/>'
            f'<circle cx="{gap[k]}%" cy="50%" r="3.5"/></svg></div>'
            f'<small>gap {self._gap_text(k)}; probability within δ <span class="chance"></span>'
            "</small></div>"
            for k in np.unique(self.leaders)
        )
        return _figure(
            "leaders",
            "The highest scores at this δ",
            f'<div id="ranked">{rows}</div>'
            '<div class="row foot"><p class="axis score-axis">score</p>'
            f'<div class="scale">{self.gap_scale.labels()}<p class="axis">gap to the best</p></div>'
            '</div><p id="absent"></p>',
            "A model in bold is selected: its score is above 0.5. Gaps have 95% intervals, and "
            "those in the shaded part are within δ.",
        )

    def _score_path(self) -> str:
        peaks = self.scores.max(axis=0)
        leads = np.isin(range(len(peaks)), self.ranking[:, 0])
        top = int(np.clip((leads | (peaks > 0.25)).sum(), _FEWEST_ROWS, MOST_MODELS))
        ranking = np.lexsort((-peaks, ~leads))
        models = Rows.of(self.result.names, ranking, self.result.complexity, top).models
        strips = (
            f'<div class="row" data-model="{k}">{self._name(k)}{self._strip(scores)}</div>'
            for k, scores in zip(models, self.scores.T[models], strict=True)
        )
        some = f" Of {len(peaks):,} models, these {len(models)} lead or score highest."
        return self._strips(
            "scores",
            "Scores at every δ",
            strips,
            "Each strip runs from a score of 0 to 1, with the simplest model first."
            + (some if len(models) < len(self.labels) else ""),
        )

    def _terms(self) -> str:
        if not any(held := terms_in(self.result.names)):
            return ""
        every, holds = terms_of_leaders(held, self.scores)
        shown = np.argsort(-holds.sum(axis=0), kind="stable")[:MOST_MODELS]
        strips = (
            f'<div class="row"><div class="name">{escape(every[term])}</div>'
            f"{self._strip(holds[:, term])}</div>"
            for term in shown
        )
        some = f" It shows {len(shown)} of {len(every):,} terms."
        return self._strips(
            "terms",
            "Terms in the leading model",
            strips,
            "A strip is filled where the leading model holds that term."
            + (some if len(shown) < len(every) else ""),
        )

    def _strips(self, name: str, title: str, rows: Iterable[str], caption: str) -> str:
        axis = f'{self.tolerance_scale.labels()}<p class="axis">tolerance δ</p>'
        body = f'{"".join(rows)}<div class="row foot"><div class="scale">{axis}</div></div>'
        return _figure(name, title, f'<div class="strips">{body}</div>', caption)

    def _strip(self, values: np.ndarray) -> str:
        """An area under values from 0 to 1 that holds each of them around its own step."""
        places = self.tolerance_scale.percent(self.grid)
        ends = [*((places[1:] + places[:-1]) / 2), 100]
        heights = (100 * (1 - values.astype(float))).round()
        last_of_runs = np.flatnonzero(np.diff(heights, append=-1))
        outline = "".join(f"V{heights[step]:g}H{ends[step]:.4g}" for step in last_of_runs)
        return (
            '<div class="track"><svg viewBox="0 0 100 100" preserveAspectRatio="none">'
            f'<path d="M0 100{outline}V100Z"/></svg><div class="cursor"></div></div>'
        )

    def _name(self, model: int) -> str:
        whole = html.escape(visible(self.result.names[model]))
        return f'<div class="name" title="{whole}">{escape(self.labels[model])}</div>'

    def _gap_text(self, model: int) -> str:
        return "{} ({} to {})".format(*map(number, self.standings.intervals[:, model]))


def _spare_axes() -> Axes:
    """Axes that are never drawn, for the plots' own functions to scale."""
    return Figure(figsize=(7, 3)).add_subplot()


def _figure(name: str, title: str, body: str, caption: str) -> str:
    return f'<figure id="{name}"><h3>{title}</h3>{body}<figcaption>{caption}</figcaption></figure>'
