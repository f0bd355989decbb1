"""From the kernels' arrays to named results and their caveats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.candidate import Estimate
from ladjax.fitting.fits import ByModel, Fits, GroupedFits, discreteness
from ladjax.fitting.grouping import Groups
from ladjax.fitting.held_out import Fitted, FittedModels
from ladjax.fitting.model_set import ModelSet
from ladjax.fitting.rows import Observations, common_unit, data_caveats
from ladjax.fitting.stacks import Outcome
from ladjax.fitting.status import Status
from ladjax.io.joining import density_caveats
from ladjax.support.alignment import name_rows
from ladjax.support.checks import listing
from ladjax.support.types import Booleans, Data, Floats, Integers


class ModelResults(NamedTuple):
    """One model's `losses` by row of the data, and the rest of its `outcome` by data set."""

    losses: Floats
    outcome: Outcome

    @classmethod
    def blank(cls, like: Outcome, n_sets: int, n: int) -> "ModelResults":
        rest = like._replace(losses=None)  # type: ignore[arg-type]
        return cls(
            np.empty(n), jax.tree.map(lambda a: np.empty((n_sets, *a.shape[1:]), a.dtype), rest)
        )

    def fill(self, outcome: Outcome, data_sets: Integers, rows: Integers, real: Booleans) -> None:
        self.losses[rows] = outcome.losses[real]
        parts = jax.tree.leaves(outcome._replace(losses=None))  # type: ignore[arg-type]
        for whole, part in zip(jax.tree.leaves(self.outcome), parts, strict=True):
            whole[data_sets] = part

    def estimate(self, position: int) -> Estimate:
        return jax.tree.map(lambda leaf: leaf[position], self.outcome.estimate)


@dataclass(frozen=True, eq=False)
class FitsByPosition(Sequence[Fits]):
    """Builds each data set's `Fits` on request, so that 100,000 of them cost nothing up front."""

    models: ModelSet
    data: Data
    given: Observations
    groups: Groups
    results: list[ModelResults]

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
        if models.options.correction == "sandwich" and no_trace.any():
            caveats.append(sandwich_fallback(listing(compress(names, no_trace))))

        def least_loss(baselines: slice) -> float | None:
            means = [baseline.losses[rows].mean() for baseline in self.results[baselines]]
            return min((float(mean) for mean in means if np.isfinite(mean)), default=None)

        noise, held_out = slice(count, count + models.n_noise), models.options.held_out
        return Fits(
            names=names,
            losses=np.column_stack([result.losses[rows] for result in own]),
            n_params=counts.astype(int) if (counts % 1 == 0).all() else counts,
            effective_params=np.zeros(count) if held_out else np.where(no_trace, counts, traces),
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
            data=data,
            _fitted=FittedModels(models, data, self.given.source, fitted[:count], fitted[noise]),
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
        totals = [np.add.reduceat(result.losses[groups.order], groups.starts) for result in own]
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
            caveats.append(sandwich_fallback(f"{fallbacks:,} of the fits"))
        return GroupedFits(
            labels=groups.labels,
            names=names,
            status_codes=codes,
            mean_loss=np.column_stack(totals) / groups.sizes[:, None],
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
        return data_caveats(candidates) + density_caveats(discreteness(candidates, fitted))


def sandwich_fallback(which: str) -> str:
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
