"""Moments from fits made inside a compiled replicate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.core.units import overfitting_bias
from ladjax.engine.devices import stage
from ladjax.engine.digests import fingerprint, library_digest
from ladjax.engine.job import Outputs
from ladjax.engine.keys import replicate_key
from ladjax.engine.lapack_guard import taking_turns_at_lapack
from ladjax.fitting.batch import Correction, fit_in_sample, stack_fitters
from ladjax.fitting.candidate import Fitter, Params
from ladjax.fitting.data import Data, count_rows
from ladjax.numerics.arrays import largest_divisor, on_cpu
from ladjax.pipeline.moments import Evidence, Rows
from ladjax.pipeline.resampling import Resampler, tabulate
from ladjax.support.tracing import pytree, static


class Refits(NamedTuple):
    """(n, K) losses, (K,) bias corrections, parameters by model, and how the fits ended."""

    losses: Array
    bias: Array
    params: list[Params]
    endings: Outputs


@pytree
class Refitter:
    """All the candidates, as stacks of like fitters and the positions of their members."""

    stacks: list[Fitter]
    n_params: Any
    positions: tuple[tuple[int, ...], ...] = static()
    correction: Correction = static()
    values_per_row: int = static()

    @classmethod
    def of(cls, fitters: Sequence[Fitter], correction: Correction) -> "Refitter":
        stacks = stack_fitters(fitters)
        counts = np.array([fitter.count_params() for fitter in fitters], np.float64)
        positions = tuple(tuple(stack.positions.tolist()) for stack in stacks)
        values = sum(fitter.values_per_row() for fitter in fitters)
        return cls([stack.fitters for stack in stacks], counts, positions, correction, values)

    def __call__(self, key: Array, data: Data, weights: Array) -> Refits:
        outcomes = [
            fit_in_sample(stack, len(members), key, data, weights, self.correction)
            for stack, members in zip(self.stacks, self.positions, strict=True)
        ]
        order = np.argsort(np.concatenate(self.positions))

        def in_order(parts: list[Array]) -> Array:
            return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order]

        params = [
            jax.tree.map(lambda leaf, slot=slot: leaf[slot], outcome.estimate.params)
            for outcome, members in zip(outcomes, self.positions, strict=True)
            for slot in range(len(members))
        ]
        effective = in_order([outcome.effective_params for outcome in outcomes])
        missing = ~jnp.isfinite(effective)
        return Refits(
            losses=in_order([outcome.losses for outcome in outcomes]).T,
            bias=overfitting_bias(jnp.where(missing, self.n_params, effective), weights.sum()),
            params=[params[position] for position in order],
            endings={
                "status": in_order([outcome.estimate.status for outcome in outcomes]),
                "fell_back": missing.any() & (self.correction == "sandwich"),
            },
        )

    def held_out(self, key: Array, data: Data, fold: Array, folds: int) -> tuple[Array, Array]:
        """(n, K) losses under the fits that left out each row's fold, and (K,) worst statuses."""
        training = (fold[None] != jnp.arange(folds)[:, None]).astype(float)
        refits = jax.vmap(partial(replace(self, correction="count"), key, data))(training)
        losses = jnp.where(training[..., None] == 0, refits.losses, 0).sum(axis=0)
        return losses, refits.endings["status"].max(axis=0)

    def fingerprint(self, data: Data) -> str:
        """A hash of how the models are fitted to data of these shapes, for `fitters_version`."""

        def fit(root: Array, data: Data) -> Array:
            return self(replicate_key(root, 0), data, jnp.ones(count_rows(data))).losses

        with jax.enable_x64(True):
            return fingerprint(fit, np.zeros(2, np.uint32), data)

    def map(self, function: Callable[[Any], Any], rows: Any, n: int) -> Any:
        """`jax.vmap` over a chunk, in batches small enough for a CPU's cache or a GPU's memory."""
        budget = 2**19 if on_cpu() else 2**27
        count = count_rows(rows)
        batch = largest_divisor(count, budget // (n * self.values_per_row))
        if batch == count > 1:
            return jax.vmap(function)(rows)
        return lax.map(function, rows, batch_size=batch if batch > 1 else None)


@pytree
class Baselines:
    """The candidates' noise models, and after them any flexible ones."""

    refitter: Refitter
    n_noise: int = static()

    def explainable(self, own_means: Any, candidates_means: Any) -> Array:
        """The delta at which tau is 1, from mean losses. A baseline may have none."""
        means = jnp.where(jnp.isfinite(own_means), own_means, jnp.inf)
        floor = means[self.n_noise :].min(initial=jnp.inf)
        best = jnp.where(jnp.isfinite(floor), floor, jnp.min(candidates_means))
        return means[: self.n_noise].min() - best


def fitters_version() -> str:
    """What a `Refitter`'s fingerprint depends on besides its models."""
    return f"jax {jax.__version__}, ladjax {library_digest()}, {'CPU' if on_cpu() else 'GPU'}"


@taking_turns_at_lapack
@stage
def refit_stage(
    shared: tuple[Resampler, Rows, Refitter, Data, Array], chunk: tuple[Array, None]
) -> tuple[Evidence, Outputs]:
    """The evidence of each resample in a chunk, with the candidates fitted to it afresh."""
    resampler, rows, refitter, data, fit_root = shared

    def one(index: Array) -> tuple[Evidence, Outputs]:
        unit_weights = resampler(index)
        weights = unit_weights if rows.cluster is None else unit_weights[rows.cluster]
        refits = refitter(replicate_key(fit_root, index), data, weights)
        # A row that was left out may have no finite loss, and zero times that is not zero.
        stand_in = refits.losses[jnp.argmax(weights)]
        losses = jnp.where(weights[:, None] > 0, refits.losses, stand_in[None])
        table = tabulate(losses, rows)
        return resampler.evidence(index, rows, losses, refits.bias, table), refits.endings

    return refitter.map(one, chunk[0], count_rows(data))
