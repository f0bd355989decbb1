"""A size of model, whose terms a search chooses anew from whichever rows it is given."""

from collections.abc import Collection, Iterable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Params, Peers, Searched, Shared
from ladjax.fitting.data import count_rows
from ladjax.models.formula.candidate import BoundFormula, Formula
from ladjax.models.glm.candidate import Glm
from ladjax.models.search.best import require_feasible
from ladjax.models.search.fitter import SearchFitter, SearchName
from ladjax.models.search.space import Space
from ladjax.support.report import counted
from ladjax.support.types import Data, NumpyOrJax


class Search(Candidate):
    """The model of one size that a search finds among the terms of `largest`.

    Until a formula is bound to data, `space` takes each of its terms for one column.
    """

    has_squared_error = True
    searched: Searched

    def __init__(
        self,
        largest: Glm | Formula,
        search: SearchName,
        space: Space,
        always: tuple[str, ...],
        size: int,
    ) -> None:
        self.largest, self.search, self.space = largest, search, space
        self.family, self.learns_from_data = largest.family, largest.learns_from_data
        self.searched = Searched(size, space.names, always)
        self.name = f"{largest.name.partition(':')[0]}: {search}, {counted(size, 'term')}"

    def bound_to(self, source: Data, shared: Shared) -> Candidate:
        if (key := (Search, id(self.largest))) not in shared:
            largest, space = self.largest.bound_to(source, shared), self.space
            if isinstance(largest, BoundFormula):
                widths = largest.term_widths(fixed := len(self.searched.always))
                space = replace(space, widths=widths[fixed:], n_fixed=sum(widths[:fixed]))
            if self.search == "best":
                require_feasible(space, self.family == "gaussian")
            shared[key] = largest, space
        bound = copy(self)
        bound.largest, bound.space = largest, _ = shared[key]
        bound.derive, bound.data_notes = largest.derive, largest.data_notes
        bound.data_caveats = largest.data_caveats
        return bound

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> SearchFitter:
        shared = peers.shared if isinstance(peers, Peers) else {}
        if (key := (Search, id(self.largest))) not in shared:
            shared[key] = self.largest.fitter(data)
        return SearchFitter(np.array(self.searched.size), shared[key], self.search, self.space)

    def check(self, data: Data) -> None:
        # Every size reads the same columns, so one of them speaks for all.
        if self.searched.size == self.space.max_terms or not self.searched.size:
            self.largest.check(data)
        if (n := count_rows(data)) <= self.space.first + self.searched.size:
            raise InputError(
                f"Model {self.name!r} has too many coefficients for {n:,} rows. Give max_terms, "
                "well below the number of rows."
            )

    def check_held_out(self, data: Data, fitted: Data) -> None:
        self.largest.check_held_out(data, fitted)

    def variables(self) -> Collection[str]:
        return self.largest.variables()

    def columns_among(self, names: Iterable[str]) -> list[str]:
        return self.largest.columns_among(names)

    def pooled_terms(self) -> list[str]:
        return self.largest.pooled_terms()

    def observed(self, data: Data) -> NumpyOrJax | None:
        return self.largest.observed(data)

    def noise_model(self) -> Candidate | None:
        return self.largest.noise_model()

    def predict(self, params: Params, x: Data) -> NumpyOrJax | float:
        assert isinstance(self.largest, Glm)
        return self.largest.predict(dict.fromkeys(self.largest.columns, 0.0) | params, x)
