"""Fit candidate models to data."""

from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np

from ladjax.engine.keys import Seed, Stream, seed_words, stream_root
from ladjax.errors import InputError, warned
from ladjax.fitting.assembly import FitsByPosition, count_endings, sandwich_fallback, status_counts
from ladjax.fitting.batch import Correction, check_candidates
from ladjax.fitting.candidate import Candidate, Fitter
from ladjax.fitting.data import Data, as_data, count_rows, with_derived
from ladjax.fitting.execution import Recipe, fit_everything
from ladjax.fitting.fits import Fits, GroupedFits
from ladjax.fitting.grouping import Groups
from ladjax.fitting.rows import (
    Missing,
    advice_on_missing,
    bind,
    common_response,
    derivation,
    split_labels,
    usable_rows,
)
from ladjax.support.checks import listing, one_of
from ladjax.support.limits import require_memory

Candidates = Sequence[Candidate] | Candidate


@overload
def fit(candidates: Candidates, data: Any, *, by: None = None, **options: Any) -> Fits: ...
@overload
def fit(candidates: Candidates, data: Any, *, by: Any, **options: Any) -> GroupedFits: ...
def fit(  # type: ignore[misc]
    candidates: Candidates,
    data: Any,
    *,
    seed: Seed = 0,
    correction: Correction = "count",
    folds: Any = None,
    by: Any = None,
    missing: Missing = "refuse",
    baselines: bool = True,
    progress: bool | None = None,
) -> Fits | GroupedFits:
    """Fit each candidate, and evaluate its loss on each observation.

    Args:
        candidates: Models from `ladjax.models`.
        data: An array, a tuple of arrays, a dict of them or a data frame, with one row per
            observation. Each family says what it expects.
        seed: An int or a JAX key, for the restarts and the folds.
        correction: "count" for the paper's d / (2n), or "sandwich" for trace(J^-1 V) / (2n),
            which does not assume that the model is right but is noisier in small samples.
        folds: Report held-out losses, which need no correction: a number of random folds, or a
            fold label for each row.
        by: Fit each group of rows separately, all in batches: a label for each row, or the name
            of a column of `data`. A group whose fit fails gets a status, and raises no error.
            The groups share a formula's levels and knots.
        missing: "refuse" rows with a missing value, or "drop" those that lack one in a column that
            any model uses. Every model then loses the same rows, and `notes` says how many.
        baselines: Whether also to fit the family's noise and flexible models, which tau needs.
        progress: As for `ladjax.sweep`.

    Returns:
        `Fits`, or with `by` a mapping from each label to its `Fits`.

    Raises:
        InputError: For unusable data, or a model with no finite loss.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> data = np.random.default_rng(0).normal([1.0, 0.0], size=(500, 2))
        >>> candidates = [ladjax.models.SparseNormal(free) for free in ([], [0], [0, 1])]
        >>> ladjax.compare(ladjax.fit(candidates, data), tau=0.1).selected(0.05)
        ['free {0}']
    """
    models = check_candidates(candidates)
    check_correction(correction, folds)
    given = usable_rows(split_labels(data, by=by, folds=folds), models, missing)
    with advice_on_missing(given, models):
        models = bind(models, given.source)
        data = as_data(with_derived(given.source, derivation(models)))
        noise, floor = baseline_models(models, folds is not None) if baselines else ([], [])
        fitters = prepare_fitters([*models, *noise, *floor], data)
    if derivation(models):
        common_response(models, data)

    by, folds = given.labels
    groups, words = Groups.from_labels(by, count_rows(data)), seed_words(seed)
    fold, n_folds = (
        (None, 0) if folds is None else groups.assign_folds(folds, stream_root(words, Stream.FOLDS))
    )
    recipe, root = Recipe(correction, n_folds), stream_root(words, Stream.FITS)
    held = 32 * len(groups.order) * (n_folds + 1)
    require_memory(held, f"Fitting {n_folds:,} folds at once", "Ask for fewer folds.")
    if recipe == Recipe():
        results = fit_everything(fitters, data, groups, root, recipe, None, progress)
    else:
        results = fit_everything(fitters[: len(models)], data, groups, root, recipe, fold, progress)
        results += fit_everything(fitters[len(models) :], data, groups, root, Recipe(), None, False)
    own, others = results[: len(models)], results[len(models) :]
    noise_results, floor_results = others[: len(noise)], others[len(noise) :]
    fits = FitsByPosition(
        models, data, groups, recipe, own, noise_results, floor_results, given.index, given.notes
    )

    result = _only(fits) if by is None else _grouped(fits)
    warned(result.caveats)
    return result


def prepare_fitters(models: list[Candidate], data: Data) -> list[Fitter]:
    """Check the data against each model, and make the fitters."""
    with jax.enable_x64(True):
        fitters = [model.fitter(data, models) for model in models]
        for model in models:
            model.check(data)
    return fitters


def check_correction(correction: Correction, folds: Any) -> None:
    one_of(correction, "correction", ("count", "sandwich"))
    if folds is not None and correction == "sandwich":
        raise InputError("Held-out losses need no correction. Give folds or correction, not both.")


def baseline_models(
    models: list[Candidate], held_out: bool
) -> tuple[list[Candidate], list[Candidate]]:
    """The families' noise models, and their flexible ones."""
    # An in-sample flexible fit would be no floor for held-out losses.
    floor = [] if held_out else _distinct(model.floor_model() for model in models)
    return _distinct(model.noise_model() for model in models), floor


def _distinct(models: Any) -> list[Candidate]:
    return list({model.name: model for model in models if model is not None}.values())


def _only(fits: FitsByPosition) -> Fits:
    result: Fits = fits[0]
    for name, status, found in zip(result.names, result.status, fits.results, strict=True):
        if status == "not_finite":
            losses = found.losses
            rows = np.flatnonzero(~np.isfinite(losses))
            where = (
                f" The loss is not finite in rows {listing(rows)}."
                if 0 < len(rows) < len(losses)
                else ""
            )
            estimate = jax.tree.map(lambda leaf: leaf[0], found.estimates)
            raise InputError(f"Model {name!r} {' '.join(found.fitter.explain(estimate))}{where}")
    return result


def _grouped(fits: FitsByPosition) -> GroupedFits:
    groups, names = fits.groups, [model.name for model in fits.candidates]
    codes = np.column_stack([result.estimates.status for result in fits.results])
    totals = [
        np.add.reduceat(result.losses[groups.order], groups.starts) for result in fits.results
    ]
    caveats = []
    if endings := count_endings(names, status_counts(codes)):
        caveats.append(
            f"Some fits in the {len(codes):,} groups did not end at an interior optimum "
            f"({endings}). summary() gives each status, and a group's caveats say what to do."
        )
    if pooled := dict.fromkeys(term for model in fits.candidates for term in model.pooled_terms()):
        caveats.append(
            f"The groups share {listing(pooled)} as made from all the rows, which may suit none of "
            "them. Write the knots or numbers into the formula, or fit each group on its own."
        )
    fallbacks = sum((~np.isfinite(result.effective_params)).sum() for result in fits.results)
    if fits.recipe.correction == "sandwich" and fallbacks:
        caveats.append(sandwich_fallback(f"{fallbacks:,} of the fits"))
    return GroupedFits(
        labels=groups.labels,
        names=names,
        status_codes=codes,
        mean_loss=np.column_stack(totals) / groups.sizes[:, None],
        caveats=caveats,
        fits=fits,
        notes=fits.notes,
    )
