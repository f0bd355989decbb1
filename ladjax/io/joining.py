"""Put models that were scored apart into one table, if they are of the same observations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ladjax.errors import InputError, warned
from ladjax.io.loss_table import LossTable, as_loss_table
from ladjax.support.alignment import align_by_index
from ladjax.support.checks import abbreviate, listing
from ladjax.support.report import counted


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
    """

    losses: np.ndarray
    n_params: float | None = None
    rows: Any = None
    response: np.ndarray | None = None
    discrete: bool | None = None
    skipped: int = 0
    caveats: tuple[str, ...] = ()

    def at(self, kept: Any) -> "Scored":
        rows, response = (
            None if part is None else part[kept] for part in (self.rows, self.response)
        )
        return replace(self, losses=self.losses[kept], rows=rows, response=response)


def require_models(given: Any, argument: str, each: str) -> None:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{argument} must be a dict of name to {each}, not {abbreviate(given)}.")


def join(models: Mapping[str, Scored], *, held_out: bool, own_losses: bool = False) -> LossTable:
    """Align the rows and compare the responses.

    `own_losses` says that the user wrote the likelihoods, and so may have added a Jacobian.
    """
    models, notes = _on_common_rows(models)
    models = _aligned(models)
    responses = {name: one.response for name, one in models.items() if one.response is not None}
    caveats = [caveat for one in models.values() for caveat in one.caveats]
    caveats += compare_responses(responses, own_losses)
    response = next(iter(responses.values()), None)
    if response is not None and response.dtype.kind == "f" and np.isnan(response).any():
        observed = ~np.isnan(response.reshape(len(response), -1)).all(axis=1)
        if not observed.all() and not any(one.losses[~observed].any() for one in models.values()):
            models = {name: one.at(observed) for name, one in models.items()}
            notes.append(
                f"Left out for every model: {counted((~observed).sum(), 'row')} with no response."
            )
            response = response[observed]
    kinds = {one.discrete for one in models.values()}
    if kinds >= {True, False} and len(np.unique(np.asarray(response))) <= 2:
        densities = [name for name, one in models.items() if one.discrete is False]
        caveats.append(
            f"The response takes two values, and {listing(densities)} give it a density where the "
            "others give a probability. Those cannot be compared: use models for binary data alone."
        )
    counts = [one.n_params for one in models.values()]
    return replace(
        as_loss_table({name: one.losses for name, one in models.items()}),
        n_params=None if None in counts else np.array(counts, float),
        held_out=held_out,
        signed=True,
        caveats=tuple(warned(caveats)),
        rows=next((one.rows for one in models.values() if one.rows is not None), None),
        response=response,
        notes=tuple(notes),
    )


def compare_responses(responses: Mapping[str, Any], own_losses: bool) -> list[str]:
    """Refuse responses that differ, or return a caveat if a Jacobian may have made up for it."""
    for name, response in responses.items():
        first_name, first = next(iter(responses.items()))
        if _same_values(np.squeeze(first), np.squeeze(response)):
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


def _same_values(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or {first.dtype.kind, second.dtype.kind} - set("biuf"):
        return np.array_equal(first, second)
    # One library may hold in float32 what another holds in float64.
    rounding = 1e-6 if np.float32 in (first.dtype, second.dtype) else 1e-12
    return np.allclose(first, second, rtol=rounding, atol=0, equal_nan=True)


def _on_common_rows(models: Mapping[str, Scored]) -> tuple[dict[str, Scored], list[str]]:
    """A series model gives no loss for the rows that start it, so no model may count those."""
    skipped = max(one.skipped for one in models.values())
    if not skipped:
        return dict(models), []
    common = {name: one.at(slice(skipped - one.skipped, None)) for name, one in models.items()}
    longest = listing(name for name, one in models.items() if one.skipped == skipped)
    return common, [
        f"Left out for every model: the first {counted(skipped, 'row')}, which only start "
        f"{longest}."
    ]


def _aligned(models: dict[str, Scored]) -> dict[str, Scored]:
    import pandas as pd

    positions = {name: np.arange(len(one.losses)) for name, one in models.items()}
    labelled = {
        name: own if models[name].rows is None else pd.Series(own, models[name].rows)
        for name, own in positions.items()
    }
    order = align_by_index(labelled)
    as_loss_table(positions)  # Refuses different numbers of rows.
    return {name: one.at(np.asarray(order[name])) for name, one in models.items()}
