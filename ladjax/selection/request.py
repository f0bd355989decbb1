"""The arguments that `compare`, `sweep` and `bootstrap` share, from raw to checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ladjax.engine.keys import Stream, seed_words, stream_root
from ladjax.io.table import LossTable
from ladjax.selection.scoring import Scoring, check_scoring, require_affordable
from ladjax.selection.sizes import Sizes, check_sizes
from ladjax.selection.sources import loss_sign
from ladjax.selection.tolerances import DEFAULT_GRID_SIZE, Tolerances, check_tolerances


@dataclass(frozen=True)
class Request:
    """A table of losses and everything that was asked about it."""

    table: LossTable
    sign: float
    sizes: Sizes
    tolerances: Tolerances
    scoring: Scoring
    words: np.ndarray

    @property
    def root(self) -> np.ndarray:
        return stream_root(self.words, Stream.DRAWS)

    @property
    def grid_size(self) -> int:
        return DEFAULT_GRID_SIZE if self.tolerances.grid is None else len(self.tolerances.grid)


def check_request(
    table: LossTable, given: dict[str, Any], replicates: int | None = None
) -> Request:
    """Check an entry point's arguments, `given` by name as `ladjax.compare` has them."""
    sign = loss_sign(table, given["log_likelihood"])
    sizes = check_sizes(table, given["n_params"], given["complexity"])
    tolerances = check_tolerances(
        given["delta"], given["tau"], given["noise"], given["floor"], sign, table
    )
    deltas = DEFAULT_GRID_SIZE if tolerances.grid is None else len(tolerances.grid)
    require_affordable(len(table.names), given["draws"], deltas, replicates)
    names = "draws", "prior", "temperature", "covariance", "within", "sampler"
    options = {name: given[name] for name in names}
    scoring = check_scoring(sizes.complexity, **options, replicated=replicates is not None)
    return Request(table, sign, sizes, tolerances, scoring, seed_words(given["seed"]))
