"""Held-out losses of scikit-learn estimators, on folds that all of them share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ladjax.core.instability import fold_instability
from ladjax.engine.progress import progress_bar
from ladjax.errors import InputError, warned
from ladjax.fitting.folds import cluster_totals
from ladjax.fitting.grouping import label_codes
from ladjax.io.adapters.predictions import Loss
from ladjax.io.adapters.sklearn_names import is_search, named_estimators
from ladjax.io.loss_table import LossTable
from ladjax.support.alignment import align_by_index, first_index, name_rows
from ladjax.support.checks import (
    abbreviate,
    import_extra,
    non_negative_array,
)
from ladjax.support.limits import require_memory
from ladjax.support.report import counted
from ladjax.support.types import Data

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.base import BaseEstimator
    from sklearn.model_selection import BaseCrossValidator

Split = tuple[np.ndarray, np.ndarray]
Score = tuple[np.ndarray, float]
Estimators: TypeAlias = "BaseEstimator | Mapping[str, BaseEstimator] | Sequence[BaseEstimator]"
Splitting: TypeAlias = "int | BaseCrossValidator | Iterable[Split] | None"
Labels: TypeAlias = "pd.Index | None"
Complexity = str | Callable[["BaseEstimator"], float] | None

_MOST_SPLITS = 1_000_000


def cross_validate(
    estimators: Estimators,
    X: Data,
    y: ArrayLike | None = None,
    *,
    cv: Splitting = None,
    loss: str | Callable[[np.ndarray, np.ndarray], ArrayLike] = "log",
    method: str | None = None,
    least_probability: float | None = None,
    complexity: Complexity = None,
    groups: ArrayLike | None = None,
    instability: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LossTable:
    """Each row's loss under each estimator, as fitted without that row. It needs scikit-learn.

    Given the table, `ladjax.compare` corrects no bias, scales its prior to a loss that is not in
    nats, takes any groups as the independent units, and measures tau from a model that ignores X.

    Args:
        estimators: Estimators or pipelines, as a dict by name or a list. Or one grid or randomised
            search, whose settings are then the models. A search inside a dict or list is one model,
            tuned within each fold.
        X: The predictors, or the observations of density estimators.
        y: The response. If X and y both have a pandas index, their rows are matched by it. An
            index that was evidently reset is refused.
        cv: A number of folds, a scikit-learn splitter, or (train, test) pairs; by default the
            search's own, or 5. As in scikit-learn, a number does not shuffle the rows. A row that
            is held out several times gets its mean loss, and one that never is is left out.
        loss: "log", "brier", "zero_one", "squared_error" or "absolute_error"; or a function
            `loss(y_true, prediction)` that gives a number for each row.
        method: Which method's output that function gets. The default is "predict".
        least_probability: Mix every prediction with the uniform distribution, so that no class has
            less than this. Without it, an infinite log loss is refused.
        complexity: The name of a parameter that measures it, such as "max_depth", or a function of
            a fitted estimator, averaged over the folds. Or give it to `ladjax.compare`.
        groups: A label for each row. A number of folds then keeps each group in one fold.
        instability: Widen the intervals by how much the folds' fits differ, which matters for
            searches and other unstable fits. Every fit then scores every row.
        n_jobs: How many fits to run at once; -1 for one on each core.
        progress: As for `ladjax.sweep`.

    Raises:
        InputError: If an estimator fails in any fold, or a loss is not finite.
    """
    import_extra("sklearn", "sklearn", "ladjax.cross_validate")
    import pandas as pd
    from sklearn.base import is_classifier

    models, repeats = named_estimators(estimators)
    given = {"X": X, "y": y, "groups": groups}
    aligned = align_by_index(
        {name: part for name, part in given.items() if part is not None}, usually_by_position=True
    )
    X, y, groups = (given | aligned).values()
    rows, n = first_index([X, y, groups]), X.shape[0] if hasattr(X, "shape") else len(X)
    response = None if y is None else _response(y, n, rows)
    # Splitters get the labels themselves, since their order decides the folds.
    labels = None if groups is None else np.asarray(groups)
    clusters = None if groups is None else label_codes(groups, n, "groups")[1]
    scorer = Loss.checked(loss, method, least_probability, response)
    classifies = all(map(is_classifier, models.values()))
    if cv is None and is_search(estimators):
        cv = estimators.cv
    require_memory(
        24 * n * len(models),
        f"The losses of {counted(len(models), 'model')} on {n:,} rows",
        "Use fewer models or rows.",
    )
    splits = _splits(cv, X, response, labels, classifies, n)

    null = scorer.null_model(response, classifies)
    fitted = [*models.items()] if null is None else [*models.items(), (None, null)]
    totals, sizes = np.zeros((n, len(fitted))), np.zeros(len(fitted))
    times = np.bincount(np.concatenate([test for _, test in splits]), minlength=n)
    if instability:
        _require_whole_folds(times, len(splits), len(fitted))
    by_fold = np.zeros((len(fitted), len(splits), n if instability else 0))
    scored = [(train, np.arange(n)) for train, _ in splits] if instability else splits
    tasks = (
        partial(_score, name, model, (X, response, labels, rows), split, scorer, complexity)
        for (name, model), split in product(fitted, scored)
    )
    places = product(range(len(fitted)), range(len(splits)))
    with progress_bar(len(fitted) * len(splits), "fits", progress) as bar:
        for (column, fold), (losses, size) in zip(places, _run(tasks, n_jobs), strict=True):
            test = splits[fold][1]
            if instability:
                by_fold[column, fold], losses = losses, losses[test]
            np.add.at(totals[:, column], test, losses)
            sizes[column] += size
            bar.update()

    kept, own = np.flatnonzero(times), slice(len(models))
    means = totals[kept] / times[kept, None]
    _require_finite(means[:, own], list(models), kept, rows, scorer)
    if rows is None and len(kept) < n:
        rows = pd.RangeIndex(n)
    noise = np.nan if null is None else means[:, -1].mean()
    return LossTable(
        names=list(models),
        losses=means[:, own],
        n_params=None if complexity is None else sizes[own] / len(splits),
        held_out=True,
        signed=True,
        noise=float(noise) if np.isfinite(noise) else None,
        caveats=tuple(warned(_leaks(splits, clusters))),
        rows=None if rows is None else rows[kept],
        response=None if response is None else response[kept],
        notes=_notes(times, scorer, repeats),
        unit=scorer.unit,
        groups=None if clusters is None else clusters[kept],
        discrete=False if y is None else classifies or None,
        assumes_independence=groups is None and isinstance(cv, int | np.integer | None),
        instability=(
            fold_instability(cluster_totals(by_fold[own], clusters), len(splits) / times[0])
            if instability
            else None
        ),
    )


def _require_whole_folds(times: np.ndarray, splits: int, models: int) -> None:
    if np.ptp(times):
        raise InputError(
            "instability needs every row to be held out equally often. Give cv a number of folds, "
            "or a splitter such as KFold or RepeatedKFold."
        )
    needed = 24 * len(times) * splits * models
    require_memory(needed, "Every row's loss under every fold", "Give cv fewer folds.")


def _run(tasks: Iterator[Callable[[], Score]], n_jobs: int | None) -> Iterator[Score]:
    """scikit-learn's pool resets the warning filters for each task, so it is kept to workers."""
    from joblib import effective_n_jobs
    from sklearn.utils.parallel import Parallel, delayed

    if effective_n_jobs(n_jobs) == 1:
        return (task() for task in tasks)
    return iter(Parallel(n_jobs, return_as="generator")(delayed(task)() for task in tasks))


def _response(y: ArrayLike, n: int, rows: Labels) -> np.ndarray:
    import pandas as pd

    values = np.asarray(y)
    if values.shape[:1] != (n,):
        raise InputError(f"y has shape {values.shape}, but X has {n:,} rows. Give one for each.")
    if (absent := pd.isna(values).reshape(n, -1).any(axis=1)).any():
        raise InputError(
            f"y is missing in {name_rows(np.flatnonzero(absent), rows)}. Remove those rows from X "
            "and y."
        )
    return values[:, 0] if values.shape[1:] == (1,) else values


def _splits(
    cv: Splitting,
    X: Data,
    y: np.ndarray | None,
    groups: np.ndarray | None,
    classifies: bool,
    n: int,
) -> list[Split]:
    """Made once, so that even a splitter without a seed gives every model the same folds."""
    from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv

    try:
        if groups is not None and (cv is None or isinstance(cv, int | np.integer)):
            cv = (StratifiedGroupKFold if classifies else GroupKFold)(5 if cv is None else cv)
        if isinstance(cv, Iterator):
            pairs = cv
        else:
            splitter = check_cv(cv, y, classifier=classifies)
            given = X, y, groups if _takes_groups(splitter) else None
            # A user's own splitter need not be able to count its splits.
            count = 0
            with suppress(AttributeError, NotImplementedError, TypeError):
                count = int(splitter.get_n_splits(*given))
            _require_room_for_splits(count, n)
            pairs = splitter.split(*given)
        positions, splits = np.arange(n), []
        for train, test in pairs:
            splits.append((positions[train], positions[test]))
            if len(splits) % 100 == 0:
                _require_room_for_splits(len(splits) + 100, n)
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"cv cannot split these rows: {error}") from error
    if not splits or any(np.isin(test, train).any() for train, test in splits):
        raise InputError(
            "cv must give at least one split, and none whose test rows are among its training "
            "rows. A generator of splits can be used only once."
        )
    return splits


def _require_room_for_splits(count: int, n: int) -> None:
    remedy = "Give cv fewer, such as 10 folds."
    if count > _MOST_SPLITS:
        raise InputError(f"cv makes more splits than the limit of {_MOST_SPLITS:,}. {remedy}")
    require_memory(count * (8 * n + 300), f"{count:,} splits of {n:,} rows", remedy)


def _takes_groups(splitter: object) -> bool:
    """One that ignores groups would say so, though they still serve as clusters."""
    kind = type(splitter)
    is_foreign = hasattr(splitter, "get_n_splits") and "sklearn" not in kind.__module__
    return "Group" in kind.__name__ or is_foreign


def _score(
    name: str | None,
    model: "BaseEstimator",
    data: tuple[Data, np.ndarray | None, np.ndarray | None, Labels],
    split: Split,
    loss: Loss,
    complexity: Complexity,
) -> Score:
    """The test rows' losses, and the fitted model's complexity. The null model has no name."""
    from sklearn.base import BaseEstimator, clone
    from sklearn.utils import _safe_indexing, get_tags

    (X, y, groups, labels), (train, test) = data, split
    more = {}
    if groups is not None and is_search(model) and _takes_groups(model.cv):
        more["groups"] = groups[train]
    X = X.tocsr() if hasattr(X, "tocsr") else X
    seen, unseen = (_safe_indexing(X, rows) for rows in split)
    if isinstance(model, BaseEstimator) and get_tags(model).input_tags.pairwise:
        seen, unseen = (_safe_indexing(part, train, axis=1) for part in (seen, unseen))
    try:
        fitted = clone(model).fit(seen, None if y is None else y[train], **more)
        losses = loss(fitted, unseen, None if y is None else y[test], str(name))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        if name is None:  # It came unasked, and may not suit the user's own loss.
            return np.full(len(test), np.nan), 0.0
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Model {name!r} failed in the fold that holds out {name_rows(test[:1], labels)}: "
            f"{error}"
        ) from error
    return losses, 0.0 if name is None else _complexity_of(fitted, complexity, name)


def _complexity_of(fitted: "BaseEstimator", complexity: Complexity, name: str) -> float:
    if complexity is None:
        return 0.0
    if callable(complexity):
        value = complexity(fitted)
    elif isinstance(complexity, str) and complexity in fitted.get_params():
        value = fitted.get_params()[complexity]
    else:
        raise InputError(
            f"complexity must be a function or a parameter's name, and model {name!r} has none "
            f"called {abbreviate(complexity)}. Give a list of values to ladjax.compare."
        )
    if np.ndim(value) or value is None:
        raise InputError(
            f"The complexity of {name!r} is {abbreviate(value)}. Give a function that makes one "
            "number of a fitted estimator."
        )
    return float(non_negative_array(value, f"The complexity of {name!r}"))


def _require_finite(
    losses: np.ndarray, names: Sequence[str], rows: np.ndarray, labels: Labels, loss: Loss
) -> None:
    for name, column in zip(names, losses.T, strict=True):
        if not len(wrong := rows[~np.isfinite(column)]):
            continue
        where = name_rows(wrong, labels)
        if loss.kind == "log" and loss.classes is not None and not np.isnan(column).any():
            raise InputError(
                f"Model {name!r} gives probability 0 to the true class of {where}, so its log loss "
                'is infinite. Give loss="brier", or least_probability, such as 0.001.'
            )
        raise InputError(f"Model {name!r} has no finite loss in {where}. Mend it or leave it out.")


def _leaks(splits: list[Split], groups: np.ndarray | None) -> list[str]:
    if groups is None or not any(np.isin(groups[b], groups[a]).any() for a, b in splits):
        return []
    return [
        "cv puts rows of one group in both the training and the test set, which flatters flexible "
        "models. Give a number of folds, or GroupKFold."
    ]


def _notes(times: np.ndarray, loss: Loss, repeats: int) -> tuple[str, ...]:
    notes = []
    if repeats:
        notes.append(f"Fitted only once: {counted(repeats, 'repeat')} among the search's settings.")
    if unused := int((times == 0).sum()):
        notes.append(f"Left out for every model: {counted(unused, 'row')} that cv never holds out.")
    if times.max() > 1:
        notes.append(f"A row's loss is its mean over up to {times.max():,} splits.")
    if loss.least_probability:
        notes.append(
            f"Predictions were mixed to give each class {loss.least_probability:g} or more."
        )
    return tuple(notes)
