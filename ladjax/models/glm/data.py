"""Where a GLM finds its response, predictors and offset."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ladjax.errors import InputError
from ladjax.fitting.data import Data, numeric
from ladjax.support.checks import listing
from ladjax.support.tracing import require_shape


@dataclass(frozen=True)
class GlmSource:
    """The names to look up, in one table or in a pair `(predictors, y)`."""

    columns: tuple[str, ...]
    response: str
    offset: str | None

    def read(self, data: Data, model: str = "") -> tuple[list[Any], Any, Any]:
        """The predictors' columns, the response, and the offset or None."""
        if isinstance(data, Mapping):
            table, y = data, _column(data, self.response, model, "response")
        elif isinstance(data, tuple | list) and len(data) == 2:
            table, y = data[0], numeric(data[1], f"Model {model!r}: y")
        else:
            raise InputError(
                f"Model {model!r} takes a table of columns, or a tuple (predictors, y)."
            )
        require_shape(y, (None,), need=f"Model {model!r}: y must have shape (n,)")
        offset = None if self.offset is None else _column(table, self.offset, model, "offset")
        return [_column(table, name, model, "predictor") for name in self.columns], y, offset


def _column(table: Any, name: str, model: str, role: str) -> Any:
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
