"""From the totals of a study's chunks to a `Study`, in a run or from a checkpoint."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ladjax.errors import warned
from ladjax.results.caveats import fit_caveats, prior_caveat
from ladjax.results.study import TERM_RATES, TEST_LOSSES, Study, describe_cell
from ladjax.support.report import counted
from ladjax.support.storage import Content

MOST_FAILURES, _MOST_EXAMPLES = 100, 3

_KEPT = "scores", "kept_measures", "kept_choices"
# Intervals that cover less than this are not merely a little too narrow.
_POOR_COVERAGE = 0.75
_UNSCORED_TEST = "It selected no model, or the fresh rows have missing values or no finite loss."

Count = int | np.integer | np.ndarray


class CellRecord(NamedTuple):
    """What a result needs to know of a cell. From `true_losses` to `truth_rows` is its truth."""

    levels: Content
    target: np.ndarray | None = None
    own_target: bool = False
    true_losses: np.ndarray | None = None
    true_gaps: np.ndarray | None = None
    true_gaps_se: np.ndarray | None = None
    tied: np.ndarray | None = None
    true_explainable: float | None = None
    truth_unconverged: Count = 0
    truth_rows: int | None = None
    caveats: Sequence[str] = ()
    settings: Content | None = None
    choice_measures: Sequence[str] = ()


class Totals(NamedTuple):
    """Sums over some replicates of a cell. What is None was not computed for them.

    Attributes:
        scored: (methods,) counts of the replicates that have weights.
        status: (K, statuses) counts.
        out_of_range: (methods,) counts of the replicates with a weight outside 0 to 1.
        failures: Rows of a replicate and a reason.
        errors: What was raised, by replicate.
        doubt: Why the data should not have been fitted.
        measures: (3, measures) counts, means and centred sums of squares.
        choices: (3, measures, methods, methods, deltas), the same for each measure of a choice.
            Off the diagonal they are of one method's value less the other's.
        scores: Each replicate's weights, if they are kept. So with its measures and choices.
    """

    scored: np.ndarray
    score: np.ndarray
    score_squared: np.ndarray
    selected: np.ndarray
    status: np.ndarray
    failed: Count
    unconverged: Count
    fell_back: Count
    prior_decides: Count
    unexplainable: Count = 0
    missing: Count = 0
    out_of_range: np.ndarray | int = 0
    failures: np.ndarray = np.empty((0, 2), int)
    errors: dict[int, str] = {}  # noqa: RUF012
    doubt: str = ""
    measures: np.ndarray | None = None
    brier: np.ndarray | None = None
    brier_squared: np.ndarray | None = None
    paired_size: np.ndarray | None = None
    paired_brier: np.ndarray | None = None
    paired_exact: np.ndarray | None = None
    covered: np.ndarray | None = None
    covered_of: Count = 0
    choices: np.ndarray | None = None
    scores: np.ndarray | None = None
    kept_measures: np.ndarray | None = None
    kept_choices: np.ndarray | None = None

    def merged(self, other: "Totals") -> "Totals":
        return Totals._make(map(_merged, Totals._fields, self, other))


class CellTotals:
    """One cell's chunks, added up as they arrive."""

    def __init__(self, replicates: int) -> None:
        self.replicates, self.finished = replicates, 0
        self.sums: Totals | None = None
        self.kept: dict[str, np.ndarray] = {}

    def add(self, span: range, chunk: Totals) -> None:
        self.finished += len(span)
        for name in _KEPT:
            if (rows := getattr(chunk, name)) is not None:
                if name not in self.kept:
                    shape = self.replicates, *rows.shape[1:]
                    self.kept[name] = np.full(shape, np.nan, rows.dtype)
                self.kept[name][span.start : span.stop] = rows
        chunk = chunk._replace(**dict.fromkeys(_KEPT))  # type: ignore[arg-type]
        self.sums = chunk if self.sums is None else self.sums.merged(chunk)


def _merged(name: str, first: Any, second: Any) -> object:
    if first is None or second is None:
        return second if first is None else first
    if name == "failures":
        return first_failures(np.concatenate([first, second]))
    if name == "errors":
        return dict(sorted((first | second).items())[:MOST_FAILURES])
    return _pooled(first, second) if name in ("measures", "choices") else first + second


def first_failures(failures: np.ndarray) -> np.ndarray:
    """The first few rows of replicate and reason, the gravest reasons first."""
    return failures[np.lexsort(failures.T)][:MOST_FAILURES]


def gather_study(settings: Content, cells: list[CellRecord], totals: list[CellTotals]) -> Study:
    """The result. `settings` and `cells` are as a checkpoint's manifest has them."""
    by_cell = [cell.sums for cell in totals if cell.sums is not None]
    sums = Totals._make(
        None if name in ("failures", "errors") else _stacked(values)
        for name, values in zip(Totals._fields, zip(*by_cell, strict=True), strict=True)
    )
    finished, shown = np.array([cell.finished for cell in totals]), [cell.levels for cell in cells]
    estimates: Content = {"brier": None, "brier_se": None, "paired": {}}
    choices = list(cells[0].choice_measures) if sums.choices is not None else []

    def estimate(name: str, total: np.ndarray, squares: np.ndarray, count: np.ndarray) -> None:
        estimates[name], estimates[f"{name}_se"] = mean_and_error(total, squares, count)

    estimate("mean_score", sums.score, sums.score_squared, sums.scored)
    estimate("frequency", sums.selected, sums.selected, sums.scored)
    if sums.brier is not None and sums.brier_squared is not None:
        estimate("brier", sums.brier, sums.brier_squared, sums.scored)
    if sums.covered is not None:
        estimate("coverage", sums.covered, sums.covered, np.asarray(sums.covered_of))
    pairs = {"brier": sums.paired_brier, "exact": sums.paired_exact, "size": sums.paired_size}
    for name, paired in pairs.items():
        if paired is not None:
            count, own, squares, products = paired.swapaxes(0, 1)
            apart = own - own.swapaxes(1, 2), squares + squares.swapaxes(1, 2) - 2 * products
            estimates["paired"][name] = np.array(mean_and_error(*apart, count))
            if name != "brier":
                estimate(name, *(np.einsum("cmmd->cmd", part) for part in (own, squares, count)))
    estimates |= {
        name: {}
        for name in ("choice_measures", "choice_measures_se", "choice_counts", "kept_measures")
    }
    for position, name in enumerate(choices):
        count, mean, spread = np.asarray(sums.choices)[:, :, position].swapaxes(0, 1)
        paired = np.array([*_from_spread(count, mean, spread), count])
        own = np.einsum("scmmd->scmd", paired)
        for field, values in zip(("measures", "measures_se", "counts"), own.copy(), strict=True):
            estimates[f"choice_{field}"][name] = values
        own *= 0
        estimates["paired"][name] = paired[:2]
    scores, *kept = (_stacked([cell.kept.get(name) for cell in totals]) for name in _KEPT)
    for names, values in zip((settings.get("measures"), choices), kept, strict=True):
        if names and values is not None:
            estimates["kept_measures"] |= zip(names, np.moveaxis(values, 2, 0), strict=True)
    if sums.measures is not None:
        means, errors = _from_spread(*sums.measures.transpose(1, 2, 0))
        estimates["measures"] = dict(zip(settings["measures"], means, strict=True))
        estimates["measures_se"] = dict(zip(settings["measures"], errors, strict=True))
    for name in ("target", "true_losses", "true_gaps", "true_gaps_se", "tied"):
        truths = [getattr(cell, name) for cell in cells]
        estimates[name] = None if any(truth is None for truth in truths) else np.array(truths)
    target, grid = estimates["target"], np.array(settings["delta"])
    if target is not None and not cells[0].own_target and (target == target[0]).all():
        estimates["target"] = target[0]

    notes = dict.fromkeys(note for cell in cells for note in cell.caveats)
    raised = [cell.errors for cell in by_cell]
    study = Study(
        names=settings["names"],
        methods=settings["methods"],
        n=np.array([levels["n"] for levels in shown]),
        factors={name: [levels[name] for levels in shown] for name in shown[0] if name != "n"},
        delta=None if settings.get("tau") else grid,
        tau=grid if settings.get("tau") else None,
        complexity=np.array(settings["complexity"]),
        replicates=int(finished.max()),
        finished=finished,
        threshold=settings["threshold"],
        failed=finished[:, None] - sums.scored,
        unconverged=np.asarray(sums.unconverged),
        first_failures=[cell.failures for cell in by_cell],
        errors=raised,
        scores=scores,
        has_tolerance=not settings.get("no_tolerance"),
        settings=next((cell.settings for cell in cells if cell.settings), {}),
        caveats=[*notes, *_caveats(settings, shown, sums, raised, finished, choices)],
        **estimates,
    )
    study.caveats.extend(warned(study.undercoverage(_POOR_COVERAGE)))
    return study


def _stacked(by_cell: Sequence[np.ndarray | int | None]) -> np.ndarray | None:
    """With zeros for the cells whose chunks lack it."""
    if all(value is None for value in by_cell):
        return None
    return np.stack(np.broadcast_arrays(*(0 if value is None else value for value in by_cell)))


def mean_and_error(
    total: np.ndarray, squares: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error; NaN where there are too few replicates for either."""
    count = np.expand_dims(count, tuple(range(count.ndim, total.ndim)))
    mean = total / np.where(count > 0, count, np.nan)
    spread = np.maximum(squares - total * mean, 0)
    return mean, np.sqrt(spread / np.where(count > 1, count * (count - 1.0), np.nan))


def _from_spread(
    count: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return np.where(count > 0, mean, np.nan), mean_and_error(0 * mean, spread, count)[1]


def _pooled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two rows of counts, means and centred sums of squares."""
    count, shift = first[0] + second[0], second[1] - first[1]
    share = second[0] / np.maximum(count, 1)
    spread = first[2] + second[2] + first[0] * share * shift**2
    return np.array([count, first[1] + share * shift, spread])


def _caveats(
    settings: Content,
    cells: list[Content],
    sums: Totals,
    raised: list[dict[int, str]],
    finished: np.ndarray,
    choices: list[str],
) -> list[str]:
    everything, failed = finished.sum(), int(np.sum(sums.failed))
    endings, methods = sums.status.sum(axis=0), settings["methods"]
    of_fits = fit_caveats(
        settings["names"], endings, failed, int(np.sum(sums.fell_back)), everything
    )
    subjects = (f"Method {name!r} gave weights that are" for name in methods)
    present = dict(zip(subjects, sums.scored.sum(axis=0), strict=True))
    if sums.measures is not None:
        subjects = (f"Measure {name!r} is" for name in settings["measures"])
        present |= zip(subjects, sums.measures[:, 0].sum(axis=0).astype(int), strict=True)
    caveats = [
        f"{subject} not finite in {everything - failed - count:,} replicates, which are left out "
        "of its averages."
        for subject, count in present.items()
        if count < everything - failed
    ]
    for position, name in enumerate(choices):
        counts = np.einsum("cmmd->md", np.asarray(sums.choices)[:, 0, position]).min(axis=1)
        lacking = sums.scored.sum(axis=0) - counts
        # The rates are undefined without a true or a false term, which is no fault.
        if lacking.any() and name not in TERM_RATES:
            caveats.append(
                f"Measure {name!r} is not finite in {counted(int(lacking.max()), 'replicate')} of "
                f"method {methods[lacking.argmax()]!r}, which are left out of its averages. "
                + (_UNSCORED_TEST if name in TEST_LOSSES else "It may have selected no model.")
            )
    # One example for each function that raised.
    examples = {
        error.partition(" raised ")[
            0
        ]: f"In replicate {replicate} of the cell {describe_cell(cell)}, {error}"
        for cell, errors in zip(cells[::-1], raised[::-1], strict=True)
        for replicate, error in reversed(errors.items())
    }
    caveats += [
        f"{example}. failures() lists such replicates, and regenerate gives their data."
        for example in sorted(examples.values())[:_MOST_EXAMPLES]
    ]
    if missing := int(np.sum(sums.missing)):
        caveats.append(
            f"In {counted(missing, 'failed replicate')}, the generated data hold missing or "
            "infinite values. Have generate fill those in, or draw rows until n are complete."
        )
    doubts = [doubt for doubt in np.ravel(sums.doubt) if doubt]
    caveats += [
        f"{doubt} The study went on, but its losses may not be likelihoods." for doubt in doubts[:1]
    ]
    outside = np.broadcast_to(np.sum(sums.out_of_range, axis=0), len(methods))
    caveats += [
        f"Method {name!r} gave weights outside 0 to 1 in {counted(count, 'replicate')}, so its "
        "Brier loss and its selections mean nothing. Return 1 for a chosen model and 0 for the "
        "others, or probabilities. For any other number, use a measure."
        for name, count in zip(methods, outside, strict=True)
        if count
    ]
    if unexplainable := np.sum(sums.unexplainable):
        caveats.append(
            f"In {unexplainable:,} replicates no model beat the noise model, so every tau stood "
            "for a delta of 0 there. Give delta for cells with so little signal."
        )
    drowned = np.asarray(sums.prior_decides)
    if 2 * drowned[worst := (drowned / finished).argmax()] > finished[worst]:
        where = f" in {drowned[worst]:,} of {finished[worst]:,} replicates at "
        caveats.append(prior_caveat(settings["prior"][1], where + describe_cell(cells[worst])))
    return of_fits + warned(caveats)
