"""Where a GLM finds its response, predictors and offset."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from ladjax.errors import InputError, warn
from ladjax.fitting.data import DERIVED, Data, columns_of, numeric, plain_column
from ladjax.support.checks import listing
from ladjax.support.tracing import require_shape


@dataclass(frozen=True)
class GlmSource:
    """The names to look up, in one table or in a pair `(predictors, y)`.

    `trials` is a column or a number. `derived` says that a formula made the columns.
    """

    columns: tuple[str, ...]
    response: str
    offset: str | None
    trials: str | int | None = None
    derived: bool = False

    def read(self, data: Data, model: str = "") -> tuple[list[Data], Data, Data]:
        """The predictors' columns, the response, and the offset or None.

        With trials the response is a list of the successes and the failures.
        """
        if isinstance(data, Mapping):
            table = data[DERIVED] if self.derived else data
            y = _column(table, self.response, model, "response")
        elif isinstance(data, tuple | list) and len(data) == 2:
            table, y = data[0], numeric(data[1], f"Model {model!r}: y")
        else:
            raise InputError(
                f"Model {model!r} takes a table of columns, or a tuple (predictors, y)."
            )
        require_shape(y, (None,), need=f"Model {model!r}: y must have shape (n,)")
        if (trials := self.trials) is not None:
            total = trials if isinstance(trials, int) else _column(table, trials, model, "trials")
            y = [y, total - y.astype(float)]
        columns, offset = self._predictors(table, model)
        return columns, y, offset

    def can_read(self, data: Data) -> bool:
        """Whether data of this structure, which may be shapes alone, have all that is named."""
        try:
            jax.eval_shape(self.read, data)
        except InputError:
            return False
        return True

    def predictors(self, x: Data, model: str) -> tuple[list[Data], Data]:
        """The columns and the offset, from data that need have no response."""
        return self._predictors(
            x[DERIVED] if self.derived else x[0] if isinstance(x, tuple) else x, model
        )

    def _predictors(self, table: Data, model: str) -> tuple[list[Data], Data]:
        offset = None if self.offset is None else _column(table, self.offset, model, "offset")
        return [_column(table, name, model, "predictor") for name in self.columns], offset


def refuse_factor_as_slope(source: Data, name: str) -> None:
    """A Categorical of numbers would pass for them. With two levels that is the same fit."""
    table = source[0] if isinstance(source, tuple) and source else source
    if (column := (columns_of(table) or {}).get(name)) is None:
        return
    dtype = plain_column(column).dtype
    levels = getattr(dtype, "categories", np.empty(0))
    if len(levels) <= 2 or levels.dtype.kind not in "iuf":
        return
    message = (
        f"Column {name!r} is a Categorical of {len(levels)} levels, but Glm gives a column one "
        "slope. For a factor use ladjax.models.Formula; for a slope, convert it with astype(float)."
    )
    if not getattr(dtype, "ordered", False):
        raise InputError(message)
    warn(message)


def _column(table: Data, name: str, model: str, role: str) -> Data:
    if isinstance(table, Mapping):
        names = list(table)
    else:
        table = numeric(table, f"Model {model!r}: the matrix of predictors")
        table = table[:, None] if table.ndim == 1 else table
        names = list(map(str, range(table.shape[1])))
    if name not in names:
        hint = " Name it with response=." if role == "response" else ""
        raise InputError(
            f"Model {model!r} needs the {role} column {name!r}, but the data have "
            f"{listing(names)}.{hint}"
        )
    values = table[name] if isinstance(table, Mapping) else table[:, int(name)]
    require_shape(
        numeric(values, f"Column {name!r}"), (None,), need=f"Column {name!r} must have shape (n,)"
    )
    return values
