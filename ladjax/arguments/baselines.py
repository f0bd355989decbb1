"""The `noise` and `floor` arguments: a fitted model, and a total in place of a mean."""

import numpy as np

from ladjax.arguments.losses import as_table
from ladjax.errors import InputError, warned
from ladjax.fitting.fits import Fits
from ladjax.fitting.weighting import Weighting, require_column
from ladjax.io.adapters.arviz import is_arviz_result
from ladjax.io.adapters.statsmodels import is_statsmodels_result
from ladjax.io.joining import compare_responses, density_caveats
from ladjax.io.loss_table import LossTable
from ladjax.support.alignment import align_to_rows
from ladjax.support.checks import listing
from ladjax.support.types import Data

_SAMPLE_ROWS = 10_000


def is_fitted_model(value: object) -> bool:
    is_own = isinstance(value, Fits | LossTable)
    return is_own or is_statsmodels_result(value) or is_arviz_result(value)


def mean_loss_of(
    model: Data, argument: str, table: LossTable, weighting: Weighting | None
) -> float:
    """That of one fitted model, which must be of the table's rows and response."""
    import pandas as pd

    own = as_table(model if isinstance(model, Fits | LossTable) else {argument: model}, None)
    if len(own.names) != 1:
        raise InputError(f"{argument} must be one fitted model, but has {listing(own.names)}.")
    if own.unit and table.unit and own.unit != table.unit:
        raise InputError(
            f"The losses are in {table.unit}, and those of {argument} in {own.unit}. Use one loss."
        )
    rows: Data = np.arange(len(own.losses))
    if table.losses.ndim == 2 and len(table.losses):
        if own.rows is not None:
            rows = align_to_rows(table.rows, pd.Series(rows, own.rows), argument, lenient=False)
        if len(rows := np.asarray(rows)) != len(table.losses):
            raise InputError(
                f"{argument} was fitted to {len(rows):,} rows, and the models to "
                f"{len(table.losses):,}. Fit it to the same rows."
            )
        if own.response is not None and table.response is not None:
            responses = {table.names[0]: table.response, argument: own.response[rows]}
            kinds = {table.names[0]: table.discrete, argument: own.discrete}
            warned(compare_responses(responses, False, kinds) + density_caveats(kinds))
    if weighting is None:
        return float(own.losses[rows].mean(dtype=np.float64))
    require_column(own.losses[rows, 0], len(weighting.weights), argument)
    return float(own.losses[rows, 0] @ weighting.weights)


def total_caveats(value: Data, argument: str, table: LossTable) -> list[str]:
    """Warn of one number that is far from any mean loss, but near n times one."""
    n = table.losses.shape[-2]
    if not n or value is None or np.ndim(value):
        return []
    first = table.losses if table.losses.ndim == 2 else table.losses[0]
    sample = np.asarray(first[:: -(-n // _SAMPLE_ROWS)], np.float64)
    means, total = sample.mean(axis=0), float(value)
    reach = max(np.abs(means).max(), sample.std(axis=0).max())
    is_far = np.abs(total - means).min() > min(n / 4, 30) * reach
    if not (is_far and 0.1 < abs(total / n) / reach < 10):
        return []
    return warned(
        [
            f"{argument} is {total:g}, which looks like a total over the {n:,} rows, since the "
            f"models' means are near {np.median(means):.3g}. If so tau is wrong: give the mean, "
            f"{total / n:.6g}, or the fitted model."
        ]
    )
