"""Gaussian mixtures in one or more dimensions."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ladjax.core.moments import centred_moments
from ladjax.errors import InputError
from ladjax.fitting.candidate import Baseline, Candidate, Coordinates, Estimate, Fitter, Params
from ladjax.fitting.data import Data, count_rows
from ladjax.fitting.optimisers.restarts import best_restart, map_restarts
from ladjax.fitting.optimisers.squarem import FixedPoint, accelerated_em
from ladjax.fitting.status import Status
from ladjax.models.gaussian import dimension_of, finite_observations, observations
from ladjax.models.mixture.em import (
    Components,
    MixturePrior,
    cluster_shares,
    cost_of_prior,
    em_update,
    features,
    log_joint,
    log_prior,
    maximise,
    random_shares,
    relocate,
)
from ladjax.numerics.arrays import matmul
from ladjax.support.checks import one_of, positive_number, whole_number
from ladjax.support.limits import MOST_COMPONENTS, MOST_RESTARTS, MOST_STEPS, require_memory
from ladjax.support.report import counted
from ladjax.support.tracing import pytree, static
from ladjax.support.types import Booleans

# Mixtures are padded to a multiple of this many components, so that k = 1..10 compiles twice.
_SLOT_MULTIPLE = 5
# In nats per observation: loose for the restarts, then tight for the best of them.
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 2e-6, 1e-11
_MOST_PRIOR_COST, _FEWEST_ROWS = 0.1, 0.1


class GaussianMixture(Candidate):
    """A mixture of k normals, fitted by the paper's MAP EM. The data are (n,) or (n, d).

    The conjugate prior keeps a component from collapsing on tied values. It is centred on the
    data, with strength 0.01 for the means and scale cov(data) / k^(2 / d) for the covariances. The
    restart of highest likelihood is kept. The fitted parameters are "weights", "means" and
    "covariances", in order of the first coordinate's mean. The noise model is uniform over the
    data's range.

    Args:
        k: The number of components.
        restarts: How many random starts. Half as many more move one component of the best so far.
        prior_dof: The prior's degrees of freedom. mclust uses 3 for one-dimensional data.
        covariance: "full" or "diagonal". They are the same in one dimension.
        prior: "total" is the paper's. "within" takes its scale from the covariance within rough
            clusters, and so suits clusters that lie far apart.
        max_steps: The most EM updates from each start.
        name: By default "k=3" or "k=3 diagonal".
    """

    def __init__(
        self,
        k: int,
        restarts: int = 50,
        prior_dof: float = 10,
        *,
        covariance: Literal["full", "diagonal"] = "full",
        prior: Literal["total", "within"] = "total",
        max_steps: int = 10_000,
        name: str | None = None,
    ) -> None:
        self.k = whole_number(k, "k", most=MOST_COMPONENTS)
        self.restarts = whole_number(restarts, "restarts", most=MOST_RESTARTS)
        self.prior_dof = positive_number(prior_dof, "prior_dof")
        self.covariance = one_of(covariance, "covariance", ("full", "diagonal"))
        self.prior = one_of(prior, "prior", ("total", "within"))
        self.max_steps = whole_number(max_steps, "max_steps", most=MOST_STEPS)
        own_name = f"k={self.k} diagonal" if covariance == "diagonal" else f"k={self.k}"
        self.name = own_name if name is None else str(name)

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "MixtureFitter":
        dimension = dimension_of(data, self.name)
        needed = 16 * count_rows(data) * (self.k + dimension ** (1 + (self.covariance == "full")))
        require_memory(needed, f"Model {self.name!r}", "Lower k, or use fewer rows or columns.")
        return MixtureFitter(
            used=np.arange(self.k + -self.k % _SLOT_MULTIPLE) < self.k,
            prior_dof=np.float64(self.prior_dof),
            max_steps=np.int32(self.max_steps),
            dimension=dimension,
            full=self.covariance == "full" and dimension > 1,
            restarts=self.restarts,
            within=self.prior == "within",
        )

    def check(self, data: Data) -> None:
        values = finite_observations(data, self.name)
        if (constant := np.ptp(values, axis=0) == 0).any():
            raise InputError(
                f"Column {np.argmax(constant)} of the data (counting from 0) is constant, so it "
                "has no density. Leave it out."
            )
        correlation = np.atleast_2d(np.corrcoef(values.T))
        if self.covariance == "full" and np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise InputError(
                "The data's columns are collinear, so they have no joint density. Leave one out, "
                "or use covariance='diagonal'."
            )

    def check_held_out(self, data: Data, fitted: Data) -> None:
        finite_observations(data, self.name)

    def predict(self, params: Params, x: Data) -> np.ndarray | float:
        from scipy.stats import Covariance, multivariate_normal

        points, k = finite_observations(x, self.name), len(params["weights"])
        means = params["means"].reshape(k, -1)
        if points.shape[1] != (d := means.shape[1]):
            raise InputError(
                f"Model {self.name!r} was fitted to {counted(d, 'column')}, but x has "
                f"{points.shape[1]}. Give it the same columns."
            )
        spreads = params["covariances"].reshape(k, d, -1)
        matrices = spreads if spreads.shape[2] == d else spreads * np.eye(d)
        # From a Cholesky factor, since SciPy takes columns in very different units for singular.
        return sum(
            weight * multivariate_normal.pdf(points, mean, Covariance.from_cholesky(root))
            for weight, mean, root in zip(
                params["weights"], means, np.linalg.cholesky(matrices), strict=True
            )
        )

    def noise_model(self) -> Candidate:
        return _UNIFORM


def _uniform_loss(data: Data, weights: Array) -> Array:
    x, used = observations(data), weights[:, None] > 0
    lowest, highest = x.min(0, where=used, initial=jnp.inf), x.max(0, where=used, initial=-jnp.inf)
    return jnp.log(highest - lowest).sum()


_UNIFORM = Baseline("uniform over the range", _uniform_loss)


@pytree
class MixtureFitter(Fitter):
    """Its parameters are `Components` for the data less `centre`, divided by `unit`."""

    used: Booleans
    prior_dof: np.float64
    max_steps: np.int32
    dimension: int = static()
    full: bool = static()
    restarts: int = static()
    within: bool = static()

    branches: ClassVar[bool] = True

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        x = observations(data)
        n, centre, scatter = centred_moments(x, weights)
        unit = jnp.sqrt(jnp.diagonal(scatter) / (n - 1))
        standard = (x - centre[None]) / unit[None]
        table = features(standard, self.full)
        correlation = scatter / (n - 1) / jnp.outer(unit, unit)
        scale = (correlation if self.full else jnp.ones_like(unit)) / self.used.sum() ** (
            2 / self.dimension
        )
        prior = MixturePrior(scale, self.prior_dof, self.used)
        slots = len(self.used)
        like = Components(
            jnp.zeros(slots), jnp.zeros((slots, self.dimension)), jnp.zeros((slots, *scale.shape))
        )
        unravel = ravel_pytree(like)[1]
        if self.within:
            clusters = cluster_shares(standard, weights, jnp.asarray(self.used))
            rough = self._within_clusters(prior, clusters, standard)

            # Cutting halfway between centres gives a wide cluster's tail to a tight neighbour.
            def reassign(_: Array, shares: Array) -> Array:
                joint = log_joint(maximise(matmul(shares, table.T), like, rough), table)
                return jax.nn.softmax(joint, axis=0) * weights[None]

            clusters = jax.lax.fori_loop(0, 20, reassign, clusters)
            prior = self._within_clusters(prior, clusters, standard)

        def update(vector: Array) -> tuple[Array, Array]:
            components = unravel(vector)
            likelihood, following = em_update(components, table, weights, prior)
            return -(likelihood + log_prior(components, prior)) / n, ravel_pytree(following)[0]

        def search(key: Array, restart: Array) -> FixedPoint:
            shares = random_shares(key, standard, weights, self.used)
            if self.within:
                shares = jnp.where(restart == 0, clusters, shares)
            start = ravel_pytree(maximise(matmul(shares, table.T), like, prior))[0]
            return accelerated_em(update, start, _SEARCH_TOLERANCE, self.max_steps)

        def mean_loss(run: FixedPoint) -> Array:
            return run.value + log_prior(unravel(run.vector), prior) / n

        def refine(best: FixedPoint, key_and_last: tuple[Array, Array]) -> tuple[FixedPoint, None]:
            """Move one component and keep the result if it is better; or, last of all, polish."""
            key, is_last = key_and_last
            moved = relocate(key, unravel(best.vector), standard, weights, self.used)
            start = jnp.where(is_last, best.vector, ravel_pytree(moved)[0])
            tolerance = jnp.where(
                is_last, _FINAL_TOLERANCE + 8 * jnp.finfo(x.dtype).eps, _SEARCH_TOLERANCE
            )
            run = accelerated_em(update, start, tolerance, self.max_steps)
            run = run._replace(steps=run.steps + is_last * best.steps)
            keep = is_last | (mean_loss(run) < mean_loss(best))
            return jax.tree.map(lambda new, old: jnp.where(keep, new, old), run, best), None

        search_key, refine_key = jax.random.split(key)
        runs = map_restarts(search, search_key, self.restarts, slots * len(x))
        best = best_restart(runs, jax.vmap(mean_loss)(runs), runs.converged, 0.0)
        moves = self.restarts // 2
        rounds = jax.random.split(refine_key, moves + 1), jnp.arange(moves + 1) == moves
        final = jax.lax.scan(refine, best, rounds)[0]
        gradient = jax.grad(lambda vector: _objective(unravel(vector), table, weights, prior))(
            final.vector
        )
        cost, counts = cost_of_prior(unravel(final.vector), table, weights)
        return Estimate(
            {"components": unravel(final.vector), "centre": centre, "unit": unit},
            jnp.where(final.converged, Status.CONVERGED, Status.STEP_LIMIT),
            final.steps,
            jnp.linalg.norm(gradient),
            jnp.array([cost > _MOST_PRIOR_COST, (self.used & (counts < _FEWEST_ROWS)).any()]),
        )

    def explain(self, estimate: Estimate) -> list[str]:
        prior_decides, has_empty = np.asarray(estimate.flagged)
        remedy = (
            "If one cluster is far tighter than the rest, try a transform such as the logarithm. "
            "If many values are tied, as after rounding, a density does not suit them."
            if self.within
            else 'If clusters lie far apart, give prior="within", or --components-prior within.'
        )
        doubts = super().explain(estimate)
        if prior_decides:
            doubts.append(
                "has components that the prior makes much wider than their rows, so the prior "
                f"decides its loss. {remedy}"
            )
        if has_empty:
            doubts.append(
                "has an empty component, so it is a smaller mixture with more parameters counted. "
                "Lower k, or raise restarts."
            )
        return doubts

    def _within_clusters(self, prior: MixturePrior, shares: Array, x: Array) -> MixturePrior:
        """The paper's scale is a guess at the covariance within components. This measures it."""
        centres = matmul(shares, x) / jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
        residuals = x - centres[shares.argmax(axis=0)]
        n, _, scatter = centred_moments(residuals, shares.sum(axis=0))
        # A geometric mean over the clusters, so that a wide one does not blur a tight one.
        variances = jnp.diagonal(scatter) / n
        squares = (residuals**2 / jnp.where(variances > 0, variances, 1)[None]).mean(axis=1)
        sizes = shares.sum(axis=1)
        spreads = jnp.maximum(matmul(shares, squares) / jnp.maximum(sizes, 1e-9), 1e-4)
        scatter *= jnp.exp(matmul(sizes, jnp.log(spreads)) / n)
        # The data's own scale keeps it positive where the clusters are single values.
        scale = (scatter if self.full else jnp.diagonal(scatter)) / n + 1e-10 * prior.scale
        least = (jnp.diagonal(scale) if self.full else scale).min()
        return prior._replace(scale=scale, strength=prior.strength * least)

    def losses(self, params: Params, data: Data) -> Array:
        standard = (observations(data) - params["centre"][None]) / params["unit"][None]
        joint = log_joint(params["components"], features(standard, self.full))
        return jnp.log(params["unit"]).sum() - jax.nn.logsumexp(joint, axis=0)

    def is_discrete(self, params: Params) -> bool:
        return False

    def count_params(self) -> int:
        d = self.dimension
        return int(self.used.sum()) * (1 + d + (d * (d + 1) // 2 if self.full else d)) - 1

    def coordinates(self, params: Params) -> Coordinates:
        components = params["components"]
        vector, unravel = ravel_pytree(components)
        shape = jnp.tri(self.dimension, dtype=bool) if self.full else jnp.ones(self.dimension, bool)
        active = Components(
            # The weights are normalised, so holding the largest still removes their redundancy.
            jnp.asarray(self.used).at[jnp.argmax(components.weights)].set(False),
            jnp.outer(self.used, jnp.ones(self.dimension, bool)),
            jax.vmap(lambda used: used & shape)(self.used),
        )
        return Coordinates(
            vector, lambda v: params | {"components": unravel(v)}, ravel_pytree(active)[0]
        )

    def present(self, params: Params) -> Params:
        root_weight, mean, root = (values[self.used] for values in params["components"])
        unit, order = params["unit"], np.argsort(mean[:, 0])
        fitted = {
            "weights": root_weight**2 / np.sum(root_weight**2),
            "means": params["centre"] + unit * mean,
            "covariances": root @ root.mT * np.outer(unit, unit)
            if self.full
            else (root * unit) ** 2,
        }
        return {
            name: values[order].ravel() if self.dimension == 1 else values[order]
            for name, values in fitted.items()
        }

    def values_per_row(self) -> int:
        return 2 * self.restarts * len(self.used)


def _objective(components: Components, table: Array, weights: Array, prior: MixturePrior) -> Array:
    likelihood = weights @ jax.nn.logsumexp(log_joint(components, table), axis=0)
    return -(likelihood + log_prior(components, prior)) / weights.sum()
