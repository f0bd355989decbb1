"""From the totals of a study's chunks to a `Study`, in a run or from a checkpoint."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ladjax.engine.job import Arrays
from ladjax.errors import warned
from ladjax.results.caveats import fit_caveats, prior_caveat
from ladjax.results.study import Study, describe_cell

_MOST_FAILURES = 100


class Totals:
    """One cell's chunks, added up. Those of format version 1 lack some of the totals."""

    def __init__(self, replicates: int) -> None:
        self.replicates, self.finished = replicates, 0
        self.sums: Arrays = {}

    def add(self, span: range, chunk: Arrays) -> None:
        self.finished += len(span)
        for name, values in chunk.items():
            known = self.sums.get(name)
            if name == "scores":
                if known is None:
                    shape = self.replicates, *values.shape[1:]
                    known = self.sums[name] = np.full(shape, np.nan, values.dtype)
                known[span.start : span.stop] = values
            elif known is None:
                self.sums[name] = values
            elif name == "failures":
                self.sums[name] = first_failures(np.concatenate([known, values]))
            else:
                self.sums[name] = _pooled(known, values) if name == "measures" else known + values


def first_failures(failures: np.ndarray) -> np.ndarray:
    """The first few rows of replicate and reason, the gravest reasons first."""
    return failures[np.lexsort(failures.T)][:_MOST_FAILURES]


def gather_study(
    settings: Mapping[str, Any], cells: list[dict[str, Any]], totals: list[Totals], notes: list[str]
) -> Study:
    """The result. `settings` and `cells` are as a checkpoint's manifest has them."""
    blank = {name: np.zeros_like(sums) for one in totals for name, sums in one.sums.items()}
    blank.pop("failures", None)
    sums = {name: np.stack([one.sums.get(name, blank[name]) for one in totals]) for name in blank}
    finished, scored = np.array([one.finished for one in totals]), sums["scored"]
    shown = [cell["levels"] for cell in cells]

    def by_cell(name: str) -> Any:
        return None if cells[0].get(name) is None else np.array([cell[name] for cell in cells])

    found: dict[str, Any] = {}

    def estimate(name: str, total: np.ndarray, squares: np.ndarray, count: np.ndarray) -> None:
        found[name], found[f"{name}_se"] = mean_and_error(total, squares, count)

    estimate("mean_score", sums["score"], sums["score_squared"], scored)
    estimate("frequency", sums["selected"], sums["selected"], scored)
    found |= {"brier": None, "brier_se": None, "paired": {}}
    if "brier" in sums:
        estimate("brier", sums["brier"], sums["brier_squared"], scored)
    if "covered" in sums:
        estimate("coverage", sums["covered"], sums["covered"], sums["covered_of"])
    for name in ("brier", "exact", "size"):
        if f"paired_{name}" in sums:
            count, own, squares, products = sums[f"paired_{name}"].swapaxes(0, 1)
            apart = own - own.swapaxes(1, 2), squares + squares.swapaxes(1, 2) - 2 * products
            found["paired"][name] = np.array(mean_and_error(*apart, count))
            if name != "brier":
                estimate(name, *(np.einsum("cmmd->cmd", one) for one in (own, squares, count)))
    measures = settings.get("measures") or []
    if measures:
        count, mean, spread = sums["measures"].transpose(1, 2, 0)
        error = mean_and_error(0 * mean, spread, count)[1]
        found["measures"] = dict(zip(measures, np.where(count > 0, mean, np.nan), strict=True))
        found["measures_se"] = dict(zip(measures, error, strict=True))

    target, grid = by_cell("target"), np.array(settings["delta"])
    is_shared = (
        target is not None and not cells[0].get("own_target") and (target == target[0]).all()
    )
    return Study(
        names=settings["names"],
        methods=settings["methods"],
        n=np.array([levels["n"] for levels in shown]),
        factors={name: [levels[name] for levels in shown] for name in shown[0] if name != "n"},
        delta=None if settings.get("tau") else grid,
        tau=grid if settings.get("tau") else None,
        complexity=np.array(settings["complexity"]),
        target=target[0] if is_shared else target,
        true_losses=by_cell("true_losses"),
        true_gaps=by_cell("true_gaps"),
        true_gaps_se=by_cell("true_gaps_se"),
        tied=by_cell("tied"),
        replicates=int(finished.max()),
        finished=finished,
        threshold=settings["threshold"],
        failed=finished[:, None] - scored,
        unconverged=sums["unconverged"],
        first_failures=[one.sums.get("failures", np.empty((0, 2), int)) for one in totals],
        scores=sums.get("scores"),
        caveats=[*notes, *_caveats(settings, shown, sums, finished)],
        **found,
    )


def mean_and_error(
    total: np.ndarray, squares: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error; NaN where there are too few replicates for either."""
    count = np.expand_dims(count, tuple(range(count.ndim, total.ndim)))
    mean = total / np.where(count > 0, count, np.nan)
    spread = np.maximum(squares - total * mean, 0)
    return mean, np.sqrt(spread / np.where(count > 1, count * (count - 1.0), np.nan))


def _pooled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two rows of counts, means and centred sums of squares."""
    count, shift = first[0] + second[0], second[1] - first[1]
    share = second[0] / np.maximum(count, 1)
    spread = first[2] + second[2] + first[0] * share * shift**2
    return np.array([count, first[1] + share * shift, spread])


def _caveats(
    settings: Mapping[str, Any], cells: list[dict[str, Any]], sums: Arrays, finished: np.ndarray
) -> list[str]:
    everything, failed = finished.sum(), sums["failed"].sum()
    endings = sums["status"].sum(axis=0)
    of_fits = fit_caveats(settings["names"], endings, failed, sums["fell_back"].sum(), everything)
    present = dict(
        zip(
            (f"Method {m!r} gave weights that are" for m in settings["methods"]),
            sums["scored"].sum(axis=0),
            strict=True,
        )
    )
    for position, name in enumerate(settings.get("measures") or ()):
        present[f"Measure {name!r} is"] = int(sums["measures"][:, 0, position].sum())
    caveats = [
        f"{subject} not finite in {everything - failed - count:,} replicates, which are left out "
        "of its averages."
        for subject, count in present.items()
        if count < everything - failed
    ]
    if unexplainable := sums.get("unexplainable", np.zeros(1, int)).sum():
        caveats.append(
            f"In {unexplainable:,} replicates no model beat the noise model, so every tau stood "
            "for a delta of 0 there. Give delta for cells with so little signal."
        )
    worst = (sums["prior_decides"] / finished).argmax()
    if 2 * (drowned := sums["prior_decides"][worst]) > finished[worst]:
        where = (
            f" in {drowned:,} of {finished[worst]:,} replicates at {describe_cell(cells[worst])}"
        )
        caveats.append(prior_caveat(settings["prior"][1], where))
    return of_fits + warned(caveats)
