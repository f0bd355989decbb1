"""From the kernels' arrays to named results and their caveats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from ladjax.core.instability import cluster_instability, fold_instability
from ladjax.errors import InputError
from ladjax.fitting.candidate import Estimate
from ladjax.fitting.fits import ByModel, Fits, GroupedFits, discreteness
from ladjax.fitting.folds import cluster_totals, splits_a_cluster
from ladjax.fitting.grouping import Groups
from ladjax.fitting.held_out import Fitted, FittedModels
from ladjax.fitting.model_set import ModelSet
from ladjax.fitting.rows import Observations, common_unit, data_caveats
from ladjax.fitting.stacks import Outcome
from ladjax.fitting.status import Status
from ladjax.fitting.survey import Survey
from ladjax.fitting.terms import chosen_terms, term_shares
from ladjax.io.joining import density_caveats
from ladjax.support.alignment import name_rows
from ladjax.support.checks import listing
from ladjax.support.types import Booleans, Data, Floats, Integers


class ModelResults(NamedTuple):
    """One model's losses by row of the data, and the rest of its `outcome` by data set."""

    losses: Floats
    fold_losses: Floats | None
    outcome: Outcome

    @classmethod
    def blank(cls, like: Outcome, n_sets: int, n: int) -> "ModelResults":
        by_fold = like.by_fold.losses
        rest = jax.tree.map(lambda a: np.empty((n_sets, *a.shape[1:]), a.dtype), _by_set(like))
        return cls(np.empty(n), None if by_fold is None else np.empty((n, by_fold.shape[1])), rest)

    def fill(self, outcome: Outcome, data_sets: Integers, rows: Integers, real: Booleans) -> None:
        self.losses[rows] = outcome.losses[real]
        if self.fold_losses is not None:
            self.fold_losses[rows] = np.asarray(outcome.by_fold.losses).mT[real]
        parts = jax.tree.leaves(_by_set(outcome))
        for whole, part in zip(jax.tree.leaves(self.outcome), parts, strict=True):
            whole[data_sets] = part

    def estimate(self, position: int) -> Estimate:
        return jax.tree.map(lambda leaf: leaf[position], self.outcome.estimate)

    def whole_status(self, position: int) -> Status:
        status = self.outcome.by_fold.whole_status
        return Status(int((self.outcome.estimate.status if status is None else status)[position]))


def _by_set(outcome: Outcome) -> Outcome:
    return outcome._replace(losses=None, by_fold=outcome.by_fold._replace(losses=None))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class FitsByPosition(Sequence[Fits]):
    """Builds each data set's `Fits` on request, so that 100,000 of them cost nothing up front."""

    models: ModelSet
    data: Data
    given: Observations
    groups: Groups
    survey: Survey
    fold: Integers | None
    has_own_folds: bool
    results: list[ModelResults]
    row_columns: dict[str, str]

    def __len__(self) -> int:
        return len(self.groups.sizes)

    def __getitem__(self, position: int) -> Fits:  # type: ignore[override]
        models, start, count = self.models, self.groups.starts[position], self.models.n_candidates
        rows = self.groups.order[start : start + self.groups.sizes[position]]
        names, own = [model.name for model in models.candidates], self.results[:count]
        estimates = [result.estimate(position) for result in self.results]
        fitted = self._fitted(estimates)
        estimates, counts = estimates[:count], models.n_params[:count].copy()
        for model, result in enumerate(own):
            if result.outcome.n_params is not None:
                counts[model] = result.outcome.n_params[position]
        traces = np.array([result.outcome.effective_params[position] for result in own])
        no_trace, data = ~np.isfinite(traces), jax.tree.map(lambda leaf: leaf[rows], self.data)

        endings: dict[str, list[str]] = {}
        for name, fitter, estimate in zip(names, models.fitters, estimates, strict=False):
            for ending in fitter.explain(estimate):
                endings.setdefault(ending, []).append(name)
        caveats = [
            f"{'Each of the models' if len(which) > 1 else 'Model'} {listing(which)} {ending}"
            for ending, which in endings.items()
        ]
        caveats += (text for fitter, params in fitted[:count] for text in fitter.caveats(params))
        caveats += self._common_caveats(fitted)
        survey, n, fold = self.survey.at(rows), len(rows), self.fold
        fold, weighting = None if fold is None else fold[rows], survey.weighting(n)
        if models.options.correction == "sandwich" and no_trace.any():
            which = listing(compress(names, no_trace))
            caveats.append(sandwich_fallback(which, survey.groups is not None))
        if fold is not None and survey.groups is not None and splits_a_cluster(fold, survey.groups):
            caveats.append(
                "folds puts rows of one group in different folds, which flatters flexible models. "
                "Give a number of folds, and they keep each group whole."
            )
        shares = np.full(n, 1 / n) if weighting is None else weighting.weights
        effective = np.where(no_trace, counts, traces)
        if weighting is not None:
            by_count = counts * n / weighting.effective_size
            effective = np.where(no_trace, by_count, traces * shares.sum())
        instability = None
        if models.options.instability:
            by_fold = np.array([r.fold_losses[rows].T for r in own if r.fold_losses is not None])
            instability = fold_instability(cluster_totals(by_fold * shares, survey.groups))
        elif survey.groups is not None and fold is None:
            instability = cluster_instability(effective / (2 * n), counts)

        def least_loss(baselines: slice) -> float | None:
            each = [baseline.losses[rows] for baseline in self.results[baselines]]
            means = [losses.mean() if weighting is None else losses @ shares for losses in each]
            return min((float(mean) for mean in means if np.isfinite(mean)), default=None)

        noise, held_out = slice(count, count + models.n_noise), models.options.held_out
        whole = [result.whole_status(position) for result in own]
        return Fits(
            names=names,
            losses=np.column_stack([result.losses[rows] for result in own]),
            n_params=counts.astype(int) if (counts % 1 == 0).all() else counts,
            effective_params=np.zeros(count) if held_out else effective,
            held_out=held_out,
            params=ByModel(
                (name, fitter.present(params))
                for name, (fitter, params) in zip(names, fitted, strict=False)
            ),
            status=[Status(int(estimate.status)).name.lower() for estimate in estimates],
            steps=np.array([estimate.steps for estimate in estimates]),
            gradient_norm=np.array([estimate.gradient_norm for estimate in estimates]),
            integration_error=np.array([r.outcome.integration_error[position] for r in own]),
            noise=least_loss(noise),
            floor=least_loss(slice(noise.stop, None)),
            unit=common_unit(models.candidates),
            caveats=caveats,
            candidates=models.candidates,
            notes=self._notes,
            terms=chosen_terms(models.candidates, [estimate.params for estimate in estimates]),
            instability=instability,
            **survey._asdict(),
            data=data,
            _sizes=models.sizes,
            _term_shares=term_shares(
                models.candidates, [result.outcome.by_fold.terms for result in own], position
            ),
            _assumes_independence=survey.groups is None and not self.has_own_folds,
            _fitted=FittedModels(
                models,
                data,
                self.given.source,
                fitted[:count],
                fitted[noise],
                whole,
                fold,
                self.row_columns,
            ),
            rows=None if self.given.row_labels is None else self.given.row_labels[rows],
        )

    def only(self) -> Fits:
        """The fits of the one data set, in which no model may have failed."""
        for model, fitter, result in zip(
            self.models.candidates, self.models.fitters, self.results, strict=False
        ):
            if (status := result.outcome.estimate.status[0]) >= Status.NOT_FINITE:
                message = f"Model {model.name!r} {' '.join(fitter.explain(result.estimate(0)))}"
                rows = np.flatnonzero(~np.isfinite(result.losses))
                if 0 < len(rows) < len(result.losses) and status != Status.RAISED:
                    message += (
                        f" The loss is not finite in {name_rows(rows, self.given.row_labels)}."
                    )
                raise InputError(message)
        return self[0]

    def grouped(self) -> GroupedFits:
        groups, candidates = self.groups, self.models.candidates
        names, own = [model.name for model in candidates], self.results[: len(candidates)]
        codes = np.column_stack([result.outcome.estimate.status for result in own])
        weights = self.survey.fit_weights(groups)
        weights = np.ones(len(groups.order)) if weights is None else weights
        units = weights if self.survey.counts is None else weights * self.survey.counts
        *totals, sizes = (
            np.add.reduceat(values[groups.order], groups.starts)
            for values in (*(result.losses * weights for result in own), units)
        )
        caveats = self._common_caveats(self._fitted([result.estimate(0) for result in own]))
        if endings := count_endings(names, status_counts(codes)):
            caveats.append(
                f"Some fits in the {len(codes):,} groups did not end at an interior optimum "
                f"({endings}). summary() gives each status, and a group's caveats say what to do."
            )
        if pooled := dict.fromkeys(term for model in candidates for term in model.pooled_terms()):
            caveats.append(
                f"The groups share {listing(pooled)} as made from all the rows, which may suit "
                "none of them. Write the knots or numbers into the formula, or fit each group on "
                "its own."
            )
        fallbacks = sum((~np.isfinite(result.outcome.effective_params)).sum() for result in own)
        if self.models.options.correction == "sandwich" and fallbacks:
            which = f"{fallbacks:,} of the fits"
            caveats.append(sandwich_fallback(which, self.survey.groups is not None))
        return GroupedFits(
            labels=groups.labels,
            names=names,
            status_codes=codes,
            mean_loss=np.column_stack(totals) / sizes[:, None],
            caveats=caveats,
            fits=self,
            notes=self._notes,
        )

    @property
    def _notes(self) -> tuple[str, ...]:
        own = (text for model in self.models.candidates for text in model.data_notes)
        return (*self.given.notes, *dict.fromkeys(own))

    def _fitted(self, estimates: list[Estimate]) -> list[Fitted]:
        return [Fitted(f, e.params) for f, e in zip(self.models.fitters, estimates, strict=False)]

    def _common_caveats(self, fitted: list[Fitted]) -> list[str]:
        """Those that are about the data or the choice of models, and not about one fit."""
        candidates = self.models.candidates
        caveats = data_caveats(candidates) + density_caveats(discreteness(candidates, fitted))
        if self.models.has_search and not self.models.options.held_out:
            caveats.append(
                "The search chose its terms on the rows that it is scored on, so the larger sizes "
                "look better than they are. Leave out folds=0, and it is redone in each fold."
            )
        return caveats


def sandwich_fallback(which: str, has_groups: bool = False) -> str:
    if has_groups:
        return (
            f"The correction for groups does not apply to {which}: the groups are too few for the "
            "parameters, the fit is not at an interior optimum, or the model is plain Python. The "
            "parameter count is used there instead, and may be far too small. Give folds."
        )
    return (
        f"The sandwich correction does not apply to {which}: the Hessian is singular, the fit is "
        "not at an interior optimum, or the model is plain Python. The parameter count is used "
        "there instead."
    )


def count_endings(names: list[str], counts: np.ndarray) -> str:
    """As in "'a': 3 step limit, 1 stalled", from (K, statuses) counts. Empty if all converged."""
    parts = []
    for name, row in zip(names, counts, strict=True):
        tally = Counter(
            {Status(code).name: count for code, count in enumerate(row) if code and count}
        )
        if tally:
            endings = (
                f"{count:,} {status.lower().replace('_', ' ')}"
                for status, count in tally.most_common()
            )
            parts.append(f"{name!r}: {', '.join(endings)}")
    spare = len(parts) - 12
    return "; ".join(parts[:12]) + (f"; and {spare:,} more models" if spare > 0 else "")


def status_counts(codes: np.ndarray) -> np.ndarray:
    """(K, statuses) counts from (data sets, K) codes."""
    return (codes[..., None] == np.arange(len(Status))[None, None]).sum(axis=0)
