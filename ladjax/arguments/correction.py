"""The bias correction of in-sample losses, and when it cannot be right."""

import numpy as np

from ladjax.arguments.options import Options
from ladjax.errors import InputError, warned
from ladjax.fitting.weighting import Weighting
from ladjax.io.loss_table import LossTable

# Counts that differ by both of these set 50 nats between rows' losses, and are no fitted model's.
_ABSURD_PER_ROW, _ABSURD_COUNT = 100, 100_000
SIZES_AS_COMPLEXITY = (
    "If these are the sizes of models that were not fitted to these rows, give them as complexity, "
    "and leave out n_params."
)


def correction_counts(
    table: LossTable, n_params: np.ndarray, are_given: bool, weighting: Weighting | None
) -> np.ndarray:
    """2n times the bias of each mean loss. Counts that `are_given` replace the table's own."""
    if are_given or table.effective_params is None:
        scale = 1 if weighting is None else len(weighting.weights) / weighting.effective_size
        return scale * np.asarray(n_params)
    # These allow for the source's own weights. Counts that are new to it only change the unit.
    unit = 1 if weighting is None or table.counts is not None else weighting.weights.sum()
    return unit * np.asarray(table.effective_params)


def require_fitted_counts(n_params: np.ndarray | None, size: float, names: list[str]) -> None:
    """Refuse a network's size as its count. `size` is that of the sample, or 0 if unknown."""
    if (
        n_params is None
        or not size
        or np.ptp(n_params) < max(_ABSURD_PER_ROW * size, _ABSURD_COUNT)
    ):
        return
    largest = n_params.argmax()
    raise InputError(
        f"n_params is {n_params[largest]:,.0f} for model {names[largest]!r}, so the correction for "
        f"overfitting would add {n_params[largest] / (2 * size):,.0f} to its mean loss. "
        + SIZES_AS_COMPLEXITY
    )


def independence_caveats(
    table: LossTable, options: Options, n_params: np.ndarray | None
) -> list[str]:
    """Warn if the rows depend on each other, but the correction or the folds took them not to."""
    if options.groups is None and options.dependence is None:
        return []
    is_plain = options.n_params is not None or table.effective_params is None
    if n_params is not None and is_plain:
        # Equal counts cancel.
        if not np.ptp(n_params):
            return []
    elif not table.assumes_independence:
        return []
    cause = "The folds were drawn assuming" if table.held_out else "The bias correction assumes"
    stated, remedy = "are in groups", "on held-out clusters, or give ladjax.fit the groups too"
    if options.groups is None:
        stated, remedy = "are a series", "on a later period than the one that they were fitted to"
    return warned(
        [
            f"{cause} that the rows are independent, but they {stated}. Larger models may then "
            f"look better than they are. Score the models {remedy}."
        ]
    )
