"""From one data set's moments to its posterior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ladjax.arguments.options import Scoring
from ladjax.core.contrasts import from_contrasts, to_contrasts, transform
from ladjax.core.influence import PriorInfluence, loss_unit, prior_influence
from ladjax.core.posterior import NormalInverseWishart, update_posterior
from ladjax.core.student import GapPosterior, gap_posterior
from ladjax.core.units import default_temperature
from ladjax.pipeline.moments import Evidence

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


def infer(evidence: Evidence, scoring: Scoring) -> Inference:
    """Correct the moments for bias, and update the prior with them."""
    moments, reference = evidence.data
    unit = loss_unit(evidence.data) if scoring.scaled_prior else 1.0
    prior = scoring.prior
    prior = prior._replace(mean=prior.mean * unit, scale=prior.scale * unit**2)
    prior = transform(prior, to_contrasts, reference)
    corrected = moments._replace(mean=moments.mean + to_contrasts(evidence.bias, reference))
    posterior = update_posterior(prior, corrected)
    gaps = gap_posterior(posterior, reference, scoring.covariance)

    largest = jnp.maximum(jnp.abs(gaps.location).max(), jnp.abs(gaps.factor).max(initial=0))
    large_enough = (largest > SMALLEST_SCALE) | (scoring.n_models == 1)
    given = scoring.temperature
    return Inference(
        contrasts=posterior,
        reference=reference,
        gaps=gaps,
        mean_loss=from_contrasts(corrected.mean, reference),
        temperature=default_temperature(moments.n) / unit if given is None else jnp.asarray(given),
        influence=prior_influence(prior, posterior, evidence.data),
        in_range=large_enough & (largest < LARGEST_SCALE) & jnp.isfinite(gaps.level_factor).all(),
    )
