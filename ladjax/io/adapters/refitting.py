"""What the fitters of other libraries' models share: the user's data, and a quiet fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ladjax.errors import InputError
from ladjax.support.checks import listing
from ladjax.support.quiet import recorded_warnings

if TYPE_CHECKING:
    import pandas as pd

UserData: TypeAlias = "pd.DataFrame | Mapping[str, np.ndarray] | tuple[UserData, ...] | np.ndarray"


def column_names(data: UserData) -> list[str]:
    return list(data if isinstance(data, Mapping) else getattr(data, "columns", ()))


def named_columns(data: UserData, wanted: Sequence[str], name: str) -> dict[str, np.ndarray]:
    known = column_names(data)
    if absent := [column for column in wanted if column not in known]:
        raise InputError(
            f"Model {name!r} reads {listing(absent)}, but the data's named columns are "
            f"[{listing(known)}]. Name columns of a data frame or a dict."
        )
    return {column: data[column] for column in wanted}  # type: ignore[call-overload]


@contextmanager
def quietly() -> Iterator[list[Warning]]:
    """A library's warning would otherwise be printed for each of thousands of fits."""
    with recorded_warnings() as caught, np.errstate(all="ignore"):
        yield caught


def is_about_convergence(warning: Warning) -> bool:
    return type(warning).__name__ == "ConvergenceWarning"


def as_caveats(caught: list[Warning], name: str) -> tuple[str, ...]:
    """Convergence is left out, since a fit reports that as its status."""
    doubts = (warning for warning in caught if not is_about_convergence(warning))
    return tuple(dict.fromkeys(f"Fitting model {name!r} warned: {doubt}" for doubt in doubts))
