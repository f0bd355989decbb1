"""Follow a costly evaluation as its rows arrive, to drop models and stop early."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from ladjax.arguments.losses import check_finite
from ladjax.arguments.options import PerModel
from ladjax.arguments.request import per_model
from ladjax.core import sequential
from ladjax.core.moments import Moments
from ladjax.core.sequential import FEWEST_ROWS, Standing, Tracked
from ladjax.engine.effort import Effort
from ladjax.engine.programs import Program
from ladjax.errors import InputError, warn, warned
from ladjax.io.loss_table import LossTable, as_loss_table, numbered_names, row_blocks
from ladjax.results.display import MOST_MODELS, NAME_WIDTH
from ladjax.support.alignment import align_to_rows, is_frame
from ladjax.support.checks import (
    abbreviate,
    distinct_names,
    finite_number,
    listing,
    non_negative_array,
    positive_number,
    probability,
)
from ladjax.support.limits import require_memory
from ladjax.support.names import short_names
from ladjax.support.report import (
    Column,
    Report,
    Reported,
    Table,
    counted,
    data_frame,
    exact_number,
    number,
)
from ladjax.support.storage import Content, Saved
from ladjax.support.types import Booleans, Data

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_VALUES, _MATRICES_HELD = 2**20, 8
_SETTINGS = "complexity", "names", "delta", "level", "scale", "higher_is_better"
_CONTRADICTED = (
    "Later rows contradict the bounds from earlier ones, so this answer cannot be trusted. The "
    "usual cause is rows sorted by task or difficulty. Shuffle them, and start a new Monitor."
)

_start = Program(sequential.start_tracking, static=(0,))
_add_rows = Program(sequential.add_rows)
_tighten = Program(sequential.tighten)
_standing = Program(sequential.standing)
_pair_moments = Program(sequential.pair_moments)


class Monitor(Reported, Saved):
    """A confidence set for the simplest model within delta, valid however often you look.

    Give it held-out losses as they are computed, on independent rows in random order. It says
    which models need no more rows, and when to stop. Its memory does not grow with the rows.
    `save` writes it to a file, and `ladjax.load` returns a monitor that carries on from there.

    The guarantee is asymptotic, and nothing is concluded from fewer than 100 rows.

    Args:
        complexity: What "simplest" means, as a sequence or a dict by name.
        delta: The tolerance, in loss per row, or per unit if the rows have counts.
        names: By default the keys of `complexity`, or else model_1, model_2 and so on.
        level: The probability that the set holds the right models at every look.
        scale: A large difference between two models' losses on one row. Every pair is taken to
            have differed by this much twice more than it has, in case such rows are rare. The
            default suits accuracy as a fraction, and nats. For percentages, give 100.
        higher_is_better: True if the blocks hold a score such as accuracy, and not a loss.

    Attributes:
        evaluations: (K,) the number of rows that were used of each model.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> rng = np.random.default_rng(0)
        >>> monitor = ladjax.Monitor(complexity={"small": 1, "medium": 7, "large": 70}, delta=0.05)
        >>> while not monitor.settled:
        ...     monitor.update(rng.random((50, 3)) < [0.5, 0.2, 0.2])
        >>> monitor.confidence_set()
        ['medium']
    """

    def __init__(
        self,
        *,
        complexity: PerModel,
        delta: float,
        names: Sequence[str] | None = None,
        level: float = 0.95,
        scale: float = 1.0,
        higher_is_better: bool = False,
    ) -> None:
        self.names = _model_names(names, complexity)
        self.complexity = per_model(complexity, "complexity", self.names)
        self.delta = float(non_negative_array(finite_number(delta, "delta"), "delta"))
        self.level = probability(level, "level")
        self.scale = positive_number(scale, "scale")
        self.higher_is_better = bool(higher_is_better)
        size = len(self.names)
        request = f"Monitoring {counted(size, 'model')}"
        require_memory(_MATRICES_HELD * 8 * size**2, request, "Monitor fewer.")
        self.evaluations = np.zeros(size, np.int64)
        self._has_counts = False
        with Effort.LEAST.applied():
            self._keep(_start(size))

    @property
    def n(self) -> int:
        """The number of rows so far, which is where a resumed evaluation goes on."""
        return int(self._tracked.moments.n)

    @property
    def active(self) -> Booleans:
        """(K,) whether each model still needs evaluating. A dropped model never returns."""
        return np.array(self._standing.active)

    @property
    def settled(self) -> bool:
        """Whether one complexity remains in the set. More rows may still separate its models."""
        return bool(self._standing.settled)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Reasons to doubt the set."""
        return (_CONTRADICTED,) if self._standing.contradicted else ()

    def confidence_set(self) -> list[str]:
        """Models that include every best one of the simplest within delta. It only shrinks."""
        return list(compress(self.names, self._standing.in_set))

    def update(self, block: Data, *, counts: ArrayLike | None = None) -> None:
        """Take in new rows, and look once. A block that is refused changes nothing.

        Args:
            block: (rows, K) losses. Those of models that are not `active` are ignored, and may be
                NaN. A data frame or a dict is matched by name, and may leave those models out.
            counts: The number of units, such as tokens, that each row is a total over. Give it
                with every block or with none.
        """
        active = self.active
        table = self._active_columns(block)
        if not len(table.losses):
            return
        units = self._checked_counts(table, counts)
        _warn_of_unlike_rows(table)
        tracked, before, had_caveats = self._tracked, self.n, bool(self.caveats)
        with Effort.LEAST.applied():
            for start, rows in row_blocks(table.losses, max(_BLOCK_VALUES // len(active), 1)):
                check_finite(rows, table.names, start)
                length = Effort.LEAST.padded_length(len(rows))
                losses, sizes = np.zeros((length, len(active))), np.ones(length)
                losses[: len(rows), active] = rows
                losses *= -1 if self.higher_is_better else 1
                if units is not None:
                    sizes[: len(rows)] = units[start : start + len(rows)]
                tracked = _add_rows(tracked, losses, active, sizes, np.arange(length) < len(rows))
            self._keep(_tighten(tracked, active, self.level, self.scale))
        self.evaluations = self.evaluations + active * len(table.losses)
        self._has_counts = units is not None
        if before < FEWEST_ROWS <= self.n:
            self._warn_at_first_look(table.losses)
        if not had_caveats:
            warned(list(self.caveats))

    def to_frame(self) -> "pd.DataFrame":
        """A row per model: its evaluations, the bounds on its gap to the best, and its status."""
        return data_frame(
            model=self.names,
            complexity=self.complexity,
            evaluations=self.evaluations,
            gap_lower=self._standing.gap_lower,
            gap_upper=self._standing.gap_upper,
            in_set=self._standing.in_set,
            active=self.active,
        )

    def sections(self) -> Report:
        labels, standing = short_names(self.names, NAME_WIDTH), self._standing
        lower, upper = standing.gap_lower.tolist(), standing.gap_upper.tolist()
        in_set, active = np.asarray(standing.in_set), self.active
        status = np.where(in_set, "in the set", np.where(active, "may be the best", "dropped"))
        shown = np.sort(np.lexsort([~active, ~in_set])[:MOST_MODELS])
        bounds = [
            f"{number(lower[k])} to {number(upper[k])}" if np.isfinite(upper[k]) else "unknown"
            for k in shown
        ]
        columns = [
            Column("model", [labels[k] for k in shown], numeric=False),
            Column("complexity", list(map(exact_number, self.complexity[shown]))),
            Column("rows", [f"{count:,}" for count in self.evaluations[shown]]),
            Column("gap", bounds),
            Column("status", list(status[shown]), numeric=False),
        ]
        answer = (
            f"{'Settled' if self.settled else 'Not settled'}. The confidence set for the simplest "
            f"model within {exact_number(self.delta)} of the best holds "
            f"{listing(compress(labels, in_set)) or 'no model'}."
        )
        heading = f"Gap to the best model, with {exact_number(100 * self.level)}% confidence"
        notes = [f"Showing {MOST_MODELS}. to_frame() has them all."]
        return Report(
            f"{counted(len(labels), 'model')} after {counted(self.n, 'row')}",
            [Table(f"{heading} over all models and looks", columns)],
            notes if len(shown) < len(labels) else [],
            self.caveats,
            [answer],
        )

    def _keep(self, tracked: Tracked) -> None:
        standing = _standing(tracked.lower, self.complexity, self.delta)
        self._tracked: Tracked = jax.device_get(tracked)
        self._standing: Standing = jax.device_get(standing)

    def _active_columns(self, block: Data) -> LossTable:
        table, wanted = as_loss_table(block), list(compress(self.names, self.active))
        if table.signed and self.higher_is_better:
            raise InputError(
                "These values are already losses, with lower better. Make the Monitor without "
                "higher_is_better."
            )
        is_named = is_frame(block) or isinstance(block, Mapping | LossTable)
        if not is_named and len(table.names) != len(self.names):
            raise InputError(
                f"The block has {counted(len(table.names), 'column')}, but there are "
                f"{len(self.names):,} models. Give each a column, with NaN if it is not active."
            )
        column = {name: k for k, name in enumerate(table.names if is_named else self.names)}
        if unknown := sorted(set(column) - set(self.names)):
            raise InputError(
                f"The block has the unknown models {listing(unknown)}. Name its columns "
                f"{listing(self.names)}, or pass an array in that order."
            )
        if absent := [name for name in wanted if name not in column]:
            raise InputError(f"The block lacks {listing(absent)}. Evaluate every active model.")
        return replace(table, names=wanted, losses=table.losses[:, [column[n] for n in wanted]])

    def _checked_counts(self, table: LossTable, counts: ArrayLike | None) -> np.ndarray | None:
        given = (
            table.counts if counts is None else align_to_rows(table.rows, counts, "counts", False)
        )
        if self.n and self._has_counts != (given is not None):
            raise InputError(
                f"Earlier blocks had {'counts' if self._has_counts else 'no counts'}. Give counts "
                "with every block or with none."
            )
        if given is None:
            return None
        units = non_negative_array(given, "counts")
        if units.shape != (len(table.losses),):
            raise InputError(
                f"counts has shape {units.shape}. Give one count for each of the block's "
                f"{counted(len(table.losses), 'row')}."
            )
        if not units.all():
            raise InputError(f"counts[{units.argmin()}] is 0. Leave out rows that count nothing.")
        return units

    def _warn_at_first_look(self, rows: np.ndarray) -> None:
        if self.scale < 100 and rows.any() and np.isin(np.abs(rows), (0, 100)).all():
            warn(
                "The values look like percentages, and the bounds may be too narrow for those. "
                "Start a new Monitor with scale=100, or give fractions."
            )
        if len(self.names) > 1 and not np.ptp(self.complexity):
            warn(
                "All the models have one complexity, so the monitor was settled from the start. To "
                "find the best of them, go on until confidence_set() has one name."
            )
        with Effort.LEAST.applied():
            differences, scatter = jax.device_get(_pair_moments(self._tracked.moments))
        typical = np.sqrt(differences**2 + scatter / self.n).max()
        if 0 < typical < self.scale / 100 and not self.settled:
            warn(
                f"The models' losses differ by about {number(typical)} on a row, far less than "
                f"scale = {exact_number(self.scale)}, which will delay the answer. Unless such "
                "large differences can occur, start a new Monitor with a smaller scale."
            )

    def _content(self) -> Content:
        return {name: getattr(self, name) for name in _SETTINGS} | {
            "evaluations": self.evaluations,
            "has_counts": self._has_counts,
            "moments": self._tracked.moments,
            "lower": self._tracked.lower,
        }

    @classmethod
    def _from_content(cls, content: Content) -> Self:
        monitor = cls(**{name: content[name] for name in _SETTINGS})
        monitor.evaluations, monitor._has_counts = content["evaluations"], content["has_counts"]
        with Effort.LEAST.applied():
            monitor._keep(Tracked(Moments(**content["moments"]), content["lower"]))
        return monitor


def _model_names(names: Sequence[str] | None, complexity: Data) -> list[str]:
    if names is None and hasattr(complexity, "keys"):
        keys = list(complexity.keys())
        names = None if hasattr(complexity, "iloc") and keys == list(range(len(keys))) else keys
    if names is None:
        names = numbered_names(len(complexity) if np.ndim(complexity) else 0)
    if isinstance(names, str) or not np.iterable(names) or not len(names := list(names)):
        raise InputError(
            "Give complexity, and any names, as a list with an entry for each model, not "
            f"{abbreviate(names or complexity)}."
        )
    return distinct_names(names)


def _warn_of_unlike_rows(table: LossTable) -> None:
    roles = ("groups", "strata", "sample_weight")
    if given := [role for role in roles if getattr(table, role) is not None]:
        warn(
            f"The block has {' and '.join(given)}, which a Monitor does not use: it takes the rows "
            "as independent, alike in weight and in random order. If they are, pass an array."
        )
