"""The candidates and their baselines, ready for data of one form. It is the only way to fit."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from ladjax.core.units import overfitting_bias
from ladjax.engine.checkpoint import Description
from ladjax.engine.chunks import even_chunks
from ladjax.engine.digests import LIBRARY_DIGEST, program_digest, source_digest, trace_afresh
from ladjax.engine.effort import Effort
from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate, Estimate, Fitter, Params, Peers
from ladjax.fitting.plain import PlainFitter
from ladjax.fitting.rows import common_unit
from ladjax.fitting.stacks import Correction, DataSets, Outcome, Stack, alike_positions
from ladjax.fitting.status import Status
from ladjax.numerics.arrays import on_cpu
from ladjax.support.checks import abbreviate, distinct_names, one_of
from ladjax.support.types import Booleans, Data, Floats, Integers, NumpyOrJax

_FEWEST_FOR_LOW_RANK = 128


class FitOptions(NamedTuple):
    """The correction of in-sample losses, and whether held-out losses take their place."""

    correction: Correction = "count"
    held_out: bool = False

    @classmethod
    def checked(cls, correction: Correction, folds: object) -> "FitOptions":
        one_of(correction, "correction", ("count", "sandwich"))
        if folds is not None and correction == "sandwich":
            raise InputError(
                "Held-out losses need no correction. Give folds or correction, not both."
            )
        return cls(correction, folds is not None)


class Part(NamedTuple):
    """Models that are fitted together, and their places in the set."""

    fitter: Stack | PlainFitter
    positions: Integers


class FitRecord(NamedTuple):
    """The fits of K models to B data sets.

    Attributes:
        losses: (B, K, n).
        n_params: (B, K), NaN where they cannot be counted.
        traces: (B, K) of the sandwich correction, infinite where there is none.
        status: (B, K).
        outcomes: All that each part of the set gave, its parameters included.
        raised: (B,) which fit raised and what, or "". None if all the models are compiled.
    """

    losses: NumpyOrJax
    n_params: Floats
    traces: Floats
    status: Integers
    outcomes: list[Outcome]
    raised: np.ndarray | None

    def bias(self, n: float) -> Floats:
        return overfitting_bias(np.where(np.isfinite(self.traces), self.traces, self.n_params), n)

    def first(self, count: int) -> "FitRecord":
        """Without the baselines, which follow the `count` candidates."""
        if count == self.status.shape[1]:
            return self
        own = (np.asarray(values)[:, :count] for values in self[:4])
        return FitRecord._make((*own, *self[4:]))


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
    def values_per_row(self) -> int:
        return sum(
            len(p.positions) * self.fitters[p.positions[0]].values_per_row() for p in self.parts
        )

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

    def held_out(self, data: DataSets, fold: Integers, folds: int, length: int = 0) -> FitRecord:
        """Each row's loss under the fit that left out its fold, given (B, n) folds.

        The rest is of the fit that ended worst, since any of them can inflate the losses.
        """
        outcomes = []
        for fitter, _ in self.without_correction().parts:
            for number in range(folds):
                weights = np.where(fold == number, 0, data.weights)
                outcome = jax.device_get(fitter.fit_each(data._replace(weights=weights), length))
                if not number:
                    losses, worst = np.empty(outcome.losses.shape), outcome.estimate
                sets, rows = np.nonzero(fold == number)
                losses[sets, :, rows] = outcome.losses[sets, :, rows]
                worst = worse_of(worst, outcome.estimate)
            finite = (np.isfinite(losses) | (data.weights == 0)[:, None]).all(axis=2)
            status = np.maximum(
                worst.status, np.where(finite, 0, Status.NOT_FINITE), dtype=np.int32
            )
            outcomes.append(outcome._replace(estimate=worst._replace(status=status), losses=losses))
        return self.record(outcomes)

    def without_correction(self) -> "ModelSet":
        """The same models, for fits whose sandwich traces are not wanted."""
        parts = [
            Part(
                replace(fitter, correction="count") if isinstance(fitter, Stack) else fitter, places
            )
            for fitter, places in self.parts
        ]
        return replace(self, parts=parts)

    def fell_back(self, fits: FitRecord) -> Booleans:
        """(B,): where a parameter count stood in for a sandwich trace."""
        return np.isinf(fits.traces.max(axis=1)) & (self.options.correction == "sandwich")

    def explainable(self, mean_loss: Floats) -> Floats:
        """The delta at which tau is 1, from all the models' mean losses on the last axis."""
        own, noise, floor = np.split(
            mean_loss, [self.n_candidates, self.n_candidates + self.n_noise], -1
        )
        # A baseline may have no finite loss.
        noise, floor = (b.min(-1, where=np.isfinite(b), initial=np.inf) for b in (noise, floor))
        with np.errstate(invalid="ignore"):
            return np.asarray(noise - np.where(np.isfinite(floor), floor, own.min(axis=-1)))

    def effort_for(self, rows: int) -> Effort:
        """What suits fitting this many rows in all."""
        passes = max(fitter.passes for fitter in self.fitters)
        effort = Effort.suited_to(rows * self.values_per_row * passes)
        is_own = all(fitter.is_quick for fitter in self.fitters)
        return effort if is_own else max(effort, Effort.MODEST)

    def pieces(self, n: int) -> Iterator[tuple["ModelSet", Integers]]:
        """Sets of one part each, small enough to share among cores, and their models' places."""
        weighed = [(self.fitters[part.positions[0]].values_per_row(), part) for part in self.parts]
        # The heaviest go first, so that no core is left with a long task at the end.
        for values, part in sorted(weighed, key=lambda pair: -pair[0]):
            for positions in even_chunks(part.positions[::-1], 8 * n * values):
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

        def in_order(by_part: Sequence[NumpyOrJax]) -> np.ndarray:
            if len(by_part) == 1:
                return np.asarray(by_part[0])
            whole = np.empty(
                (len(by_part[0]), len(self.models), *by_part[0].shape[2:]), by_part[0].dtype
            )
            for part, values in zip(self.parts, by_part, strict=True):
                whole[:, part.positions] = values
            return whole

        status = in_order([outcome.estimate.status for outcome in outcomes])
        n_params = np.tile(self.n_params, (len(status), 1))
        raised = np.full(len(status), "", object)
        for part, outcome in zip(self.parts, outcomes, strict=True):
            if outcome.n_params is not None:
                n_params[:, part.positions] = outcome.n_params
                name = self.models[part.positions[0]].name
                for row in np.flatnonzero(outcome.estimate.status == Status.RAISED).tolist():
                    message = outcome.estimate.params[row, 0].message
                    raised[row] = raised[row] or f"model {name!r} raised {message}"
        losses = [outcome.losses for outcome in outcomes]
        traces = in_order([outcome.effective_params for outcome in outcomes])
        return FitRecord(
            losses[0] if len(losses) == 1 else in_order(losses),
            n_params,
            traces,
            status,
            outcomes,
            None if self.is_compiled else raised,
        )


def fitters_version() -> str:
    """What a fingerprint of models depends on besides them."""
    return f"jax {jax.__version__}, ladjax {LIBRARY_DIGEST}, {'CPU' if on_cpu() else 'GPU'}"


def worse_of(first: Estimate, second: Estimate) -> Estimate:
    """For each data set and model, the estimate of the worse status, or the first."""
    is_worse = np.asarray(second.status) > np.asarray(first.status)
    if not is_worse.any():
        return first
    return jax.tree.map(lambda old, new: np.where(is_worse.T, new.T, old.T).T, first, second)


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
