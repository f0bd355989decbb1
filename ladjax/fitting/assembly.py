"""From the kernels' arrays to named results and their caveats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import jax
import numpy as np

from ladjax.fitting.candidate import Candidate
from ladjax.fitting.data import Data
from ladjax.fitting.execution import ModelResults, Recipe
from ladjax.fitting.fits import ByModel, Fits
from ladjax.fitting.grouping import Groups
from ladjax.fitting.held_out import Fitted, FittedModels
from ladjax.fitting.status import Status
from ladjax.support.checks import listing


@dataclass(frozen=True, eq=False)
class FitsByPosition(Sequence[Fits]):
    """Builds each data set's `Fits` on request, so that 100,000 of them cost nothing up front."""

    candidates: list[Candidate]
    data: Data
    groups: Groups
    recipe: Recipe
    results: list[ModelResults]
    noise: list[ModelResults]
    floor: list[ModelResults]
    rows: Any
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.groups.sizes)

    def __getitem__(self, position: Any) -> Any:
        start = self.groups.starts[position]
        rows = self.groups.order[start : start + self.groups.sizes[position]]
        names = [candidate.name for candidate in self.candidates]
        estimates = [jax.tree.map(lambda leaf: leaf[position], r.estimates) for r in self.results]
        fitters = [result.fitter for result in self.results]
        counts = np.array([fitter.count_params() for fitter in fitters])
        traces = np.array([result.effective_params[position] for result in self.results])
        no_trace, data = ~np.isfinite(traces), jax.tree.map(lambda leaf: leaf[rows], self.data)

        endings: dict[str, list[str]] = {}
        for name, fitter, estimate in zip(names, fitters, estimates, strict=True):
            for ending in fitter.explain(estimate):
                endings.setdefault(ending, []).append(name)
        caveats = [
            f"{'Each of the models' if len(models) > 1 else 'Model'} {listing(models)} {ending}"
            for ending, models in endings.items()
        ]
        if self.recipe.correction == "sandwich" and no_trace.any():
            caveats.append(sandwich_fallback(listing(compress(names, no_trace))))

        def least_loss(baselines: list[ModelResults]) -> float | None:
            means = [baseline.losses[rows].mean() for baseline in baselines]
            return min((float(mean) for mean in means if np.isfinite(mean)), default=None)

        def fitted(results: list[ModelResults]) -> list[Fitted]:
            return [
                Fitted(one.fitter, jax.tree.map(lambda leaf: leaf[position], one.estimates.params))
                for one in results
            ]

        return Fits(
            names=names,
            losses=np.column_stack([result.losses[rows] for result in self.results]),
            n_params=counts,
            effective_params=np.where(no_trace, counts, traces) * (not self.recipe.folds),
            held_out=bool(self.recipe.folds),
            params=ByModel(
                (name, fitter.present(estimate.params))
                for name, fitter, estimate in zip(names, fitters, estimates, strict=True)
            ),
            status=[Status(estimate.status).name.lower() for estimate in estimates],
            steps=np.array([estimate.steps for estimate in estimates]),
            gradient_norm=np.array([estimate.gradient_norm for estimate in estimates]),
            integration_error=np.array(
                [result.integration_error[position] for result in self.results]
            ),
            noise=least_loss(self.noise),
            floor=least_loss(self.floor),
            caveats=caveats,
            candidates=self.candidates,
            notes=self.notes,
            data=data,
            _fitted=FittedModels(self.candidates, data, fitted(self.results), fitted(self.noise)),
            rows=None if self.rows is None else self.rows[rows],
        )


def sandwich_fallback(which: str) -> str:
    return (
        f"The sandwich correction does not apply to {which}: the Hessian is singular or the fit is "
        "not at an interior optimum. The parameter count is used there instead."
    )


def count_endings(names: list[str], counts: np.ndarray) -> str:
    """As in "'a': 3 step limit, 1 stalled", from (K, statuses) counts. Empty if all converged."""
    parts = []
    for name, row in zip(names, counts, strict=True):
        found = Counter(
            {Status(code).name: count for code, count in enumerate(row) if code and count}
        )
        if found:
            endings = (
                f"{count:,} {status.lower().replace('_', ' ')}"
                for status, count in found.most_common()
            )
            parts.append(f"{name!r}: {', '.join(endings)}")
    spare = len(parts) - 12
    return "; ".join(parts[:12]) + (f"; and {spare:,} more models" if spare > 0 else "")


def status_counts(codes: np.ndarray) -> np.ndarray:
    """(K, statuses) counts from (data sets, K) codes."""
    return (codes[..., None] == np.arange(len(Status))).sum(axis=0)
