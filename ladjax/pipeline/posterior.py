"""From one data set's moments to its posterior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ladjax.arguments.options import Scoring
from ladjax.core.contrasts import from_contrasts, to_contrasts, transform
from ladjax.core.influence import PriorInfluence, prior_influence
from ladjax.core.instability import unstable_scatter
from ladjax.core.low_rank import spherical_in_contrasts, update_low_rank
from ladjax.core.posterior import NormalInverseWishart, marginal_df, update_posterior, with_fewer_df
from ladjax.core.scaling import loss_unit, unseen_scatter
from ladjax.core.student import GapPosterior, gap_posterior
from ladjax.core.units import default_temperature
from ladjax.pipeline.moments import LossSummary

# Gaps are drawn in float32. These bounds leave room for the tails at either end of its range.
SMALLEST_SCALE, LARGEST_SCALE = 1e-30, 1e30


class Inference(NamedTuple):
    """The posterior for one data set, and what is needed to judge it.

    `contrasts` is the posterior in contrast form against `reference`, and `gaps` its t for mu.
    """

    contrasts: NormalInverseWishart
    reference: Array
    gaps: GapPosterior
    mean_loss: Array
    temperature: Array
    influence: PriorInfluence
    in_range: Array

    @property
    def posterior(self) -> NormalInverseWishart:
        return transform(self.contrasts, from_contrasts, self.reference)


def infer(summary: LossSummary, scoring: Scoring) -> Inference:
    """Correct the moments for bias, and update the prior with them."""
    summary = summary.dense()
    moments, reference = summary.data
    largest, information, prior = summary.largest, summary.information, scoring.prior
    units = moments.n if information is None else information.units
    unit = 1.0 if largest is None else loss_unit(summary.data, largest, units)
    stated = prior._replace(mean=prior.mean * unit, scale=prior.scale * unit**2)
    stated = widened = transform(stated, to_contrasts, reference)
    if largest is not None:
        unseen = unseen_scatter(summary.data, largest, summary.counts(scoring))
        widened = stated._replace(scale=stated.scale + jnp.diagonal(prior.scale).mean() * unseen)
    corrected = moments._replace(
        mean=moments.mean + to_contrasts(jnp.asarray(summary.bias), reference)
    )
    if summary.instability is not None:
        corrected = corrected._replace(scatter=unstable_scatter(summary.data, summary.instability))
    posterior = update_posterior(widened, corrected)
    if information is not None:
        posterior = with_fewer_df(posterior, moments.n, information.df)
    gaps = gap_posterior(posterior, reference, scoring.covariance)

    reach = jnp.maximum(jnp.abs(gaps.location).max(), jnp.abs(gaps.factor).max(initial=0))
    large_enough = (reach > SMALLEST_SCALE) | (scoring.n_models == 1)
    given = scoring.temperature
    return Inference(
        contrasts=posterior,
        reference=reference,
        gaps=gaps,
        mean_loss=from_contrasts(corrected.mean, reference),
        temperature=default_temperature(units) / unit if given is None else jnp.asarray(given),
        influence=prior_influence(stated, posterior, summary.data, summary.counts(scoring)),
        in_range=large_enough & (reach < LARGEST_SCALE) & jnp.isfinite(gaps.level_factor).all(),
    )


def infer_in_low_rank(summary: LossSummary, scoring: Scoring) -> Inference:
    """The same for independent rows and a spherical prior. The draws find the gaps' factor."""
    (moments, reference), given = summary.data, scoring.temperature
    prior = spherical_in_contrasts(scoring.prior, jnp.asarray(scoring.prior_variance), reference)
    corrected = moments._replace(
        mean=moments.mean + to_contrasts(jnp.asarray(summary.bias), reference)
    )
    posterior = update_low_rank(prior, corrected)
    influence = prior_influence(prior, posterior, summary.data, summary.counts(scoring))
    location, none = posterior.mean.at[reference].set(0), jnp.zeros(0)
    reach = jnp.maximum(jnp.abs(location).max(), influence.gap_scale.max())
    return Inference(
        contrasts=posterior,
        reference=reference,
        gaps=GapPosterior(location, none, marginal_df(posterior), posterior.mean[reference], none),
        mean_loss=from_contrasts(corrected.mean, reference),
        temperature=default_temperature(moments.n) if given is None else jnp.asarray(given),
        influence=influence,
        in_range=(reach > SMALLEST_SCALE) & (reach < LARGEST_SCALE),
    )
