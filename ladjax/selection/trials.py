"""The compiled part of a simulation study."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ladjax.core.contrasts import contrast_moments
from ladjax.core.gaps import Covariance
from ladjax.core.units import overfitting_bias
from ladjax.engine.checkpoint import digest
from ladjax.engine.devices import stage
from ladjax.engine.keys import replicate_key
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.errors import InputError
from ladjax.fitting.candidate import Data
from ladjax.fitting.data import count_rows
from ladjax.models.tracing import traced_shape
from ladjax.selection.batches import ChunkScorer, Outputs, given_moments, posterior_stage
from ladjax.selection.methods import Lad, Rule, Trial
from ladjax.selection.refitting import Refitter, map_replicates
from ladjax.selection.scoring import Scoring
from ladjax.selection.stages import Batch, rank_batch, score_ranking

_STATIC = {"static": True}


@dataclass(frozen=True)
class Generator:
    """The user's function at one sample size, and the kind of key that it gets."""

    generate: Callable[[Array, int], Data]
    n: int
    fast_keys: bool

    @classmethod
    def of(cls, generate: Callable[[Array, int], Data], n: int) -> "Generator":
        """With the fast kind of key, unless the function calls a sampler that refuses it."""
        if not callable(generate):
            raise InputError(
                "generate must be a function generate(key, n) that returns a data set."
            )
        try:
            generator = cls(generate, n, fast_keys=True)
            shapes = generator.shapes()
        except NotImplementedError:
            generator = cls(generate, n, fast_keys=False)
            shapes = generator.shapes()
        if count_rows(shapes) != n:
            raise InputError(
                f"generate(key, {n}) gave {count_rows(shapes)} rows. It must give n rows."
            )
        return generator

    def __call__(self, root: Array, index: Array) -> Data:
        data = self.generate(replicate_key(root, index, fast=self.fast_keys), self.n)
        return jax.tree.map(_widened, data)

    def shapes(self) -> Data:
        return traced_shape(self, *_KEY_SHAPES, subject="generate")

    def fingerprint(self) -> str:
        """A digest of what the function computes, valid for one version of JAX."""
        program = jax.make_jaxpr(self)(*_KEY_SHAPES)
        text = re.sub(r"0x[0-9a-f]+", "", str(program))
        constants = [
            jax.random.key_data(c) if jnp.issubdtype(c.dtype, jax.dtypes.prng_key) else c
            for c in program.consts
        ]
        return hashlib.sha256((text + digest(constants)).encode()).hexdigest()


_KEY_SHAPES = jax.ShapeDtypeStruct((2,), "uint32"), jax.ShapeDtypeStruct((), "uint32")


def _widened(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trials:
    """Generates, fits and scores one chunk at one sample size.

    Only the first of its three stages depends on n, so the others compile once for a whole study.
    """

    data_root: Any
    fit_root: Any
    draw_root: Any
    refitter: Refitter
    complexity: Any
    grid: Any
    scoring: Scoring
    generator: Generator = field(metadata=_STATIC)
    methods: tuple[tuple[str, Lad | Rule], ...] = field(metadata=_STATIC)
    values_each: int = field(metadata=_STATIC)

    def __call__(self, index: Array, rows: None) -> Outputs:
        inputs, by_rule, outputs = trial_stage(self, index)
        plan = _Plan(
            self.grid,
            self.scoring,
            tuple(m if isinstance(m, Lad) else None for _, m in self.methods),
        )
        batches, diagnostics = {}, {}
        for covariance in sorted({lad.covariance for lad in plan.variants if lad}):
            scoring = replace(self.scoring, covariance=covariance)
            scorer = ChunkScorer(Partial(given_moments), self.draw_root, self.grid, scoring)
            batches[covariance], diagnostics = posterior_stage(scorer, (index, inputs, None))
        return diagnostics | outputs | {"scores": methods_stage(plan, (batches, by_rule))}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Plan:
    """`variants` has each method's variant of LaD, or None for a rule."""

    grid: Any
    scoring: Scoring
    variants: tuple[Lad | None, ...] = field(metadata=_STATIC)


@taking_turns_at_lapack
@stage
def trial_stage(work: Trials, index: Array) -> tuple[Any, list[Array], Outputs]:
    def one(index: Array) -> tuple[Any, list[Array], Outputs]:
        n, data = work.generator.n, work.generator(work.data_root, index)
        refits = work.refitter(replicate_key(work.fit_root, index), data, jnp.ones(n))
        counts, fell_back = work.refitter.counts(refits)
        bias = overfitting_bias(counts, n)
        key = replicate_key(~work.fit_root, index, fast=False)
        trial = Trial(
            refits.losses,
            bias,
            work.refitter.n_params,
            work.complexity,
            work.grid,
            data,
            refits.params,
            key,
        )
        by_rule = [
            _apply(name, rule, trial) for name, rule in work.methods if not isinstance(rule, Lad)
        ]
        outputs = {
            "status": refits.status,
            "fell_back": fell_back,
            "mean_loss": refits.losses.mean(axis=0) + bias,
        }
        return (contrast_moments(refits.losses), bias), by_rule, outputs

    return map_replicates(one, index, work.values_each)


def _apply(name: str, rule: Rule, trial: Trial) -> Array:
    """(1 or deltas, K) weights."""
    shape = getattr(traced_shape(rule, trial, subject=f"Method {name!r}"), "shape", None)
    full = len(trial.delta), len(trial.complexity)
    if shape not in (full, full[1:]):
        raise InputError(
            f"Method {name!r} must return weights of shape {full[1:]} or {full}, not {shape}."
        )
    return jnp.atleast_2d(rule(trial)).astype(jnp.float32)


@stage
def methods_stage(plan: _Plan, rows: tuple[dict[Covariance, Batch], list[Array]]) -> Array:
    """(replicates, methods, deltas, K). Variants with one covariance share their draws."""
    batches, by_rule = rows[0], iter(rows[1])
    rankings = {
        covariance: rank_batch(batch, plan.grid, replace(plan.scoring, covariance=covariance))
        for covariance, batch in batches.items()
    }
    scores = [
        next(by_rule)
        if lad is None
        else score_ranking(*rankings[lad.covariance], replace(plan.scoring, within=lad.within))[
            "scores"
        ]
        for lad in plan.variants
    ]
    shape = len(scores[0]), len(plan.grid), plan.scoring.n_models
    return jnp.stack([jnp.broadcast_to(one, shape).astype(jnp.float32) for one in scores], axis=1)
