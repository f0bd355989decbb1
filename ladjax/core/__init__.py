"""The method as pure functions of JAX arrays, to use under `jax.jit` and `jax.vmap`.

Results follow the dtype of the inputs. Only shapes are checked, since values may be traced: an
invalid value gives NaN.

| File | In the paper |
|---|---|
| `units` | Algorithm 1, steps 2 and 5 |
| `moments`, `posterior` | The posterior of step 3 |
| `bartlett`, `student` | Its draws: of mu and Sigma, and of mu alone |
| `factors`, `scores` | Algorithm 2, and its output |
| `criteria`, `rivals` | The rival methods, and some that it does not try |
| `contrasts`, `scaling`, `influence` | Not there: precision, and the prior's units and weight |
| `clusters`, `strata`, `serial` | Not there: dependent and weighted rows |
| `confidence`, `diagnostics` | Not there: a confidence set, and checks of the assumptions |
"""

from ladjax.core.bartlett import JointDraws, sample_inverse_wishart, sample_joint
from ladjax.core.criteria import aic, bic, brier_loss
from ladjax.core.moments import Moments, centred_moments, merge_moments
from ladjax.core.posterior import (
    NormalInverseGamma,
    NormalInverseWishart,
    default_prior,
    diagonal_variant,
    update_posterior,
)
from ladjax.core.scores import (
    Factors,
    plugin_probabilities,
    slc_factors,
    slc_scores,
    slc_standard_errors,
    target_set,
)
from ladjax.core.student import sample_mean
from ladjax.core.units import bias_correct, default_temperature, delta_to_tau, tau_to_delta
from ladjax.numerics.chisquare import sample_chi_square

__all__ = [
    "Factors",
    "JointDraws",
    "Moments",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "aic",
    "bias_correct",
    "bic",
    "brier_loss",
    "centred_moments",
    "default_prior",
    "default_temperature",
    "delta_to_tau",
    "diagonal_variant",
    "merge_moments",
    "plugin_probabilities",
    "sample_chi_square",
    "sample_inverse_wishart",
    "sample_joint",
    "sample_mean",
    "slc_factors",
    "slc_scores",
    "slc_standard_errors",
    "target_set",
    "tau_to_delta",
    "update_posterior",
]
