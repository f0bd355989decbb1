"""The result of comparing the models of one data set."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.options import Dependence, Sampler
from ladjax.arguments.request import Request
from ladjax.arguments.tolerances import check_grid
from ladjax.core import criteria
from ladjax.core.bartlett import JointDraws, sample_joint
from ladjax.core.factors import Within
from ladjax.core.influence import prior_decides
from ladjax.core.posterior import NormalInverseGamma, NormalInverseWishart, diagonal_variant
from ladjax.core.student import Covariance
from ladjax.core.units import overfitting_bias
from ladjax.engine.keys import Seed, Stream, as_seed_state, replicate_key, stream_root
from ladjax.engine.programs import Program
from ladjax.errors import warned
from ladjax.fitting.terms import term_importance
from ladjax.io.loss_table import BOUNDED_UNITS
from ladjax.numerics.linalg import with_rounding_margin
from ladjax.pipeline.kept_draws import KeptDraws
from ladjax.pipeline.row_sample import RowSample
from ladjax.pipeline.scores import Described
from ladjax.results.answer import (
    OUTSIDE,
    Standings,
    around,
    gap_intervals,
    outside_check,
    score_text,
)
from ladjax.results.caveats import integration_caveats, require_in_range
from ladjax.results.diagnostics import (
    Check,
    Findings,
    cluster_check,
    is_grouped,
    result_checks,
    row_checks,
    size_checks,
)
from ladjax.results.differences import Differences
from ladjax.results.display import (
    MOST_MODELS,
    MOST_TOLERANCES,
    NAME_WIDTH,
    SCORE_NOTE,
    Shown,
    describe_draws,
    gap_table,
    path_table,
    score_table,
)
from ladjax.results.path import Stretch
from ladjax.support.checks import finite_number, positive_number, probability, whole_number
from ladjax.support.names import short_names
from ladjax.support.report import Report, counted, data_frame, tidy_frame, visible
from ladjax.support.storage import Content

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_SCORES, _LONGEST_IN_PROSE = 10, 250


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Shown):
    """SLC scores for one data set, from `ladjax.compare`. Print it for a summary.

    A score near 1 says that the model is among the best of the simplest models within delta of
    the best. Scores do not sum to one: tied models all tend to 1.

    Attributes:
        names: The K models.
        delta: (deltas,) tolerances, in the order given.
        tau: The same as shares of `explainable`, or None without a noise model.
        scores: (deltas, K).
        between_factor: (deltas, K), the probability that the model's complexity is the least
            among delta-optimal models.
        within_factor: (K,), how close the model is to the best of its complexity.
        sobol_spread: (deltas, K) standard deviations of the scores over fresh randomisations of
            the Sobol points, which `mcse` reports. None for random draws.
        mean_draws: (draws, K) posterior draws of the expected losses, read-only.
        mean_loss: (K,) mean losses, with `bias` added.
        bias: (K,) bias corrections; zeros for held-out losses.
        complexity: (K,).
        n_params: (K,), or None for held-out losses.
        n: The number of observations.
        n_groups: The number of clusters, if `groups` was given.
        weighted_by: Which of `sample_weight`, `counts` and `strata` were given.
        effective_size: With any of those, Kish's effective sample size, in units of the counts.
        explainable: The noise model's loss less the best loss, or None.
        posterior: The normal-inverse-Wishart posterior, with NumPy fields.
        temperature: The value used in the soft within-class factor.
        covariance: As given to `compare`.
        within: As given to `compare`.
        sampler: As given to `compare`.
        dependence: As given to `compare`.
        checks: What `diagnostics` reports. None in a result of format version 1.
        notes: What the losses' source did that is routine, such as leaving out a burn-in.
        unit: What the losses are, if their source said.
        terms: Each regression's terms, and None for other models, if their source said.
        searched: The positions of the models that are sizes in a search.
        settings: The seed, the prior and the versions that made it. None in format version 1.
        caveats: Reasons to doubt the result. Each was also issued as a warning.
    """

    names: list[str]
    delta: np.ndarray
    tau: np.ndarray | None
    scores: np.ndarray
    between_factor: np.ndarray
    within_factor: np.ndarray
    sobol_spread: np.ndarray | None
    mean_draws: np.ndarray
    mean_loss: np.ndarray
    bias: np.ndarray
    complexity: np.ndarray
    n_params: np.ndarray | None
    n: int
    n_groups: int | None
    weighted_by: tuple[str, ...] = ()
    effective_size: float | None = None
    explainable: float | None
    posterior: NormalInverseWishart
    temperature: float
    covariance: Covariance
    within: Within
    sampler: Sampler
    dependence: Dependence = None
    checks: list[Check] | None = None
    notes: tuple[str, ...] = ()
    unit: str | None = None
    terms: list[tuple[str, ...] | None] | None = None
    searched: tuple[int, ...] = ()
    settings: dict[str, str] | None = None
    caveats: list[str]
    _cluster_df: float | None = None

    # These two cost several times what the scores do, so they wait until they are asked for.
    @cached_property
    def mcse(self) -> np.ndarray:
        """(deltas, K) Monte Carlo standard errors of the scores."""
        if self.sobol_spread is not None:
            return self.sobol_spread
        return self._draws.standard_errors(self.delta)

    @cached_property
    def plugin_probabilities(self) -> np.ndarray:
        """(deltas, K): the probability of being the single best model of the chosen complexity.

        These sum to one, and are unstable at ties.
        """
        return self._draws.plugin_probabilities(self.delta)

    @property
    def aic(self) -> np.ndarray | None:
        """(K,) AIC of in-sample losses. None without `n_params`, or with groups or weights."""
        if self.n_params is None or self.n_groups or self.weighted_by:
            return None
        return criteria.aic(self.mean_loss - self.bias, self.n_params, self.n)

    @property
    def aicc(self) -> np.ndarray | None:
        """(K,) AICc, where `aic` applies. It is infinite for a model with n - 1 parameters."""
        if self.n_params is None or self.aic is None:
            return None
        return criteria.aicc(self.mean_loss - self.bias, self.n_params, self.n)

    @property
    def bic(self) -> np.ndarray | None:
        """(K,) BIC, where `aic` applies."""
        if self.n_params is None or self.n_groups or self.weighted_by:
            return None
        return criteria.bic(self.mean_loss - self.bias, self.n_params, self.n)

    def scores_at(self, delta: ArrayLike) -> np.ndarray:
        """(deltas, K) scores at any tolerances, from the same draws."""
        return self._draws.scores(check_grid(delta, "delta"))

    def selected(self, delta: float, threshold: float = 0.5) -> list[str]:
        """The models whose score is above `threshold` at any one tolerance, in the models' order.

        The list is empty where the data do not settle the choice.
        """
        above = self.scores_at(finite_number(delta, "delta"))[0] > probability(
            threshold, "threshold"
        )
        return [name for name, is_above in zip(self.names, above, strict=True) if is_above]

    def describe(self, delta: float | None = None) -> str:
        """The answer at one tolerance, as a paragraph that could stand in a paper.

        It gives the leading model, its gap, its probability of being within `delta`, the range over
        which it leads, its rivals, and the caveats. A rival has a score above 0.1, and a 95%
        interval that reaches `delta`. Without `delta` it is the result's own if there is only one,
        and otherwise the paragraph says who leads where.
        """
        if delta is None and len(self.delta) > 1:
            text = self.standings.describe_path(self.names)
        else:
            delta = _one_tolerance(self.delta[0] if delta is None else delta)
            text = self.standings.describe(delta, self.scores_at(delta)[0], self.names)
        return visible(" ".join([text, *(f"Caveat: {caveat}" for caveat in self._other_caveats)]))

    def path(self, threshold: float = 0.5, resolution: float = 0.1) -> "pd.DataFrame":
        """Which models are selected over which range of tolerance, from 0 to infinity.

        Args:
            threshold: The score above which a model is selected.
            resolution: A range narrower than this share of its delta, over which no score moves by
                this much, is a flicker that goes to its neighbours. 0 keeps every range.

        Returns:
            A row per range: `delta_from`, `delta_to`, the same in tau if there is a noise model,
            `selected` (names, highest score first; perhaps none), and the `leader` with its
            `peak_score` in that range.
        """
        threshold = probability(threshold, "threshold")
        resolution = finite_number(resolution, "resolution")
        return self._path_frame(self.standings.path(threshold, resolution))

    def _path_frame(self, path: list[Stretch]) -> "pd.DataFrame":
        starts, stops, selected, leaders, peaks = zip(*path, strict=True)
        return data_frame(
            delta_from=starts,
            delta_to=stops,
            tau_from=None if self.explainable is None else np.divide(starts, self.explainable),
            tau_to=None if self.explainable is None else np.divide(stops, self.explainable),
            selected=[[self.names[k] for k in models] for models in selected],
            leader=[self.names[k] for k in leaders],
            peak_score=peaks,
        )

    def probability_within(self, delta: float) -> np.ndarray:
        """(K,) posterior probabilities of being within `delta` of the best model."""
        return np.asarray((self._draws.gaps_to_best() <= _one_tolerance(delta)).mean(axis=0))

    def confidence_set(self, delta: float, level: float = 0.95) -> list[str]:
        """Models that include every best one of the simplest within `delta`, at this confidence.

        It is frequentist, asymptotic and conservative. Unlike the scores, it allows for the number
        of models.
        """
        kept = self._differences.plausible(
            self._margins(level), self.complexity, _one_tolerance(delta)
        )
        return list(compress(self.names, kept))

    def rows_needed(self, delta: float, margin: float, power: float = 0.8) -> int:
        """How many rows in all would settle the choice, taking these as a pilot. At least `n`.

        The choice is settled when one complexity has probability 0.95. New rows must be like
        these, with the same mix of clusters, weights and strata.

        Args:
            delta: The tolerance.
            margin: A gap this close to `delta` may stay open. Half the margin needs four times
                the rows.
            power: The chance of settling the choice, if no deciding gap is within the margin.
        """
        stated = _one_tolerance(delta), positive_number(margin, "margin")
        growth = self._differences.growth(self.complexity, *stated, probability(power, "power"))
        return max(math.ceil(growth * self.n), self.n)

    def diagnostics(self) -> "pd.DataFrame":
        """A row per check of the assumptions: its `statistic`, `limit`, `verdict` and `caveat`.

        A check fails only beyond its limit, and some only if the answer could change. Those that do
        not apply are left out. Passing them all does not prove the assumptions.
        """
        checks = self.checks
        if checks is None:
            checks = result_checks(self._findings())
            checks.append(outside_check(self._draws, self.delta, self.scores, self.names))
            checks += [cluster_check(self.n_groups)] if self.n_groups else []
        name, statistic, limit, caveat = zip(*checks, strict=True)
        verdict = ["fail" if text else "pass" for text in caveat]
        columns = {"statistic": statistic, "limit": limit, "verdict": verdict, "caveat": caveat}
        return data_frame(check=name, **columns).set_index("check")

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> "pd.DataFrame":
        """A row per model: its `gap` to the best with a central credible interval, and its sizes.

        The gap is the posterior mean of mu[k] - min(mu), so even the best model's is above 0
        while another could be better. With `simultaneous`, the intervals are confidence intervals
        that hold for all the models at once, however many are tied. An interval that would miss
        its gap is widened to hold it.
        """
        gap, lower, upper = gap_intervals(self.standings.gaps, probability(level, "level"))
        if simultaneous:
            gap, lower, upper = around(gap, self._differences.bounds(self._margins(level)))
        return data_frame(
            model=self.names,
            complexity=self.complexity,
            n_params=self.n_params,
            mean_loss=self.mean_loss,
            gap=gap,
            gap_lower=lower,
            gap_upper=upper,
            aic=self.aic,
            bic=self.bic,
        ).set_index("model")

    def table(self, delta: float, models: int = 10) -> "pd.DataFrame":
        """For a paper: the contenders at one tolerance, with their numbers rounded to text.

        A row has the model's score, its gap and interval, and how far its AIC, AICc and BIC are
        above the least. `ladjax.write_table` turns the table into LaTeX or Markdown.

        Args:
            delta: The tolerance.
            models: How many to show, or more if more are selected.
        """
        scores = self.scores_at(delta := _one_tolerance(delta))[0]
        contenders = self.standings.contenders(np.array([delta]))
        is_early = np.arange(len(contenders)) < whole_number(models, "models")
        shown = contenders[is_early | (scores[contenders] > 0.5)]
        summary = self.summary()
        shown = shown[np.lexsort((summary["gap"].to_numpy()[shown], -scores[shown].round(2)))]
        summary = summary if self.aicc is None else summary.assign(aicc=self.aicc)
        table = gap_table(summary, shown, self.standings, bool(self.bias.any()))
        frame = data_frame(**{column.heading: column.cells for column in table.columns})
        frame.insert(2, "score", list(map(score_text, scores[shown])))
        return frame

    def term_importance(self, delta: float) -> "pd.Series":
        """By term, the share of the scores that is held by models with that term, highest first.

        It says whether the simplest adequate models need a term. It is not the probability that
        the term has an effect. For a search, it reads the terms that were chosen on all the rows.
        """
        return term_importance(self.terms, self.scores_at(_one_tolerance(delta))[0], self.names)

    def probability_closer(self) -> "pd.DataFrame":
        """K by K: the posterior probability that the row's model is closer to the truth."""
        draws = np.ascontiguousarray(self.mean_draws.T)
        closer = np.array([np.count_nonzero(row < draws, axis=1) for row in draws]) / draws.shape[1]
        frame = data_frame(**dict(zip(self.names, closer.T, strict=True)))
        return frame.set_axis(self.names)

    def joint_draws(self, draws: int = 1000, seed: Seed = 0) -> JointDraws:
        """New posterior draws of the losses' `mean` and `covariance`, by Bartlett decomposition."""
        root = stream_root(as_seed_state(seed), Stream.JOINT_DRAWS)
        with jax.enable_x64(True):
            full = self.posterior._replace(scale=with_rounding_margin(self.posterior.scale))
            posterior = full if self.covariance == "full" else diagonal_variant(full)
            joint = _joint_draws(root, posterior, whole_number(draws, "draws"))
        return jax.tree.map(np.array, joint)

    def to_frame(self) -> "pd.DataFrame":
        """The scores in tidy form, with a row for each tolerance and model."""
        return tidy_frame(
            delta=self.delta[:, None],
            tau=None if self.tau is None else self.tau[:, None],
            model=np.array(self.names, object),
            complexity=self.complexity,
            score=self.scores,
            mcse=self.mcse,
            between_factor=self.between_factor,
            within_factor=self.within_factor,
        )

    @property
    def _draws(self) -> KeptDraws:
        ties = self.within_factor if self.within == "ties" else None
        return KeptDraws(self.mean_draws, self.complexity, self.temperature, self.within, ties)

    @cached_property
    def standings(self) -> Standings:
        """Who leads at which tolerance, and who contends: what the text and the plots share."""
        terms, per = self.terms or [], "count" if "counts" in self.weighted_by else "observation"
        return Standings(
            self._draws, self.explainable, self.unit, per, self.listed_deltas, terms, self.searched
        )

    @property
    def listed_deltas(self) -> np.ndarray:
        """The tolerances, unless they are a grid."""
        return self.delta if len(self.delta) <= MOST_TOLERANCES else self.delta[:0]

    @property
    def _other_caveats(self) -> list[str]:
        """Without the one that an answer states for its own tolerance."""
        own = {check.caveat for check in self.checks or () if check.name == OUTSIDE}
        return [caveat for caveat in self.caveats if caveat not in own]

    @cached_property
    def _differences(self) -> Differences:
        size = self.effective_size or self.n
        return Differences.of(
            self.posterior, self.mean_loss, self.mean_draws, self.n_params, size, self._cluster_df
        )

    @cached_property
    def _known_margins(self) -> dict[float, np.ndarray]:
        return {}

    def _margins(self, level: float) -> np.ndarray:
        if (level := probability(level, "level")) not in self._known_margins:
            self._known_margins[level] = self._differences.margins(level)
        return self._known_margins[level]

    def _findings(self) -> Findings:
        return Findings(
            self.names,
            self.complexity,
            self.n_params,
            round(self.effective_size or self.n) or 1,
            self._differences.gaps,
            self._differences.errors_from,
            self.delta,
            self.scores,
            self.within_factor,
            self.temperature if self.within == "soft" else None,
            is_bounded=self.unit in BOUNDED_UNITS,
        )

    @classmethod
    def _from_content(cls, content: Content) -> Self:
        if content.get("checks") is not None:
            content["checks"] = [Check(**check) for check in content["checks"]]
        return cls(posterior=NormalInverseWishart(**content.pop("posterior")), **content)

    def sections(self) -> Report:
        standings, labels = self.standings, short_names(self.names, NAME_WIDTH)
        shown = standings.contenders(self.listed_deltas)[:MOST_MODELS]
        lower = dict(zip(self.names, standings.intervals[1], strict=True))
        label_of = dict(zip(self.names, labels, strict=True))
        tables = [path_table(self.path(), label_of, lower, standings.has_flickers)]
        notes = [SCORE_NOTE, *standings.gap_notes(labels), *self.notes]
        if len(self.listed_deltas):
            outside = np.array(list(map(standings.outsiders, self.delta, self.scores)))
            peaks = self.scores.max(axis=0)
            best = np.lexsort((-peaks, ~((self.scores > 0.5) & ~outside).any(axis=0)))
            best = best[: np.clip((peaks > 0.05).sum(), _FEWEST_SCORES, MOST_MODELS)]
            chosen = [labels[k] for k in best], self.scores[:, best], outside[:, best]
            tables.append(score_table(*chosen, self.delta, self.tau, self.mcse.max()))
            if (np.abs(self.scores - 0.5) < 2 * self.mcse).any():
                notes.append(
                    "A score is within Monte Carlo error of 0.5. More draws would settle it."
                )
        summary = self.summary().set_axis(labels)
        tables.append(gap_table(summary, shown, standings, bool(self.bias.any())))
        if len(shown) < len(self.names):
            notes.append(
                f"Showing {len(shown)} of {len(self.names):,} models' gaps: the contenders, "
                "then the best. summary() and to_frame() have all the models."
            )
        if labels != list(map(visible, self.names)):
            notes.append("The tables shorten the names to what differs. summary() has them whole.")
        full = short_names(self.names, _LONGEST_IN_PROSE)
        answer = [standings.describe_path(full)]
        if len(self.listed_deltas):
            answer = [
                standings.describe(*pair, full)
                for pair in zip(self.delta, self.scores, strict=True)
            ]
        groups = f" in {self.n_groups:,} groups" if self.n_groups else ""
        if self.dependence == "serial":
            groups += " in time order"
        if self.weighted_by:
            groups += f", with {' and '.join(self.weighted_by)}"
        if "counts" in self.weighted_by:
            notes.append("Losses, gaps and delta are per unit of the counts.")
        draws = describe_draws(len(self.mean_draws), self.sampler, self.covariance, self.within)
        title = (
            f"LaD comparison of {counted(len(self.names), 'model')} on "
            f"{counted(self.n, 'observation')}{groups} ({draws})"
        )
        return Report(title, tables, notes, self.caveats, answer)


@partial(Program, static=(2,))
def _joint_draws(
    root: np.ndarray, posterior: NormalInverseWishart | NormalInverseGamma, draws: int
) -> JointDraws:
    return sample_joint(replicate_key(root, 0), posterior, draws)


def _one_tolerance(delta: float) -> float:
    return float(check_grid(finite_number(delta, "delta"), "delta")[0])


def gather_comparison(
    request: Request, row_sample: RowSample, described: Described, repeats: Iterable[np.ndarray]
) -> Comparison:
    """The result, from what the pipeline kept. `repeats` are for the spread of Sobol scores."""
    require_in_range(described.in_range)
    scoring, tolerances, clusters = request.scoring, request.tolerances, request.clusters
    weighting = request.weighting
    # The kernels keep the draws last. A transposed view spares two copies of them.
    draws = KeptDraws(
        described.draws.T,
        request.complexity,
        float(described.temperature),
        scoring.within,
        described.tie_factor,
    )
    explainable = tolerances.explainable(lambda: described.mean_loss)
    grid = draws.covering_grid(tolerances.size) if tolerances.grid is None else tolerances.grid
    delta, tau = tolerances.as_delta_and_tau(grid, explainable)
    between, within = draws.factors(delta)
    repeated = [draws._replace(mean_draws=repeat.T).scores(delta) for repeat in repeats]

    caveats = [*request.table.caveats, *integration_caveats(request.table, draws, delta)]
    result = Comparison(
        names=request.table.names,
        delta=delta,
        tau=tau,
        scores=between * within,
        between_factor=between,
        within_factor=within,
        sobol_spread=np.std(repeated, axis=0, ddof=1) if repeated else None,
        mean_draws=draws.mean_draws,
        mean_loss=np.array(described.mean_loss),
        bias=overfitting_bias(request.correction, row_sample.n),
        complexity=request.complexity,
        n_params=request.n_params,
        n=row_sample.n,
        n_groups=None if clusters is None else clusters.total,
        weighted_by=() if weighting is None else weighting.given,
        effective_size=None if weighting is None else weighting.effective_size,
        explainable=None if explainable is None else float(explainable),
        posterior=described.posterior,
        temperature=draws.temperature,
        covariance=scoring.covariance,
        within=scoring.within,
        sampler=scoring.sampler,
        dependence=scoring.dependence,
        checks=[],
        notes=request.table.notes,
        unit=request.table.unit,
        terms=request.table.terms,
        searched=request.table.searched,
        settings=request.settings(),
        caveats=caveats,
    )
    drowned = prior_decides(described.influence, described.gaps, delta, scoring.classes.of_model)
    rows = None if scoring.dependence or request.sampling else row_sample.samples()[-1]
    findings = replace(
        result._findings(),
        scaled_prior=scoring.scaled_prior,
        rows=rows,
        row_labels=request.table.rows,
    )
    checks = size_checks(request, row_sample.n, np.asarray(drowned))
    checks += row_checks(row_sample, findings, bool(scoring.dependence), is_grouped(request))
    checks += [*result_checks(findings), outside_check(draws, delta, result.scores, result.names)]
    failed = warned([check.caveat for check in checks if check.caveat])
    return replace(result, checks=checks, caveats=caveats + failed)
