"""How large each model is: its parameter count and its complexity."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ladjax.checks import distinct_names, finite_array, listing, non_negative_array
from ladjax.errors import InputError
from ladjax.io.table import LossTable

PerModel = Any  # A sequence in the models' order, or a dict or Series by name.


@dataclass(frozen=True)
class Sizes:
    """How large each model is.

    Attributes:
        complexity: What "simplest" means.
        n_params: The parameter counts of in-sample losses, or None.
        correction: The counts in the bias correction; zeros for none.
    """

    complexity: np.ndarray
    n_params: np.ndarray | None
    correction: np.ndarray


def check_sizes(table: LossTable, n_params: PerModel, complexity: PerModel) -> Sizes:
    """Check what the user gave against the models' names; the table's own counts fill in."""
    counts = table.n_params if n_params is None else per_model(n_params, "n_params", table.names)
    if complexity is not None:
        levels = per_model(complexity, "complexity", table.names)
    elif counts is not None:
        levels = counts
    else:
        raise InputError(
            "Say how complex each model is: give n_params for in-sample losses, which also "
            "corrects their bias, or complexity for held-out losses."
        )
    if counts is None or table.held_out:
        return Sizes(levels, None, np.zeros(len(levels)))
    own = n_params is None and table.effective_params is not None
    return Sizes(levels, counts, np.asarray(table.effective_params if own else counts))


def per_model(
    values: PerModel, argument: str, names: list[str], signed: bool = False
) -> np.ndarray:
    """One number for each model, from a sequence or by name. Non-negative unless `signed`."""
    checked = finite_array if signed else non_negative_array
    if hasattr(values, "iloc") and list(values.index) != list(range(len(values))):
        distinct_names(values.index)
        values = values.to_dict()
    if isinstance(values, Mapping):
        by_name = dict(zip(distinct_names(values), values.values(), strict=True))
        known = set(names)
        problems = [
            f"{problem} {listing(found)}"
            for problem, found in (
                ("lacks", [name for name in names if name not in by_name]),
                ("has the unknown", [name for name in by_name if name not in known]),
            )
            if found
        ]
        if problems:
            raise InputError(
                f"{argument} {' and '.join(problems)}. Give one value for each of {listing(names)}."
            )
        values = [checked(by_name[name], f"{argument}[{name!r}]") for name in names]
    array = np.atleast_1d(checked(values, argument))
    if array.shape != (len(names),):
        raise InputError(
            f"{argument} has {' by '.join(map(str, array.shape))} values, but there are "
            f"{len(names)} models ({listing(names)}). Give one value for each column of losses."
        )
    return array
