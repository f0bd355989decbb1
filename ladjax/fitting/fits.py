"""The results of fitting candidates to one data set, and to many."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Self

import jax
import numpy as np

from ladjax.errors import InputError, warned
from ladjax.fitting.candidate import Candidate, Params
from ladjax.fitting.coefficients import averaging_shares, coefficient_table, model_positions
from ladjax.fitting.data import Data, count_rows
from ladjax.fitting.held_out import Fitted, FittedModels
from ladjax.fitting.rows import (
    Missing,
    advice_on_missing,
    common_response,
    naming_rows,
    redundant_params,
    split_labels,
)
from ladjax.fitting.status import Status, has_converged
from ladjax.fitting.survey import Survey
from ladjax.fitting.terms import term_changes
from ladjax.io.joining import common_kind
from ladjax.io.loss_table import LossTable
from ladjax.support.alignment import restored_labels, storable_labels
from ladjax.support.checks import listing
from ladjax.support.names import short_names
from ladjax.support.report import (
    Column,
    Report,
    Reported,
    Table,
    counted,
    data_frame,
    formatted,
    tidy_frame,
)
from ladjax.support.storage import Content, Saved

if TYPE_CHECKING:
    import pandas as pd

_MOST_PRINTED = 40


def discreteness(candidates: list[Candidate], fitted: list[Fitted]) -> dict[str, bool | None]:
    """By model, whether its losses come from probabilities and not densities, if that is known."""
    each = zip(candidates, fitted, strict=False)
    return {model.name: fitter.is_discrete(params) for model, (fitter, params) in each}


class ByModel(dict[str, Params]):
    """A dict by model name that can also be indexed by position."""

    def __missing__(self, key: object) -> Params:
        if isinstance(key, int | np.integer):
            return list(self.values())[key]
        raise KeyError(key)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fits(Reported, Saved):
    """Fitted candidates, from `ladjax.fit`. Pass it to `ladjax.compare`.

    The optimisers are local: "converged" means a stationary point, the best that the restarts
    found, and is no proof that a better one does not exist.

    Attributes:
        names: The K models.
        losses: (n, K), without bias correction or penalty; held-out if `folds` was given.
        n_params: (K,) counts of free parameters. NaN for an `External` model that has none.
        effective_params: (K,), 2n times the bias correction that `compare` will add: the counts,
            the sandwich traces, or zeros for held-out losses.
        held_out: Whether the losses come from cross-validation.
        params: Each model's parameters, by name or position, as fitted to all the rows.
        status: How each fit ended, as the lower-case name of a `ladjax.models.Status`.
        steps: (K,) optimiser steps.
        gradient_norm: (K,) lengths of the final gradients, per observation.
        integration_error: (K,) numerical errors of the mean losses; 0 where they are exact.
        noise: The mean loss of the family's noise model, or None.
        floor: The mean loss of the family's flexible model, or None.
        caveats: What went wrong, by model. Each was also issued as a warning.
        notes: What was done on request, such as leaving out rows with missing values.
        unit: What the losses are, if that is known and is not nats.
        terms: For each regression, a tuple of its terms: for a search, those that it chose on all
            the rows. Other models have None.
        instability: (K, K) covariance that fits to folds or clusters add to the mean losses'.
        groups: As given to `ladjax.fit`, but numbered from 0.
        sample_weight: As given to `ladjax.fit`.
        counts: As given to `ladjax.fit`.
        strata: As given to `ladjax.fit`, but numbered from 0.
        candidates: The models. None after loading from a file, which holds no code.
        data: The data as arrays. None after loading from a file.
        rows: The data's pandas index, by which `groups` and `noise` are matched, or None.
    """

    names: list[str]
    losses: np.ndarray
    n_params: np.ndarray
    effective_params: np.ndarray
    held_out: bool
    params: ByModel
    status: list[str]
    steps: np.ndarray
    gradient_norm: np.ndarray
    integration_error: np.ndarray
    noise: float | None
    floor: float | None
    caveats: list[str]
    notes: tuple[str, ...] = ()
    unit: str | None = None
    terms: list[tuple[str, ...] | None] | None = None
    instability: np.ndarray | None = None
    groups: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    counts: np.ndarray | None = None
    strata: np.ndarray | None = None
    _sizes: np.ndarray | None = None
    _term_shares: dict[str, dict[str, float]] | None = None
    _assumes_independence: bool = True
    candidates: list[Candidate] | None = field(default=None, metadata={"saved": False})
    data: Data = field(default=None, metadata={"saved": False})
    rows: "pd.Index | None" = field(default=None, metadata={"saved": False})
    _fitted: FittedModels | None = field(default=None, metadata={"saved": False})

    @property
    def converged(self) -> np.ndarray:
        """(K,) booleans: whether each fit reached a local optimum, perhaps on a bound."""
        return has_converged(np.array([Status[name.upper()] for name in self.status]))

    def summary(self) -> "pd.DataFrame":
        """A row per model: its size, its mean loss and how its fit ended."""
        return data_frame(
            model=self.names,
            n_params=self.n_params,
            effective_params=self.effective_params,
            mean_loss=self._mean_loss,
            status=self.status,
            converged=self.converged,
            steps=self.steps,
            gradient_norm=self.gradient_norm,
            integration_error=self.integration_error if self.integration_error.any() else None,
        ).set_index("model")

    def term_frequencies(self) -> "pd.DataFrame":
        """The share of the folds in which a search chose each term, with a row for each size."""
        import pandas as pd

        if not self._term_shares or not self.held_out:
            raise InputError(
                "Only a search with folds chooses terms in each fold. Give formula_candidates or "
                "glm_candidates the subsets 'forward', 'best' or 'lasso'."
            )
        frame = pd.DataFrame(list(self._term_shares.values()), list(self._term_shares))
        return frame.fillna(0.0).rename_axis(index="model", columns="term")

    def to_frame(self) -> "pd.DataFrame":
        """The loss matrix, with a column for each model and the data's labels of the rows."""
        frame = data_frame(**dict(zip(self.names, self.losses.T, strict=True)))
        return frame if self.rows is None else frame.set_axis(self.rows)

    def coefficients(self, models: Sequence[str | int] | str | int | None = None) -> "pd.DataFrame":
        """A row per model and coefficient: `model`, `term`, `estimate` and its error `se`.

        The errors are the sandwich's, and allow for any groups and weights. They ignore the
        selection: for a model or terms chosen on these data, they are too small. The error is NaN
        for a redundant column, and for a parameter on a bound. Dispersions are in `params`.

        Args:
            models: The models to list, by name or position. By default, all.
        """
        fitted = self._with_code("give standard errors").refreshed()
        positions = model_positions(self.names if models is None else models, self.names, "models")
        return coefficient_table(fitted, positions, self._survey, len(self.losses))

    def predict(self, x: Data, *, weights: Data = None) -> np.ndarray:
        """(rows, K) at the rows of `x`: the mean of a regression or curve, or else the density.

        A regression takes its predictors, with any offset. For a binomial one the mean is the
        probability of success.

        Args:
            x: New rows, in the form of those that were fitted.
            weights: Give the (rows,) average over models instead. These are K numbers, such as
                `result.scores_at(delta)`, or a dict or Series by name. They are scaled to sum to 1.
        """
        fitted = self._with_code("predict")
        shares = None if weights is None else averaging_shares(weights, self.names)
        is_used = np.ones(len(self.names), bool) if shares is None else shares > 0
        rows, models = fitted.rows_to_predict(x), compress(fitted.candidates, is_used)
        with jax.enable_x64(True), naming_rows(split_labels(x).row_labels):
            columns = [model.predict(self.params[model.name], rows) for model in models]
        self._warn_of_undetermined(fitted, rows, is_used)
        table = np.column_stack([np.broadcast_to(column, count_rows(rows)) for column in columns])
        return table if shares is None else table @ shares[is_used]

    def losses_on(self, data: Data, *, missing: Missing = "refuse") -> LossTable:
        """The losses on held-out rows, ready for `ladjax.compare`, which then corrects nothing.

        Columns that `fit` was given by name as groups, weights, counts or strata are read again.

        Args:
            data: New observations, in the form of those that were fitted.
            missing: As for `ladjax.fit`.
        """
        fitted = self._with_code("score new data").refreshed()
        given, by_row = fitted.new_rows(data, missing)
        with advice_on_missing(given, fitted.candidates):
            rows = fitted.rows_to_score(given.source)
        doubts = self._warn_of_undetermined(fitted, rows)
        scored = [model.on(rows, given.source) for model in fitted.models]
        losses, errors = map(np.array, zip(*scored, strict=True))
        survey = Survey(**by_row)
        noise = [survey.mean(model.on(rows, given.source)[0]) for model in fitted.noise]
        return replace(
            self._table(rows, given.source),
            losses=losses.T,
            effective_params=None,
            held_out=True,
            noise=min((float(mean) for mean in noise if np.isfinite(mean)), default=None),
            floor=None,
            integration_error=errors if errors.any() else None,
            caveats=(*self.caveats, *doubts),
            rows=given.row_labels,
            notes=given.notes,
            instability=None,
            assumes_independence=False,
            is_refittable=False,
            lacks=tuple(role for role in self._survey.given if role not in by_row),
            **survey._asdict(),
        )

    def to_table(self) -> LossTable:
        """The losses with all that is known about them, as `ladjax.compare` reads them."""
        if not self.held_out and np.isnan(self.n_params).any():
            raise InputError(
                f"{listing(compress(self.names, np.isnan(self.n_params)))} cannot be compared on "
                "the rows that were fitted, for want of n_params. Give it a count, or compare "
                "held-out losses: from ladjax.fit with folds, or from losses_on."
            )
        return self._table(self.data, self._fitted and self._fitted.source)

    def _warn_of_undetermined(
        self, fitted: FittedModels, rows: Data, is_used: np.ndarray | bool = True
    ) -> list[str]:
        """New rows may need a coefficient that the fitted rows could not determine."""
        lacks_rank = self.n_params < fitted.model_set.n_params[: len(self.names)]
        if not (models := list(compress(fitted.candidates, lacks_rank & is_used))):
            return []
        needs_more = redundant_params(models, self.data, rows) < redundant_params(models, self.data)
        if not needs_more.any():
            return []
        names = listing(model.name for model in compress(models, needs_more))
        caveat = (
            f"The fitted rows do not determine what {names} should predict for some of the new "
            "rows, as in a cell that was empty. The values there are arbitrary: leave out those "
            "rows, or the collinear term."
        )
        return warned([caveat])

    def _table(self, data: Data, source: Data) -> LossTable:
        kinds = (
            {}
            if self._fitted is None
            else discreteness(self._fitted.candidates, self._fitted.models)
        )
        return LossTable(
            names=self.names,
            losses=self.losses,
            n_params=None if np.isnan(self.n_params).any() else self.n_params,
            effective_params=self.effective_params,
            held_out=self.held_out,
            signed=True,
            noise=self.noise,
            floor=self.floor,
            integration_error=self.integration_error if self.integration_error.any() else None,
            caveats=tuple(self.caveats),
            rows=self.rows,
            response=common_response(self.candidates or [], data, source),
            unit=self.unit,
            discrete=common_kind(kinds),
            notes=self.notes,
            complexity=self._sizes,
            assumes_independence=self._assumes_independence,
            is_refittable=bool(self.n_params.any()),
            instability=self.instability,
            terms=self.terms,
            searched=tuple(map(self.names.index, self._term_shares or ())),
            **self._survey._asdict(),
        )

    @property
    def _survey(self) -> Survey:
        return Survey(self.groups, self.sample_weight, self.counts, self.strata)

    @property
    def _mean_loss(self) -> np.ndarray:
        return self._survey.mean(self.losses)

    def _with_code(self, purpose: str) -> FittedModels:
        if self._fitted is None:
            raise InputError(
                f"A saved result holds no code, so it cannot {purpose}. Fit the models again."
            )
        return self._fitted

    def _content(self) -> Content:
        return super()._content() | {"rows": storable_labels(self.rows)}

    @classmethod
    def _from_content(cls, content: Content) -> Self:
        rows = restored_labels(content.pop("rows", None))
        return cls(params=ByModel(content.pop("params")), rows=rows, **content)

    def sections(self) -> Report:
        shown, rows = slice(_MOST_PRINTED), counted(len(self.losses), "observation")
        columns = [
            Column("model", short_names(self.names, 38)[shown], numeric=False),
            Column("parameters", formatted(self.n_params[shown], "g")),
            Column("mean loss", formatted(self._mean_loss[shown], ".6g")),
            Column(
                "status", [name.replace("_", " ") for name in self.status[shown]], numeric=False
            ),
            Column("steps", formatted(self.steps[shown], "d")),
            Column("gradient norm", formatted(self.gradient_norm[shown], ".1e")),
        ]
        if self.integration_error.any():
            columns.append(
                Column("integration error", formatted(self.integration_error[shown], ".1e"))
            )
        if self._term_shares and self.terms:
            added = term_changes(self.terms)[shown]
            columns[4:6] = [Column("terms, against the row above", added, numeric=False)]
        title = f"{counted(len(self.names), 'model')} fitted to {rows}"
        table = Table(
            "Held-out losses" if self.held_out else "In-sample losses, not bias-corrected", columns
        )
        notes = list(self.notes)
        if len(self.names) > _MOST_PRINTED:
            notes.append(f"Showing the first {_MOST_PRINTED}. summary() has them all.")
        return Report(title, [table], notes, self.caveats)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupedFits(Reported, Saved, Mapping[Hashable, Fits]):
    """A mapping from each group's label to its `Fits`, from `ladjax.fit(..., by=...)`.

    Attributes:
        labels: The G groups, in order of appearance.
        names: The K models.
        status_codes: (G, K) values of `ladjax.models.Status`.
        mean_loss: (G, K), without bias correction.
        caveats: Counts of what went wrong, by model.
        fits: The groups' fits by position. Each is put together when it is asked for.
        notes: As in `Fits`.
    """

    labels: list[Hashable]
    names: list[str]
    status_codes: np.ndarray
    mean_loss: np.ndarray
    caveats: list[str]
    fits: Sequence[Fits]
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> np.ndarray:
        """(G, K) booleans."""
        return has_converged(self.status_codes)

    def summary(self) -> "pd.DataFrame":
        """A row per group and model: the mean loss and how the fit ended."""
        return tidy_frame(
            group=np.fromiter(self.labels, object)[:, None],
            model=np.array(self.names, object),
            mean_loss=self.mean_loss,
            status=np.array([status.name.lower() for status in Status], object)[self.status_codes],
            converged=self.converged,
        )

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.labels)}

    def __getitem__(self, label: Hashable) -> Fits:
        return self.fits[self._positions[label]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def _from_content(cls, content: Content) -> Self:
        return cls(fits=list(map(Fits._from_content, content.pop("fits"))), **content)

    def sections(self) -> Report:
        columns = [Column("model", self.names, numeric=False)]
        counts = [Counter(codes.tolist()) for codes in self.status_codes.T]
        for code in np.unique(self.status_codes):
            heading = Status(code).name.lower().replace("_", " ")
            columns.append(Column(heading, [f"{count[code]:,}" for count in counts]))
        title = f"{counted(len(self.names), 'model')} fitted to {counted(len(self), 'group')}"
        return Report(title, [Table("How the fits ended", columns)], self.notes, self.caveats)
