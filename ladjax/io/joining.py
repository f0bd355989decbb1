"""Put models that were scored apart into one table, if they are of the same observations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError, warned
from ladjax.io.loss_table import NUMERIC_ROLES, LossTable, as_loss_table
from ladjax.support.alignment import align_by_index
from ladjax.support.checks import abbreviate, distinct_names, listing
from ladjax.support.report import counted

if TYPE_CHECKING:
    import pandas as pd

# By model: whether it gives probabilities and not densities, if that is known.
Kinds = Mapping[str, bool | None]


@dataclass(frozen=True)
class Scored:
    """One foreign model's losses.

    Attributes:
        losses: (n,) normalised negative log densities or probabilities.
        n_params: Its free parameters, if they can be counted.
        rows: A pandas index of n labels, if it has any.
        response: What it predicts, with n rows, if that is known.
        discrete: Whether the losses are of probabilities and not densities, if that is known.
        skipped: How many earlier rows of a series it conditions on, and so has no loss for.
        caveats: Doubts about it.
        scale: The variance or dispersion that the losses are at, which other rows must share.
        trials: (n,) for a binomial count, whose failures are the same response as its successes.
    """

    losses: np.ndarray
    n_params: float | None = None
    rows: pd.Index | None = None
    response: np.ndarray | None = None
    discrete: bool | None = None
    skipped: int = 0
    caveats: tuple[str, ...] = ()
    scale: float | None = None
    trials: np.ndarray | None = None

    def at(self, kept: np.ndarray | slice) -> Scored:
        rows, response, trials = (
            None if part is None else part[kept] for part in (self.rows, self.response, self.trials)
        )
        return replace(self, losses=self.losses[kept], rows=rows, response=response, trials=trials)


def require_models(given: object, argument: str, each: str) -> None:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{argument} must be a dict of name to {each}, not {abbreviate(given)}.")


def join(models: Mapping[str, Scored], *, held_out: bool, own_losses: bool = False) -> LossTable:
    """Align the rows and compare the responses.

    `own_losses` says that the user wrote the likelihoods, and so may have added a Jacobian.
    """
    models, notes = _on_common_rows(models)
    orders = _row_orders(models)
    models = {name: scored.at(orders[name]) for name, scored in models.items()}
    responses = {
        name: scored.response for name, scored in models.items() if scored.response is not None
    }
    caveats = [caveat for scored in models.values() for caveat in scored.caveats]
    response = next(iter(responses.values()), None)
    for name, own in responses.items():
        trials = models[name].trials
        if trials is not None and np.array_equal(trials - own, np.asarray(response)):
            responses[name] = trials - own
    kinds = {name: scored.discrete for name, scored in models.items()}
    caveats += compare_responses(responses, own_losses, kinds) + density_caveats(kinds)
    if response is not None and response.dtype.kind == "f" and np.isnan(response).any():
        observed = ~np.isnan(response.reshape(len(response), -1)).all(axis=1)
        if not observed.all() and not any(
            scored.losses[~observed].any() for scored in models.values()
        ):
            models = {name: scored.at(observed) for name, scored in models.items()}
            notes.append(
                f"Left out for every model: {counted((~observed).sum(), 'row')} with no response."
            )
            response = response[observed]
    counts = [scored.n_params for scored in models.values()]
    return replace(
        as_loss_table({name: scored.losses for name, scored in models.items()}),
        n_params=None if None in counts else np.array(counts, float),
        held_out=held_out,
        signed=True,
        caveats=tuple(warned(caveats)),
        rows=next((scored.rows for scored in models.values() if scored.rows is not None), None),
        response=response,
        notes=tuple(notes),
        discrete=common_kind(kinds),
    )


def join_tables(tables: Sequence[LossTable]) -> LossTable:
    """The models of several (n, K) tables side by side, if their losses can be compared."""
    tables = [as_loss_table(table) for table in tables]
    names = distinct_names(name for table in tables for name in table.names)
    sources = {table.names[0]: table for table in tables}
    unit, held_out = _common_unit(sources), _common_holding_out(sources)
    orders = _row_orders(sources)

    def by_row(field: str) -> dict[str, np.ndarray]:
        parts = {name: getattr(table, field) for name, table in sources.items()}
        return {
            name: np.asarray(part)[orders[name]] for name, part in parts.items() if part is not None
        }

    responses, groups = by_row("response"), by_row("groups")
    kinds = {name: table.discrete for table in tables for name in table.names}
    compare_responses(responses, False, kinds)
    clusters = _common_by_row("groups", groups)
    weighting = {role: _common_by_row(role, by_row(role)) for role in ("strata", *NUMERIC_ROLES)}
    for role, values in weighting.items():
        # Unlike clusters, these change what a fit estimates, and its correction.
        for name, table in sources.items():
            if values is not None and getattr(table, role) is None and np.any(table.n_params):
                raise InputError(
                    f"Model {name!r} was fitted without the {role} that other models have. Give "
                    "every fit the same."
                )
    caveats = [caveat for table in tables for caveat in table.caveats]
    caveats += warned(density_caveats(kinds))
    notes = [note for table in tables for note in table.notes]
    uncounted = [name for table in tables if table.n_params is None for name in table.names]
    if not held_out and 0 < len(uncounted) < len(names):
        caveats += warned([uncounted_caveat(uncounted)])
    baselines: dict[str, float | None] = {}
    for field in ("noise", "floor"):
        means = [mean for table in tables if (mean := getattr(table, field)) is not None]
        agree = bool(means) and np.allclose(means, means[0], rtol=1e-6, atol=0)
        baselines[field] = means[0] if agree else None
        if means and not agree:
            notes.append(f"The sources' {field} models differ, so tau needs {field} to be given.")
    counts = [table.n_params for table in tables]
    return LossTable(
        names,
        np.hstack(list(by_row("losses").values())),
        n_params=_by_model(counts, counts),
        effective_params=_by_model([table.effective_params for table in tables], counts),
        complexity=_by_model([table.complexity for table in tables], counts),
        integration_error=_by_model(
            [table.integration_error for table in tables],
            [np.zeros(len(table.names)) for table in tables],
        ),
        held_out=held_out,
        signed=any(table.signed for table in tables),
        sample_weight=weighting["sample_weight"],
        counts=weighting["counts"],
        strata=weighting["strata"],
        assumes_independence=any(table.assumes_independence for table in tables),
        is_refittable=any(table.is_refittable for table in tables),
        lacks=tuple(dict.fromkeys(role for table in tables for role in table.lacks)),
        noise=baselines["noise"],
        floor=baselines["floor"],
        caveats=tuple(dict.fromkeys(caveats)),
        rows=next((table.rows for table in tables if table.rows is not None), None),
        response=next(iter(responses.values()), None),
        notes=tuple(dict.fromkeys(notes)),
        unit=unit,
        groups=clusters,
        discrete=common_kind(kinds),
        instability=_joined_instability(tables),
        terms=[own for table in tables for own in table.terms or [None] * len(table.names)],
        searched=tuple(names.index(table.names[k]) for table in tables for k in table.searched),
    )


def _joined_instability(tables: Sequence[LossTable]) -> np.ndarray | None:
    """The fits of different tables are taken to vary independently."""
    from scipy.linalg import block_diag

    if all(table.instability is None for table in tables):
        return None
    blank = [np.zeros((len(table.names),) * 2) for table in tables]
    parts = (
        b if t.instability is None else t.instability for t, b in zip(tables, blank, strict=True)
    )
    return np.asarray(block_diag(*parts))


def uncounted_caveat(names: Iterable[str]) -> str:
    return (
        f"The parameters of {listing(names)} cannot be counted, so no in-sample loss is "
        "corrected for overfitting unless you give n_params. Held-out rows are safer."
    )


def density_caveats(discrete: Kinds) -> list[str]:
    """A caveat if some models give a probability and others a density."""
    densities = [name for name, kind in discrete.items() if kind is False]
    masses = [name for name, kind in discrete.items() if kind]
    if not densities or not masses:
        return []
    return [
        f"The losses of {listing(densities)} come from a density, and those of {listing(masses)} "
        "from a probability. These cannot be compared, least of all if the response takes two "
        "values or a few. Use models of one kind, or compare held-out squared errors."
    ]


def common_kind(discrete: Kinds) -> bool | None:
    kinds = set(discrete.values())
    return kinds.pop() if len(kinds) == 1 else None


def _common_by_row(role: str, given: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """What the tables that have this role agree on. Labels may be named differently."""
    first = next(iter(given.values()), None)
    agree = np.array_equal if role in NUMERIC_ROLES else same_partition
    if first is not None and not all(agree(first, own) for own in given.values()):
        raise InputError(
            f"Models {listing(given)} have different {role} of rows. Give each the same {role}."
        )
    return first


def _common_unit(tables: Mapping[str, LossTable]) -> str | None:
    """A fitted source that names no unit gives log densities. Bare numbers may be anything."""
    units = {own.unit or "nats": name for name, own in tables.items() if own.unit or own.signed}
    if len(units) > 1:
        each = listing(f"{unit} for {name!r}" for unit, name in units.items())
        raise InputError(f"The losses are in different units: {each}. Use one loss for all.")
    return next((table.unit for table in tables.values() if table.unit), None)


def _common_holding_out(tables: Mapping[str, LossTable]) -> bool:
    """Held-out losses include the cost of estimation, which corrected in-sample losses do not.

    So the two go together only where the in-sample models estimate nothing.
    """
    held_out = [name for name, table in tables.items() if table.held_out]
    for name, table in tables.items():
        if held_out and not table.held_out and (table.n_params is None or np.any(table.n_params)):
            raise InputError(
                f"The losses of {held_out[0]!r} are held out and those of {name!r} are not, so "
                "they estimate different things. Hold out both, as ladjax.fit does with folds, or "
                "neither. For bare losses that are held out, pass a LossTable with held_out=True."
            )
    return bool(held_out)


def _by_model(
    given: list[np.ndarray | None], defaults: list[np.ndarray | None]
) -> np.ndarray | None:
    """None unless some table gives values, and each of the others has a default."""
    parts = [default if own is None else own for own, default in zip(given, defaults, strict=True)]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or all(own is None for own in given):
        return None
    return np.concatenate(known)


def compare_responses(
    responses: Mapping[str, np.ndarray], own_losses: bool, discrete: Kinds | None = None
) -> list[str]:
    """Refuse responses that differ, or return a caveat if a Jacobian may have made up for it."""
    for name, response in responses.items():
        first_name, first = next(iter(responses.items()))
        are_discrete = bool(discrete and discrete[first_name] and discrete[name])
        if _same_response(_comparable(first), _comparable(response), are_discrete):
            continue
        problem = f"Models {first_name!r} and {name!r} were fitted to different responses"
        if own_losses:
            return [
                f"{problem}. They can be compared only if one is a transformation of the other, "
                "and its log-likelihood includes the Jacobian."
            ]
        raise InputError(
            f"{problem}, so their likelihoods cannot be compared. Fit both to the same values. Or, "
            "for a transformed response, subtract the log of the transformation's derivative from "
            "that model's losses, and pass the losses as arrays."
        )
    return []


def _comparable(response: np.ndarray) -> np.ndarray:
    """Numbers may come as objects."""
    values = np.squeeze(response)
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):
        return values.astype(float)
    return values


def _same_response(first: np.ndarray, second: np.ndarray, are_discrete: bool) -> bool:
    """Whether the two differ at most in how their classes are named or numbered."""
    if first.shape != second.shape:
        return False
    if any(values.dtype.kind not in "biuf" for values in (first, second)):
        return same_partition(first, second)
    # One library may hold in float32 what another holds in float64.
    rounding = 1e-6 if np.float32 in (first.dtype, second.dtype) else 1e-12
    if np.allclose(first, second, rtol=rounding, atol=0, equal_nan=True):
        return True
    # Values that hardly repeat would divide the rows alike by chance.
    if 2 * len(np.unique(first)) > first.size or not same_partition(first, second):
        return False
    # A density, unlike a probability, survives only a shift or a reflection, as from y to 1 - y.
    shifts = (first.astype(float) + sign * second.astype(float) for sign in (-1, 1))
    return are_discrete or any(np.ptp(shift) == 0 for shift in shifts)


def same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    import pandas as pd

    return np.array_equal(pd.factorize(first.ravel())[0], pd.factorize(second.ravel())[0])


def _on_common_rows(models: Mapping[str, Scored]) -> tuple[dict[str, Scored], list[str]]:
    """A series model gives no loss for the rows that start it, so no model may count those."""
    skipped = max(scored.skipped for scored in models.values())
    if not skipped:
        return dict(models), []
    common = {
        name: scored.at(slice(skipped - scored.skipped, None)) for name, scored in models.items()
    }
    longest = listing(name for name, scored in models.items() if scored.skipped == skipped)
    return common, [
        f"Left out for every model: the first {counted(skipped, 'row')}, which only start "
        f"{longest}."
    ]


def _row_orders(models: Mapping[str, Scored | LossTable]) -> dict[str, np.ndarray]:
    """For each, the positions that put its rows in the order of the first that has labels."""
    import pandas as pd

    positions = {name: np.arange(len(scored.losses)) for name, scored in models.items()}
    labelled = {
        name: own if models[name].rows is None else pd.Series(own, models[name].rows)
        for name, own in positions.items()
    }
    order = align_by_index(labelled, trust_labels=True)
    as_loss_table(positions)  # Refuses different numbers of rows.
    return {name: np.asarray(order[name]) for name in models}
