"""The compiled part of a simulation study."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.core.contrasts import moments_by_model
from ladjax.engine.checkpoint import digest
from ladjax.engine.devices import stage
from ladjax.engine.job import Outputs
from ladjax.engine.keys import replicate_key
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.errors import InputError
from ladjax.fitting.data import Data, count_rows
from ladjax.pipeline.moments import Evidence
from ladjax.pipeline.refitting import Refitter
from ladjax.pipeline.scores import Keep, Plan, scoring_stage
from ladjax.simulation.methods import Lad, Rule, Trial
from ladjax.support.tracing import pytree, require_shape, static, traced_shape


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


@pytree
class Trials:
    """Generates data sets of one size, fits them, and applies the methods that are not LaD."""

    data_root: Any
    fit_root: Any
    refitter: Refitter
    complexity: Any
    grid: Any
    generator: Generator = static()
    rules: tuple[tuple[str, Rule], ...] = static()


@taking_turns_at_lapack
@stage
def trial_stage(work: Trials, index: Array) -> tuple[Evidence, Outputs, Outputs]:
    """The evidence of each data set in a chunk, its weights by rule, and how its fits ended."""
    n, refitter = work.generator.n, work.refitter

    def one(index: Array) -> tuple[Evidence, Outputs, Outputs]:
        data = work.generator(work.data_root, index)
        losses, bias, params, endings = refitter(
            replicate_key(work.fit_root, index), data, jnp.ones(n)
        )
        key = replicate_key(~work.fit_root, index, fast=False)
        trial = Trial(
            losses, bias, refitter.n_params, work.complexity, work.grid, data, params, key
        )
        weights = {name: _apply(name, rule, trial) for name, rule in work.rules}
        outputs = endings | {"mean_loss": losses.mean(axis=0) + bias}
        return Evidence(moments_by_model(losses.T), bias), weights, outputs

    return refitter.map(one, index, n)


def _apply(name: str, rule: Rule, trial: Trial) -> Array:
    """(1 or deltas, K) weights."""
    full = len(trial.delta), len(trial.complexity)
    need = f"Method {name!r} must return weights of shape {full[1:]} or {full}"
    require_shape(traced_shape(rule, trial, subject=f"Method {name!r}"), full, full[1:], need=need)
    return jnp.atleast_2d(rule(trial)).astype(jnp.float32)


@dataclass(frozen=True)
class Contest:
    """A job's work on one chunk: the trials, and then the scoring stage for each covariance."""

    trials: Trials
    plan: Plan
    methods: dict[str, Lad | Rule]

    def __call__(self, index: Array, inputs: None) -> Outputs:
        evidence, weights, outputs = trial_stage(self.trials, index)
        variants = {name: lad for name, lad in self.methods.items() if isinstance(lad, Lad)}
        scored: dict[str, Outputs] = {}
        for covariance in sorted({lad.covariance for lad in variants.values()}):
            scoring = replace(self.plan.scoring, covariance=covariance)
            keep: Keep = (
                "scores_and_hard" if Lad(covariance, "hard") in variants.values() else "scores"
            )
            found = scoring_stage(replace(self.plan, scoring=scoring, keep=keep), (index, evidence))
            scored[covariance] = found
            outputs |= {name: found[name] for name in ("in_range", "prior_decides")}
        for name, lad in variants.items():
            weights[name] = scored[lad.covariance][
                "scores" if lad.within == "soft" else "hard_scores"
            ]
        shape = len(index), len(self.plan.grid), self.plan.scoring.n_models
        stacked = [np.broadcast_to(np.asarray(weights[name]), shape) for name in self.methods]
        return outputs | {"scores": np.stack(stacked, axis=1)}
