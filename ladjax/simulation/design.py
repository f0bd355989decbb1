"""The cells of a study: each sample size with each combination of the factors' levels."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.results.study import COLUMN_NAMES, describe_cell
from ladjax.support.alignment import is_frame
from ladjax.support.checks import abbreviate, distinct_names, listing, whole_number
from ladjax.support.types import Data

_MOST_CELLS = 100_000


class Level(NamedTuple):
    """What the generator receives, and what stands for it in tables and in the seed."""

    value: object
    shown: object


@dataclass(frozen=True, eq=False)
class Condition:
    """A sample size and a level of each factor: what sets one cell apart."""

    n: int
    levels: dict[str, Level]

    @classmethod
    def of(cls, row: Mapping[str, object]) -> "Condition":
        """From n and the factors' values by name."""
        levels = {name: _level(name, value) for name, value in row.items()}
        return cls(whole_number(levels.pop("n").value, "n", 2), levels)

    @property
    def factors(self) -> dict[str, object]:
        return {name: level.value for name, level in self.levels.items()}

    @property
    def numbers(self) -> dict[str, float]:
        """The factors that JAX can trace."""
        return {
            name: value
            for name, value in self.factors.items()
            if type(value) is float or (type(value) is int and abs(value) < 2**53)
        }

    @property
    def shown(self) -> dict[str, object]:
        return {"n": self.n} | {name: level.shown for name, level in self.levels.items()}

    @property
    def seed_labels(self) -> tuple[int, ...]:
        """What sets this cell's random numbers apart. No other cell has a part in it."""
        if not self.levels:
            return (self.n,)
        text = repr(sorted((name, _as_text(level.shown)) for name, level in self.levels.items()))
        return self.n, *np.frombuffer(hashlib.sha256(text.encode()).digest()[:12], "<u4").tolist()

    @property
    def label(self) -> str:
        """Names the cell's files in a checkpoint."""
        return f"n={self.n}" + "".join(f"-{word:08x}" for word in self.seed_labels[1:])

    def __str__(self) -> str:
        return describe_cell(self.shown)


def check_design(design: Data, n: Data) -> list[Condition]:
    """The cells, with n varying slowest, and then the factors in the order given."""
    sizes = [] if n is None else np.ravel(_listed(n) if np.iterable(n) else n).tolist()
    rows = [{}] if design is None else _rows(design, max(len(sizes), 1))
    if (n is None) != ("n" in rows[0]):
        raise InputError("Give the sample sizes once: as n, or as a factor of design named 'n'.")
    if n is not None:
        sizes = [whole_number(size, "n", 2) for size in sizes]
        if not sizes or len(set(sizes)) < len(sizes):
            raise InputError(f"n must list one or more different sample sizes, not {sizes}.")
        rows = [{"n": size} | row for size in sizes for row in rows]
    if taken := [name for name in rows[0] if name in COLUMN_NAMES]:
        raise InputError(
            f"The factor name {listing(taken)} is also a column of a study's tables. Rename it."
        )
    cells: dict[str, Condition] = {}
    for cell in map(Condition.of, rows):
        if cells.setdefault(cell.label, cell) is not cell:
            raise InputError(f"design has the cell {cell} twice. List each cell once.")
    return list(cells.values())


def _require_few_cells(count: int) -> None:
    whole_number(count, "The number of cells", 0, _MOST_CELLS)


def _listed(levels: Iterable[Data]) -> list[Data]:
    """A range or an iterator may be far too long to list."""
    if isinstance(levels, Sized):
        _require_few_cells(len(levels))
    listed = list(islice(levels, _MOST_CELLS + 1))
    _require_few_cells(len(listed))
    return listed


def _rows(design: Data, n_sizes: int) -> list[dict[str, object]]:
    if isinstance(design, Mapping):
        names = distinct_names(design, "factor")
        levels = list(map(_levels, names, design.values()))
        _require_few_cells(n_sizes * math.prod(map(len, levels)))
        rows = [dict(zip(names, row, strict=True)) for row in product(*levels)]
    elif is_frame(design):
        _require_few_cells(n_sizes * len(design))
        names = distinct_names(design.columns, "factor")
        # A data frame stores None as NaN.
        columns = (
            [None if _is_missing(v) else v for v in design[c].to_list()] for c in design.columns
        )
        rows = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    elif isinstance(design, list | tuple) and all(isinstance(row, Mapping) for row in design):
        _require_few_cells(n_sizes * len(design))
        rows = [{str(name): value for name, value in row.items()} for row in design]
    else:
        raise InputError(
            "design must be a dict of each factor's levels, which are crossed, or a data frame "
            f"with a row for each cell, not {abbreviate(design)}."
        )
    if not rows or any(row.keys() != rows[0].keys() for row in rows):
        raise InputError("design must have at least one cell, and a level of every factor in each.")
    return [{name: row[name] for name in rows[0]} for row in rows]


def _levels(name: str, stated: Data) -> list[object]:
    if isinstance(stated, Mapping):
        return [Level(value, str(shown)) for shown, value in stated.items()]
    if isinstance(stated, str) or not np.iterable(stated):
        return [stated]
    return _listed(stated)


def _level(name: str, value: object) -> Level:
    if isinstance(value, Level):
        return value._replace(value=_plain(value.value))
    value = _plain(value)
    if _is_missing(value):
        raise InputError(f"A cell of design has no level of {name!r}. Give it one, or None.")
    if value is None or isinstance(value, str | int | float):
        return Level(value, value)
    text = _as_text(value)
    if " at 0x" in text or "<lambda>" in text:
        raise InputError(
            f"The level {abbreviate(value)} of {name!r} has no lasting name, which its cells' "
            "seeds need. Give that factor's levels as a dict of name to value."
        )
    return Level(value, text)


def _plain(value: Data) -> object:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _is_missing(value: object) -> bool:
    return (isinstance(value, float) and math.isnan(value)) or type(value).__name__ == "NAType"


def _as_text(value: Data) -> str:
    """The same text for equal values, such as 1 and 1.0, or a list and an array."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{k}: {_as_text(v)}" for k, v in value.items())) + "}"
    if isinstance(value, list | tuple | set | frozenset):
        items = list(map(_as_text, value))
        return f"({', '.join(items if isinstance(value, list | tuple) else sorted(items))})"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return getattr(value, "__name__", None) or repr(value)
