"""Everything that can stand for a loss matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

from ladjax.errors import InputError
from ladjax.fitting.fits import Fits
from ladjax.fitting.grouped_fits import GroupedFits
from ladjax.io.from_arviz import from_arviz, is_arviz_result
from ladjax.io.from_statsmodels import from_statsmodels, is_statsmodels_result
from ladjax.io.table import LossTable, as_loss_table


def as_table(source: Any, names: Sequence[str] | None, ndim: int = 2) -> LossTable:
    """The losses with their names, and what the source knows about them."""
    if isinstance(source, GroupedFits):
        raise InputError(
            "These are the fits of several groups. Compare one at a time: fits[label]."
        )
    if isinstance(source, Mapping) and any(map(is_arviz_result, source.values())):
        source = from_arviz(source)
    elif isinstance(source, Mapping) and any(map(is_statsmodels_result, source.values())):
        source = from_statsmodels(source)
    elif isinstance(source, Fits):
        source = LossTable(
            names=source.names,
            losses=source.losses,
            n_params=source.n_params,
            effective_params=source.effective_params,
            held_out=source.held_out,
            signed=True,
            noise=source.noise,
            floor=source.floor,
            integration_error=source.integration_error if source.integration_error.any() else None,
            caveats=tuple(source.caveats),
        )
    return as_loss_table(source, names, ndim)


def loss_sign(table: LossTable, log_likelihood: bool) -> float:
    """What to multiply the table by, so that lower is better."""
    if log_likelihood and table.signed:
        raise InputError(
            "These values are already losses, with lower better. Leave out log_likelihood."
        )
    return -1.0 if log_likelihood else 1.0
