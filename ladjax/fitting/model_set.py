"""The candidates and their baselines, ready for data of one form. It is the only way to fit."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from ladjax.engine.checkpoint import Description
from ladjax.engine.digests import LIBRARY_DIGEST, program_digest, source_digest, trace_afresh
from ladjax.engine.effort import Effort
from ladjax.engine.memory import even_chunks
from ladjax.engine.programs import Fixed
from ladjax.errors import InputError
from ladjax.fitting.candidate import TERMS, Candidate, Fitter, Params, Peers
from ladjax.fitting.plain import PlainFitter
from ladjax.fitting.record import (
    FitRecord,
    ModelArrays,
    failed_if_not_finite,
    first_models,
    in_order,
    lacks_trace,
    side_by_side,
    training_weights,
    with_fold,
)
from ladjax.fitting.rows import common_unit
from ladjax.fitting.stacks import (
    ByFold,
    Correction,
    DataSets,
    Loss,
    Outcome,
    Stack,
    alike_positions,
)
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import namespace
from ladjax.numerics.device import current_device
from ladjax.support.checks import abbreviate, distinct_names, one_of
from ladjax.support.types import Data, Floats, Integers, NumpyOrJax

USUAL_FOLDS, _FEWEST_FOR_LOW_RANK = 5, 128


class FitOptions(NamedTuple):
    """The correction of in-sample losses, or held-out losses and whether to keep every fold's."""

    correction: Correction = "count"
    held_out: bool = False
    instability: bool = False

    @classmethod
    def checked(
        cls,
        candidates: list[Candidate],
        correction: Correction,
        folds: Data,
        instability: bool | None = None,
        has_groups: bool = False,
    ) -> tuple["FitOptions", Data]:
        """The options, and the folds or None. A search has both folds and instability by default.

        A count of parameters is no measure of overfitting to clusters, so they get the sandwich.
        """
        one_of(correction, "correction", ("count", "sandwich"))
        is_search = any(model.searched for model in candidates)
        if folds is None and is_search:
            folds = USUAL_FOLDS
        elif isinstance(folds, int | np.integer) and folds == 0:
            folds = None
        if folds is None:
            if instability:
                raise InputError("instability is that of the folds' fits. Give folds with it.")
            return cls("sandwich" if has_groups else correction), None
        if correction == "sandwich":
            remedy = "A search has folds, so leave out" if is_search else "Give folds or"
            raise InputError(
                f"Held-out losses need no correction. {remedy} correction"
                f"{'' if is_search else ', not both'}."
            )
        return cls(correction, True, is_search if instability is None else instability), folds


class Part(NamedTuple):
    """Models that are fitted together, and their places in the set."""

    fitter: Stack | PlainFitter
    positions: Integers


@dataclass(frozen=True, eq=False)
class ModelSet:
    """Its `models` are the K candidates, then `n_noise` noise models, then any flexible ones."""

    models: list[Candidate]
    fitters: list[Fitter]
    parts: list[Part]
    n_params: Floats
    n_candidates: int
    n_noise: int
    options: FitOptions

    @classmethod
    def of(
        cls, candidates: list[Candidate], sample: Data, options: FitOptions, baselines: bool
    ) -> "ModelSet":
        """From bound candidates, and a data set or its shapes."""
        noise = _distinct(model.noise_model() for model in candidates if baselines)
        # A flexible model that cannot be scored on new rows is no floor for held-out losses.
        has_floor = baselines and not options.held_out
        floor = _distinct(model.floor_model() for model in candidates if has_floor)
        models = Peers([*candidates, *noise, *floor])
        with jax.enable_x64(True):
            fitters = [model.fitter(sample, models) for model in models]
        parts = [_part(fitters, group, options) for group in alike_positions(fitters)]
        counts = np.array([fitter.count_params() for fitter in fitters], np.float64)
        return cls(list(models), fitters, parts, counts, len(candidates), len(noise), options)

    @property
    def candidates(self) -> list[Candidate]:
        return self.models[: self.n_candidates]

    @property
    def has_search(self) -> bool:
        return any(model.searched for model in self.candidates)

    @property
    def sizes(self) -> Floats | None:
        """If every candidate is a search: its size, plus any fixed parameters that others lack."""
        sizes = [model.searched.size for model in self.candidates if model.searched]
        if len(sizes) < self.n_candidates:
            return None
        counts = self.n_params[: self.n_candidates]
        return counts - (counts - sizes).min()

    @property
    def values_per_row(self) -> int:
        return sum(
            len(p.positions) * self.fitters[p.positions[0]].values_per_row() for p in self.parts
        )

    def bytes_held(self, n: int) -> int:
        """Roughly, by the fits to one data set."""
        return 8 * sum(len(at) * self.fitters[at[0]].values_held(n) for _, at in self.parts)

    @property
    def is_compiled(self) -> bool:
        return all(isinstance(part.fitter, Stack) for part in self.parts)

    @property
    def quick_stack(self) -> Stack | None:
        """The one stack of all the models, if they are quick to fit."""
        stack = self.parts[0].fitter
        is_quick = len(self.parts) == 1 and self.fitters[0].is_quick
        return stack if is_quick and isinstance(stack, Stack) else None

    @property
    def has_low_rank(self) -> bool:
        """Whether they are such a stack, and their losses span far fewer dimensions than K."""
        columns = self.fitters[0].squared_columns if self.quick_stack else 0
        return columns > 0 and len(self.models) >= max(
            columns * (columns + 1), _FEWEST_FOR_LOW_RANK
        )

    def check(self, data: Data) -> None:
        """Raise `InputError` if the values of one data set cannot be fitted."""
        with jax.enable_x64(True):
            for model in self.models:
                model.check(data)

    def fit(self, data: DataSets, length: int = 0) -> FitRecord:
        """Fit every model to every data set. Rows may be padded to `length`, to share a program."""
        return self.record([part.fitter.fit_each(data, length) for part in self.parts])

    def losses_of(self, fits: FitRecord, data: DataSets) -> NumpyOrJax:
        """The candidates' (B, K, n) losses, of each fit on a data set of its own."""
        pairs = zip(self.parts, fits.outcomes, strict=True)
        losses = self._in_order([[part.fitter.losses_of(outcome, data)] for part, outcome in pairs])
        if len(self.models) > self.n_candidates:
            losses = first_models(Fixed(self.n_candidates), losses)
        return losses[0]

    def held_out(
        self,
        data: DataSets,
        fold: NumpyOrJax,
        folds: int,
        length: int = 0,
        loss: Loss = "log",
        by_fold: bool = True,
    ) -> FitRecord:
        """Each row's loss under the fit that left out its fold, given (B, n) folds.

        The rest is of the fit that ended worst, since any of them can inflate the losses.
        Without `by_fold`, nothing is kept of each fold.
        """
        outcomes = []
        if not self.is_compiled:
            data, fold = data._replace(weights=np.asarray(data.weights)), np.asarray(fold)
        for fitter, _ in self.without_correction(loss).parts:
            kept = []
            for number in np.arange(folds):
                weights = training_weights(number, (fold, data.weights))
                outcome = fitter.fit_each(data._replace(weights=weights, units=None), length)
                if not number:
                    so_far = outcome
                if by_fold:
                    is_search = isinstance(fitter, Stack) and fitter.fitters.searches
                    terms = outcome.estimate.params[TERMS] if is_search else None
                    kept.append((outcome.losses if self.options.instability else None, terms))
                so_far = with_fold(number, (so_far, outcome, fold))
            outcome = failed_if_not_finite(None, (so_far, data.weights))
            outcomes.append(
                outcome._replace(by_fold=side_by_side(None, kept) if kept else ByFold())
            )
        return self.record(outcomes)

    def losses_by_fold(self, held_out: FitRecord) -> NumpyOrJax:
        """The candidates' (B, K, F, n) losses under each fold's fit, given `options.instability`."""
        losses = self._in_order([[outcome.by_fold.losses] for outcome in held_out.outcomes])
        return first_models(Fixed(self.n_candidates), losses)[0]

    def without_correction(self, loss: Loss = "log") -> "ModelSet":
        """The same models, for fits whose sandwich traces are not wanted."""
        parts = [
            Part(
                replace(fitter, correction="count", loss=loss)
                if isinstance(fitter, Stack)
                else fitter,
                places,
            )
            for fitter, places in self.parts
        ]
        return replace(self, parts=parts)

    def fell_back(self, fits: FitRecord) -> NumpyOrJax:
        """(B,): where a parameter count stood in for a sandwich trace."""
        if self.options.correction == "sandwich":
            return lacks_trace(None, fits.traces)
        return np.zeros(fits.traces.shape[0], bool)

    @property
    def counts(self) -> tuple[int, int]:
        """Of the candidates and of the noise models."""
        return self.n_candidates, self.n_noise

    def size_of(self, rows: int) -> Effort:
        """The effort that fitting this many rows in all would repay. It also sets the padding."""
        passes = max(fitter.passes for fitter in self.fitters)
        return Effort.suited_to(rows * self.values_per_row * passes)

    def effort_for(self, rows: int) -> Effort:
        """The same, or the least that suits a user's code."""
        effort = self.size_of(rows)
        is_own = all(fitter.is_quick for fitter in self.fitters)
        return effort if is_own else max(effort, Effort.MODEST)

    def pieces(self, n: int) -> Iterator[tuple["ModelSet", Integers]]:
        """Sets of one part each, small enough to share among cores, and their models' places."""
        # The heaviest go first, so that no core is left with a long task at the end.
        for part in sorted(
            self.parts, key=lambda p: -self.fitters[p.positions[0]].values_per_row()
        ):
            own = replace(self, parts=[part]).bytes_held(n) // len(part.positions)
            is_one_search = self.fitters[part.positions[0]].searches
            for positions in even_chunks(part.positions[::-1], 1 if is_one_search else own):
                fitters = [self.fitters[position] for position in positions]
                piece = replace(
                    self,
                    models=[self.models[position] for position in positions],
                    fitters=fitters,
                    parts=[_part(fitters, list(range(len(fitters))), self.options)],
                    n_params=self.n_params[positions],
                )
                yield piece, positions

    def fingerprint(self, shapes: Data, n: int) -> str:
        """A hash of how the compiled models are fitted to data of these shapes."""
        return "".join(program_digest(trace) for trace, _ in self._traces(shapes, n))

    def parameter_shapes(self, shapes: Data, n: int) -> list[Params]:
        """Those of each compiled part, with its models on the first axis."""
        return [outcome.estimate.params for _, outcome in self._traces(shapes, n)]

    def _traces(self, shapes: Data, n: int) -> Iterator[tuple[ClosedJaxpr, Outcome]]:
        for stack, _ in self.parts:
            if isinstance(stack, Stack):
                with jax.enable_x64(True):
                    arguments = np.zeros(2, np.uint32), np.uint32(0), shapes, np.ones(n)
                    yield trace_afresh(stack.fit, *arguments)

    def described(self, study: Description) -> Description:
        """With what a checkpoint can know of the models in plain Python."""
        hints = {
            f"Model {model.name!r}, Python {sys.version_info[:2]}": source_digest(model.functions())
            for model in self.candidates
            if model.functions()
        }
        is_compiled = [fitter.is_compiled for fitter in self.fitters[: self.n_candidates]]
        return study._replace(hints={**study.hints, **hints}, is_compiled=is_compiled)

    def record(self, outcomes: list[Outcome]) -> FitRecord:
        """The parts' outcomes, in the models' order."""
        count = outcomes[0].losses.shape[0]
        raised = None if self.is_compiled else np.full(count, "", object)
        by_part = []
        for (fitter, places), outcome in zip(self.parts, outcomes, strict=True):
            status, n_params = outcome.estimate.status, outcome.n_params
            if n_params is None:
                n_params = np.tile(self.n_params[places], (count, 1))
            by_part.append((outcome.losses, n_params, outcome.effective_params, status))
            if raised is not None and isinstance(fitter, PlainFitter):
                for row in np.flatnonzero(status == Status.RAISED).tolist():
                    message = outcome.estimate.params[row, 0].message
                    raised[row] = raised[row] or f"model {fitter.name!r} raised {message}"
        return FitRecord._make((*self._in_order(by_part), outcomes, raised))

    def _in_order(self, by_part: Sequence[ModelArrays]) -> ModelArrays:
        if len(by_part) == 1:
            return by_part[0]
        order = np.argsort(np.concatenate([part.positions for part in self.parts]))
        return in_order(Fixed(tuple(order.tolist())), by_part)


def explainable_loss(counts: tuple[int, int], mean_loss: NumpyOrJax) -> NumpyOrJax:
    """The delta at which tau is 1, from a set's `counts`, and its mean losses on the last axis."""
    xp = namespace(mean_loss)
    own, *baselines = xp.split(mean_loss, [counts[0], sum(counts)], -1)
    # A baseline may have no finite loss.
    noise, floor = (b.min(-1, where=xp.isfinite(b), initial=np.inf) for b in baselines)
    with np.errstate(invalid="ignore"):
        return noise - xp.where(xp.isfinite(floor), floor, own.min(axis=-1))


def fitters_version() -> str:
    """What a fingerprint of models depends on besides them."""
    return f"jax {jax.__version__}, ladjax {LIBRARY_DIGEST}, {current_device().name}"


def check_candidates(candidates: Sequence[Candidate] | Candidate) -> list[Candidate]:
    """One or more candidates with distinct names."""
    try:
        listed = [candidates] if isinstance(candidates, Candidate) else list(candidates)
    except TypeError:
        listed = []
    if not listed or not all(isinstance(item, Candidate) for item in listed):
        raise InputError(
            f"candidates must be a list of models from ladjax.models, not {abbreviate(candidates)}."
        )
    distinct_names(candidate.name for candidate in listed)
    common_unit(listed)
    return listed


def _part(fitters: list[Fitter], positions: list[int], options: FitOptions) -> Part:
    first, alike = fitters[positions[0]], [fitters[position] for position in positions]
    fitter = first if isinstance(first, PlainFitter) else Stack.of(alike, options.correction)
    return Part(fitter, np.array(positions))


def _distinct(models: Iterable[Candidate | None]) -> list[Candidate]:
    return list({model.name: model for model in models if model is not None}.values())
