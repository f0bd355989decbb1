"""The compiled part of a simulation study."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.contrasts import moments_by_model
from ladjax.engine.devices import spread, stage
from ladjax.engine.digests import fingerprint
from ladjax.engine.job import Outputs
from ladjax.engine.keys import replicate_key
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.fitting.data import Data
from ladjax.numerics.arrays import apart, row_sums
from ladjax.pipeline.moments import Evidence, Rows
from ladjax.pipeline.refitting import Baselines, Refits, Refitter
from ladjax.pipeline.resampling import Resampler
from ladjax.pipeline.scores import Plan, scoring_stage
from ladjax.simulation.generators import Generator, JaxGenerator, NumpyGenerator
from ladjax.simulation.methods import Lad, Rule, Trial, is_built_in, resamples
from ladjax.support.tracing import pytree, require_shape, static, users_code

_RESAMPLES, _MOST_RESAMPLED_UNITS = 1000, 4096
# Where nothing can be explained, every tau stands for a delta of zero.
_NEGLIGIBLE_UNIT = 1e-30
_FIX = "It gets a ladjax.Trial, and must be a JAX function whatever the generator is."


@dataclass(frozen=True)
class Rules:
    """The methods that are not LaD, and the measures.

    `version` is a digest of the user's own, so that they compile anew if a global has changed.
    """

    methods: tuple[tuple[str, Rule], ...]
    measures: tuple[tuple[str, Rule], ...]
    version: str = ""

    def __call__(self, trial: Trial) -> tuple[Outputs, Array | None]:
        """(1 or deltas, K) weights by method, and the measures' values."""
        full, weights, values = (len(trial.delta), len(trial.complexity)), {}, []
        for name, rule in self.methods:
            with users_code(f"Method {name!r}", _FIX):
                found = jnp.asarray(rule(trial), jnp.float32)
            need = f"Method {name!r} must return weights of shape {full[1:]} or {full}"
            require_shape(found, full, full[1:], need=need)
            weights[name] = jnp.atleast_2d(found)
        for name, measure in self.measures:
            with users_code(f"Measure {name!r}", _FIX):
                values.append(jnp.asarray(measure(trial), float))
            require_shape(values[-1], (), need=f"Measure {name!r} must have the shape ()")
        return weights, jnp.stack(values) if values else None


@pytree
class Trials:
    """Fits one cell's data sets, and applies the rules to them.

    Attributes:
        generator: None if the data sets come with the chunk.
        baselines: The models that give tau its scale, if the grid is of tau.
        folds: Of the held-out losses that LaD uses; 0 for corrected in-sample losses.
    """

    data_root: Any
    fit_root: Any
    generator: JaxGenerator | None
    factors: dict[str, Any]
    refitter: Refitter
    baselines: Baselines | None
    complexity: Any
    grid: Any
    rows: Rows
    n: int = static()
    folds: int = static()
    rules: Rules = static()

    def versioned_rules(self, shapes: Data) -> Rules:
        """The rules with a digest of the user's methods and measures, as they are now."""
        own = tuple(pair for pair in self.rules.methods if not is_built_in(pair[1]))
        if not own and not self.rules.measures:
            return self.rules

        def apply(work: Trials, data: Data, refits: Refits) -> Any:
            extras = _Extras(work, jnp.uint32(0), data, None)
            extras.held_out = lambda folds: (refits.losses * folds, jnp.full(work.n, folds))  # type: ignore[method-assign]
            return replace(self.rules, methods=own)(extras.trial(refits, work.grid))

        refits = _fit_for_shapes.eval_shape(self.refitter, self.fit_root, shapes, np.ones(self.n))
        version = fingerprint(apply, replace(self, generator=None), shapes, refits)
        return replace(self.rules, version=version)


@jax.jit
def _fit_for_shapes(refitter: Refitter, root: Array, data: Data, weights: Array) -> Refits:
    return refitter(replicate_key(root, 0), data, weights)


@dataclass
class _Extras:
    """Cross-validates one replicate when a method asks, once for each number of folds."""

    work: Trials
    index: Array
    data: Data
    shared_counts: Any
    found: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.factors, self.folds = self.work.factors, self.work.folds
        self.fit_key = replicate_key(self.work.fit_root, self.index)

    def trial(self, refits: Refits, delta: Array) -> Trial:
        work, key = self.work, replicate_key(~self.work.fit_root, self.index, fast=False)
        sizes = work.refitter.n_params, work.complexity
        trial = Trial(refits.losses, refits.bias, *sizes, delta, self.data, refits.params, key)
        trial._extras = self
        return trial

    def held_out(self, folds: int) -> tuple[Array, Array]:
        if folds not in self.found:
            key = jax.random.fold_in(replicate_key(self.work.fit_root + 1, self.index), folds)
            fold = jnp.argsort(jax.random.bits(key, (self.work.n,), jnp.uint32)) % folds
            if self.work.rows.serial:
                fold = jnp.arange(self.work.n) * folds // self.work.n
            losses, status = self.work.refitter.held_out(self.fit_key, self.data, fold, folds)
            self.found[folds] = losses, fold, status
        return self.found[folds][:2]

    def baseline_losses(self, refitter: Refitter) -> Array:
        """Held out if the candidates' are, or the two would not be on one footing."""
        if self.folds:
            return refitter.held_out(
                self.fit_key, self.data, self.held_out(self.folds)[1], self.folds
            )[0]
        return refitter(self.fit_key, self.data, jnp.ones(self.work.n)).losses

    def counts(self) -> Array:
        return self.shared_counts


@taking_turns_at_lapack
@stage
def trial_stage(work: Trials, rows: tuple[Array, Data]) -> tuple[Evidence, Outputs, Outputs]:
    """The evidence of each data set in a chunk, its weights by rule, and how its fits ended."""
    counts = None
    if any(resamples(rule) for _, rule in work.rules.methods):
        # A cell's replicates share their resamples, as if each were given the same seed.
        units = min(work.n, _MOST_RESAMPLED_UNITS)
        resampler = Resampler(
            work.fit_root + 2, units, "blocks" if work.rows.serial else "multinomial"
        )
        counts = jax.vmap(resampler, out_axes=1)(jnp.arange(_RESAMPLES))

    def one(row: tuple[Array, Data]) -> tuple[Evidence, Outputs, Outputs]:
        index, data = row
        if work.generator is not None:
            data = apart(work.generator, work.data_root, index)
        extras = _Extras(work, index, data, counts)
        refits = work.refitter(extras.fit_key, data, jnp.ones(work.n))
        losses, bias, outputs, unit = refits.losses, refits.bias, dict(refits.endings), None
        if work.folds:
            losses, bias = extras.held_out(work.folds)[0], jnp.zeros_like(bias)
        outputs["mean_loss"] = row_sums(losses.T) / work.n + bias
        if work.baselines is not None:
            means = extras.baseline_losses(work.baselines.refitter).mean(axis=0)
            explainable = work.baselines.explainable(means, outputs["mean_loss"])
            unit = jnp.maximum(explainable, _NEGLIGIBLE_UNIT)
            outputs["unexplainable"], outputs["has_scale"] = explainable <= 0, jnp.isfinite(unit)

        delta = work.grid if unit is None else work.grid * unit
        weights, measured = work.rules(extras.trial(refits, delta))
        if measured is not None:
            outputs["measures"] = measured
        for _, _, status in extras.found.values():
            outputs["status"] = jnp.maximum(outputs["status"], status)
        evidence = work.rows.evidence(losses, bias, moments_by_model(losses.T))
        return evidence._replace(delta_unit=unit), weights, outputs

    return work.refitter.map(one, rows, work.n)


@dataclass(frozen=True)
class Contest:
    """A chunk of any cell: the trials, and then the scoring stage for each covariance."""

    generators: list[Generator]
    trials: list[Trials]
    plans: list[Plan]
    methods: dict[str, Lad | Rule]

    @cached_property
    def _fit_values(self) -> int:
        """Fits run a few at a time and hold no memory by the chunk, so they count for a fraction.

        Costly ones still get small chunks, so that progress shows and an interruption loses little.
        """
        return min(work.n * work.refitter.values_per_row for work in self.trials) // 32

    def bytes_each(self, cell: int) -> int:
        """What sets a cell's chunk size. Where it is the same, cells share the scoring stage."""
        plan, source = self.plans[cell], self.generators[cell]
        working = plan.scoring.working_bytes(self._fit_values, len(plan.grid) * len(self.methods))
        data = sum(8 * leaf.size for leaf in jax.tree.leaves(source.shapes))
        return max(working, data) if isinstance(source, NumpyGenerator) else working

    def __call__(self, index: Array, inputs: None, cell: int) -> Outputs:
        source, work, plan, data = self.generators[cell], self.trials[cell], self.plans[cell], None
        if isinstance(source, NumpyGenerator):
            data = spread(source.many(work.data_root, index))
        evidence, weights, outputs = trial_stage(work, (index, data))
        variants = {name: lad for name, lad in self.methods.items() if isinstance(lad, Lad)}
        for covariance in sorted({lad.covariance for lad in variants.values()}):
            alike = {name: lad for name, lad in variants.items() if lad.covariance == covariance}
            counts = None if work.folds else work.refitter.n_params
            own = replace(
                plan,
                scoring=replace(plan.scoring, covariance=covariance, n_params=counts),
                also=tuple(sorted({lad.output for lad in alike.values()} - {"scores"})),
                true_gaps=plan.true_gaps if covariance == "full" else None,
            )
            found = scoring_stage(own, (index, evidence))
            weights |= {name: found[lad.output] for name, lad in alike.items()}
            outputs |= {k: found[k] for k in ("in_range", "prior_decides", "covered") if k in found}
        shape = len(index), len(plan.grid), plan.scoring.n_models
        stacked = [np.broadcast_to(np.asarray(weights[name]), shape) for name in self.methods]
        return outputs | {"index": index, "scores": np.stack(stacked, axis=1)}
