"""Held-out losses of scikit-learn estimators, on folds that all of them share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ladjax.engine.progress import progress_bar
from ladjax.errors import InputError, warned
from ladjax.fitting.grouping import label_codes
from ladjax.io.adapters.predictions import Loss
from ladjax.io.loss_table import LossTable
from ladjax.support.alignment import align_by_index, first_index
from ladjax.support.checks import (
    abbreviate,
    distinct_names,
    import_extra,
    listing,
    non_negative_array,
)
from ladjax.support.limits import MOST_MODELS
from ladjax.support.report import counted
from ladjax.support.types import Data

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator
    from sklearn.model_selection import BaseCrossValidator

Split = tuple[np.ndarray, np.ndarray]
Estimators: TypeAlias = "BaseEstimator | Mapping[str, BaseEstimator] | Sequence[BaseEstimator]"
Splitting: TypeAlias = "int | BaseCrossValidator | Iterable[Split] | None"
Complexity = str | Callable[["BaseEstimator"], float] | None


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
        y: The response.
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
        n_jobs: How many fits to run at once; -1 for one on each core.
        progress: As for `ladjax.sweep`.

    Raises:
        InputError: If an estimator fails in any fold, or a loss is not finite.
    """
    import_extra("sklearn", "sklearn", "ladjax.cross_validate")
    from sklearn.base import is_classifier
    from sklearn.utils.parallel import Parallel, delayed

    models = _named(estimators)
    given = {"X": X, "y": y, "groups": groups}
    aligned = align_by_index({name: part for name, part in given.items() if part is not None})
    X, y, groups = (given | aligned).values()
    rows, n = first_index([X, y, groups]), X.shape[0] if hasattr(X, "shape") else len(X)
    response = None if y is None else _response(y, n)
    # Splitters get the labels themselves, since their order decides the folds.
    labels = None if groups is None else np.asarray(groups)
    clusters = None if groups is None else label_codes(groups, n, "groups")[1]
    scorer = Loss.checked(loss, method, least_probability, response)
    classifies = all(map(is_classifier, models.values()))
    if cv is None and _is_search(estimators):
        cv = estimators.cv
    splits = _splits(cv, X, response, labels, classifies, n)

    null = scorer.null_model(response, classifies)
    fitted = [*models.items()] if null is None else [*models.items(), (None, null)]
    tasks = [(column, split) for column in range(len(fitted)) for split in splits]
    totals, sizes = np.zeros((n, len(fitted))), np.zeros(len(fitted))
    outcomes = Parallel(n_jobs, return_as="generator")(
        delayed(_score)(*fitted[column], (X, response, labels), split, scorer, complexity)
        for column, split in tasks
    )
    with progress_bar(len(tasks), "fits", progress) as bar:
        for (column, (_, test)), (losses, size) in zip(tasks, outcomes, strict=True):
            np.add.at(totals[:, column], test, losses)
            sizes[column] += size
            bar.update()

    times = np.bincount(np.concatenate([test for _, test in splits]), minlength=n)
    kept, own = np.flatnonzero(times), slice(len(models))
    means = totals[kept] / times[kept, None]
    _require_finite(means[:, own], list(models), kept, scorer)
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
        notes=_notes(times, scorer),
        unit=scorer.unit,
        groups=None if clusters is None else clusters[kept],
    )


def _is_search(estimators: object) -> TypeGuard["BaseEstimator"]:
    return hasattr(estimators, "param_grid") or hasattr(estimators, "param_distributions")


def _named(estimators: Estimators) -> dict[str, "BaseEstimator"]:
    if _is_search(estimators):
        return _settings_of(estimators)
    if isinstance(estimators, Mapping):
        names, models = list(estimators), list(estimators.values())
    else:
        models = list(estimators) if isinstance(estimators, list | tuple) else [estimators]
        names = [_one_line(model) for model in models]
    if not models or not all(hasattr(m, "get_params") and not isinstance(m, type) for m in models):
        raise InputError(
            "estimators must be a dict or a list of scikit-learn estimators, such as Ridge(), or a "
            f"search, not {abbreviate(estimators)}."
        )
    return dict(zip(distinct_names(names), models, strict=True))


def _settings_of(search: "BaseEstimator") -> dict[str, "BaseEstimator"]:
    from sklearn.base import clone
    from sklearn.model_selection import ParameterGrid, ParameterSampler

    try:
        if hasattr(search, "cv_results_"):
            settings = search.cv_results_["params"]
        elif hasattr(search, "param_grid"):
            settings = ParameterGrid(search.param_grid)
        else:
            count, seed = search.n_iter, search.random_state
            settings = ParameterSampler(search.param_distributions, count, random_state=seed)
        if len(settings) > MOST_MODELS:
            raise ValueError(f"{len(settings):,} settings are over the limit of {MOST_MODELS:,}")
        models = {}
        for setting in settings:
            name = ", ".join(f"{key}={_one_line(value)}" for key, value in setting.items())
            own = clone(setting, safe=False)
            models[name or "default"] = clone(search.estimator).set_params(**own)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The search's settings cannot be listed: {error}. Mend it, or give a dict of models."
        ) from error
    return models


def _one_line(value: object) -> str:
    from sklearn.base import BaseEstimator

    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    # An estimator's repr would leave out the middle of a long name.
    is_cut = type(value).__repr__ is BaseEstimator.__repr__
    text = BaseEstimator.__repr__(value, N_CHAR_MAX=10**6) if is_cut else str(value)
    return " ".join(text.split())


def _response(y: ArrayLike, n: int) -> np.ndarray:
    import pandas as pd

    values = np.asarray(y)
    if values.shape[:1] != (n,):
        raise InputError(f"y has shape {values.shape}, but X has {n:,} rows. Give one for each.")
    if (absent := pd.isna(values).reshape(n, -1).any(axis=1)).any():
        raise InputError(
            f"y is missing in rows {listing(np.flatnonzero(absent))}, counting from 0. Remove "
            "those rows from X and y."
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
        splitter = check_cv(cv, y, classifier=classifies)
        positions = np.arange(n)
        pairs = splitter.split(X, y, groups if _takes_groups(splitter) else None)
        splits = [(positions[train], positions[test]) for train, test in pairs]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"cv cannot split these rows: {error}") from error
    if not splits or any(np.isin(test, train).any() for train, test in splits):
        raise InputError(
            "cv must give at least one split, and none whose test rows are among its training "
            "rows. A generator of splits can be used only once."
        )
    return splits


def _takes_groups(splitter: object) -> bool:
    """One that ignores groups would say so, though they still serve as clusters."""
    kind = type(splitter)
    is_foreign = hasattr(splitter, "get_n_splits") and "sklearn" not in kind.__module__
    return "Group" in kind.__name__ or is_foreign


def _score(
    name: str | None,
    model: "BaseEstimator",
    data: tuple[Data, np.ndarray | None, np.ndarray | None],
    split: Split,
    loss: Loss,
    complexity: Complexity,
) -> tuple[np.ndarray, float]:
    """The test rows' losses, and the fitted model's complexity. The null model has no name."""
    from sklearn.base import BaseEstimator, clone
    from sklearn.utils import _safe_indexing, get_tags

    (X, y, groups), (train, test) = data, split
    more = {}
    if groups is not None and _is_search(model) and _takes_groups(model.cv):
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
            f"Model {name!r} failed in the fold that holds out row {test[0]}: {error}"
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


def _require_finite(losses: np.ndarray, names: Sequence[str], rows: np.ndarray, loss: Loss) -> None:
    for name, column in zip(names, losses.T, strict=True):
        if not len(wrong := rows[~np.isfinite(column)]):
            continue
        where = f"{counted(len(wrong), 'held-out row')} ({listing(wrong)}, counting from 0)"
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


def _notes(times: np.ndarray, loss: Loss) -> tuple[str, ...]:
    notes = []
    if unused := int((times == 0).sum()):
        notes.append(f"Left out for every model: {counted(unused, 'row')} that cv never holds out.")
    if times.max() > 1:
        notes.append(f"A row's loss is its mean over up to {times.max():,} splits.")
    if loss.least_probability:
        notes.append(
            f"Predictions were mixed to give each class {loss.least_probability:g} or more."
        )
    return tuple(notes)
