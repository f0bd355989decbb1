"""The admixture model of Pritchard, Stephens and Donnelly (2000)."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ladjax.engine.programs import Program
from ladjax.errors import InputError
from ladjax.fitting.candidate import (
    Baseline,
    Candidate,
    Estimate,
    Fitter,
    Params,
    closed_form,
)
from ladjax.fitting.data import Data, numeric
from ladjax.fitting.optimisers.restarts import best_restart, map_restarts, restart_batch
from ladjax.fitting.status import Status
from ladjax.models.admixture.em import PSEUDO_COUNT, Sample, climb, mean_loss, rough_start
from ladjax.models.admixture.integral import (
    MOST_PROPOSALS,
    Integral,
    Populations,
    draw_nodes,
    integrate,
    node_count,
)
from ladjax.numerics.arrays import matmul
from ladjax.support.checks import non_negative_array, whole_number
from ladjax.support.limits import MOST_COMPONENTS, MOST_RESTARTS, MOST_STEPS, require_memory
from ladjax.support.tracing import pytree, require_shape, static
from ladjax.support.types import Booleans, Integers

# The cost hardly depends on k, so one padded compilation serves k = 1..10.
_SLOT_MULTIPLE = 10
_SEARCH_ROUNDS = 3
_MOST_EFFORT, _MOST_ALLELES = 1000, 10_000


class Admixture(Candidate):
    """Each allele copy comes from one of k populations, in proportions that are Dirichlet(alpha).

    The data are the result of `ladjax.read_genotypes`, or (individuals, loci, ploidy) integers with
    -1 for a missing copy. An individual's loss has its ancestry integrated out, and the fits report
    the `integration_error`. The fitted parameters are "alpha" and "frequencies": for each locus a
    (k, alleles) array, with the alleles in ascending order. As in the paper there are
    k (alleles - loci + 1) parameters, and the noise model is uniform over each locus's alleles.

    Args:
        k: The number of ancestral populations.
        restarts: How many random starts. The best after a few rounds is run to the end.
        max_rounds: The most rounds of EM, each on fresh draws.
        effort: Multiplies the number of draws behind the losses, to lower their error.
        n_alleles: Alleles per locus, coded from 0: one number or one for each locus. By default
            they are those in the data. `ladjax.simulate` needs it.
        params: Fixed parameters, in the form of the fitted ones, to score without fitting.
        name: By default "k=3".
    """

    def __init__(
        self,
        k: int,
        *,
        restarts: int = 4,
        max_rounds: int = 60,
        effort: int = 1,
        n_alleles: int | Sequence[int] | None = None,
        params: Mapping[str, ArrayLike | Sequence[ArrayLike]] | None = None,
        name: str | None = None,
    ) -> None:
        self.k = whole_number(k, "k", most=MOST_COMPONENTS)
        self.restarts = whole_number(restarts, "restarts", most=MOST_RESTARTS)
        self.max_rounds = whole_number(max_rounds, "max_rounds", most=MOST_STEPS)
        self.effort = whole_number(effort, "effort", most=_MOST_EFFORT)
        self.n_alleles, self.params = n_alleles, params
        self.name = f"k={self.k}" if name is None else str(name)

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "AdmixtureFitter":
        codes = self._codes(data)
        sizes = [len(some) for some in codes]
        used = np.arange(self.k + -self.k % _SLOT_MULTIPLE) < self.k
        needed = 4 * data.shape[0] * (16 * self.effort * (len(used) + 4) + 4 * sum(sizes))
        require_memory(needed, f"Model {self.name!r}", "Lower k, effort or n_alleles.")
        return AdmixtureFitter(
            used=used,
            code=np.concatenate(codes),
            locus=np.repeat(np.arange(len(codes)), sizes),
            fixed=None if self.params is None else self._padded(self.params, sizes, len(used)),
            max_rounds=np.int32(self.max_rounds),
            restarts=self.restarts,
            effort=self.effort,
        )

    def check(self, data: Data) -> None:
        for locus, codes in enumerate(self._codes(data)):
            if (unknown := np.setdiff1d(data[:, locus], [-1, *codes])).size:
                raise InputError(
                    f"Locus {locus} (counting from 0) has the code {unknown[0]}. Write a missing "
                    "copy as -1, and with n_alleles number the alleles from 0."
                )

    def check_held_out(self, data: Data, fitted: Data) -> None:
        self._codes(data)
        for locus, codes in enumerate(self._codes(fitted)):
            if (unknown := np.setdiff1d(data[:, locus], [-1, *codes])).size:
                raise InputError(
                    f"Locus {locus} (counting from 0) has the allele {unknown[0]}, which the "
                    "fitted data lack. Fit all the individuals with folds, which allows for that, "
                    "or number the alleles from 0 and give n_alleles."
                )

    def noise_model(self) -> Candidate:
        return _UNIFORM

    def ancestry(self, params: Params, data: ArrayLike) -> np.ndarray:
        """(individuals, k) posterior mean ancestry proportions, given the fitted `params`."""
        alleles = np.asarray(data)
        fixed = Admixture(
            self.k, effort=self.effort, n_alleles=self.n_alleles, params=params
        ).fitter(alleles)
        with jax.enable_x64(True):
            return np.array(_ancestry(fixed, alleles))[:, : self.k]

    def _codes(self, data: Data) -> list[np.ndarray]:
        """Each locus's alleles. Unless they are stated, this reads the data's values."""
        need = (
            f"Model {self.name!r} takes the result of ladjax.read_genotypes, or integers of shape "
            "(individuals, loci, ploidy)"
        )
        require_shape(numeric(data, f"Model {self.name!r}: data"), (None,) * 3, need=need)
        if data.dtype.kind not in "iu":
            raise InputError(f"{need}, not {data.dtype} values.")
        if self.n_alleles is not None:
            need = f"n_alleles must be one number, or one for each of {data.shape[1]} loci"
            require_shape(np.asarray(self.n_alleles), (), data.shape[1:2], need=need)
            return [
                np.arange(whole_number(count, "n_alleles", most=_MOST_ALLELES))
                for count in np.full(data.shape[1], self.n_alleles)
            ]
        if not isinstance(data, np.ndarray):
            raise InputError(f"For simulated data, give model {self.name!r} its n_alleles.")
        if (data < 0).all():
            raise InputError("Every genotype is missing. Check the file's missing code.")
        return [np.unique(locus[locus >= 0]) for locus in data.swapaxes(0, 1)]

    def _padded(self, params: Params, sizes: list[int], slots: int) -> Populations:
        frequencies = [non_negative_array(locus, "frequencies") for locus in params["frequencies"]]
        alpha = non_negative_array(params["alpha"], "alpha")
        shapes = [locus.shape for locus in frequencies]
        if shapes != [(self.k, size) for size in sizes] or alpha.shape != (self.k,):
            raise InputError(
                f"Model {self.name!r} needs {self.k} alphas, and ({self.k}, alleles) "
                "frequencies for each locus of these data."
            )
        table = np.hstack([locus / locus.sum(axis=1, keepdims=True) for locus in frequencies])
        if not (alpha.all() and (table > 0).all()):
            raise InputError(
                f"Model {self.name!r}: alphas and frequencies must be above zero. Give "
                "them a small floor."
            )
        padded = (
            np.pad(values, [(0, slots - self.k)] + [(0, 0)] * (values.ndim - 1), mode="edge")
            for values in (table, alpha)
        )
        return Populations._make(values.astype(np.float32) for values in padded)


def _uniform_loss(data: Data, weights: Array) -> Array:
    ordered = jnp.sort(jnp.moveaxis(data, 1, 0).reshape(data.shape[1], -1))
    alleles = (jnp.diff(ordered, prepend=-1) > 0).sum(axis=1)
    return (data >= 0).sum(axis=2) @ jnp.log(jnp.maximum(alleles, 1))


_UNIFORM = Baseline("uniform over the alleles", _uniform_loss)


@pytree
class AdmixtureFitter(Fitter):
    """Column a of the frequencies is the allele `code[a]` of `locus[a]`. The work is in float32."""

    used: Booleans
    code: Integers
    locus: Integers
    fixed: Populations | None
    max_rounds: np.int32
    restarts: int = static()
    effort: int = static()

    branches: ClassVar[bool] = True

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        if self.fixed is not None:
            return closed_form(self.fixed)
        locus, used = jnp.asarray(self.locus), jnp.asarray(self.used)
        sample = Sample(self._counts(data), weights.astype(jnp.float32), locus, used)
        draws = node_count(len(weights))
        search_key, final_key = jax.random.split(key)

        def search(key: Array, restart: Array) -> tuple[Populations, Array]:
            start_key, climb_key, judge_key = jax.random.split(key, 3)
            populations = climb(
                climb_key, sample, rough_start(start_key, sample), draws // 4, _SEARCH_ROUNDS
            ).populations
            nodes = draw_nodes(judge_key, sample.counts, populations, sample.used, draws)
            return populations, mean_loss(sample, nodes, populations)

        size = self._restart_values(len(weights))
        starts, values = map_restarts(search, search_key, self.restarts, size)
        best = best_restart(starts, values, jnp.isfinite(values), 0.0)
        final = climb(final_key, sample, best, draws, self.max_rounds)
        # Exact for one population, but with the same floor under unseen alleles as the others have.
        seen = jnp.maximum(matmul(sample.weights, sample.counts), PSEUDO_COUNT)
        pooled = sample.frequencies(jnp.tile(seen, (len(self.used), 1)))
        frequencies = jnp.where(sample.used.sum() == 1, pooled, final.populations.frequencies)
        status = jnp.where(final.converged, Status.CONVERGED, Status.STEP_LIMIT)
        populations = final.populations._replace(frequencies=frequencies)
        return Estimate(populations, status, final.steps, final.gradient_norm)

    def losses(self, params: Params, data: Data) -> Array:
        return self.integral(params, data).losses

    def losses_with_error(self, params: Params, data: Data) -> tuple[Array, Array]:
        return self.integral(params, data)[:2]

    def integral(self, params: Params, data: Data) -> Integral:
        # A fixed key makes the losses a function of the parameters and the data.
        key = jax.random.key(0)
        return integrate(key, self._counts(data), params, jnp.asarray(self.used), self.effort)

    def count_params(self) -> int:
        return int(self.used.sum()) * (len(self.locus) - len(np.unique(self.locus)) + 1)

    def present(self, params: Params) -> Params:
        frequencies, alpha = (np.asarray(values, np.float64)[self.used] for values in params)
        order = np.argsort(-alpha, kind="stable") if self.fixed is None else slice(None)
        by_locus = np.split(frequencies[order], np.cumsum(np.bincount(self.locus))[:-1], axis=1)
        return {"alpha": alpha[order], "frequencies": by_locus}

    def values_per_row(self) -> int:
        return 2048 + 2 * len(self.locus)

    def values_held(self, n: int) -> int:
        return self._restart_values(n) * restart_batch(self.restarts, self._restart_values(n))

    def _restart_values(self, n: int) -> int:
        return n * self.values_per_row() + node_count(n) * MOST_PROPOSALS

    def _counts(self, data: Data) -> Array:
        """(n, alleles) copies of each allele. A missing copy matches none, and so drops out."""
        matches = jnp.asarray(data)[:, self.locus] == self.code[None, :, None]
        return matches.sum(axis=2).astype(jnp.float32)


@Program
def _ancestry(fitter: AdmixtureFitter, alleles: Array) -> Array:
    return fitter.integral(fitter.fixed, alleles).ancestry
